"""Prices with the default settings and their closing check, against reference values and plain Monte Carlo."""

import argparse
import math
import time

import torch
from common import Results, Row, median, print_table, run_command, scratch_folder

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper

CHOI = {"dim": 4, "volatility": 0.4, "correlation": 0.5, "rate": 0, "maturity": 5}
# name: (problem, parameters, reference value).
CASES = {
    "geometric, d=10": ("basket", {"dim": 10, "payoff": "geometric"}, 6.734333),
    "geometric, d=100": ("basket", {"payoff": "geometric"}, 6.256151),
    "max, d=10": ("basket", {"dim": 10, "payoff": "max"}, 33.172670),
    "max, d=100": ("basket", {"payoff": "max"}, 55.291890),
    "arithmetic, d=4": ("basket", CHOI, 28.0073695),
    "hjb": ("hjb", {}, 4.590162),
    "allen-cahn": ("allen-cahn", {}, 0.052802),
    "default-risk": ("default-risk", {}, 57.3),
    "different-rates": ("different-rates", {}, 21.299),
}


def plain_monte_carlo(equation: ats.Parabolic, half_width: float, deviation: float | None = None) -> float:
    """The seconds that two cores would need for this half width, with one exact step and antithetic pairs.

    `deviation` is that of a pair's mean payoff; by default it is measured.
    """
    operator, noise, pairs, samples = Operator(equation), Noise(0, Stream.TEST), 2048, []
    stepper = Stepper(operator)
    start, horizon = stepper.origins(1, noise), torch.tensor([[equation.horizon]])
    discount = math.exp(float(operator.source(start, torch.ones(1), None)) * equation.horizon)
    drift, sigma, began = operator.drift(start, None), operator.diffusion(start), time.perf_counter()
    for _ in range(50):
        dw = noise.normal(pairs, operator.sources) * horizon.sqrt()
        ends = (stepper.step(start, drift, sigma, horizon, sign * dw)[:, 1:] for sign in (1, -1))
        samples.append(sum(equation.terminal(x) for x in ends) * (discount / 2))
    seconds_a_pair = (time.perf_counter() - began) / (50 * pairs)
    return (1.96 * (deviation or float(torch.cat(samples).std())) / half_width) ** 2 * seconds_a_pair / 2


def measure(case: str, seed: int) -> Row:
    name, parameters, _ = CASES[case]
    flags = [part for key, value in parameters.items() for part in ("--set", f"{key}={value}")]
    with scratch_folder() as folder:
        row, solution = run_command(name, *flags, "--seed", seed, "--verify", out=folder), ats.load(folder)
        return compared(case, row, solution)


def compared(case: str, row: Row, solution: ats.Solution) -> Row:
    name, _, reference = CASES[case]
    row |= {f"{kind}_miss": abs(row[kind] / reference - 1) for kind in ("value", "corrected")}
    row["relative_width"] = row["half_width"] / reference
    if name == "basket":
        row["plain_seconds"] = plain_monte_carlo(solution.equation, row["half_width"])
    if "geometric" in case:
        x0 = torch.tensor(solution.equation.x0)[None].requires_grad_()
        deltas = torch.autograd.grad(solution.equation.exact(torch.zeros(1), x0).sum(), x0)[0]
        row["delta_error"] = float((solution.gradient(0, x0) / deltas - 1).abs().max())
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    asked, results = parser.parse_args(), Results("prices")
    torch.set_num_threads(1)
    for seed in range(asked.seeds):
        for case in CASES:
            if not results.where(case=case, seed=seed):
                results.add(case=case, seed=seed, **measure(case, seed))
    columns = {
        "value_miss": ("network's error", ".1e"),
        "corrected_miss": ("corrected error", ".1e"),
        "relative_width": ("half width", ".1e"),
        "wall_seconds": ("seconds", ".0f"),
        "plain_seconds": ("plain Monte Carlo, seconds", ".0f"),
        "relative_error": ("RE", ".1e"),
        "delta_error": ("worst delta", ".1e"),
    }
    print_table(
        ["problem", "reference", *(title for title, _ in columns.values())],
        (
            [case, reference]
            + [format(median(results.where(case=case), n), form).replace("nan", "") for n, (_, form) in columns.items()]
            for case, (_, _, reference) in CASES.items()
        ),
    )


if __name__ == "__main__":
    main()
