"""Whole commands, start-up included: on all cores by default, against one process on one core, in turns."""

import argparse
import os
import shlex

from common import Results, median, print_table, run_command

RUNS = {
    "large": "black-scholes --points 32768 --batch 2048 --steps 1200",
    "default": "hjb --set dim=100 --steps 3000",
    "small": "black-scholes",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS), help=" ".join(RUNS))
    parser.add_argument("--repeats", type=int, default=3)
    asked, results, cores, lines = parser.parse_args(), Results("cores"), os.sched_getaffinity(0), []
    for name in asked.runs:
        for seed, alone in ((seed, alone) for seed in range(asked.repeats) for alone in (True, False)):
            if not results.where(run=name, seed=seed, alone=alone):
                os.sched_setaffinity(0, {min(cores)} if alone else cores)
                row = run_command(*shlex.split(RUNS[name]), "--seed", seed, *["--shards", 0] * alone)
                results.add(run=name, seed=seed, alone=alone, **row)
        one, shared = (results.where(run=name, alone=alone) for alone in (True, False))
        seconds = [median(rows, "wall_seconds") for rows in (one, shared)]
        same = [row["relative_error"] for row in one] == [row["relative_error"] for row in shared]
        lines.append([RUNS[name], *(f"{each:.0f}" for each in seconds), f"{seconds[0] / seconds[1]:.2f}", same])
    print_table(["ats-ray run", "one core, s", f"{len(cores)} cores, s", "ratio", "same error"], lines)


if __name__ == "__main__":
    main()
