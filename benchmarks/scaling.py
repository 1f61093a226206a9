"""What does not divide in a large round as shards are added, and a projection from that to many cores.

The run is gradient descent on Black-Scholes at d=100. All times are CPU seconds, so more shards than cores can be
measured. Sampling's coordination is timed on rounds with next to no work in them.
"""

import argparse
import os
import pickle
import time
import warnings
from collections.abc import Callable
from typing import Any

import psutil
import ray
from common import print_table

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.weights import get_weights
from ats_ray._optimisers.soap import Soap
from ats_ray._planning.plan import Plan, make_plan
from ats_ray._sampling.parts import BLOCK, Offer
from ats_ray._storage.code import pack
from ats_ray._training.gradients import Gradients, Request
from ats_ray._training.sums import Division
from ats_ray.actors.cluster import connected
from ats_ray.actors.dealing import deal, routes, with_extent
from ats_ray.actors.shard_calls import ShardCalls
from ats_ray.actors.shards import ShardPool

POINTS, CANDIDATES, STEPS, LARGE = 32_768, 10, 32, 2**20  # POINTS are a step's batch, and the measured round's walkers
LINK_BYTES_A_SECOND, NODE_CORES = 10e9 / 8, 16  # assumed, for the projection only


def plan_for(dim: int, **options: Any) -> Plan:
    return make_plan(ats.problem("black-scholes", dim=dim), Options(width=48, **options))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def sampling_overhead(pool: ShardPool, processes: list[psutil.Process], weights: Any, rounds: int) -> float:
    """The seconds a round of the driver, and of the shard that routes and decides."""
    points = pool.sample(1, pool.start(weights), weights)
    ray.get(points.extents)
    began, before = time.process_time(), [sum(each.cpu_times()[:2]) for each in processes]
    for round_ in range(rounds):
        points = pool.sample(2 + round_, points, weights)
        ray.get(points.extents)
    spent = [sum(each.cpu_times()[:2]) - start for each, start in zip(processes, before, strict=True)]
    return (time.process_time() - began + sum(spent) - len(spent) * min(spent)) / rounds


def learning_overhead(plan: Plan, actors: list[Any], pieces: list[Any], steps: int) -> tuple[float, float]:
    """The learner's seconds a step beside its own groups, optimiser included; and the seconds of one group."""
    gradients, calls = Gradients(plan, plan.network), ShardCalls(actors, ray.put(pack(plan)), map(ray.put, pieces))
    optimiser, own = Soap(gradients.parameters, (0.95, 0.95), 256, 1e-20), []

    def own_part(share: range) -> Any:
        sums, seconds = timed(lambda: gradients(Request(None, 0, 0), share, pieces))
        own.append((seconds, len(share)))
        return sums

    def step(number: int) -> None:
        request = Request(get_weights(plan.network), 0, number)
        optimiser.step(Division(gradients.groups, calls, 600).total(own_part, request, True)[1:], 6 + number, 0.0)

    step(0)
    _, whole = timed(lambda: [step(number) for number in range(1, 1 + steps)])
    calls.close()
    seconds, groups = map(sum, zip(*own[1:], strict=True))
    return (whole - seconds) / steps, seconds / groups


def traffic(plan: Plan, first: list[Any], offer: Offer, count: int) -> tuple[int, int]:
    """The bytes of selection, and all that a round moves if no two shards share a node, but for the batches' points."""
    shard, scheme, selection = plan.shard(), plan.scheme, plan.scheme.selection
    shares = deal(scheme.blocks, [None] * count)
    offers = [Offer(1, each, offer.fitness[scheme.slots(each).start : scheme.slots(each).stop]) for each in shares]
    verdicts = selection.verdicts(scheme, 1, summaries := [selection.summary(scheme, each) for each in offers])
    choices = (selection.choice(scheme, each, verdict) for each, verdict in zip(offers, verdicts, strict=True))
    made = (shard.collect(each, None, first, choice) for each, choice in zip(offers, choices, strict=True))
    pieces, extents = zip(*map(with_extent, made), strict=True)
    routed = routes([scheme.slots(each) for each in shares], range(count), extents)
    sizes = [sum(array.nbytes for array in piece[:4]) for piece in pieces]
    moved = sum(sizes[other] for own, route in enumerate(routed) for other in route if other != own)
    selecting = len(pickle.dumps((summaries, verdicts)))
    return selecting, selecting + moved + count * get_weights(plan.network).nbytes * (1 + 2 * STEPS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shards", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32])
    counts, rows = parser.parse_args().shards, {}
    use_one_thread()
    warnings.simplefilter("ignore", RuntimeWarning)
    plan = plan_for(100, points=POINTS, batch=POINTS, candidates=CANDIDATES)
    shard, blocks = plan.shard(), range(plan.scheme.blocks)
    first = [shard.start(blocks, None)]
    _, sampling = timed(lambda: shard.advance(1, None, first))
    offer, idle = shard.propose(blocks, 1, None, first), plan_for(1, points=BLOCK * max(counts), sampler="plain")
    with connected("local", 1):
        pool, weights = ShardPool(idle.scheme, idle.network, lambda _: {"num_cpus": 0}), get_weights(idle.network)
        everyone, ask = pool.create_missing(max(counts)), pack(lambda *_: os.getpid())
        processes = list(map(psutil.Process, ray.get([actor.run.remote(ask, None, None) for actor in everyone])))
        for count in counts:
            pool.actors = everyone[:count]
            step, group = learning_overhead(plan, pool.actors, first, 4)
            coordination = sampling_overhead(pool, processes[:count], ray.put(weights), 10)
            rows[count] = coordination, STEPS * step, group, *traffic(plan, first, offer, count)
        pool.close()
    print_table(
        ["shards", "sampling, serial ms", "learning, serial ms", "selection, kB", "all traffic, MB"],
        (
            [k, f"{a * 1e3:.0f}", f"{b * 1e3:.0f}", f"{c / 1e3:.0f}", f"{d / 1e6:.0f}"]
            for k, (a, b, _, c, d) in rows.items()
        ),
    )

    most, lines = max(counts), []
    divided = sampling * LARGE / POINTS + STEPS * Gradients(plan, plan.network).groups * rows[min(counts)][2]
    point_set = sum(array.nbytes for array in first[0][:4]) * LARGE / POINTS  # every node reads all of it
    for cores in (16, 64, 256):
        link = (point_set + rows[most][4] / most * cores) / LINK_BYTES_A_SECOND * (1 - NODE_CORES / cores)
        parts = divided / cores, sum(rows[most][:2]) / most * cores, link
        lines.append([cores, *(f"{each:.2f}" for each in parts), f"{divided / sum(parts):.0f}"])
    print_table(["cores (projected)", "divided work, s", "serial, s", "transfer, s", "speed-up"], lines)


if __name__ == "__main__":
    main()
