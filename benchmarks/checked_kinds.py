"""An equation with a known solution for each kind of wall and of rare event. The tests use them too."""

import math

import torch

import ats_ray as ats

normal_cdf = torch.special.ndtr


def robin_rod():
    """Heat in a rod with one end driven, and the other losing heat."""

    def exact(t, x):
        return t + 5 * x[:, 0] ** 2 + torch.exp(-0.4 * t) * torch.sin(2 * x[:, 0])

    def loss(t, x):
        return 10 + 2 * math.cos(2) * torch.exp(-0.4 * t) + 2 * exact(t, x)

    return ats.Parabolic(
        domain=ats.Box([0], [1]),
        horizon=1.0,
        diffusion=math.sqrt(0.2),
        initial=lambda x: exact(torch.zeros(()), x),
        boundary=[ats.Dirichlet(lambda t, x: t, where=lambda x: x[:, 0] == 0), ats.Robin(2.0, loss)],
        exact=exact,
    )


def travelling_wave(dim=1, diffusion=0.3):
    """Convection round a ring or a torus."""

    def exact(t, x):
        return 2 + torch.sin((x + t[:, None]).sum(1)) * torch.exp(-dim * diffusion**2 / 2 * t)

    return ats.Parabolic(
        domain=ats.Box([0] * dim, [2 * math.pi] * dim),
        horizon=2.0,
        diffusion=diffusion,
        drift=[1.0] * dim,
        initial=lambda x: 2 + torch.sin(x.sum(1)),
        boundary=[ats.Periodic(axis) for axis in range(dim)],
        exact=exact,
    )


def cooling_ball(dim=20):
    """Heat in a ball."""

    def exact(t, x):
        return x.square().sum(1) + 0.1 * dim * t + torch.cos(x.sum(1)) * torch.exp(-0.05 * dim * t)

    return ats.Parabolic(
        domain=ats.Ball([0.0] * dim, 1.0),
        horizon=1.0,
        diffusion=math.sqrt(0.1),
        initial=lambda x: exact(torch.zeros(()), x),
        boundary=ats.Dirichlet(lambda t, x: exact(t, x / x.norm(dim=1, keepdim=True))),
        exact=exact,
    )


def holed_plate(dim=2):
    """A harmonic function round a hole with a Robin condition, under correlated noise."""

    def exact(x):
        return 1 + x[:, 0] * x[:, 1] - 0.2 * x[:, 0] ** 2 - 0.2 * x[:, 1] ** 2

    def on_hole(x):
        return -2 * (exact(x) - 1) / 0.4 + 3 * exact(x)

    return ats.Elliptic(
        domain=ats.Box([-1] * dim, [1] * dim) - ats.Ball([0.0] * dim, 0.4),
        diffusion=1.0,
        correlation=0.4,
        boundary=[ats.Robin(3.0, on_hole, where=lambda x: x.norm(dim=1) < 0.5), ats.Dirichlet(exact)],
        exact=exact,
    )


def knock_out(barrier=95.0, rate=0.05, volatility=0.25):
    """A call struck at 100 that dies at a lower barrier, against the method of images."""

    def call(left, spot):
        width = volatility * left.sqrt()
        high = ((spot / 100).log() + rate * left) / width + width / 2
        return spot * normal_cdf(high) - 100 * torch.exp(-rate * left) * normal_cdf(high - width)

    def exact(t, x):
        left, spot = (0.5 - t).clamp(min=1e-14), x[:, 0]
        return call(left, spot) - (barrier / spot) ** (2 * rate / volatility**2 - 1) * call(left, barrier**2 / spot)

    return ats.Parabolic(
        x0=[100.0],
        domain=ats.Box([barrier], [math.inf]),
        horizon=0.5,
        diffusion=lambda t, x: volatility * x,
        drift=lambda t, x: rate * x,
        source=lambda t, x, u, grad: -rate * u,
        terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
        boundary=ats.Dirichlet(0.0),
        exact=exact,
    )


def any_conductivity():
    """Heat in a rod, over a range of conductivities."""
    return ats.Parabolic(
        domain=ats.Box([0], [1]),
        horizon=1.0,
        parameters={"k": (0.05, 0.2)},
        diffusion=lambda t, x, k: (2 * k).sqrt()[:, None],
        initial=lambda x: torch.sin(math.pi * x[:, 0]),
        boundary=ats.Dirichlet(0.0),
        exact=lambda t, x, k: torch.sin(math.pi * x[:, 0]) * torch.exp(-k * math.pi**2 * t),
    )


def any_volatility():
    """A call over a range of volatilities."""

    def exact(t, x, vol):
        width = vol * (1 - t).clamp(min=1e-14).sqrt()
        high = (x[:, 0] / 100).log() / width + width / 2
        return x[:, 0] * normal_cdf(high) - 100 * normal_cdf(high - width)

    return ats.Parabolic(
        x0=[100.0],
        horizon=1.0,
        parameters={"vol": (0.1, 0.4)},
        diffusion=lambda t, x, vol: vol[:, None] * x,
        terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
        exact=exact,
    )


def resonator(c=10.0, dim=2):
    """Δu + c·u = f on the unit cube, whose first eigenvalue is dim·π²."""

    def exact(x):
        return torch.sin(math.pi * x).prod(1)

    return ats.Elliptic(
        domain=ats.Box([0] * dim, [1] * dim),
        diffusion=math.sqrt(2),
        source=lambda x, u, grad: c * u + (dim * math.pi**2 - c) * exact(x),
        boundary=ats.Dirichlet(0.0),
        exact=exact,
    )


def long_odds(dim=30, chance=1e-7, ways=1):
    """The chance that a Brownian motion ends beyond a plane, or beyond any of `ways` planes across the axes."""
    level = -float(torch.special.ndtri(torch.tensor(chance / ways, dtype=torch.float64)))

    def reach(x):
        return x.sum(1, keepdim=True) / math.sqrt(dim) if ways == 1 else x[:, :ways]

    def exact(t, x):
        short = (level - reach(x)) / (1 - t).clamp(min=1e-14).sqrt()[:, None]
        return -torch.special.log_ndtr(short).sum(1).expm1()

    return ats.Parabolic(
        x0=[0.0] * dim, horizon=1.0, diffusion=1.0, terminal=lambda x: (reach(x) > level).any(1).to(x), exact=exact
    )
