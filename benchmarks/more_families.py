"""Equations of other families than the suite's, which have had a part in the design."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.stats import ncx2
from suite import LAPLACIAN, black, by_name, doubles, option, remaining, with_zero_walls
from torch.special import ndtr

import ats_ray as ats


def cev(strike=105.0, scale=3.0):
    """A call under the square-root model of Cox, dS = scale·√S dW, by the noncentral chi-square."""

    def exact(t, x):
        spot, unit = x[:, 0].clamp(min=1e-9).numpy(), 4 / (scale**2 * (1 - t).clamp(min=1e-4).numpy())
        price = spot * ncx2.sf(unit * strike, 4, unit * spot) - strike * ncx2.cdf(unit * spot, 2, unit * strike)
        return torch.where(t < 1 - 1e-4, doubles(price), (x[:, 0] - strike).clamp(min=0))

    equation = ats.Parabolic(
        x0=[100.0],
        horizon=1.0,
        diffusion=lambda t, x: scale * x.clamp(min=0).sqrt(),
        terminal=lambda x: torch.relu(x[:, 0] - strike),
        exact=exact,
    )
    return equation, None


def factor_bond(d=30, years=10.0):
    """A bond whose short rate is the sum of coupled Gaussian factors, against its affine form."""
    rng = np.random.default_rng(11)
    pull = np.diag(rng.uniform(0.05, 1.0, d)) + 0.1 * rng.normal(size=(d, d)) / math.sqrt(d)
    volatility = rng.uniform(0.002, 0.008, d)

    def slopes(tau, state):
        return np.append(np.square(volatility * state[1:]).sum() / 2 - 0.03, 1 - pull.T @ state[1:])

    solved = solve_ivp(slopes, (0, years), np.zeros(d + 1), dense_output=True, rtol=1e-11, atol=1e-13).sol

    def exact(t, x):
        state = doubles(solved((years - t).clamp(min=0).numpy())).T
        return torch.exp(state[:, 0] - (state[:, 1:] * x).sum(1))

    equation = ats.Parabolic(
        x0=[0.0] * d,
        horizon=years,
        drift=lambda t, x: -x @ doubles(pull.T).to(x),
        diffusion=volatility,
        source=lambda t, x, u, grad: -(0.03 + x.sum(1)) * u,
        terminal=lambda x: torch.ones_like(x[:, 0]),
        exact=exact,
    )
    return equation, None


def fisher(d=10, horizon=3.0):
    """The Fisher-KPP wave of Ablowitz and Zeppetella, along a diagonal."""

    def exact(t, x):
        return (1 + torch.exp(x.sum(1) / math.sqrt(6 * d) - 5 / 6 * (horizon - t))) ** -2

    equation = ats.Parabolic(
        x0=[0.5] * d,
        horizon=horizon,
        diffusion=LAPLACIAN,
        source=lambda t, x, u, grad: u * (1 - u),
        terminal=lambda x: (1 + torch.exp(x.sum(1) / math.sqrt(6 * d))) ** -2,
        exact=exact,
    )
    return equation, None


def three_targets(d=100):
    """Steering to the nearest of three targets of unequal widths, by Cole and Hopf."""
    targets, widths = doubles(np.random.default_rng(12).normal(size=(3, d)) * 0.3), doubles([2.0, 2.1, 2.2])

    def cost(x, tau):
        variances = widths.to(x) + tau
        squares = (x[:, None] - targets.to(x)).square().sum(-1)
        return -torch.logsumexp(-squares / (2 * variances) - d / 2 * (variances / 2).log(), 1)

    equation = ats.Parabolic(
        x0=[0.0] * d,
        horizon=1.0,
        diffusion=1.0,
        source=lambda t, x, u, grad: -(grad**2).sum(1) / 2,
        terminal=lambda x: cost(x, 0.0),
        exact=lambda t, x: cost(x, (1 - t)[:, None]),
    )
    return equation, None


def spread_put(strike=5.0, rho=0.6):
    """A put on the spread of two assets, by quadrature over the second."""
    nodes, masses = (doubles(each) for each in np.polynomial.hermite_e.hermegauss(96))

    def exact(t, x):
        tau = remaining(t)[:, None]
        second = x[:, 1:] * torch.exp((0.04 - 0.02) * tau + 0.2 * tau.sqrt() * nodes) + strike
        first = x[:, :1] * torch.exp((0.04 - (0.35 * rho) ** 2 / 2) * tau + 0.35 * rho * tau.sqrt() * nodes)
        puts = black(first, second, 0.35 * (tau * (1 - rho**2)).sqrt()) - first + second
        return torch.exp(-0.04 * tau[:, 0]) * (puts @ masses) / masses.sum()

    def terminal(x):
        return torch.maximum(strike - x[:, 0] + x[:, 1], torch.zeros_like(x[:, 0]))

    return option([0.35, 0.2], 0.04, terminal, exact, correlation=rho), None


def all_above(d=8):
    """One unit if every asset ends above its own level: a product of jumps."""
    volatility, levels = doubles(np.linspace(0.15, 0.4, d)), doubles(np.linspace(85, 70, d))

    def exact(t, x):
        tau = remaining(t)[:, None]
        chances = ndtr(((x / levels).log() + (0.02 - volatility**2 / 2) * tau) / (volatility * tau.sqrt()))
        return torch.exp(-0.02 * tau[:, 0]) * chances.prod(1)

    return option(volatility, 0.02, lambda x: (x > levels.to(x)).all(1).to(x), exact), None


def exit_time(d=20, pull=12.0):
    """The mean time that a particle in a quadratic well takes to leave the unit ball, by the radial equation."""
    radii = np.linspace(0, 1, 100_001)
    mass = radii ** (d - 1) * np.exp(-pull * radii**2)

    def integral(values):
        return np.append(0, np.cumsum(values[1:] + values[:-1])) * radii[1] / 2

    fall = integral(2 * integral(mass) / np.maximum(mass, 1e-300))

    def exact(x):
        return doubles(fall[-1] - np.interp(x.norm(dim=1).numpy(), radii, fall))

    ball, source = ats.Ball([0.0] * d, 1.0), lambda x, u, grad: torch.ones_like(u)
    return with_zero_walls(ball, source, exact, diffusion=1.0, drift=lambda x: -pull * x), None


def bratu(heat=1.8):
    """Δu + heat·exp u = 0 in the unit disc, near its point of ignition, against Liouville's solution."""
    b = (4 - heat - math.sqrt(16 - 8 * heat)) / heat

    def exact(x):
        return 2 * ((1 + b) / (1 + b * x.square().sum(1))).log()

    return with_zero_walls(ats.Ball([0.0, 0.0], 1.0), lambda x, u, grad: heat * u.exp(), exact), None


CASES = by_name(cev, factor_bond, fisher, three_targets, spread_put, all_above, exit_time, bratu)
