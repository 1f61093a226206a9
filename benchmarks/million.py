"""Black-Scholes at d=100 with up to a million walkers: the memory of all processes, and the time of a round."""

import argparse
import math
from pathlib import Path

import pyarrow.parquet as pq
from common import Results, Row, print_table, run_command, scratch_folder

BATCH = 4096


def measure(points: int, candidates: int, rounds: int) -> Row:
    round_steps = math.ceil(points / BATCH)
    flags = {"points": points, "candidates": candidates, "batch": BATCH}
    flags |= {"round-steps": round_steps, "steps": rounds * round_steps}
    with scratch_folder() as folder:
        words = (f"--{name}={value}" for name, value in flags.items())
        result = run_command("black-scholes", *words, "--no-verify", out=folder, watch_memory=True)
        history = pq.read_table(Path(folder, "history.parquet")).to_pydict()
    return {
        "gigabytes": result["gigabytes"],
        "round_seconds": history["seconds"][-1] - history["seconds"][-2],
        "relative_error": result["relative_error"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--candidates", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3, help="at least 2")
    sizes = vars(parser.parse_args())
    results, lines = Results("million"), []
    for points in sizes.pop("points"):
        if not results.where(points=points, **sizes):
            results.add(points=points, **sizes, **measure(points, **sizes))
        row = results.where(points=points, **sizes)[0]
        figures = row["gigabytes"], row["round_seconds"], row["round_seconds"] * 1e6 / points
        lines.append([f"{points:,}", *(f"{each:.1f}" for each in figures)])
    print_table(["walkers", "peak memory, GB", "a round, s", "µs a walker"], lines)


if __name__ == "__main__":
    main()
