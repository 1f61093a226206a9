"""Time to a given error, against DeepXDE, two deep BSDE solvers, finite elements and Monte Carlo.

Each has one core, and imports are not timed. Each is watched as it trains, at no cost to it, and credited with the
first moment at which it is good enough. A deep BSDE solver gives only u(0, x0), which can be right by chance, so it
must stay right for 100 steps. We must be right both there and over the whole region.

It needs: pip install scikit-fem && pip install --no-deps --ignore-requires-python deep-fbsde-nn==0.3.0
"""

import argparse
import dataclasses
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import accuracy
import domains_in_time
import peer_bsde
import peer_classical
import peer_deepxde
import torch
from common import Results, median, print_table

from ats_ray._base.settings import Options
from ats_ray._base.torch_state import own_process_state, use_one_thread
from ats_ray._checks.exact import TestSet, exact_values
from ats_ray._equations.operator import Operator
from ats_ray._networks.weights import get_weights, set_weights
from ats_ray._planning.plan import make_plan
from ats_ray._training.worker_group import LocalWorkerGroup

Trace = Iterator[tuple[float, float]]  # seconds and error
TARGETS, OURS = (1e-2, 1e-3, 1e-4), "ats-ray"
_STAYS, _PATIENCE, _TEST_POINTS = 100, 10.5, 4000  # steps; times our own time to the last target

# A peer has the best of the settings that were tried for it on that very problem, each with the last target that it
# is for. We keep our defaults.
_SINES, _BSDE = {"activation": "sin"}, {"rate": 1e-2, "batch": 64}
PEERS: dict[str, list[tuple[str, float, dict]]] = {
    "burgers": [
        ("DeepXDE", 1e-4, {"layers": [20] * 3, "points": 2540, "adam": 1000, "gain": 3, "precision": "float32"}),
    ],
    "helmholtz": [
        ("DeepXDE", 1e-4, _SINES | {"layers": [16], "points": 300, "adam": 100, "gain": 30, "weight": 1e4}),
        ("scikit-fem", 1e-4, {}),
    ],
    "torsion": [
        ("DeepXDE", 1e-3, {"layers": [12] * 2, "points": 300, "adam": 0, "precision": "float32"}),
        ("DeepXDE", 1e-4, {"layers": [16] * 3, "points": 600, "adam": 0}),
        ("scikit-fem", 1e-4, {}),
    ],
    "poisson": [("DeepXDE", 1e-4, _SINES | {"layers": [8], "points": 200, "adam": 0, "weight": 10})],
    "black-scholes": [
        ("deep BSDE", 1e-2, _BSDE | {"times": 5, "value_rate": 1e-2}),
        ("deep BSDE", 1e-3, _BSDE | {"times": 15, "value_rate": 3e-3}),
        ("deep BSDE", 1e-4, _BSDE | {"times": 60, "value_rate": 5e-3}),
        ("deep-fbsde-nn", 1e-3, {"times": 15, "batch": 64, "rate": 3e-3, "value_rate": 0.02, "unit": 10}),
    ],
    "regulator": [
        (
            "deep BSDE",
            1e-4,
            _BSDE | {"times": 40, "rate": 3e-3, "value_rate": 0.02, "steered": True, "half_life": 1000},
        ),
    ],
    "call_book": [
        ("deep BSDE", 1e-4, _BSDE | {"times": 60, "batch": 128, "value_rate": 3e-3, "half_life": 30}),
        ("Monte Carlo", 1e-4, {"rate": 0.03}),
    ],
}


class Case:
    def __init__(self, name: str) -> None:
        self.name, self.equation = name, (accuracy.CASES | domains_in_time.CASES)[name]()[0]
        self.operator = Operator(self.equation)
        tests = TestSet(self.equation, self.operator, 0.0)
        self.points, self.values = tests.points[:_TEST_POINTS], tests.values[:_TEST_POINTS]
        self.start = self.operator.region.middle()
        self.value = None if self.operator.x0 is None else float(exact_values(self.equation, self.start))

    @torch.no_grad()
    def error(self, u: Callable[[torch.Tensor], torch.Tensor]) -> float:
        everywhere = float((u(self.points) - self.values).norm() / self.values.norm())
        return everywhere if self.value is None else max(everywhere, abs(float(u(self.start)) / self.value - 1))

    def trace(self, tool: str, seed: int, settings: dict) -> Trace:
        if tool == "Monte Carlo":
            return peer_classical.monte_carlo(self.equation, seed=seed, **settings)
        if tool in ("deep BSDE", "deep-fbsde-nn"):
            solver = peer_bsde.shared_network if tool == "deep BSDE" else peer_bsde.library
            return lasting(self._values(partial(solver, **settings), seed), _STAYS)
        runs = {
            OURS: lambda: self._ours(seed),
            "DeepXDE": lambda: peer_deepxde.train(self.name, self.equation, seed, **settings),
            "scikit-fem": lambda: peer_classical.finite_elements(self.equation),
        }
        return ((seconds, self.error(u)) for seconds, u in runs[tool]())

    def _ours(self, seed: int) -> Iterator[tuple[float, Callable]]:
        """The updates of a default solve, from the start of its planning."""
        with own_process_state():
            began, moments = time.process_time(), []
            workers = LocalWorkerGroup(plan := make_plan(self.equation, Options(seed=seed)))
            learner, review = workers.learner, workers.learner._review
            learner._review = lambda at: (
                moments.append((time.process_time(), get_weights(learner.network))),
                review(at),
            )
            points = workers.start(weights := get_weights(learner.network))
            for round_ in itertools.count():
                latest, report = workers.train(round_, points)
                paused = time.process_time()
                while moments:
                    set_weights(plan.network, moments[0][1])
                    yield moments.pop(0)[0] - began, plan.network
                if report.spent >= 1:
                    return
                began += time.process_time() - paused
                points, weights = workers.sample(round_ + 1, points, weights), latest

    def _values(self, solver: Callable[[Operator], Iterator[float]], seed: int) -> Trace:
        equation = self.equation
        if self.name == "black-scholes":  # the same PDE; with this drift left in the source, deep BSDE stalls
            equation = dataclasses.replace(equation, drift=lambda t, x: 0.1 * x, source=lambda t, x, u, grad: -0.1 * u)
        torch.manual_seed(seed)
        began = time.process_time()
        for found in solver(Operator(equation)):
            yield time.process_time() - began, abs(found / self.value - 1)


def lasting(trace: Trace, window: int) -> Trace:
    """Each moment with the worst error from there to `window` later."""
    recent: deque[tuple[float, float]] = deque(maxlen=window + 1)
    for moment in trace:
        recent.append(moment)
        if len(recent) > window:
            yield recent[0][0], max(error for _, error in recent)


def times_to(trace: Trace, last: float, patience: float) -> dict[str, float]:
    """The seconds to each target, or infinity, and the least error."""
    reached, least = dict.fromkeys(TARGETS, math.inf), math.inf
    for seconds, error in itertools.takewhile(lambda moment: moment[0] <= patience, trace):
        reached = {target: min(best, seconds) if error <= target else best for target, best in reached.items()}
        if (least := min(least, error)) <= last:
            break
    trace.close()
    return {f"{target:.0e}": seconds for target, seconds in reached.items()} | {"least": least}


def measure(case: Case, results: Results, seeds: int) -> None:
    patience = math.inf
    for number, (tool, last, settings) in enumerate([(OURS, TARGETS[-1], {}), *PEERS[case.name]]):
        key = {"case": case.name, "tool": tool, "settings": number}
        for seed in range(len(results.where(**key)), seeds):
            rows = results.where(**key)
            lost = [target for target in TARGETS if 2 * sum(row[f"{target:.0e}"] == math.inf for row in rows) > seeds]
            if goals := [target for target in TARGETS if target >= last and target not in lost]:  # else no median moves
                found = times_to(case.trace(tool, seed, settings), goals[-1], patience)
                results.add(**key, seed=seed, patience=patience, **found)
        if tool == OURS:
            patience = _PATIENCE * median(results.where(**key), f"{TARGETS[-1]:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(PEERS), help=" ".join(PEERS))
    parser.add_argument("--seeds", type=int, default=3)
    asked, results, lines = parser.parse_args(), Results("peers"), []
    use_one_thread()
    for tool, _, settings in [(OURS, 0, {}), *PEERS["torsion"]]:  # their late imports
        times_to(Case("torsion").trace(tool, 0, settings), 10.0, math.inf)
    for name in asked.cases:
        measure(Case(name), results, asked.seeds)
        for tool in dict.fromkeys([OURS, *(tool for tool, _, _ in PEERS[name])]):
            runs = [
                rows for k in range(1 + len(PEERS[name])) if (rows := results.where(case=name, tool=tool, settings=k))
            ]
            best = [min(median(rows, f"{target:.0e}") for rows in runs) for target in TARGETS]
            cells = [f"{each:.2g}" if each < math.inf else f"over {runs[0][0]['patience']:.0f}" for each in best]
            lines.append([name, tool, *cells, f"{min(median(rows, 'least') for rows in runs):.0e}"])
    print_table(["problem", "tool", *(f"seconds to {target:.0e}" for target in TARGETS), "least error"], lines)


if __name__ == "__main__":
    main()
