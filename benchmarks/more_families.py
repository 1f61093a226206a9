"""Equations of other families than the suite's, which have had a part in the design."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.special import ive, kve
from scipy.stats import ncx2
from suite import (
    LAPLACIAN,
    at_nearest_face,
    black,
    by_name,
    doubles,
    market_correlation,
    option,
    remaining,
    with_zero_walls,
)
from torch.special import log_ndtr, ndtr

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


CASES = by_name(cev, factor_bond, fisher, three_targets, spread_put, all_above, exit_time, bratu)
CASES |= by_name(
    chooser, geometric_asian, indifference, bumps, wright_fisher, worst_of_digital, absorbing_shell, crosswind
)
