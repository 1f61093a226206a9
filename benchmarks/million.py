"""Black-Scholes at d=100 with up to a million walkers: the memory of all processes, and the time of a round."""

import argparse
import math
from pathlib import Path

import pyarrow.parquet as pq
from common import Results, Row, print_table, run_command, scratch_folder

BATCH = 256


def measure(points: int, candidates: int, rounds: int, shards: int) -> Row:
    round_steps = math.ceil(points / BATCH)
    flags = {"points": points, "candidates": candidates, "shards": shards, "batch": BATCH}
    flags |= {"round-steps": round_steps, "steps": rounds * round_steps}
    with scratch_folder() as folder:
        words = (f"--{name}={value}" for name, value in flags.items())
        result = run_command("black-scholes", *words, "--no-verify", out=folder, watch_memory=True)
        history = pq.read_table(Path(folder, "history.parquet")).to_pydict()
    return {
        "gigabytes": result["gigabytes"],
        "sample_seconds": min(history["sample_seconds"][1:]),  # round 0 only draws the first points
        "train_seconds": min(history["train_seconds"]),
        "checkpoint_share": result["checkpoint_seconds"] / result["seconds"],
        "relative_error": result["relative_error"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--candidates", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3, help="at least 2")
    parser.add_argument("--shards", type=int, default=1)
    sizes = vars(parser.parse_args())
    results, lines = Results("million"), []
    for points in sizes.pop("points"):
        if not results.where(points=points, **sizes):
            results.add(points=points, **sizes, **measure(points, **sizes))
        row = results.where(points=points, **sizes)[0]
        times = (
            row["sample_seconds"],
            row["train_seconds"],
            (row["sample_seconds"] + row["train_seconds"]) * 1e6 / points,
        )
        lines.append([f"{points:,}", f"{row['gigabytes']:.2f}", *(f"{each:.2f}" for each in times)])
    print_table(["I", "peak memory, GB", "sampling a round, s", "training a round, s", "both, µs a walker"], lines)


if __name__ == "__main__":
    main()
