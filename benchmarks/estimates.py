"""The estimated error against the true one, over the suite and the built-in problems that have an exact solution.

The estimate is made from an operator, which holds no exact solution.
"""

import argparse
import warnings
from pathlib import Path

import suite
from common import Results, Row, median, print_table, scratch_folder

import ats_ray as ats

BUILT_IN = {name: {} for name in ("black-scholes", "quadratic-growth", "hjb", "sector", "poisson", "peak")}
BUILT_IN["basket"] = {"dim": 10, "payoff": "geometric"}
EQUATIONS = {name: build()[0] for name, build in suite.CASES.items()}
EQUATIONS |= {name: ats.problem(name, **parameters) for name, parameters in BUILT_IN.items()}
CASES = [name for name, equation in EQUATIONS.items() if equation.exact is not None]
BUDGETS = {"short": {"steps": 60}, "default": {}}
WARNED_ABOVE = 0.02


def measure(case: str, budget: str, seed: int, folder: Path) -> Row:
    """A folder that holds a finished run is used as it is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ats.AccuracyWarning)
        if (folder / "result.json").exists():
            solution = ats.load(folder)
        else:
            solution = ats.solve(EQUATIONS[case], seed=seed, shards=0, out=folder, **BUDGETS[budget])
        summary = solution.summary
        if "estimated_error" not in summary:
            return {"true": summary["relative_error"], "estimate": solution.verify(shards=0).estimated_error}
    training = solution.history["seconds"][-1].as_py()
    added = summary["seconds"] / training - 1
    return {"true": summary["relative_error"], "estimate": summary["estimated_error"], "added": added}


def ratio(row: Row) -> float:
    return float("nan") if row["estimate"] is None else row["estimate"] / row["true"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="by default, all")
    parser.add_argument("--budgets", nargs="+", default=list(BUDGETS), choices=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--runs", help="where to keep or find run folders, such as 'runs/{case}-{budget}-{seed}'")
    asked, results = parser.parse_args(), Results("estimates")
    for seed in range(asked.seeds):
        for budget in asked.budgets:
            for case in asked.cases:
                if not results.where(**(key := {"case": case, "budget": budget, "seed": seed})):
                    with scratch_folder() as scratch:
                        results.add(**key, **measure(**key, folder=Path((asked.runs or scratch).format(**key))))
    rows = [row | {"ratio": ratio(row)} for row in results.rows]
    columns = {"true": ("true error", ".1e"), "ratio": ("estimate ÷ true", ".2f")}
    lines = []
    for case in CASES:
        groups = [[row for row in rows if (row["case"], row["budget"]) == (case, budget)] for budget in BUDGETS]
        cells = [format(median(group, name), form) for group in groups for name, (_, form) in columns.items()]
        cells.append(f"{median(groups[-1], 'added'):.0%}")
        lines += [[f"`{case}`", *("" if "nan" in cell else cell for cell in cells)]] if any(groups) else []
    titles = [f"{budget}: {title}" for budget in BUDGETS for title, _ in columns.values()]
    print_table(["problem", *titles, "time added"], lines)
    close = sum(1 / 3 <= row["ratio"] <= 3 for row in rows)
    silent = sum(row["ratio"] < 0.2 and row["estimate"] <= WARNED_ABOVE for row in rows)
    print(f"\nWithin 3 times the true error: {close} of {len(rows)}. Under a fifth of it with no warning: {silent}.")


if __name__ == "__main__":
    main()
