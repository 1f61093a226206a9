"""One solve for a whole range of parameters: its error in prices and in vega, and when it is cheaper than Monte Carlo.

Errors are relative L2, at t = 0 and uniform values of the parameters.
"""

import argparse
import math
import runpy
import time
from pathlib import Path

import classical
import numpy as np
from common import median, median_and_range, print_table, scratch_folder
from domains_in_time import run_cases
from scipy.special import ndtr

import ats_ray as ats

POINTS, PATHS, STEPS = 2000, 50_000, 100


def call():
    """Black and Scholes' call over volatility, strike and rate."""
    ranges = {"volatility_range": [0.1, 0.4], "strike_range": [80, 120], "rate_range": [0.0, 0.1]}

    def price(x, volatility, strike, rate):
        high = (np.log(x[:, 0] / strike) + rate) / volatility + volatility / 2
        return x[:, 0] * ndtr(high) - strike * np.exp(-rate) * ndtr(high - volatility)

    def payoffs(rng, x, volatility, strike, rate):
        ends = x[0] * np.exp(rate - volatility**2 / 2 + volatility * rng.standard_normal(PATHS))
        return math.exp(-rate) * np.maximum(ends - strike, 0)

    return ats.problem("basket", dim=1, **ranges), price, payoffs, "volatility"


def heston():
    """Heston's call over κ, θ, ξ and ρ. v0 and the spot are a region of starting points."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/heston/calibrate.py"))
    rate = example["RATE"]

    def price(x, **parameters):
        return classical.heston_call(x[:, 0], 1.0, rate, 1.0, x[:, 1], **parameters)

    def payoffs(rng, x, kappa, theta, xi, rho):
        """Euler's scheme with full truncation. Its bias is not counted against it."""
        level, variance, dt = np.full(PATHS, math.log(x[0])), np.full(PATHS, x[1]), 1 / STEPS
        for _ in range(STEPS):
            (own, other), used = rng.standard_normal((2, PATHS)), np.maximum(variance, 0)
            level += (rate - used / 2) * dt + np.sqrt(used * dt) * own
            variance += kappa * (theta - used) * dt + xi * np.sqrt(used * dt) * (
                rho * own + math.sqrt(1 - rho**2) * other
            )
        return math.exp(-rate) * np.maximum(np.exp(level) - 1, 0)

    return example["heston"], price, payoffs, "xi"


CASES = {"call": call, "heston": heston}


def measure(name, **settings):
    equation, price, payoffs, greek = CASES[name]()
    with scratch_folder() as folder:
        solution, rng = ats.solve(equation, out=folder, **settings), np.random.default_rng(0)
        values = {name: rng.uniform(*ends, POINTS) for name, ends in equation.parameters.items()}
        region = isinstance(equation.x0, ats.Domain)
        x = equation.x0.sample(POINTS, rng).double().numpy() if region else np.tile(equation.x0, (POINTS, 1))
        miss, found = solution(0, x, **values) - price(x, **values), solution.sensitivity(greek, 0, x, **values)
    up, down = (price(x, **values | {greek: values[greek] + step}) for step in (1e-4, -1e-4))
    slopes, began = (up - down) / 2e-4, time.perf_counter()
    variances = [payoffs(rng, x[row], **{name: each[row] for name, each in values.items()}).var() for row in range(10)]
    # The paths that bring Monte Carlo's standard error down to the network's miss, times the cost of one.
    seconds_a_price = np.mean(variances) / np.mean(miss**2) * (time.perf_counter() - began) / (10 * PATHS)
    return {
        "error": np.linalg.norm(miss) / np.linalg.norm(price(x, **values)),
        "greek": greek,
        "greek_error": np.linalg.norm(found - slopes) / np.linalg.norm(slopes),
        "estimated_error": solution.estimated_error,
        "seconds": solution.summary["seconds"],
        "break_even": math.ceil(solution.summary["seconds"] / seconds_a_price),
    }


def main():
    results = run_cases("parameter_ranges", argparse.ArgumentParser(description=__doc__), CASES, measure)
    lines = [
        [
            name,
            median_and_range(rows, "error"),
            f"{rows[0]['greek']}: {median_and_range(rows, 'greek_error')}",
            f"{median(rows, 'seconds'):.0f}",
            f"{median(rows, 'break_even'):.0f}",
        ]
        for name in CASES
        if (rows := results.where(case=name))
    ]
    print_table(["case", "price", "sensitivity", "seconds", "prices from which it beats Monte Carlo"], lines)


if __name__ == "__main__":
    main()
