"""Equations of other families than those that shaped the design. Each was run once before any tuning.

To measure again after a change of design, move these to `more_families.py` and write eight more.
"""

import math

import numpy as np
import torch
from scipy import optimize, special
from suite import LAPLACIAN, black, by_name, doubles, option, remaining
from torch.special import ndtr

import ats_ray as ats


def normal_rule(count):
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return doubles(nodes), doubles(masses / masses.sum())


def worst_of_put(d=8, rho=0.4):
    """A put on the worst of unequal assets, by quadrature over their common factor and the level."""
    volatility, (nodes, masses) = doubles(np.linspace(0.15, 0.4, d)), normal_rule(64)
    levels = torch.linspace(1e-3, 90, 4001, dtype=torch.float64)
    above = (100 / levels[:, None, None]).log() + 0.02 - volatility**2 / 2 + volatility * rho**0.5 * nodes[:, None]
    chances = 1 - ndtr(above / (volatility * (1 - rho) ** 0.5)).prod(-1) @ masses
    equation = option(volatility, 0.02, lambda x: (90 - x.min(1).values).clamp(min=0), correlation=rho)
    return equation, math.exp(-0.02) * float(torch.trapezoid(chances, levels))


def bond_option(speed=0.2, mean=0.04, volatility=0.015, strike=0.82):
    """A two-year call on a seven-year bond under Vasicek's model, by Jamshidian's formula."""

    def duration(tau):
        return -torch.expm1(-speed * tau) / speed

    def bond(tau, rate):
        b = duration(tau)
        return (
            (mean - (volatility / speed) ** 2 / 2) * (b - tau) - (volatility * b) ** 2 / (4 * speed) - b * rate
        ).exp()

    def exact(t, x):
        tau = remaining(t, 2.0)
        deviation = volatility * duration(doubles(5.0)) * (duration(2 * tau) / 2).sqrt()
        return black(bond(tau + 5, x[:, 0]), strike * bond(tau, x[:, 0]), deviation)

    equation = ats.Parabolic(
        x0=[0.03],
        horizon=2.0,
        drift=lambda t, x: speed * (mean - x),
        diffusion=volatility,
        source=lambda t, x, u, grad: -x[:, 0] * u,
        terminal=lambda x: torch.relu(bond(x.new_tensor(5.0), x[:, 0]) - strike),
        exact=exact,
    )
    return equation, None


def fourth_moments(d=80):
    """Fourth powers of coordinates that revert at unequal speeds."""
    speeds = doubles(np.random.default_rng(31).uniform(0.2, 3, d))

    def exact(t, x):
        decay = torch.exp(-speeds * (1 - t)[:, None])
        mean, variance = x * decay, (1 - decay**2) / (2 * speeds)
        return (mean**4 + 6 * mean**2 * variance + 3 * variance**2).mean(1)

    equation = ats.Parabolic(
        x0=[1.0] * d,
        horizon=1.0,
        drift=lambda t, x: -speeds.to(x) * x,
        diffusion=1.0,
        terminal=lambda x: (x**4).mean(1),
        exact=exact,
    )
    return equation, None


def double_digital(rho=-0.5):
    """One unit if the first asset ends high and the second low, by Plackett's integral."""
    nodes, masses = (doubles(each) for each in np.polynomial.legendre.leggauss(32))
    volatility, links = doubles([0.3, 0.2]), -rho * (nodes + 1) / 2

    def exact(t, x):
        tau = remaining(t)[:, None]
        z = ((x / doubles([105, 98])).log() - volatility**2 / 2 * tau) / (volatility * tau.sqrt())
        a, b = z[:, :1], -z[:, 1:]
        density = torch.exp(-(a**2 - 2 * links * a * b + b**2) / (2 - 2 * links**2)) / (1 - links**2).sqrt()
        return (ndtr(a) * ndtr(b))[:, 0] - rho / (4 * math.pi) * density @ masses

    return option(volatility, 0.0, lambda x: ((x[:, 0] > 105) & (x[:, 1] < 98)).to(x), exact, correlation=rho), None


def soft_control(d=64):
    """Steering against a cost that grows like a distance, by Cole and Hopf along each axis."""
    costs, (nodes, masses) = doubles(np.random.default_rng(32).uniform(0.5, 1.5, d)), normal_rule(48)

    def exact(t, x):
        ends = (x[..., None] + remaining(t).sqrt()[:, None, None] * nodes).cosh()
        return -(ends ** -costs[:, None] @ masses).log().sum(1)

    equation = ats.Parabolic(
        x0=[0.7] * d,
        horizon=1.0,
        diffusion=1.0,
        source=lambda t, x, u, grad: -grad.square().sum(1) / 2,
        terminal=lambda x: x.cosh().log() @ costs.to(x),
        exact=exact,
    )
    return equation, None


def two_charges(d=12):
    """Laplace's equation in the unit ball, beside two charges outside it."""
    places = 3 * torch.nn.functional.normalize(doubles(np.random.default_rng(33).normal(size=(2, d))), dim=1)

    def exact(x):
        return (torch.cdist(x, places.to(x)) / 3) ** (2 - d) @ x.new_tensor([1.0, -0.5])

    boundary = ats.Dirichlet(lambda x: exact(x / x.norm(dim=1, keepdim=True)))
    return ats.Elliptic(domain=ats.Ball([0.0] * d, 1.0), diffusion=LAPLACIAN, boundary=boundary, exact=exact), None


def cooling_disc(loss=5.0):
    """A hot disc that loses heat at its rim, by Bessel's series."""
    ends = zip([0, *special.jn_zeros(1, 299)], special.jn_zeros(0, 300), strict=True)
    roots = np.array([optimize.brentq(lambda k: k * special.j1(k) - loss * special.j0(k), *each) for each in ends])

    def exact(t, x):
        modes = special.j0(x.norm(dim=1, keepdim=True).numpy() * roots) * np.exp(-(roots**2) * t[:, None].numpy() / 2)
        return modes @ (2 * loss / (roots**2 + loss**2) / special.j0(roots))

    disc = ats.Ball([0.0, 0.0], 1.0)
    return ats.Parabolic(
        domain=disc, horizon=1, diffusion=1.0, initial=1.0, boundary=ats.Robin(loss, 0.0), exact=exact
    ), None


def turning_point(scale=12.0):
    """Airy's equation, whose waves on the left turn to decay on the right."""
    left, right = special.airy([-scale, scale])[0]
    equation = ats.Elliptic(
        domain=ats.Box([-1], [1]),
        diffusion=LAPLACIAN,
        source=lambda x, u, grad: -(scale**3) * x[:, 0] * u,
        boundary=[ats.Dirichlet(left, where=lambda x: x[:, 0] < 0), ats.Dirichlet(right)],
        exact=lambda x: special.airy(scale * x[:, 0].numpy())[0],
    )
    return equation, None


CASES = by_name(worst_of_put, bond_option, fourth_moments, double_digital)
CASES |= by_name(soft_control, two_charges, cooling_disc, turning_point)
