"""Whole default runs in ten thousand dimensions: the error, the time and the memory of all processes."""

import argparse

import suite
from common import Results, median, median_and_range, print_table, run_command

import ats_ray as ats


def chain(dim: int = 100) -> ats.Parabolic:
    return suite.chain(dim)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=3)
    asked, results, lines = parser.parse_args(), Results("dimensions"), []
    for name, problem in {"hjb": "hjb", "chain": f"{__file__}:chain"}.items():
        for seed in range(len(results.where(name=name, dim=asked.dim)), asked.seeds):
            row = run_command(problem, "--set", f"dim={asked.dim}", "--seed", seed, watch_memory=True)
            results.add(**row | {"name": name, "dim": asked.dim})
        rows = results.where(name=name, dim=asked.dim)
        figures = (("estimated_error", ".1e"), ("wall_seconds", ".0f"), ("gigabytes", ".1f"))
        lines.append([name, median_and_range(rows, "relative_error"), *(f"{median(rows, k):{f}}" for k, f in figures)])
    print_table(["equation", "error", "its own estimate", "seconds", "GB"], lines)


if __name__ == "__main__":
    main()
