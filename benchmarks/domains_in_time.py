"""Equations in time with walls, shapes with holes, and barrier options, each with an independent answer.

A case returns the equation and the reference price at x0, or None where the equation carries its exact solution.
The PINNacle cases are those of Hao et al. (2023), scored against references of our own.
"""

import argparse
import functools
import math
import sys

import classical
import numpy as np
import torch
from common import Results, median, median_and_range, print_table, scratch_folder
from scipy import fft, ndimage
from scipy.interpolate import RectBivariateSpline

import ats_ray as ats

CASES = {}
PI = math.pi
SQUARE = ats.Box([0, 0], [1, 1])
HESTON = {"v0": 0.04, "kappa": 2.5, "theta": 0.04, "xi": 0.66, "rho": -0.8}
WORST_OF = {"dim": 50, "strike": 100, "barrier": 60, "rate": 0.05, "volatility": 0.2, "correlation": 0.5}
WORST_OF_PRICE = 17.789  # ± 0.021, from --references


def case(build):
    CASES[build.__name__] = build
    return build


@case
def burgers(viscosity=0.01 / PI):
    """u_t + u·u_x = viscosity·u_xx with zero ends, against Cole and Hopf's formula."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))

    def exact(t, x):
        y = x - (4 * viscosity * t.clamp(min=0)).sqrt()[:, None] * nodes
        shares = (weights.log() - torch.cos(PI * y) / (2 * PI * viscosity)).softmax(1)
        return -(shares * torch.sin(PI * y)).sum(1)

    return ats.Parabolic(
        domain=ats.Box([-1], [1]),
        horizon=1.0,
        diffusion=math.sqrt(2 * viscosity),
        source=lambda t, x, u, grad: -u * grad[:, 0],
        initial=lambda x: -torch.sin(PI * x[:, 0]),
        boundary=ats.Dirichlet(0.0),
        exact=exact,
    ), None


@functools.cache
def allen_cahn_field(nodes=4096, steps=400):
    """A spline in √t, since the initial values have a kink where the ends join."""
    x, roots = np.linspace(-1, 1, nodes + 1), np.linspace(0, 1, steps + 1)
    start, decay = (x**2 * np.cos(PI * x))[:-1], 1e-4 * (PI * np.arange(nodes // 2 + 1)) ** 2
    u = classical.spectral_steps(start, decay, fft.rfft, fft.irfft, lambda t, u: 5 * u * (1 - u * u), roots**2, keep=2)
    return RectBivariateSpline(roots[::2], x, np.c_[u, u[:, :1]], kx=5, ky=5)


@case
def allen_cahn():
    """u_t = 1e-4·u_xx + 5u − 5u³, periodic, against a Fourier solve."""
    return ats.Parabolic(
        domain=ats.Box([-1], [1]),
        horizon=1.0,
        diffusion=math.sqrt(2e-4),
        source=lambda t, x, u, grad: 5 * u - 5 * u**3,
        initial=lambda x: x[:, 0] ** 2 * torch.cos(PI * x[:, 0]),
        boundary=ats.Periodic(0),
        exact=lambda t, x: allen_cahn_field().ev(t.clamp(min=0).sqrt().numpy(), x[:, 0].numpy()),
    ), None


@case
def heat_multiscale():
    """PINNacle's Heat2d-MS: ten waves along x1 and half of one along x2."""

    def initial(x):
        return torch.sin(20 * PI * x[:, 0]) * torch.sin(PI * x[:, 1])

    return ats.Parabolic(
        domain=SQUARE,
        horizon=5.0,
        diffusion=[math.sqrt(2) / (500 * PI), math.sqrt(2) / PI],
        initial=initial,
        boundary=ats.Dirichlet(0.0),
        exact=lambda t, x: initial(x) * torch.exp(-(1 + (20 / 500) ** 2) * t),
    ), None


@functools.cache
def long_time_field(nodes=192, steps=6000):
    """Spline coefficients in (t/100)^⅔, x1 and x2. u is odd about x1 = ¼, so only the strip before it is solved."""
    across, up = np.arange(1, nodes // 4)[:, None], np.arange(1, nodes)
    wave = np.sin(4 * PI * across / nodes)
    start, gain = wave * np.sin(3 * PI * up / nodes), 5 * wave * np.sin(2 * PI * up / nodes)
    u = classical.spectral_steps(
        start,
        1e-3 * PI**2 * ((4 * across) ** 2 + up**2),
        functools.partial(fft.dstn, type=1),
        functools.partial(fft.idstn, type=1),
        lambda t, u: gain * (1 + 2 * math.sin(PI * t / 4)) * np.sin(u * u),
        100 * np.linspace(0, 1, steps + 1) ** 1.5,
        keep=steps // 1500,
    )
    u = np.pad(np.pad(u.astype(np.float32), [(0, 0), (1, 1), (1, 1)]), 8, mode="reflect", reflect_type="odd")
    return ndimage.spline_filter(u, output=np.float32), np.array([1500, nodes, nodes])


def long_time_exact(t, x, **resolution):
    (coefficients, counts), folded = long_time_field(**resolution), (x[:, 0] + 0.25) % 0.5 - 0.25
    places = torch.stack([(t.clamp(min=0) / 100) ** (2 / 3), folded.abs(), x[:, 1]], 1).numpy() * counts + 8
    return folded.sign().numpy() * ndimage.map_coordinates(coefficients, places.T, prefilter=False)


@case
def heat_long_time():
    """PINNacle's Heat2d-LT: a nonlinear source that swells and reverses twelve times, against a sine-series solve."""

    def source(t, x, u, grad):
        shape = torch.sin(4 * PI * x[:, 0]) * torch.sin(2 * PI * x[:, 1])
        return 5 * torch.sin(u**2) * (1 + 2 * torch.sin(PI * t / 4)) * shape

    return ats.Parabolic(
        domain=SQUARE,
        horizon=100.0,
        diffusion=math.sqrt(2e-3),
        source=source,
        initial=lambda x: torch.sin(4 * PI * x[:, 0]) * torch.sin(3 * PI * x[:, 1]),
        boundary=ats.Dirichlet(0.0),
        exact=lambda t, x: long_time_exact(t, x),
    ), None


@case
def heat_5d(d=5):
    """PINNacle's heat equation in the unit ball, with Neumann data."""

    def exact(t, x):
        return torch.exp(x.square().sum(1) / 2 + t)

    return ats.Parabolic(
        domain=ats.Ball([0.0] * d, 1.0),
        horizon=1.0,
        diffusion=math.sqrt(2 / d),
        source=lambda t, x, u, grad: -x.square().sum(1) / d * exact(t, x),
        initial=lambda x: exact(0.0, x),
        boundary=ats.Neumann(lambda t, x: math.exp(0.5) * t.exp()),
        exact=exact,
    ), None


@case
def heat_50d(d=50):
    """A travelling wave in the unit ball that vanishes on the sphere, so that the boundary tells nothing of it."""
    numbers = torch.from_numpy(np.random.default_rng(0).normal(size=d))

    def exact(t, x):
        return (1 - x.square().sum(1)) * torch.sin(x @ numbers.to(x) + 2 * t)

    def source(t, x, u, grad):
        along, wall = x @ numbers.to(x), 1 - x.square().sum(1)
        sin, cos = torch.sin(along + 2 * t), torch.cos(along + 2 * t)
        return 2 * wall * cos + (2 * d * sin + 4 * along * cos + wall * float(numbers @ numbers) * sin) / d

    return ats.Parabolic(
        domain=ats.Ball([0.0] * d, 1.0),
        horizon=1.0,
        diffusion=math.sqrt(2 / d),
        source=source,
        initial=lambda x: exact(0.0, x),
        boundary=ats.Dirichlet(0.0),
        exact=exact,
    ), None


def holed_square(half_side, holes, on_square, on_holes, k=0.0, forcing=None, particular=lambda x: 0 * x[:, 0]):
    """Δu − k²u + forcing = 0, of which `particular` is a solution that ignores the boundary."""
    domain = ats.Box([-half_side] * 2, [half_side] * 2)
    for *centre, radius in holes:
        domain -= ats.Ball(centre, radius)
    rest, miss = classical.square_with_holes(
        half_side, holes, k, lambda x: on_square - particular(x), lambda x: on_holes - particular(x)
    )
    if miss > 1e-6:
        raise RuntimeError(f"The reference misses its boundary data by {miss:.1e}.")
    return ats.Elliptic(
        domain=domain,
        diffusion=math.sqrt(2),
        source=forcing and (lambda x, u, grad: forcing(x) - k * k * u),
        boundary=[ats.Dirichlet(on_square, where=lambda x: x.abs().amax(1) == half_side), ats.Dirichlet(on_holes)],
        exact=lambda x: rest(x.numpy()) + particular(x.numpy()),
    )


@case
def poisson_four_holes():
    """PINNacle's Poisson2d-C: Laplace's equation, with one on a square and zero on four holes."""
    return holed_square(0.5, [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)], 1.0, 0.0), None


@case
def poisson_boltzmann():
    """PINNacle's Poisson2d-CG: Δu − 64u + forcing = 0, on a square with four unequal holes."""

    def forcing(x):
        return 10 * (17 + x.square().sum(1)) * torch.sin(PI * x[:, 0]) * torch.sin(4 * PI * x[:, 1])

    def particular(x):
        # sin·sin is half the difference of two plane waves. On each, the operator's inverse is a series that ends.
        total, pull = 0.0, 64 + 17 * PI**2
        for sign in (-1, 1):
            along = x @ np.array([PI, sign * 4 * PI])
            series = 17 + (x * x).sum(1) + (4j * along + 4) / pull - 8 * 17 * PI**2 / pull**2
            total = total - sign * 5 * (series / pull * np.exp(1j * along)).real
        return total

    holes = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
    return holed_square(1.0, holes, 0.2, 1.0, 8.0, forcing, particular), None


@case
def down_and_out():
    """A call that is out at 95, with a rebate of 3 paid then. The series' upper barrier is out of reach."""
    terms = {"spot": 100, "strike": 100, "rate": 0.08, "dividend": 0.04, "volatility": 0.25, "maturity": 0.5}
    price = classical.knock_out_call(**terms, lower=95, upper=1000, rebate=3)
    return ats.problem("basket", dim=1, **terms, lower_barrier=95, rebate=3), price


@case
def double_knock_out():
    """A call that is out at 60 and at 140."""
    terms = {"spot": 100, "strike": 100, "rate": 0.1, "dividend": 0.0, "volatility": 0.25, "maturity": 0.5}
    price = classical.knock_out_call(**terms, lower=60, upper=140)
    return ats.problem("basket", dim=1, **terms, lower_barrier=60, upper_barrier=140), price


def heston_barrier_price(fineness=2):
    """Extrapolated from two grids."""
    coarse, fine = (
        classical.heston_up_and_out(100, 100, 135, 0.05, 1.0, **HESTON, fineness=each)
        for each in (fineness, 2 * fineness)
    )
    return fine + (fine - coarse) / 3


@case
def heston_barrier():
    """A call under Heston's model that is out at 135, against finite differences."""
    v0, kappa, theta, xi, rho = HESTON.values()

    def diffusion(t, x):
        root = x[:, 1].clamp(min=0).sqrt()
        return torch.stack([root * x[:, 0], xi * root], 1)

    return ats.Parabolic(
        x0=[100.0, v0],
        domain=ats.Box([-math.inf, -math.inf], [135, math.inf]),
        boundary=ats.Dirichlet(0.0),
        horizon=1.0,
        diffusion=diffusion,
        correlation=rho,
        drift=lambda t, x: torch.stack([0.05 * x[:, 0], kappa * (theta - x[:, 1])], 1),
        source=lambda t, x, u, grad: -0.05 * u,
        terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
    ), heston_barrier_price()


@case
def worst_of_barrier():
    """A put on the worst of 50 assets that is out when any falls to 60, against a fine Monte Carlo."""
    terms = {"lower_barrier" if name == "barrier" else name: value for name, value in WORST_OF.items()}
    return ats.problem("basket", payoff="min", option="put", **terms), WORST_OF_PRICE


def measure(name, **settings):
    """The run's summary, with its `error`: over the whole domain, or of the network's price at x0."""
    equation, reference = CASES[name]()
    with scratch_folder() as folder:
        summary = ats.solve(equation, out=folder, **settings).summary
    if reference is None:
        return summary | {"error": summary["relative_error"]}
    summary |= {"error": abs(summary["value"] / reference - 1), "reference": reference}
    if summary.get("corrected") is None:
        return summary
    return summary | {"holds": abs(summary["corrected"] - reference) <= summary["half_width"]}


def print_references():
    """How far each numerical reference moves when it is refined."""
    rng = np.random.default_rng(0)
    t, x = torch.from_numpy(rng.random(10_000)), torch.from_numpy(rng.random((10_000, 2)))
    pairs = {
        "allen_cahn": [allen_cahn_field(*each).ev(t.sqrt(), 2 * x[:, 0] - 1) for each in ((), (8192, 800))],
        "heat_long_time": [long_time_exact(100 * t, x, **each) for each in ({}, {"nodes": 256, "steps": 9000})],
        "heston_barrier": [heston_barrier_price(each) for each in (2, 3)],
    }
    for name, (used, finer) in pairs.items():
        print(f"{name}: a finer solve differs by {np.linalg.norm(used - finer) / np.linalg.norm(finer):.1e}")
    print("worst_of_barrier: {:.4f} ± {:.4f}".format(*classical.worst_of_put(**WORST_OF, paths=1_000_000, steps=100)))


def run_cases(title, parser, cases, measure):
    """Measure the cases that the command line asks for, but those that are done."""
    parser.add_argument("cases", nargs="*", default=list(cases), help="by default, all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--shards", type=int, help="0 runs without Ray")
    asked, results = parser.parse_args(), Results(title)
    for seed in range(asked.seeds):
        for name in asked.cases:
            if not results.where(case=name, seed=seed):
                results.add(case=name, seed=seed, **measure(name, seed=seed, shards=asked.shards))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--references", action="store_true", help="check the references, and solve nothing")
    if "--references" in sys.argv:
        return print_references()
    results = run_cases("domains_in_time", parser, CASES, measure)
    lines = [
        [
            name,
            median_and_range(rows, "error"),
            f"{median(rows, 'estimated_error'):.1e}",
            f"{len(results.where(case=name, holds=True))} of {len(rows)}" if rows[0].get("reference") else "",
            f"{median(rows, 'seconds'):.0f}",
        ]
        for name in CASES
        if (rows := results.where(case=name))
    ]
    return print_table(["case", "error, median (range)", "estimated", "intervals that hold", "seconds"], lines)


if __name__ == "__main__":
    main()
