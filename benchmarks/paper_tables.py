"""The paper's four tables, with its own recipe. Stop it at any time: the same command goes on where it was."""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from common import RESULTS, Results, Row, print_table

import ats_ray as ats
from ats_ray._cli.run_file import read_request

JOBS = Path(__file__).parent.parent / "jobs" / "paper"
PAPER_STEPS = 20_000
VARIANTS: dict[str, dict[str, Any]] = {
    "PINN": {"method": "pinn", "sampler": "plain"},
    "ATS-PINN, Ind_P": {"method": "pinn"},
    "ATS-PINN, Ind4": {"method": "pinn", "indicator": "ind4"},
    "DFLM": {"sampler": "plain"},
    "ATS-DFLM, J3=2": {"indicator_samples": 2},
    "ATS-DFLM, J3=1": {},
    "FBSTD1": {"sampler": "plain"},
    "FBSTD2": {"method": "fbstd2", "sampler": "plain"},
    "ATS-FBSTD1": {},
    "ATS-FBSTD2": {"method": "fbstd2"},
}
READINGS: dict[str, dict[str, Any]] = {  # where the text allows more than one
    "as written": {},
    "local": {"selection": "local"},
    "text's rate": {"learning_rate": 5e-3},
}
_FIRST = ("PINN", "ATS-PINN, Ind_P", "DFLM", "ATS-DFLM, J3=2", "ATS-DFLM, J3=1")
_SECOND = ("PINN", "ATS-PINN, Ind_P", "ATS-PINN, Ind4", "DFLM", "ATS-DFLM, J3=1")
_TIMED = ("FBSTD1", "FBSTD2", "ATS-FBSTD1", "ATS-FBSTD2")
# (example, dimension, variants, the relative errors that the paper prints)
PUBLISHED = (
    (1, 2, _FIRST, (1.833e-2, 9.765e-3, 2.874e-2, 1.442e-2, 6.431e-3)),
    (2, 10, _SECOND, (5.657e-2, 1.376e-2, 7.176e-4, 9.138e-4, 5.982e-4)),
    (2, 20, _SECOND, (5.756e-2, 2.515e-3, 8.354e-4, 1.098e-3, 8.535e-4)),
    (2, 30, _SECOND, (8.556e-2, 1.219e-2, 1.187e-3, 3.452e-3, 6.854e-4)),
    (2, 50, _SECOND, (1.269e-1, 2.619e-2, 1.144e-3, 2.430e-3, 1.380e-3)),
    (3, 100, _TIMED, (3.110e-3, 3.640e-3, 7.078e-4, 1.500e-3)),
    (4, 100, _TIMED, (3.845e-3, 5.500e-3, 2.513e-3, 3.385e-3)),
)


class Cell(NamedTuple):
    example: int
    dim: int
    variant: str
    reading: str
    steps: int
    seed: int


def measure(cell: Cell) -> Row:
    warnings.simplefilter("ignore", ats.AccuracyWarning)  # a collapse goes into the row
    folder = RESULTS / "paper" / "-".join(map(str, cell)).replace(", ", "-")
    if (folder / "settings.json").exists():
        solution = ats.resume(folder)
    else:
        flags = VARIANTS[cell.variant] | READINGS[cell.reading] | {"steps": cell.steps, "seed": cell.seed}
        flags |= {"shards": 0, "verify": False}
        if flags.get("sampler") == "plain":  # which selects nothing
            flags.pop("selection", None)
        parameters = {"dim": cell.dim} if cell.example > 1 else {}
        request = read_request(str(JOBS / f"example{cell.example}.toml"), parameters, flags, None)
        solution = ats.solve(ats.problem(request.problem, **request.parameters), out=folder, **request.options.given())
    summary, errors = solution.summary, solution.history["relative_error"].drop_null().to_pylist()
    kept = {name: summary.get(name) for name in ("relative_error", "value_error", "collapsed_at_step", "seconds")}
    return cell._asdict() | kept | {"least_error": min([*errors, summary["relative_error"]])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20, 30, 50], help="of Example 2")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--reading", choices=READINGS, default="as written")
    parser.add_argument("--steps", type=int, default=PAPER_STEPS)
    parser.add_argument("--seeds", type=int, default=1)
    asked, results = parser.parse_args(), Results("paper_tables")
    published = {
        Cell(example, dim, variant, asked.reading, asked.steps, seed): error
        for example, dim, variants, errors in PUBLISHED
        for variant, error in zip(variants, errors, strict=True)
        for seed in range(asked.seeds)
        if example in asked.examples and variant in asked.variants and (example != 2 or dim in asked.dims)
    }
    for cell in published:
        if not results.where(**cell._asdict()):
            results.add(**measure(cell))
    print_table(
        ["example", "d", "method", "paper", "steps", "seed", "final RE", "least RE", "final RE0", "collapsed at"],
        (_line(results.where(**cell._asdict())[0], error) for cell, error in published.items()),
    )


def _line(row: Row, published: float) -> list[Any]:
    errors = [
        "" if row[name] is None else f"{row[name]:.1e}" for name in ("relative_error", "least_error", "value_error")
    ]
    start = [row["example"], row["dim"], row["variant"], f"{published:.1e}", row["steps"], row["seed"]]
    return [*start, *errors, row["collapsed_at_step"] or ""]


if __name__ == "__main__":
    main()
