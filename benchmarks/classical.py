"""Classical solvers, which give the references that have no formula. None shares code with the package."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse, special
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu

Field = Callable[[np.ndarray], np.ndarray]


def spectral_steps(start, decay, forward, backward, reaction, times, keep=1):
    """u_t = −decay·u + reaction(t, u) in a basis where `decay` is diagonal, by Lawson's fourth-order Runge-Kutta.

    Gives u at every `keep`th time.
    """
    modes, kept = forward(start), [start]
    for step, (t, dt) in enumerate(zip(times, np.diff(times), strict=False), start=1):
        half = np.exp(-decay * dt / 2)
        a = forward(reaction(t, backward(modes)))
        b = forward(reaction(t + dt / 2, backward(half * (modes + dt / 2 * a))))
        c = forward(reaction(t + dt / 2, backward(half * modes + dt / 2 * b)))
        d = forward(reaction(t + dt, backward(half * (half * modes + dt * c))))
        modes = half * (half * (modes + dt / 6 * a) + dt / 3 * (b + c)) + dt / 6 * d
        if step % keep == 0:
            kept.append(backward(modes))
    return np.stack(kept)


def square_with_holes(half_side: float, holes, k: float, on_square: Field, on_holes: Field) -> tuple[Field, float]:
    """Δu = k²u with Dirichlet data, by the method of fundamental solutions. `holes` are (x, y, radius).

    Also gives the largest miss on the boundary, which by the maximum principle bounds the error inside.
    """

    def ring(count, scale):
        turn = np.exp(2j * np.pi * np.arange(count) / count)
        return np.concatenate([complex(x, y) + scale * radius * turn for x, y, radius in holes])

    def square(along, out=0.0):
        return np.concatenate([half_side * (along + 1j * (1 + out)) * 1j**side for side in range(4)])

    def kernel(z):
        distance = np.abs(z[:, None] - sources)
        return special.k0(k * distance) if k else np.log(distance / (10 * half_side))

    def edge(count):
        outer, inner = square(np.cos(np.pi * (np.arange(count) + 0.5) / count)), ring(count, 1.0)
        return np.r_[outer, inner], np.r_[on_square(_as_rows(outer)), on_holes(_as_rows(inner))]

    # Sources crowd towards each corner, where u is weakly singular.
    corners = [square(1 + gap[None], gap) for gap in np.geomspace(1e-3, 0.2, 16)]
    sources = np.concatenate([ring(64, 0.6), square(np.linspace(-1.1, 1.1, 90), 0.12), *corners])
    z, data = edge(400)
    weights = np.linalg.lstsq(kernel(z), data, rcond=1e-14)[0]
    z, data = edge(613)
    return lambda x: kernel(x[:, 0] + 1j * x[:, 1]) @ weights, float(np.abs(kernel(z) @ weights - data).max())


def knock_out_call(spot, strike, rate, dividend, volatility, maturity, lower, upper, rebate=0.0) -> float:
    """A call between two barriers, by the sine series of the heat equation in ln S. The rebate is paid at `lower`."""
    trend, width = (rate - dividend) / volatility**2 - 0.5, math.log(upper / lower)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    root, kink = math.sqrt(trend**2 + 2 * rate / volatility**2), math.log(max(strike, lower) / lower)

    def steady(y):  # the rebate's worth, if the option never expired
        return rebate * np.exp(-trend * y) * np.sinh(root * (width - y)) / np.sinh(root * width)

    y = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in ((0, kink), (kink, width))])
    dy = np.concatenate([length * weights / 2 for length in (kink, width - kink)])
    numbers, here = np.pi * np.arange(1, 200) / width, math.log(spot / lower)
    data = (np.maximum(lower * np.exp(y) - strike, 0) - steady(y)) * np.exp(trend * (y - here))
    modes = 2 / width * np.sin(numbers[:, None] * y) @ (data * dy)
    decay = np.exp(-(numbers**2 + root**2) * volatility**2 * maturity / 2)
    return float(steady(here) + modes @ (decay * np.sin(numbers * here)))


def heston_call(spot, strike, rate, left, v0, kappa, theta, xi, rho):
    """Lewis's integral of the characteristic function. Arguments are arrays that broadcast."""
    spot, strike, left, v0, kappa, theta, xi, rho = (
        np.asarray(each, float)[..., None] for each in (spot, strike, left, v0, kappa, theta, xi, rho)
    )
    nodes, weights = np.polynomial.legendre.leggauss(400)
    share, reach = (nodes + 1) / 2, 40 / np.sqrt(np.maximum((v0 + theta) * left, 1e-12))
    u, du = reach * share**3, reach * 1.5 * share**2 * weights
    b = kappa - rho * xi * (1j * u + 0.5)
    d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
    g, fade = (b - d) / (b + d), np.exp(-d * left)
    exponent = kappa * theta * ((b - d) * left - 2 * np.log((1 - g * fade) / (1 - g)))
    exponent = (exponent + v0 * (b - d) * (1 - fade) / (1 - g * fade)) / xi**2
    integrand = np.exp(exponent + 1j * u * (np.log(spot / strike) + rate * left)).real / (u**2 + 0.25)
    return (spot - np.sqrt(spot * strike * np.exp(-rate * left)) / np.pi * (integrand * du).sum(-1, keepdims=True))[
        ..., 0
    ]


def heston_up_and_out(spot, strike, barrier, rate, maturity, v0, kappa, theta, xi, rho, fineness=1) -> float:
    """By finite differences of second order, and BDF2 in time. The strike lies on a node."""
    below, above = np.linspace(1, 0, 40 * fineness + 1), np.linspace(0, 1, 35 * fineness + 1)[1:]
    s = np.r_[strike * (1 - np.sinh(2 * below) / np.sinh(2)), strike + (barrier - strike) * np.sin(np.pi / 2 * above)]
    v = 2 * np.sinh(np.linspace(0, 6, 40 * fineness + 1)) / np.sinh(6)
    (by_s, bend_s), (by_v, bend_v) = _differences(s), _differences(v)
    price, variance = (grid.ravel() for grid in np.meshgrid(s, v, indexing="ij"))
    ones_s, ones_v = sparse.identity(len(s)), sparse.identity(len(v))
    terms = [
        (variance * price**2 / 2, bend_s, ones_v),
        (rho * xi * variance * price, by_s, by_v),
        (xi**2 * variance / 2, ones_s, bend_v),
        (rate * price, by_s, ones_v),
        (kappa * (theta - variance), ones_s, by_v),
        (np.full_like(price, -rate), ones_s, ones_v),
    ]
    alive, steps = (price > 0) & (price < s[-1]), 50 * fineness
    step = sum(sparse.diags(factor * alive) @ sparse.kron(a, b) for factor, a, b in terms) * (maturity / steps)
    identity = sparse.identity(len(price))
    before = np.maximum(price - strike, 0) * alive
    now, solver = splu((identity - step).tocsc()).solve(before), splu((1.5 * identity - step).tocsc())
    for _ in range(steps - 1):
        before, now = now, solver.solve(2 * now - before / 2)
    return float(RectBivariateSpline(s, v, now.reshape(len(s), -1))(spot, v0)[0, 0])


def worst_of_put(dim, strike, barrier, rate, volatility, correlation, paths, steps, seed=0) -> tuple[float, float]:
    """A year's put on the worst of equal assets at 100, out when any falls to the barrier, and its 95% half width.

    Each asset's chance of touching within a step is that of its Brownian bridge, taken apart from the others'.
    """
    rng, dt, paid = np.random.default_rng(seed), 1 / steps, []
    for _ in range(paths // 2000):
        gaps, alive = np.full((2000, dim), math.log(100 / barrier), np.float32), np.ones(2000)
        for _ in range(steps):
            own, common = (rng.standard_normal((len(gaps), count), np.float32) for count in (dim, 1))
            shock = math.sqrt(1 - correlation) * own + math.sqrt(correlation) * common
            moved = gaps + (rate - volatility**2 / 2) * dt + volatility * math.sqrt(dt) * shock
            exponent = np.clip(2 * gaps * moved / (volatility**2 * dt), 0, 30)
            gaps, alive = moved, alive * (1 - np.exp(-exponent)).prod(1)
        paid.append(alive * np.maximum(strike - barrier * np.exp(gaps.min(1)), 0) * math.exp(-rate))
    return float(np.mean(paid)), 1.96 * float(np.std(paid)) / math.sqrt(np.size(paid))


def _differences(x: np.ndarray) -> tuple[sparse.spmatrix, sparse.spmatrix]:
    """First and second derivatives through three nodes. At the ends, the first is one-sided and the second zero."""
    first, second = sparse.lil_matrix((len(x),) * 2), sparse.lil_matrix((len(x),) * 2)
    for row in range(len(x)):
        near = np.clip(row, 1, len(x) - 2) + np.array([-1, 0, 1])
        rule = np.linalg.inv(np.vander(x[near] - x[row], increasing=True))
        first[row, near], second[row, near] = rule[1], 2 * rule[2] * (near[1] == row)
    return first.tocsr(), second.tocsr()


def _as_rows(z: np.ndarray) -> np.ndarray:
    return np.stack([z.real, z.imag], 1)
