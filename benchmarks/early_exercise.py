"""Bermudan and American prices between their two bounds, beside Longstaff and Schwartz's method.

A case returns the equation and its published interval: Becker, Cheridito and Jentzen (2019) for calls on a maximum,
and Ikonen and Toivanen for Heston's put. Calls on a geometric mean reduce to one asset.
"""

import argparse
import math
import time
from functools import partial

import numpy as np
import torch
from common import median, print_table, scratch_folder
from domains_in_time import run_cases

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator

MAX_CALLS = {2: (13.880, 13.910), 5: (26.138, 26.174), 20: (51.549, 51.803), 50: (69.560, 69.945)}
MAX_CALLS |= {100: (83.357, 83.862), 500: (116.210, 116.685)}
GEOMETRIC_CALLS = {7: 10.25983, 20: 10.03334, 100: 9.93524}


def max_call(d):
    terms = {"dividend": 0.1, "correlation": 0, "maturity": 3}
    return ats.problem("basket", dim=d, payoff="max", exercise=9, **terms), MAX_CALLS[d]


def put():
    terms = {"spot": 36, "strike": 40, "rate": 0.06}
    return ats.problem("basket", dim=1, option="put", exercise="american", **terms), (4.48667,) * 2


def geometric_call(d):
    terms = {"rate": 0, "dividend": 0.02, "volatility": 0.25, "correlation": 0.75, "maturity": 2}
    return ats.problem("basket", dim=d, payoff="geometric", exercise="american", **terms), (GEOMETRIC_CALLS[d],) * 2


def heston_put():
    return ats.Parabolic(
        x0=[10.0, 0.0625],
        horizon=0.25,
        drift=lambda t, x: torch.stack([0.1 * x[:, 0], 5 * (0.16 - x[:, 1])], 1),
        diffusion=lambda t, x: x[:, 1:].clamp(min=0).sqrt() * torch.stack([x[:, 0], 0.9 + 0 * t], 1),
        correlation=0.1,
        source=lambda t, x, u, grad: -0.1 * u,
        terminal=lambda x: (10 - x[:, 0]).clamp(min=0),
        exercise=ats.Exercise(),
    ), (0.520038,) * 2


CASES = {f"max_call_{d}": partial(max_call, d) for d in MAX_CALLS} | {"put": put, "heston_put": heston_put}
CASES |= {f"geometric_call_{d}": partial(geometric_call, d) for d in GEOMETRIC_CALLS}


def longstaff_schwartz(equation, seconds, times=100, fitted=40_000):
    """A lower bound and its 95% half width, from as many fresh paths as the time allows.

    It regresses on a cubic in the payoff's level, the three largest coordinates and their mean.
    """
    operator, noise, began = Operator(equation), Noise(0, Stream.TEST), time.monotonic()
    times = times if equation.exercise.dates is None else len(equation.exercise.dates)
    fitted, scale = min(fitted, 200_000_000 // (times * operator.width)), float(equation.x0.max())
    start = operator.region.middle()
    discount = math.exp(float(operator.source(start, torch.ones(1).double(), None)) * equation.horizon / times)

    def look(n):
        points, step = start.float().repeat(n, 1), torch.full((1, 1), equation.horizon / times)
        for _ in range(times):
            points = operator.stepper.run(points, step, math.ceil(operator.stepper.steps / times / 2), noise)
            payoff, x = operator.exercise.payoff(points).double(), points[:, 1:].double()
            z = torch.cat([payoff[:, None], x.topk(min(3, x.shape[1])).values, x.mean(1, keepdim=True)], 1) / scale
            yield payoff, torch.nn.functional.pad(z, (1, 0), value=1.0)

    def basis(z):
        return z[:, torch.combinations(torch.arange(z.shape[1]), 3, with_replacement=True)].prod(-1)

    *earlier, (value, _) = look(fitted)
    rules = [None]
    for payoff, z in reversed(earlier):
        value, rows = value * discount, (payoff > 0).nonzero()[:, 0]
        terms = basis(z[rows])
        rules.insert(0, torch.linalg.lstsq(terms, value[rows, None], rcond=1e-11, driver="gelsd").solution[:, 0])
        value[rows] = torch.where(payoff[rows] >= terms @ rules[0], payoff[rows], value[rows])
    paid = []
    while not paid or time.monotonic() - began < seconds:
        value, waiting = torch.zeros(8192).double(), torch.ones(8192, dtype=torch.bool)
        for number, ((payoff, z), rule) in enumerate(zip(look(8192), rules, strict=True), 1):
            rows = (waiting & (payoff > 0)).nonzero()[:, 0]
            rows = rows if rule is None else rows[payoff[rows] >= basis(z[rows]) @ rule]
            value[rows], waiting[rows] = payoff[rows] * discount**number, False
        paid.append(value.numpy())
    paid = np.concatenate(paid)
    return float(paid.mean()), 1.96 * float(paid.std()) / math.sqrt(len(paid))


def measure(name, **settings):
    """The bounds are those of the closing check. The regression's bias outlasts its noise, so it gets 45 s."""
    equation, (low, high) = CASES[name]()
    with scratch_folder() as folder:
        summary = ats.solve(equation, out=folder, **settings).summary
    middle = (low + high) / 2
    summary |= {"error": summary["value"] / middle - 1, "width": 2 * summary["half_width"] / middle}
    summary |= {"holds": summary["lower"] <= high and low <= summary["upper"]}
    if settings.get("seed"):
        return summary
    regressed, noise = longstaff_schwartz(equation, min(summary["seconds"], 45))
    return summary | {"regressed": regressed, "regressed_noise": noise}


def main():
    results = run_cases("early_exercise", argparse.ArgumentParser(description=__doc__), CASES, measure)
    lines = [
        [
            name,
            " to ".join(dict.fromkeys(f"{end:g}" for end in CASES[name]()[1])),
            f"{median(rows, 'value'):.5g}",
            f"{median(rows, 'lower'):.5g} to {median(rows, 'upper'):.5g}",
            f"{median(rows, 'width'):.2%}",
            f"{sum(row['holds'] for row in rows)} of {len(rows)}",
            f"{median(rows, 'seconds'):.0f}",
            f"{median(rows, 'regressed'):.5g} ± {median(rows, 'regressed_noise'):.1g}",
        ]
        for name in CASES
        if (rows := results.where(case=name))
    ]
    print_table(["case", "published", "network", "bounds", "width", "overlap", "seconds", "Longstaff-Schwartz"], lines)


if __name__ == "__main__":
    main()
