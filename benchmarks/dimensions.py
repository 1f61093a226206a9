"""Time and memory of `black-scholes` by gradient descent as the dimension grows, without Ray."""

import argparse
import resource

from common import Results, print_table, run_command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    asked, results = parser.parse_args(), Results("dimensions")
    for dim in (100, 300, 1000):  # rising, because the children's peak memory is that of the largest so far
        if not results.where(dim=dim, steps=asked.steps):
            row = run_command(
                "black-scholes", "--set", f"dim={dim}", "--steps", asked.steps, "--shards", 0, "--recipe=soap"
            )
            results.add(dim=dim, megabytes=resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024, **row)
    rows = results.where(steps=asked.steps)
    print_table(
        ["d", "RE", "time, relative", "memory, relative"],
        (
            [row["dim"], f"{row['relative_error']:.1e}"]
            + [f"{row[name] / rows[0][name]:.1f}" for name in ("seconds", "megabytes")]
            for row in rows
        ),
    )


if __name__ == "__main__":
    main()
