"""What a round of sampling costs on Black-Scholes at d=100, and a projection from that to many shards.

Coordination is timed on rounds with nothing to do: a block a shard, one dimension, one candidate and no scoring. So
more shards than cores can be measured, though their calls then queue for the cores and the figure is on the high side.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ray
from common import print_table

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.weights import get_weights
from ats_ray._planning.plan import Plan, make_plan
from ats_ray._sampling.parts import BLOCK
from ats_ray._training.gradient_descent import GradientLearner
from ats_ray.actors.cluster import connected
from ats_ray.actors.shards import RemotePoints, ShardPool

CANDIDATES, LARGE = 10, 1_000_000
LINK_BYTES_A_SECOND = 10e9 / 8  # assumed, for the projection only


def plan_for(dim: int, **options: Any) -> Plan:
    return make_plan(ats.problem("black-scholes", dim=dim), Options(**options))


def median_seconds(work: Callable[[int], Any], repeats: int) -> float:
    """Of work(1), work(2), …, without the first, which warms up."""
    times = []
    for number in range(1, repeats + 2):
        began = time.perf_counter()
        work(number)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def round_seconds(plan: Plan, counts: list[int], repeats: int) -> tuple[dict[int, float], RemotePoints, float]:
    """For each number of shards; the last point set; and the driver's time to send the largest pool's calls."""
    pool, weights = ShardPool(plan.scheme, plan.network, max(counts)), ray.put(get_weights(plan.network))
    points, everyone, times, sending = pool.start(weights), pool.actors, {count: [] for count in counts}, []
    ray.get(points.extents)
    for round_ in range(1, repeats + 2):  # the counts take turns, so that all meet the same machine
        for count in sorted(counts):
            pool.actors, began, calling = everyone[:count], time.perf_counter(), time.thread_time()
            points = pool.sample(round_, points, weights)
            calling = time.thread_time() - calling
            ray.get(points.extents)
            times[count].append(time.perf_counter() - began)
        sending.append(calling)
    pool.resize(0)
    return {count: statistics.median(each[1:]) for count, each in times.items()}, points, statistics.median(sending[1:])


def extrapolated(seconds: dict[int, float], shards: int) -> float:
    """Each of 2K calls names all K pieces, so the time is fitted as a·K + b·K², with neither below zero."""
    (few, low), (many, high) = min(seconds.items()), max(seconds.items())
    square = max((high / many - low / few) / (many - few), 0)
    return (high / many + square * (shards - many)) * shards


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_240)
    parser.add_argument("--repeats", type=int, default=11)
    parser.add_argument("--teams", type=int, nargs="+", default=[4, 8, 12], help="shard counts, two or more")
    options = parser.parse_args()
    use_one_thread()
    warnings.simplefilter("ignore", RuntimeWarning)  # more shards than cores
    plan, most = plan_for(100, points=options.points, candidates=CANDIDATES), max(options.teams)
    with connected("local", most):
        idle = plan_for(1, points=BLOCK * most, boundary_points=1, sampler="plain")
        coordination, _, sending = round_seconds(idle, options.teams, 2 * options.repeats)
        sampling, points, _ = round_seconds(plan, [1, 2], options.repeats)
        pieces = ray.get(points.pieces)
        learner = GradientLearner(plan)
        step = median_seconds(lambda round_: learner.train(round_, pieces), 3) / plan.settings.round_steps
        walker_bytes = sum(array.nbytes for piece in pieces for array in piece[:4]) / options.points
    scores = np.random.default_rng(0).random((LARGE, CANDIDATES), np.float32)
    choosing = median_seconds(lambda round_: plan.shard().choose(round_, [scores]), 2)
    choice_bytes = sum(array.nbytes for array in plan.shard().choose(1, [scores]))
    candidate = sampling[1] / (options.points * CANDIDATES)
    measured = {
        "a candidate, on one shard": f"{candidate * 1e6:.1f} µs",
        f"a round of {options.points:,} walkers, one shard and two": f"{sampling[1]:.2f} s, {sampling[2]:.2f} s",
        "two shards against one": f"{sampling[1] / sampling[2]:.2f} times as fast",
        f"a training step of {plan.settings.batch} points": f"{step * 1e3:.1f} ms",
        f"selecting {LARGE:,} of {LARGE * CANDIDATES:,} candidates": f"{choosing:.2f} s",
        "bytes a round: the point set, to the learner": f"{walker_bytes:.0f} a walker",
        "bytes a round: scores, to one shard": f"{scores.nbytes / LARGE:.0f} a walker",
        "bytes a round: the choice, to each node": f"{choice_bytes / LARGE:.0f} a walker",
        "bytes a round: weights, to each node": f"{get_weights(plan.network).nbytes:,}",
        **{f"coordinating a round, {count} shards": f"{coordination[count] * 1e3:.0f} ms" for count in options.teams},
        f"of which the driver's calls, {most} shards": f"{sending * 1e3:.0f} ms",
    }
    print_table(["measured", "cost"], measured.items())

    lines = []
    for shards in (10, 100, 1000):
        parts = {
            "scoring": candidate * LARGE * CANDIDATES / shards,
            "selection": choosing,
            "coordination": extrapolated(coordination, shards),
        }
        learning = step * LARGE / plan.settings.batch
        moving = walker_bytes * LARGE / LINK_BYTES_A_SECOND
        slowest = "the learner" if learning > sum(parts.values()) + moving else max(parts, key=parts.__getitem__)
        lines.append([f"{shards:,}", *(f"{each:.2f}" for each in (*parts.values(), moving, learning)), slowest])
    header = ["shards (projected)", *(f"{name}, s" for name in (*parts, "transfer", "training")), "bottleneck"]
    print_table(header, lines)
    enough = math.ceil(candidate * CANDIDATES * plan.settings.batch / step)
    print(f"\nProjected: scoring keeps up with one CPU learner from {enough} shards on.")


if __name__ == "__main__":
    main()
