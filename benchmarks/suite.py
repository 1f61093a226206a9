"""Eighteen ordinary equations with independent answers, and two rare events.

Each function gives an equation and the reference u(0, x0), or None where the equation carries its exact solution.
Boundary data never tell of the interior. `python benchmarks/accuracy.py` solves them.
"""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch.special import ndtr

import ats_ray as ats

LAPLACIAN = math.sqrt(2)  # the diffusion that makes ½ Tr(σσᵀ Hess u) the Laplacian


def doubles(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def remaining(t, horizon=1.0):
    return (horizon - t).clamp(min=1e-14)


def black(forward, strike, deviation):
    """An undiscounted call on a lognormal."""
    upper = (forward / strike).log() / deviation + deviation / 2
    return forward * ndtr(upper) - strike * ndtr(upper - deviation)


def market_correlation(d, seed):
    """One market factor, two sector factors, and each asset's own noise."""
    rng = np.random.default_rng(seed)
    factors = 0.35 * rng.normal(size=(d, 3))
    factors[:, 0] = rng.uniform(0.3, 0.8, d)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.3, 0.6, d))
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def option(volatility, rate, terminal, exact=None, correlation=None, spot=100.0, horizon=1.0):
    """A claim on lognormal assets."""
    volatility = doubles(volatility)
    return ats.Parabolic(
        x0=[spot] * len(volatility),
        horizon=horizon,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: volatility.to(x) * x,
        correlation=correlation,
        source=lambda t, x, u, grad: -rate * u,
        terminal=terminal,
        exact=exact,
    )


def at_nearest_face(function, low, high):
    """Boundary data on a cube that are of no use inside it."""

    def data(x):
        axis = torch.minimum(x - low, high - x).argmin(1, keepdim=True)
        return function(x.scatter(1, axis, torch.where(x.gather(1, axis) > (low + high) / 2, high, low).to(x)))

    return ats.Dirichlet(data)


def with_zero_walls(domain, source, exact, diffusion=LAPLACIAN, **more):
    return ats.Elliptic(
        domain=domain, diffusion=diffusion, source=source, boundary=ats.Dirichlet(0), exact=exact, **more
    )


def heat(d, terminal, exact):
    return ats.Parabolic(x0=[0.0] * d, horizon=1.0, diffusion=1.0, terminal=terminal, exact=exact)


def heston():
    """The call of Fang and Oosterlee (2008), whose variance reaches zero."""
    speed, mean, vol_of_vol = 1.5768, 0.0398, 0.5751
    equation = ats.Parabolic(
        x0=[100.0, 0.0175],
        horizon=1.0,
        drift=lambda t, x: torch.stack([0 * x[:, 0], speed * (mean - x[:, 1])], 1),
        diffusion=lambda t, x: x[:, 1:].clamp(min=0).sqrt() * torch.stack([x[:, 0], vol_of_vol + 0 * t], 1),
        correlation=-0.5711,
        terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
    )
    return equation, 5.785155450


def asian():
    """Linetsky's (2004) call on a running average, which has no noise of its own."""
    equation = ats.Parabolic(
        x0=[2.0, 0.0],
        horizon=1.0,
        drift=lambda t, x: x[:, :1] * x.new_tensor([0.05, 1.0]),
        diffusion=lambda t, x: x[:, :1] * x.new_tensor([0.5, 0.0]),
        source=lambda t, x, u, grad: -0.05 * u,
        terminal=lambda x: (x[:, 1] - 2).clamp(min=0),
    )
    return equation, 0.2464156905


def digital():
    """A payoff with a jump."""

    def exact(t, x):
        tau = remaining(t)
        return torch.exp(-0.05 * tau) * ndtr(((x[:, 0] / 110).log() + 0.03 * tau) / (0.2 * tau.sqrt()))

    return option([0.2], 0.05, lambda x: (x[:, 0] > 110).to(x), exact), None


def call_book(d=50):
    """A call on each asset, and so a kink along every axis."""
    rng = np.random.default_rng(1)
    volatility, strike, held = (doubles(rng.uniform(*span, d)) for span in [(0.15, 0.45), (85, 115), (0.5, 1.5)])

    def exact(t, x):
        tau = remaining(t)[:, None]
        return black(x, strike * torch.exp(-0.03 * tau), volatility * tau.sqrt()) @ held

    def terminal(x):
        return (x - strike.to(x)).clamp(min=0) @ held.to(x)

    return option(volatility, 0.03, terminal, exact, market_correlation(d, 1)), None


def exchange(d=40):
    """The right to swap one geometric basket for another, by Margrabe's formula."""
    volatility, correlation = np.random.default_rng(2).uniform(0.15, 0.45, d), market_correlation(d, 2)
    covariance = doubles(correlation * np.outer(volatility, volatility))
    shares = torch.eye(2, dtype=torch.float64).repeat_interleave(d // 2, 0) * (2 / d)
    between, gap = shares.T @ covariance @ shares, shares[:, 0] - shares[:, 1]
    yields = (covariance.diagonal() @ shares - between.diagonal()) / 2

    def exact(t, x):
        tau = remaining(t)
        forwards = (x.log() @ shares - yields * tau[:, None]).exp()
        return black(forwards[:, 0], forwards[:, 1], (gap @ covariance @ gap * tau).sqrt())

    def terminal(x):
        baskets = (x.log() @ shares.to(x)).exp()
        return (baskets[:, 0] - baskets[:, 1]).clamp(min=0)

    return option(volatility, 0.03, terminal, exact, correlation), None


def regulator(d=50):
    """Linear-quadratic control with full matrices, against its Riccati equation."""
    rng = np.random.default_rng(3)
    dynamics = 0.7 * rng.normal(size=(d, d)) / math.sqrt(d) - 0.5 * np.eye(d)
    running, final = (each @ each.T / d for each in rng.normal(size=(2, d, d)))

    def riccati(tau, state):
        p = state[1:].reshape(d, d)
        return np.append(np.trace(p) / 4, dynamics.T @ p + p @ dynamics - 2 * p @ p + running)

    solved = solve_ivp(riccati, (0, 1), np.append(0, final), dense_output=True, rtol=1e-10, atol=1e-12).sol

    def form(matrix, x):
        return ((x @ doubles(matrix).to(x)) * x).sum(1)

    def exact(t, x):
        u = torch.empty_like(t)
        for time in t.unique():
            state, rows = solved(1 - float(time)), t == time
            u[rows] = state[0] + form(state[1:].reshape(d, d), x[rows])
        return u

    equation = ats.Parabolic(
        x0=0.5 * rng.normal(size=d),
        horizon=1.0,
        drift=lambda t, x: x @ doubles(dynamics.T).to(x),
        diffusion=0.5,
        source=lambda t, x, u, grad: form(running, x) - grad.square().sum(1) / 2,
        terminal=lambda x: form(final, x),
        exact=exact,
    )
    return equation, None


def waves(d=100, count=8):
    """The heat equation from plane waves."""
    rng = np.random.default_rng(4)
    vectors, phases = doubles(1.2 * rng.normal(size=(d, count)) / math.sqrt(d)), doubles(rng.uniform(0, 6.28, count))

    def exact(t, x):
        return (torch.cos(x @ vectors + phases) * torch.exp((t - 1)[:, None] * vectors.square().sum(0) / 2)).sum(1)

    return heat(d, lambda x: torch.cos(x @ vectors.to(x) + phases.to(x)).sum(1), exact), None


def chain(d=100):
    """The heat equation with each coordinate tied to the next."""
    amplitudes = doubles(np.random.default_rng(5).normal(size=d - 1))

    def terminal(x):
        return torch.sin(x[:, :-1] + x[:, 1:] / 2 + 1) @ amplitudes.to(x)

    return heat(d, terminal, lambda t, x: torch.exp(0.625 * (t - 1)) * terminal(x)), None


def burgers_type(d=50):
    """The Burgers-type equation of E, Han and Jentzen (2017)."""
    equation = ats.Parabolic(
        x0=[0.0] * d,
        horizon=0.2,
        diffusion=float(d),
        source=lambda t, x, u, grad: (d * u - 1 - d / 2) * grad.sum(1),
        terminal=lambda x: torch.sigmoid(x.mean(1) + 0.2),
        exact=lambda t, x: torch.sigmoid(x.mean(1) + t),
    )
    return equation, None


def cir_bond(tau, rate, speed, mean, volatility):
    root = (speed**2 + 2 * volatility**2) ** 0.5
    grown = torch.expm1(root * tau)
    divisor = (speed + root) * grown + 2 * root
    logarithm = 2 * speed * mean / volatility**2 * ((2 * root / divisor).log() + (speed + root) * tau / 2)
    return torch.exp(logarithm - 2 * grown * rate / divisor)


def long_bond():
    """A thirty-year bond under Cox, Ingersoll and Ross."""
    equation = ats.Parabolic(
        x0=[0.03],
        horizon=30.0,
        drift=lambda t, x: 0.3 * (0.05 - x),
        diffusion=lambda t, x: 0.15 * x.clamp(min=0).sqrt(),
        source=lambda t, x, u, grad: -x[:, 0] * u,
        terminal=lambda x: torch.ones(len(x)),
        exact=lambda t, x: cir_bond(30 - t, x[:, 0], 0.3, 0.05, 0.15),
    )
    return equation, None


def shock(viscosity=0.01 / math.pi):
    """Burgers' equation on the line, backwards in time, against Cole and Hopf."""
    nodes, masses = (doubles(each) for each in np.polynomial.hermite.hermgauss(200))

    def exact(t, x):
        angle = math.pi * (x - 2 * (viscosity * remaining(t)).sqrt()[:, None] * nodes)
        return -(angle.sin() * (masses.log() - angle.cos() / (2 * math.pi * viscosity)).softmax(1)).sum(1)

    equation = ats.Parabolic(
        x0=ats.Box([-1], [1]),
        horizon=1.0,
        diffusion=math.sqrt(2 * viscosity),
        source=lambda t, x, u, grad: -u * grad[:, 0],
        terminal=lambda x: -torch.sin(math.pi * x[:, 0]),
        exact=exact,
    )
    return equation, None


def two_body(d=100):
    """The sine-Gordon problem of Hu et al. (2024) on the unit ball, tested at uniform radii."""
    amplitudes = doubles(np.random.default_rng(6).normal(size=d - 1))

    def solution_and_laplacian(x):
        p, q = x[:, :-1], x[:, 1:]
        phase, dp, dq = p + q.cos() + q * p.cos(), 1 - q * p.sin(), p.cos() - q.sin()
        radial = phase.cos() * (p * dp + q * dq)
        laplacian = -phase.sin() * (dp**2 + dq**2) - phase.cos() * (q * p.cos() + q.cos())
        inner, radial, laplacian = (each @ amplitudes.to(x) for each in (phase.sin(), radial, laplacian))
        room = 1 - x.square().sum(1)
        return room * inner, room * laplacian - 4 * radial - 2 * d * inner

    def source(x, u, grad):
        solution, laplacian = solution_and_laplacian(x)
        return u.sin() - solution.sin() - laplacian

    rng = np.random.default_rng(0)
    directions = rng.normal(size=(10_000, d))
    tests = directions * rng.uniform(size=(10_000, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    ball = ats.Ball([0.0] * d, 1.0)
    return with_zero_walls(ball, source, lambda x: solution_and_laplacian(x)[0], test_points=tests), None


def helmholtz(k=4 * math.pi):
    """Two wavelengths each way, and an indefinite operator."""

    def mode(x):
        return torch.sin(k * x).prod(1)

    return with_zero_walls(ats.Box([0, 0], [1, 1]), lambda x, u, grad: k**2 * (u + mode(x)), mode), None


def layer(thickness=0.005):
    """Convection into thin layers on two sides."""
    floor = math.exp(-1 / thickness)

    def profiles(x):
        return x - (torch.exp((x - 1) / thickness) - floor) / (1 - floor)

    return with_zero_walls(
        ats.Box([0, 0], [1, 1]),
        lambda x, u, grad: profiles(x).sum(1),
        lambda x: profiles(x).prod(1),
        diffusion=math.sqrt(2 * thickness),
        drift=[-1.0, -1.0],
    ), None


def committor(d=10, coldness=5.0):
    """The chance of reaching one well before the other."""
    grid = np.linspace(-1, 1, 20_001)
    resistance = np.exp(coldness * (grid**2 - 1) ** 2)
    chances = np.append(0, np.cumsum(resistance[:-1] + resistance[1:]))
    corner = [1] + [2] * (d - 1)
    equation = ats.Elliptic(
        domain=ats.Box(-np.array(corner), corner),
        drift=lambda x: torch.cat([4 * x[:, :1] * (1 - x[:, :1] ** 2), -0.6 * x[:, 1:]], 1),
        diffusion=math.sqrt(2 / coldness),
        boundary=[ats.Dirichlet(lambda x: (x[:, 0] > 0).to(x), lambda x: x[:, 0].abs() > 0.99999), ats.Neumann(0)],
        exact=lambda x: doubles(np.interp(x[:, 0].numpy(), grid, chances / chances[-1])),
    )
    return equation, None


def torsion():
    """Δu + 1 = 0 on a square, with its weak corners."""

    def exact(x):
        k = torch.arange(1, 200, 2).to(x) * math.pi / 2
        y = x[:, 1:].abs()
        cosh_ratio = (torch.exp(k * (y - 1)) + torch.exp(-k * (y + 1))) / (1 + torch.exp(-2 * k))
        return (1 - x[:, 0] ** 2) / 2 - 2 * (torch.sin(k * (x[:, :1] + 1)) * cosh_ratio / k**3).sum(1)

    return with_zero_walls(ats.Box([-1, -1], [1, 1]), lambda x, u, grad: torch.ones_like(u), exact), None


def sines(d=10):
    """The lowest mode of a cube."""

    def mode(x):
        return torch.sin(math.pi * x).prod(1)

    return with_zero_walls(ats.Box([0] * d, [1] * d), lambda x, u, grad: d * math.pi**2 * mode(x), mode), None


def shell(d=5, steepness=30):
    """A steep front on a sphere."""

    def front(x):
        return torch.tanh(steepness * (x.norm(dim=1) - 0.5))

    def source(x, u, grad):
        curvature = (d - 1) / x.norm(dim=1).clamp(min=1e-6)
        return steepness * (1 - front(x) ** 2) * (2 * steepness * front(x) - curvature)

    equation = ats.Elliptic(
        domain=ats.Box([-1] * d, [1] * d),
        diffusion=LAPLACIAN,
        source=source,
        boundary=at_nearest_face(front, -1.0, 1.0),
        exact=front,
        test_points=np.random.default_rng(0).uniform(-0.5, 0.5, (10_000, d)),
    )
    return equation, None


def far_strike():
    """A basket call that about three paths in a million reach."""
    return ats.problem("basket", dim=20, payoff="geometric", strike=175), None


def double_wells():
    """The metastable control problem of Nüsken and Richter (2021). The reference adds ten solves in one dimension."""
    depths, rewards = doubles([5.0] * 3 + [1.0] * 7), doubles([3.0] * 3 + [1.0] * 7)
    equation = ats.Parabolic(
        x0=[-1.0] * 10,
        horizon=1.0,
        drift=lambda t, x: 4 * depths.to(x) * x * (1 - x * x),
        diffusion=1.0,
        source=lambda t, x, u, grad: -grad.square().sum(1) / 2,
        terminal=lambda x: (x - 1) ** 2 @ rewards.to(x),
    )
    return equation, 41.7012


def by_name(*builders):
    return {builder.__name__: builder for builder in builders}


CASES = by_name(heston, asian, digital, call_book, exchange, regulator, waves, chain, burgers_type, long_bond, shock)
CASES |= by_name(two_body, helmholtz, layer, committor, torsion, sines, shell)
RARE = by_name(far_strike, double_wells)  # judged at x0
