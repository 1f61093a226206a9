"""What a round of sampling costs as shards are added, and a projection from that to many cores.

All times are CPU seconds, so more shards than cores can be measured. Coordination is timed on rounds with next to no
work in them: one dimension and no scoring.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
import ray
from common import print_table

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.weights import get_weights
from ats_ray._planning.plan import Plan, make_plan
from ats_ray._sampling.parts import BLOCK
from ats_ray._storage.code import pack
from ats_ray.actors.cluster import connected
from ats_ray.actors.dealing import deal, routes, with_extent
from ats_ray.actors.shards import ShardPool

CANDIDATES, LARGE = 10, 1_000_000
LINK_BYTES_A_SECOND, NODE_CORES = 10e9 / 8, 16  # assumed, for the projection only


def plan_for(dim: int, **options: Any) -> Plan:
    return make_plan(ats.problem("black-scholes", dim=dim), Options(width=48, **options))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def coordination(counts: list[int], rounds: int) -> dict[int, tuple[float, float]]:
    """The seconds a round of the driver, and of the shard that routes and selects."""
    plan, seconds = plan_for(1, points=BLOCK * max(counts), boundary_points=1, sampler="plain"), {}
    pool, weights = ShardPool(plan.scheme, plan.network, lambda _: {"num_cpus": 0}), ray.put(get_weights(plan.network))
    everyone, ask = pool.create_missing(max(counts)), pack(lambda *_: os.getpid())
    processes = [psutil.Process(pid) for pid in ray.get([actor.run.remote(ask, None, None) for actor in everyone])]
    for count in counts:
        pool.actors = everyone[:count]
        points = pool.sample(1, pool.start(weights), weights)
        ray.get(points.extents)
        began, before = time.process_time(), [sum(each.cpu_times()[:2]) for each in processes]
        for round_ in range(rounds):
            points = pool.sample(2 + round_, points, weights)
            ray.get(points.extents)
        spent = [sum(each.cpu_times()[:2]) - start for each, start in zip(processes, before, strict=True)]
        seconds[count] = (time.process_time() - began) / rounds, (sum(spent) - count * min(spent[:count])) / rounds
    pool.close()
    return seconds


def traffic(plan: Plan, counts: list[int]) -> tuple[dict[int, tuple[int, int]], float]:
    """The pieces named and the bytes read in a round, if no two shards share a node; and the seconds of a candidate."""
    shard, scheme, found = plan.shard(), plan.scheme, {}
    everything = range(scheme.blocks)
    first = [shard.start(everything, None)]
    fitness, seconds = timed(lambda: shard.propose(everything, 1, None, first))
    choice = shard.choose(1, [fitness])
    for count in counts:
        shares = deal(scheme.blocks, [None] * count)
        pieces, extents = zip(
            *(with_extent(shard.collect(each, 1, None, first, choice)) for each in shares), strict=True
        )
        routed = routes([scheme.slots(each) for each in shares], range(count), extents)
        sizes = [sum(array.nbytes for array in piece[:4]) for piece in pieces]
        moved = sum(sizes[other] for own, route in enumerate(routed) for other in route if other != own)
        shared = get_weights(plan.network).nbytes + (count > 1) * sum(array.nbytes for array in choice)
        found[count] = sum(map(len, routed)), moved + count * shared + (count > 1) * fitness.nbytes
    return found, seconds / fitness.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shards", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32])
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--points", type=int, default=16_384, help="of the round whose bytes are counted")
    options = parser.parse_args()
    use_one_thread()
    warnings.simplefilter("ignore", RuntimeWarning)
    plan, most = plan_for(100, points=options.points, candidates=CANDIDATES), max(options.shards)
    moved, candidate = traffic(plan, options.shards)
    with connected("local", 1):
        seconds = coordination(options.shards, options.rounds)
    scores = np.random.default_rng(0).random((LARGE, CANDIDATES), np.float32)
    selecting = timed(lambda: plan.shard().choose(1, [scores]))[1]
    print_table(
        ["shards", "the driver, ms", "routing and selecting, ms", "pieces named to shards", "MB between shards"],
        [
            [count, *(f"{each * 1e3:.0f}" for each in seconds[count]), moved[count][0], f"{moved[count][1] / 1e6:.1f}"]
            for count in options.shards
        ],
    )
    print(f"\nA candidate takes {candidate * 1e6:.1f} µs, and selecting {LARGE:,} walkers {selecting:.2f} s.")

    lines, alone = [], candidate * LARGE * CANDIDATES + selecting
    for cores in (16, 64, 256):
        on_a_link = moved[most][1] / options.points * LARGE / max(cores // NODE_CORES, 1)
        parts = (
            (alone - selecting) / cores,
            selecting,
            sum(seconds[most]) / most * cores,
            on_a_link / LINK_BYTES_A_SECOND,
        )
        lines.append([cores, *(f"{each:.2f}" for each in parts), f"{alone / sum(parts):.0f}"])
    print_table(
        ["cores (projected)", "scoring, s", "selection, s", "coordination, s", "transfer, s", "speed-up"], lines
    )


if __name__ == "__main__":
    main()
