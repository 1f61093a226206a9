"""How often 95% intervals hold the truth, on many kinds of equation; and rare events against plain Monte Carlo."""

import argparse
import math
import time
import warnings
from pathlib import Path

import checked_kinds as kinds
import suite
import torch
from common import Results, Row, print_table, scratch_folder
from manufactured import neumann_sides, nonlinear_drift
from prices import plain_monte_carlo

import ats_ray as ats
from ats_ray._checks.corrections import Corrections
from ats_ray._checks.estimate import estimate_error
from ats_ray._checks.exact import exact_values, region_points
from ats_ray._checks.misses import Misses
from ats_ray._checks.spread import in_process
from ats_ray._checks.survey import survey
from ats_ray._equations.operator import Operator

SHORT, POOR = {"steps": 60}, {"steps": 1, "width": 16}
# name: (the equation and its reference value, or None if it has an exact solution; how it is trained)
CASES = {
    "Heston": (suite.heston, SHORT),
    "Heston, one step": (suite.heston, POOR),
    "a payoff with a jump": (suite.digital, SHORT),
    "Asian call": (suite.asian, SHORT),
    "max of 10 assets, one step": (lambda: (ats.problem("basket", dim=10, payoff="max"), 33.172670), POOR),
    "knock-out call": (lambda: (kinds.knock_out(), None), SHORT),
    "a range of volatilities": (lambda: (kinds.any_volatility(), None), SHORT),
    "nonlinear source: hjb, d=10": (lambda: (ats.problem("hjb", dim=10), None), {"steps": 40, "width": 16}),
    "nonlinear drift in a ball": (lambda: (nonlinear_drift(), None), {"steps": 100, "width": 16}),
    "Dirichlet and Neumann faces": (lambda: (neumann_sides(), None), {"steps": 100, "width": 16}),
    "a rod with a Robin end": (lambda: (kinds.robin_rod(), None), SHORT),
    "a periodic wave": (lambda: (kinds.travelling_wave(), None), SHORT),
    "Helmholtz, below resonance": (lambda: (kinds.resonator(10), None), SHORT),
    "Helmholtz, above it": (lambda: (kinds.resonator(40), None), SHORT),
    "a chance of 1e-7, d=30, one step": (lambda: (kinds.long_odds(), None), POOR),
}
# name: (the equation and its reference, the chance that a plain path meets the event if one exact step can draw it)
RARE = {
    "far_strike": (suite.far_strike, 2.4e-6),
    "a chance of 1e-7, d=30": (lambda: (kinds.long_odds(), None), 1e-7),
    "double_wells": (suite.double_wells, None),
}


def trained(equation, settings: dict, folder: Path) -> ats.Solution:
    if (folder / "result.json").exists():
        return ats.load(folder)
    return ats.solve(equation, shards=0, verify=False, out=folder, **settings)


def truth_of(equation, reference: float | None) -> float:
    return reference or float(exact_values(equation, Operator(equation).region.middle()))


@torch.no_grad()
def coverage(case: str, checks: int, paths: int, folder: Path) -> Row:
    """The intervals are those of `verify`, but that the region's error is estimated only once."""
    build, settings = CASES[case]
    equation, reference = build()
    solution, truth, operator = trained(equation, settings, folder), truth_of(equation, reference), Operator(equation)
    network, scales, start = solution._network, solution._description.scales, operator.region.middle()
    misses, region, spread = Misses(operator, network), region_points(operator, scales.level), in_process(network)
    look, error = survey(misses, scales, region), truth - float(network(start))
    typical = estimate_error(operator, network, scales, 0, spread, 0.1).absolute
    found = [Corrections(misses, look, region, seed, spread).at(start, paths, typical) for seed in range(checks)]
    given = [each[0] for each in found if not isinstance(each, str)]
    return {
        "miss": abs(error / truth),
        "given": len(given),
        "held": sum(abs(each.centre - error) <= each.half_width for each in given),
        "width": sum(each.half_width for each in given) / abs(truth) / len(given) if given else math.nan,
    }


def rare(case: str, folder: Path) -> Row:
    """`verify` with its defaults, on a network that knows nothing."""
    build, chance = RARE[case]
    equation, reference = build()
    solution, truth = trained(equation, POOR, folder), truth_of(equation, reference)
    began = time.process_time()
    check = solution.verify(shards=0)
    row = {"truth": truth, "corrected": check.corrected, "half_width": check.half_width}
    row["seconds"] = time.process_time() - began
    if chance:  # No plain sample would show its variance, which is at least that of a payoff with two values.
        row["plain_seconds"] = 2 * plain_monte_carlo(equation, check.half_width, truth / math.sqrt(2 * chance))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all; a part of a name will do")
    parser.add_argument("--checks", type=int, default=100)
    parser.add_argument("--paths", type=int, default=512)
    parser.add_argument("--rare", action="store_true", help="check the rare events instead")
    parser.add_argument("--runs", type=Path, help="a folder in which to keep or find the trained networks")
    asked = parser.parse_args()
    results = Results("rare" if asked.rare else "intervals")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ats.AccuracyWarning)
    for case in RARE if asked.rare else CASES:
        key = {"case": case} if asked.rare else {"case": case, "checks": asked.checks, "paths": asked.paths}
        if any(part in case for part in asked.cases or [""]) and not results.where(**key):
            with scratch_folder() as scratch:
                folder = Path(asked.runs or scratch) / "".join(filter(str.isalnum, case))
                results.add(**key, **(rare(case, folder) if asked.rare else coverage(**key, folder=folder)))
    if asked.rare:
        header = ["problem", "true value", "checked", "CPU seconds", "plain Monte Carlo, CPU seconds"]
        lines = [
            [r["case"], f"{r['truth']:.4g}", f"{r['corrected']:.4g} ± {r['half_width']:.2g}", f"{r['seconds']:.0f}"]
            + [f"{r['plain_seconds']:.0e}" if r.get("plain_seconds") else ""]
            for r in results.rows
        ]
    else:
        header = ["problem", "network's error", "mean half width", f"given, of {asked.checks}", "held"]
        lines = [
            [r["case"], f"{r['miss']:.1e}", f"{r['width']:.1e}".replace("nan", ""), r["given"], r["held"]]
            for r in results.where(checks=asked.checks, paths=asked.paths)
        ]
    print_table(header, lines)


if __name__ == "__main__":
    main()
