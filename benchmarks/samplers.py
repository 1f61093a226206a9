"""The samplers under one learner, at equal work, scoring included. `--picture` draws where the points go instead."""

import argparse
import time
from pathlib import Path

import accuracy
import suite
from common import Results, median, print_table, scratch_folder

import ats_ray as ats

PAIR = ("ats", "plain")


def draw(path: Path) -> None:
    from matplotlib.figure import Figure

    from ats_ray._storage.folder import RunFolder

    figure = Figure(figsize=(10, 5), layout="constrained")
    problems = {"sector": ats.problem("sector"), "two peaks, d=10": ats.problem("peak", peaks=2, c=0.4)}
    for row, (title, equation) in zip(figure.subplots(2, 4, sharex="row", sharey="row"), problems.items(), strict=True):
        with scratch_folder() as folder:
            ats.solve(equation, steps=800, shards=0, out=folder)
            snapshots = list(RunFolder(folder).read_snapshots().items())
        for axes, (step, table) in zip(row, [*snapshots[:3], snapshots[-1]], strict=True):
            for first, colour in enumerate(("#b8c0cc", "#d1495b")):
                axes.scatter(table["x1"].to_numpy()[first::2], table["x2"].to_numpy()[first::2], 2, colour)
            axes.set(title=f"{title}: step {step}", xlabel="x1")
        row[0].set_ylabel("x2")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(suite.CASES), help="those of accuracy.py")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--picture", type=Path)
    asked, results, lines = parser.parse_args(), Results("samplers"), []
    if asked.picture:
        draw(asked.picture)
        return
    for seed, case, sampler in ((seed, case, each) for seed in asked.seeds for case in asked.cases for each in PAIR):
        key, began = {"sampler": sampler, "seed": seed, "steps": asked.steps}, time.process_time()
        if not results.where(case=case, **key):
            error = accuracy.measure(case, keep="", shards=0, verify=False, **key)["error"]
            results.add(case=case, **key, error=error, seconds=time.process_time() - began)
    for case in asked.cases:
        ours, plain = (results.where(case=case, sampler=each, steps=asked.steps) for each in PAIR)
        errors, times = ([median(rows, name) for rows in (ours, plain)] for name in ("error", "seconds"))
        lines.append([case, *(f"{each:.1e}" for each in errors), *(f"{b / a:.2g}" for a, b in (errors, times))])
    print_table(["equation", *PAIR, "plain ÷ ats", "the same, of CPU time"], lines)


if __name__ == "__main__":
    main()
