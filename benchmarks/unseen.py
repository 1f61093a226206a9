"""Equations of other families than those that shaped the design. They are only ever measured.

Once one of them has been used to mend something, move it to `more_families.py` and write another.
"""

import math

import numpy as np
import torch
from scipy.special import ive, kve
from suite import LAPLACIAN, at_nearest_face, black, by_name, doubles, market_correlation, option, remaining
from torch.special import log_ndtr, ndtr

import ats_ray as ats


def chooser(strike=95.0, volatility=0.3, rate=0.04):
    """The right to choose in a year between a call and a put that end a year later. Parity makes it a sum of two."""

    def terminal(x):
        call = black(x[:, 0], strike * math.exp(-rate), volatility)
        return torch.maximum(call, call - x[:, 0] + strike * math.exp(-rate))

    def exact(t, x):
        tau, spot = remaining(t), x[:, 0]
        due = strike * torch.exp(-rate * (tau + 1))
        return black(spot, due, volatility * (tau + 1).sqrt()) + black(due, spot, volatility * tau.sqrt())

    return option([volatility], rate, terminal, exact), None


def geometric_asian(d=4):
    """A call on the geometric mean over time and assets. Its last coordinate sums their logarithms, with no noise."""
    volatility = doubles(np.linspace(0.2, 0.4, d))

    def exact(t, x):
        tau = remaining(t)
        mean = x[:, d] + tau * x[:, :d].log().mean(1) + (0.05 - volatility.square().mean() / 2) * tau**2 / 2
        variance = volatility.square().sum() / d**2 * tau**3 / 3
        return torch.exp(-0.05 * tau) * black((mean + variance / 2).exp(), 1.0, variance.sqrt())

    equation = ats.Parabolic(
        x0=[1.0] * d + [0.0],
        horizon=1.0,
        drift=lambda t, x: torch.cat([0.05 * x[:, :d], x[:, :d].log().mean(1, keepdim=True)], 1),
        diffusion=lambda t, x: x * torch.cat([volatility, volatility.new_zeros(1)]).to(x),
        source=lambda t, x, u, grad: -0.05 * u,
        terminal=lambda x: (x[:, d].exp() - 1).clamp(min=0),
        exact=exact,
    )
    return equation, None


def indifference(d=15, aversion=1.5):
    """The price of a call on an index to a holder with exponential utility, by Cole and Hopf."""
    shares = doubles(np.random.default_rng(21).uniform(0.1, 0.4, d))

    def exact(t, x):
        level, deviation = x @ shares, shares.norm() * remaining(t).sqrt()
        paid = (aversion * deviation) ** 2 / 2 - aversion * level + log_ndtr(level / deviation - aversion * deviation)
        return -torch.logaddexp(log_ndtr(-level / deviation), paid) / aversion

    equation = ats.Parabolic(
        x0=[0.0] * d,
        horizon=1.0,
        diffusion=1.0,
        source=lambda t, x, u, grad: -aversion / 2 * grad.square().sum(1),
        terminal=lambda x: (x @ shares.to(x)).clamp(min=0),
        exact=exact,
    )
    return equation, None


def bumps(d=100):
    """Three Gaussian bumps under correlated noise."""
    correlation = market_correlation(d, 22)
    centres, heights = doubles(np.random.default_rng(22).normal(size=(3, d)) * 0.5), doubles([1.0, -0.6, 0.8])
    strengths, axes = torch.linalg.eigh(doubles(correlation))

    def exact(t, x):
        variances = (60 + strengths * (1 - t)[:, None])[:, None]
        squares = (((x[:, None] - centres) @ axes).square() / variances + (variances / 60).log()).sum(-1)
        return torch.exp(-squares / 2) @ heights

    equation = ats.Parabolic(
        x0=[0.0] * d,
        horizon=1.0,
        diffusion=1.0,
        correlation=correlation,
        terminal=lambda x: torch.exp(-(x[:, None] - centres.to(x)).square().sum(-1) / 120) @ heights.to(x),
        exact=exact,
    )
    return equation, None


def wright_fisher(d=6):
    """The chance that two genes differ at each of d loci, under drift and mutation. The noise fades at both ends."""
    mutation = doubles(np.linspace(0.3, 1.0, d))

    def exact(t, x):
        settled = 2 * mutation / (1 + 4 * mutation)
        return (settled + (2 * x * (1 - x) - settled) * torch.exp(-(1 + 4 * mutation) * (1 - t)[:, None])).prod(1)

    equation = ats.Parabolic(
        x0=[0.4] * d,
        horizon=1.0,
        drift=lambda t, x: mutation.to(x) * (1 - 2 * x),
        diffusion=lambda t, x: (x * (1 - x)).clamp(min=0).sqrt(),
        terminal=lambda x: (2 * x * (1 - x)).prod(1),
        exact=exact,
    )
    return equation, None


def worst_of_digital(d=25):
    """One unit if the worst of many independent assets ends above a level."""
    volatility = doubles(np.random.default_rng(23).uniform(0.15, 0.35, d))

    def exact(t, x):
        tau = remaining(t)[:, None]
        return ndtr(((x / 60).log() - volatility**2 / 2 * tau) / (volatility * tau.sqrt())).prod(1)

    return option(volatility, 0.0, lambda x: (x.amin(1) > 60).to(x), exact), None


def absorbing_shell(d=3, k=3.0):
    """Δu = k²u between two spheres, with one on the inner and a leak through the outer, by Bessel's functions."""
    order = d / 2 - 1

    def modes(r, n=order):
        return (
            np.stack([ive(n, k * r) * np.exp(k * r), kve(n, k * r) * np.exp(-k * r)], -1)
            * np.power(r, -order)[..., None]
        )

    inner, outer = np.array(0.25), np.array(1.0)
    amounts = np.linalg.solve([modes(inner), k * modes(outer, order + 1) * [1, -1] + 2 * modes(outer)], [1, 0])
    equation = ats.Elliptic(
        domain=ats.Ball([0.0] * d, 1.0) - ats.Ball([0.0] * d, 0.25),
        diffusion=LAPLACIAN,
        source=lambda x, u, grad: -(k**2) * u,
        boundary=[ats.Dirichlet(1.0, where=lambda x: x.norm(dim=1) < 0.5), ats.Robin(2.0, 0.0)],
        exact=lambda x: modes(x.norm(dim=1).numpy()) @ amounts,
    )
    return equation, None


def crosswind(d=40):
    """Convection and diffusion in a cube, at another speed along each axis."""
    rng = np.random.default_rng(24)
    speeds, heights = doubles(rng.uniform(-3, 3, d)), doubles(rng.normal(size=d))

    def exact(x):
        return torch.exp(speeds.to(x) * (x - 0.5)) @ heights.to(x)

    boundary = at_nearest_face(exact, 0.0, 1.0)
    box = ats.Box([0] * d, [1] * d)
    return ats.Elliptic(domain=box, diffusion=LAPLACIAN, drift=-speeds, boundary=boundary, exact=exact), None


CASES = by_name(
    chooser, geometric_asian, indifference, bumps, wright_fisher, worst_of_digital, absorbing_shell, crosswind
)
