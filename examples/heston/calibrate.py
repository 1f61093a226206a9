"""Fit Heston's five parameters to the call prices in a CSV file, through one solution.

    python examples/heston/calibrate.py [QUOTES.csv]

The file has the columns maturity, strike and price. quotes.csv is made up: its prices are Heston's formula at
v0 = 0.03, kappa = 2, theta = 0.05, xi = 0.4 and rho = -0.6.
"""

import sys
from pathlib import Path

import torch
from pyarrow import csv

import ats_ray as ats

QUOTES = Path(__file__).with_name("quotes.csv")
SPOT, RATE, LONGEST = 100.0, 0.03, 1.0
V0 = (0.01, 0.09)
RANGES = {"kappa": (1.0, 4.0), "theta": (0.02, 0.09), "xi": (0.2, 0.6), "rho": (-0.9, 0.0)}


def diffusion(t, x, xi, rho):
    """The correlation is a parameter, so it goes into σ, which is (n, 2, 2)."""
    root = x[:, 1].clamp(min=0).sqrt()
    price = torch.stack([x[:, 0], torch.zeros_like(root)], 1)
    variance = xi[:, None] * torch.stack([rho, (1 - rho**2).sqrt()], 1)
    return root[:, None, None] * torch.stack([price, variance], 1)


# x is (spot ÷ strike, variance) and u is price ÷ strike. So strikes, maturities and v0 need no parameters.
heston = ats.Parabolic(
    x0=ats.Box([0.75, V0[0]], [1.35, V0[1]]),
    horizon=LONGEST,
    parameters=RANGES,
    diffusion=diffusion,
    drift=lambda t, x, kappa, theta: torch.stack([RATE * x[:, 0], kappa * (theta - x[:, 1])], 1),
    source=lambda t, x, u, grad: -RATE * u,
    terminal=lambda x: (x[:, 0] - 1).clamp(min=0),
)


def calibrate(solution, path):
    """The parameters that fit the quotes best, and the root mean square of what they miss by."""
    table = csv.read_csv(path)
    maturity, strike, price = (
        torch.tensor(table[name].to_pylist(), dtype=torch.float64) for name in ("maturity", "strike", "price")
    )
    low, high = torch.tensor([V0, *RANGES.values()], dtype=torch.float64).T
    free = torch.zeros_like(low, requires_grad=True)
    optimiser = torch.optim.LBFGS([free], max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe")

    def guess():  # the sigmoid keeps each inside its trained range
        return dict(zip(["v0", *RANGES], torch.lerp(low, high, free.sigmoid()), strict=True))

    def misfit():
        optimiser.zero_grad()
        parameters = guess()
        x = torch.stack([SPOT / strike, parameters.pop("v0").expand_as(strike)], 1)
        loss = (strike * solution(LONGEST - maturity, x, **parameters) - price).square().mean()
        loss.backward()
        return loss.detach()

    optimiser.step(misfit)
    return {name: value.item() for name, value in guess().items()}, misfit().sqrt().item()


def main(path=QUOTES, **settings):
    fitted, miss = calibrate(ats.solve(heston, **settings), path)
    print(", ".join(f"{name} = {value:.4f}" for name, value in fitted.items()), f"\nprices are missed by {miss:.4f}")
    return fitted, miss


if __name__ == "__main__":
    main(*sys.argv[1:])
