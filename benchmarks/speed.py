"""The learners and the shards against the machine's limit, as ratios of timings made side by side."""

import argparse
import statistics
import time
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import suite
import torch
from common import Results, median, print_table
from torch.utils._python_dispatch import TorchDispatchMode

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.point_sets import PointSet
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.base import Network
from ats_ray._networks.tanh_layers import _Tanh
from ats_ray._planning.plan import Plan, make_plan
from ats_ray._sampling.indicators import ResidualSize
from ats_ray._training.gauss_newton import GaussNewtonLearner
from ats_ray._training.gradient_descent import GradientLearner

_PRODUCTS = ("mm", "addmm", "addmm_", "bmm", "baddbmm_", "addmv", "addmv_", "mv")
_FACTORISATIONS = {"linalg_cholesky_ex": torch.linalg.cholesky_ex}


class Products(TorchDispatchMode):
    """Records the matrix products of a computation, to run them again alone."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Callable[..., Any], list[Any]]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := func.overloadpacket.__name__) in _PRODUCTS:
            self.calls.append((getattr(torch.Tensor, name), [each.detach().clone() for each in args]))
        if name in _FACTORISATIONS:
            self.calls.append((_FACTORISATIONS[name], [args[0].clone()]))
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
    network, points = plan.shard().network, torch.rand(256, dim)
    network.at = lambda points: Network.at(network, points)
    return side_by_side(
        lambda: ResidualSize(plan.operator)(points, points, network, noise),
        lambda: plan.scheme.indicator(points, points, network, noise),
        5,
    )


def step_against_products(**options: int) -> tuple[float, float]:
    plan = plan_for("black-scholes", 100, **options)
    learner, pieces = GradientLearner(plan), [plan.shard().start(range(plan.scheme.blocks), None)]
    learner.train(0, pieces)  # the optimiser does more in its first steps
    with Products() as products:
        learner.train(1, pieces)
    whole, bare = side_by_side(lambda: learner.train(1, pieces), products.replay, 11)
    return whole / plan.settings.round_steps, bare / plan.settings.round_steps


def update_against_products(name: str, stage: int) -> tuple[float, float]:
    """One update of the default solver at this stage of its growth. The factorisation counts among the products."""
    plan = make_plan(suite.CASES[name]()[0], Options())
    learner, pieces = GaussNewtonLearner(plan), [plan.shard().start(range(plan.scheme.blocks), None)]
    learner.train(0, pieces)
    learner.network.growth.data[0], learner._state.share, points = stage, 1.0, PointSet(pieces)
    price, state = learner._price(points), learner.state()

    def update() -> None:
        learner.restore(state)
        learner._update(1, price, points, None)

    update()
    with Products() as products:
        update()
    return side_by_side(update, products.replay, 3)


def eager_against_compiled() -> tuple[float, float]:
    """The activation with its derivatives, which is the largest piece of a pass that has no branch on its data."""
    sums, bias = torch.randn(4, 512, 23, dtype=torch.float64), torch.randn(23, dtype=torch.float64)

    forward, backward = _Tanh.forward, _Tanh.backward  # as plain functions, so that both are compiled as one

    def both_ways(sums: torch.Tensor) -> Any:
        result = forward(context := types.SimpleNamespace(needs_input_grad=[True, False, False]), sums, bias, None)
        return result, backward(context, result)[0]

    began, compiled = time.perf_counter(), torch.compile(both_ways)
    compiled(sums)
    print(f"Compiling took {time.perf_counter() - began:.0f} s.")
    return side_by_side(lambda: both_ways(sums), lambda: compiled(sums), 200)


MEASURES: dict[str, Callable[[], tuple[float, float]]] = {
    **{
        f"an update ÷ its matrix products, {name} at stage {stage}": partial(update_against_products, name, stage)
        for name, stage in (("torsion", 0), ("torsion", 4), ("call_book", 2))
    },
    "the activation ÷ the same under torch.compile": eager_against_compiled,
    "a step ÷ its matrix products alone": step_against_products,
    "the same without features, at width 128": lambda: step_against_products(features=False),
    **{
        f"{what} ÷ its bare network evaluations, {name}": partial(shard_against_bare_evaluations, name, only)
        for name in ("poisson", "black-scholes")
        for what, only in (("a shard's round", False), ("its scoring", True))
    },
    **{
        f"the autograd residual ÷ the paired indicator, d={dim}": partial(autograd_against_indicator, dim)
        for dim in (10, 100)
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
