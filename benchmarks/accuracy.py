"""Final errors of the default recipe, with the error that each run estimated for itself."""

import argparse
import dataclasses
import statistics
import time
import warnings

import manufactured
import more_families
import suite
import torch
import unseen
from common import RESULTS, Results, median, median_and_range, print_table, scratch_folder

import ats_ray as ats


def built_in(name, reference=None, **parameters):
    """With boundary data that are of no use inside the domain."""

    def build():
        equation = ats.problem(name, **parameters)
        if name in ("poisson", "peak"):
            equation = dataclasses.replace(equation, boundary=suite.at_nearest_face(equation.exact, -1.0, 1.0))
        if name == "sector":
            on_edge = ats.Dirichlet(lambda x: equation.exact(equation.domain._snap(x)))
            return dataclasses.replace(equation, boundary=on_edge), None
        return equation, reference

    return build


GROUPS = {
    "suite": suite.CASES,
    "unseen": unseen.CASES,
    "more": more_families.CASES,
    "rare": suite.RARE,
    "built-in": {
        **{name: built_in(name) for name in ("black-scholes", "hjb", "quadratic-growth", "sector", "poisson", "peak")},
        "black-scholes-volatile": built_in("black-scholes", rate=0.03, volatility=0.35, horizon=3, scale=250),
        "poisson-100": built_in("poisson", dim=100),
        "peak-20": built_in("peak", dim=20),
        "neumann-sides": lambda: (manufactured.neumann_sides(), None),
        "nonlinear-drift": lambda: (manufactured.nonlinear_drift(), None),
    },
}
CASES = {name: build for group in GROUPS.values() for name, build in group.items()}


def measure(name, keep, **settings):
    """The summary of a solve, with its `error`: at x0 where only that is known or matters, and else relative L2."""
    equation, reference = CASES[name]()
    with scratch_folder() as scratch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.monotonic()
        solution = ats.solve(equation, out=RESULTS / "runs" / keep if keep else scratch, **settings)
        summary, training = solution.summary, solution.history["seconds"][-1].as_py()
    error = summary.get("value_error" if name in suite.RARE else "relative_error")
    return summary | {
        "error": error if reference is None else abs(summary["value"] / reference - 1),
        "wall_seconds": time.monotonic() - began,
        "check_share": summary["seconds"] / training - 1,
        "warned": any(issubclass(each.category, ats.AccuracyWarning) for each in caught),
    }


def print_estimates(rows):
    """The estimate is made from an operator, which holds no exact solution. Below 1e-12, both are rounding."""
    pairs = [(max(row.get("estimated_error") or 0, 1e-12) / max(row["relative_error"], 1e-12), row) for row in rows]
    close = sum(1 / 3 <= ratio <= 3 for ratio, _ in pairs)
    silent = sum(ratio < 0.2 and not row["warned"] for ratio, row in pairs)
    print(f"Estimates within 3 times the true error: {close} of {len(rows)}. Under a fifth, with no warning: {silent}.")
    if rows:
        print(f"The check's time over that of the rest: median {median(rows, 'check_share'):.0%}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["suite"], help=f"names of cases, or {', '.join(GROUPS)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--keep", action="store_true", help="keep the run folders beside the rows")
    for flag, kind in {"steps": int, "shards": int, "tolerance": float, "sampler": str}.items():
        parser.add_argument(f"--{flag}", type=kind)
    parser.add_argument("--no-features", dest="features", action="store_const", const=False)
    asked = vars(parser.parse_args())
    names = [name for each in asked.pop("cases") for name in GROUPS.get(each, [each])]
    seeds, keep, results = asked.pop("seeds"), asked.pop("keep"), Results("accuracy")
    settings = {name: value for name, value in asked.items() if value is not None}
    label = " ".join(f"{name}={value}" for name, value in settings.items() if name != "shards")
    torch.set_num_threads(1)
    for seed in seeds:
        for name in names:
            if not results.where(case=name, seed=seed, settings=label):
                folder = keep and f"{name}-{seed}{label}"
                results.add(case=name, seed=seed, settings=label, **measure(name, folder, seed=seed, **settings))
    columns = {"estimated_error": ".1e", "steps": ".0f", "wall_seconds": ".0f"}
    print_table(
        ["equation", "error, median (range)", "its own estimate", "steps", "seconds", "seeds"],
        (
            [name, median_and_range(rows, "error"), *(f"{median(rows, c):{f}}" for c, f in columns.items()), len(rows)]
            for name in names
            if (rows := results.where(case=name, settings=label))
        ),
    )
    rows = [row for name in names for row in results.where(case=name, settings=label)]
    medians = [median(results.where(case=name, settings=label), "error") for name in names]
    print(f"\nOver the equations: median {statistics.median(medians):.1e}, worst {max(medians):.1e}.")
    print_estimates([row for row in rows if row.get("relative_error") and row["case"] not in suite.RARE])


if __name__ == "__main__":
    main()
