"""Gradient descent and its shards against the machine's limit, as ratios of timings made side by side."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import Results, median, print_table
from torch.utils._python_dispatch import TorchDispatchMode

import ats_ray as ats
from ats_ray._api.workers import start_workers
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.base import Network
from ats_ray._networks.weights import get_weights
from ats_ray._planning.plan import Plan, make_plan
from ats_ray._sampling.indicators import ResidualSize
from ats_ray._training.gradient_descent import GradientLearner

_PRODUCTS = ("mm", "addmm", "addmm_", "bmm", "baddbmm_", "addmv", "addmv_", "mv")


class Products(TorchDispatchMode):
    """Records the matrix products of a computation, to run them again alone."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Callable[..., Any], list[Any]]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := func.overloadpacket.__name__) in _PRODUCTS:
            self.calls.append((getattr(torch.Tensor, name), [each.detach().clone() for each in args]))
        return func(*args, **(kwargs or {}))

    def replay(self) -> None:
        for function, arguments in self.calls:
            function(*arguments)


def plan_for(name: str, dim: int, **options: int) -> Plan:
    return make_plan(ats.problem(name, dim=dim), Options(recipe="soap", **options))


def side_by_side(one: Callable[[], Any], other: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """Median seconds of each, taken in turns so that both meet the same machine."""
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(repeats + 1):
        for function, taken in zip((one, other), times, strict=True):
            began = time.perf_counter()
            function()
            taken.append(time.perf_counter() - began)
    return statistics.median(times[0][1:]), statistics.median(times[1][1:])


def shard_against_bare_evaluations(name: str, scoring_only: bool = False) -> tuple[float, float]:
    """A candidate needs its own value, with the gradient if the source reads that, and two pairs of values."""
    plan, noise = plan_for(name, 100), Noise(0, Stream.SCORE)
    shard, chunks = plan.shard(), range(plan.settings.points * plan.settings.candidates // 1024)
    pieces, network = [shard.start(range(plan.scheme.blocks), None)], shard.network
    points = torch.tensor(pieces[0].walkers[:1024, : plan.operator.width])
    needed = [network.value_and_gradient if plan.operator.reads_grad else network, *[network] * 4]

    def scoring() -> Any:
        return [plan.scheme.indicator(points, points, network, noise) for _ in chunks]

    return side_by_side(
        scoring if scoring_only else lambda: shard.advance(1, None, pieces),
        lambda: [evaluate(points) for _ in chunks for evaluate in needed],
        15,
    )


def autograd_against_indicator(dim: int) -> tuple[float, float]:
    plan, noise = plan_for("poisson", dim), Noise(0, Stream.SCORE)
    network, points = plan.shard().network, torch.rand(64 if dim > 100 else 256, dim)
    network.at = lambda points: Network.at(network, points)
    return side_by_side(
        lambda: ResidualSize(plan.operator)(points, points, network, noise),
        lambda: plan.scheme.indicator(points, points, network, noise),
        1 if dim > 100 else 5,
    )


def step_against_products(**options: int) -> tuple[float, float]:
    plan = plan_for("black-scholes", 100, **options)
    learner, pieces = GradientLearner(plan), [plan.shard().start(range(plan.scheme.blocks), None)]
    learner.train(0, pieces)  # the optimiser does more in its first steps
    with Products() as products:
        learner.train(1, pieces)
    whole, bare = side_by_side(lambda: learner.train(1, pieces), products.replay, 11)
    return whole / plan.settings.round_steps, bare / plan.settings.round_steps


def step_on_ray_against_ready_batches() -> tuple[float, float]:
    """Stretches of rounds as the loop queues them, waits included, in turn with stretches in which the shard rests
    and only the learner's own steps are timed. A shared machine's speed drifts too much to compare whole runs."""
    plan, fed, ready, rounds = plan_for("black-scholes", 100, shards=1, steps=10**6), [], [], 6
    with start_workers(plan) as (workers, _):
        weights = get_weights(plan.network)
        points = workers.start(weights)
        for stretch in range(20):
            reports = []
            for number in range(stretch * rounds, (stretch + 1) * rounds):
                latest, report = workers.train(number, points)
                points, weights = workers.sample(number + 1, points, weights), latest
                reports.append(report)
            first, *_, last = (workers.fetch(report) for report in reports)
            fed.append((last.seconds - first.seconds) / (last.step - first.step))
            workers.fetch(points.extents[0])
            alone = [workers.fetch(workers.train(0, points)[1]).train_seconds for _ in range(rounds - 1)]
            ready.append(statistics.mean(alone) / plan.settings.round_steps)
    return statistics.mean(fed), statistics.mean(ready)


MEASURES: dict[str, Callable[[], tuple[float, float]]] = {
    "a step with one shard ÷ on ready-made batches": step_on_ray_against_ready_batches,
    "a step ÷ its matrix products alone": step_against_products,
    "the same without features, at width 128": lambda: step_against_products(features=False),
    **{
        f"{what} ÷ its bare network evaluations, {name}": partial(shard_against_bare_evaluations, name, only)
        for name in ("poisson", "black-scholes")
        for what, only in (("a shard's round", False), ("its scoring", True))
    },
    **{
        f"the autograd residual ÷ the paired indicator, d={dim}": partial(autograd_against_indicator, dim)
        for dim in (10, 100, 1000)
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    asked, results = parser.parse_args(), Results("speed")
    use_one_thread()
    for repeat in range(asked.repeats):
        for name, measure in MEASURES.items():
            if len(results.where(name=name)) <= repeat:
                with torch.no_grad():
                    first, second = measure()
                results.add(name=name, first=first, second=second)
    lines = []
    for name in MEASURES:
        rows = results.where(name=name)
        ratios = [row["first"] / row["second"] for row in rows]
        times = (f"{median(rows, side) * 1e3:.3g}" for side in ("first", "second"))
        lines.append([name, f"{statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})", *times])
    print_table(["measure", "ratio (range)", "ms", "against ms"], lines)


if __name__ == "__main__":
    main()
