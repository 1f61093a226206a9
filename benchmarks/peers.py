"""Time to a given error, against DeepXDE, two deep BSDE solvers and the paper's recipe. Imports are not timed.

A peer is watched as it trains, and credited with the first moment at which it is good enough. Our schedule depends on
the budget, so we are credited with the whole of the shortest run, in a growing series, that ends good enough. A single
value can be right by chance, so it must also stay right: for 100 steps, or in the next run of the series.

It needs: pip install --no-deps --ignore-requires-python deep-fbsde-nn==0.3.0
"""

import argparse
import dataclasses
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import peer_bsde
import peer_deepxde
import torch
from common import Results, median, print_table, scratch_folder

import ats_ray as ats
from ats_ray._base.torch_state import use_one_thread
from ats_ray._checks.exact import TestSet
from ats_ray._equations.operator import Operator

Trace = Iterator[tuple[float, float]]  # seconds and error

# Each peer has the best of the settings that were tried for it on that very problem. We keep our defaults.
_SINES = {"activation": "sin", "weight": 10}
ELLIPTIC = {
    "poisson, d=10": (ats.problem("poisson"), _SINES | {"layers": [16], "points": 100, "adam": 0}),
    "poisson, d=50": (ats.problem("poisson", dim=50), _SINES | {"layers": [8], "points": 50, "adam": 20}),
    "sector": (
        ats.problem("sector"),
        {"activation": "silu", "weight": 1e4, "layers": [16, 16], "points": 200, "adam": 40},
    ),
}
# u(0, x0), then the settings of deep-fbsde-nn and of our own deep BSDE solver
PARABOLIC = {
    "black-scholes": (
        69.767379,
        {"times": 15, "batch": 64, "rate": 3e-3, "value_rate": 0.02, "unit": 10},
        {"times": 15, "batch": 64, "rate": 1e-2, "value_rate": 3e-3},
    ),
    "hjb": (
        4.590162,
        {"times": 10, "batch": 128, "rate": 5e-4, "value_rate": 1e-3, "unit": 1},
        {"times": 30, "batch": 64, "rate": 1e-2, "value_rate": 3e-4},
    ),
    "allen-cahn": (
        0.052802,
        {"times": 40, "batch": 32, "rate": 3e-4, "value_rate": 6e-2, "unit": 0.01},
        {"times": 40, "batch": 32, "rate": 1e-2, "value_rate": 1e-2},
    ),
}
_VALUE_ERROR, _STAYS = 1e-3, 100


def timed_run(equation: ats.Parabolic | ats.Elliptic, error: Callable, **settings: Any) -> tuple[float, float]:
    equation = dataclasses.replace(equation, exact=None)  # no contender pays for measuring its error
    with scratch_folder() as folder:
        began = time.perf_counter()
        solution = ats.solve(equation, shards=0, verify=False, out=folder, **settings)
        return time.perf_counter() - began, error(solution)


def ours(equation: ats.Parabolic | ats.Elliptic, error: Callable, seed: int) -> Trace:
    return (timed_run(equation, error, seed=seed, steps=round(32 * 1.5**power)) for power in itertools.count())


def paper_recipe(equation: ats.Parabolic, error: Callable, seed: int, patience: float) -> Trace:
    """It is slow, so its series starts at the longest run and goes down for as long as runs end good enough."""
    runs = (timed_run(equation, error, seed=seed, recipe="paper", time_limit=0.95 * patience / 2**n) for n in range(6))
    yield from sorted(itertools.takewhile(lambda run: run[1] <= _VALUE_ERROR, runs))


def lasting(trace: Trace, window: int) -> Trace:
    """Each moment with the worst error from there to `window` later."""
    recent: deque[tuple[float, float]] = deque(maxlen=window + 1)
    for moment in trace:
        recent.append(moment)
        if len(recent) > window:
            yield recent[0][0], max(error for _, error in recent)


def elliptic_contenders(case: str, seed: int) -> dict[str, Trace]:
    equation, settings = ELLIPTIC[case]
    tests = TestSet(equation, Operator(equation), 0.0)
    return {
        "ats-ray": ours(equation, lambda solution: tests.relative_error(solution._network), seed),
        "DeepXDE": (
            (seconds, tests.relative_error(lambda x, network=network: network(x)[:, 0], quick=True))
            for seconds, network in peer_deepxde.train(equation, seed, **settings)
        ),
    }


def parabolic_contenders(case: str, seed: int, patience: float) -> dict[str, Trace]:
    (value, for_library, for_shared), equation = PARABOLIC[case], ats.problem(case)
    easier = equation
    if case == "black-scholes":  # the same PDE; with this drift left in the source, a deep BSDE solver stalls
        easier = dataclasses.replace(equation, drift=lambda t, x: 0.1 * x, source=lambda t, x, u, grad: -0.1 * u)

    def watched(solver: Callable[..., Iterator[float]], settings: dict[str, float]) -> Trace:
        torch.manual_seed(seed)
        began = time.perf_counter()
        for found in solver(Operator(easier), **settings):
            yield time.perf_counter() - began, abs(found / value - 1)

    def miss(solution: ats.Solution) -> float:
        return abs(solution.value / value - 1)

    return {
        "ats-ray": lasting(ours(equation, miss, seed), 1),
        "deep-fbsde-nn": lasting(watched(peer_bsde.library, for_library), _STAYS),
        "own deep BSDE": lasting(watched(peer_bsde.shared_network, for_shared), _STAYS),
        "paper recipe": paper_recipe(equation, miss, seed, patience),
    }


def times_to(trace: Trace, targets: tuple[float, ...], patience: float) -> dict[float, float]:
    """Infinity for a target that was not reached within `patience` seconds."""
    reached = dict.fromkeys(targets, math.inf)
    for seconds, error in trace:
        if seconds > patience:
            break
        reached = {target: min(best, seconds) if error <= target else best for target, best in reached.items()}
        if max(reached.values()) < math.inf:
            break
    return reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=10, help="seconds after which a contender is given up")
    asked, results, lines = parser.parse_args(), Results("peers"), []
    use_one_thread()  # as for our run without Ray
    for trace in elliptic_contenders("sector", 0).values():  # their late imports
        next(trace)
    for case in (*ELLIPTIC, *PARABOLIC):
        contenders = elliptic_contenders if case in ELLIPTIC else partial(parabolic_contenders, patience=asked.patience)
        targets = (1e-2, 1e-3) if case in ELLIPTIC else (_VALUE_ERROR,)
        for seed in range(asked.seeds):
            for tool, trace in contenders(case, seed).items():
                key = {"case": case, "tool": tool, "seed": seed, "patience": asked.patience}
                if not results.where(**key):
                    for target, seconds in times_to(trace, targets, asked.patience).items():
                        results.add(**key, target=target, seconds=seconds)
        for target in targets:
            own, *others = (
                (median(results.where(case=case, tool=tool, target=target, patience=asked.patience), "seconds"), tool)
                for tool in contenders(case, 0)
            )
            best = min(others)[0]
            shown = "; ".join(f"{tool} {s:.1f}".replace("inf", f"over {asked.patience:g}") for s, tool in others)
            ratio = f"{best / own[0]:.1f}" if best < math.inf else f"over {asked.patience / own[0]:.0f}"
            lines.append([case, f"{target:.0e}", f"{own[0]:.1f}", shown, ratio])
    print_table(["problem", "error", "ats-ray, seconds", "others, seconds", "best other ÷ ats-ray"], lines)


if __name__ == "__main__":
    main()
