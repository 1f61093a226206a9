"""The default solver: its accuracy on kinds of equation, its growth, and its tolerance."""

import dataclasses
import math
from functools import partial

import more_families
import numpy as np
import pytest
import suite
import torch
import unseen
from support import plan_for

import ats_ray as ats
from ats_ray._training.gauss_newton import GaussNewtonLearner
from ats_ray._training.normal_equations import Assembler
from ats_ray._training.sums import as_arrays

QUICK = {"shards": 0, "points": 1024, "verify": False}


def cooling():
    """A rod whose source and data say nothing of its solution, which is x(1 − x)/2 less a Fourier series."""

    def exact(t, x):
        k = torch.arange(1, 400, 2).to(x) * math.pi
        return x[:, 0] * (1 - x[:, 0]) / 2 - (4 / k**3 * torch.sin(k * x) * torch.exp(-0.1 * k**2 * t[:, None])).sum(1)

    return ats.Parabolic(
        domain=ats.Box([0], [1]),
        horizon=1,
        diffusion=math.sqrt(0.2),
        initial=lambda x: 0 * x[:, 0],
        source=lambda t, x, u, grad: 0.1 + 0 * u,
        boundary=ats.Dirichlet(0),
        exact=exact,
    )


def error_of(rod):
    t, x = torch.cartesian_prod(*[torch.linspace(0, 1, 30, dtype=torch.float64)] * 2).T
    exact = rod.equation.exact(t, x[:, None])
    return float((rod(t, x[:, None]) - exact).norm() / exact.norm())


@pytest.mark.parametrize(
    ("equation", "bound"),
    [(suite.digital()[0], 1e-3), (suite.call_book(14)[0], 1e-3), (suite.waves(20, 3)[0], 1e-3)],
    ids=["jump", "kinks", "waves"],
)
def test_a_short_run_is_accurate(equation, bound):
    assert ats.solve(equation, steps=30, **QUICK).relative_error < bound


def on_a_ring(**terms):
    return ats.Parabolic(domain=ats.Box([0], [1]), horizon=2, boundary=ats.Periodic(0), **terms)


def pulse():
    def exact(t, x):
        variance = 0.003 + 0.002 * t
        images = x - 0.4 - t[:, None] + torch.arange(-1, 4)
        return torch.exp(-(images**2) / (2 * variance[:, None])).sum(1) * (0.003 / variance).sqrt()

    initial = lambda x: torch.exp(-((x[:, 0] - 0.4) ** 2) / 0.006)  # noqa: E731
    return on_a_ring(diffusion=0.002**0.5, drift=[-1.0], initial=initial, exact=exact)


def advection():
    wave = lambda t, x: torch.sin(2 * math.pi * (x[:, 0] - 5 * t))  # noqa: E731
    return on_a_ring(diffusion=0.0, source=lambda t, x, u, grad: -5 * grad[:, 0], initial=partial(wave, 0), exact=wave)


def ridge(d=20):
    """Its boundary data are written in numpy, and fail off the sphere."""
    across, along = np.linalg.qr(np.random.default_rng(0).normal(size=(d, 2)))[0].T * 2

    def harmonic(x):
        return np.exp(x.numpy() @ across) * np.cos(x.numpy() @ along)

    def data(x):
        assert (x.norm(dim=1) - 1).abs().max() < 1e-4
        return harmonic(x)

    return ats.Elliptic(domain=ats.Ball([0.0] * d, 1), diffusion=1.0, boundary=ats.Dirichlet(data), exact=harmonic)


def layer_over_a_range():
    return ats.Elliptic(
        domain=ats.Box([0], [1]),
        parameters={"speed": (1, 4)},
        diffusion=math.sqrt(2),
        drift=lambda x, speed: -speed[:, None],
        boundary=ats.Dirichlet(lambda x: x[:, 0]),
        exact=lambda x, speed: torch.expm1(speed * x[:, 0]) / torch.expm1(speed),
    )


def fin():
    """So thin that the law of a cooling fin holds to 1e-4."""
    return ats.Elliptic(
        domain=ats.Box([0, 0], [1, 0.02]),
        diffusion=1.0,
        boundary=[ats.Dirichlet(300.0, where=lambda x: x[:, 0] == 0), ats.Robin(0.04, 0.8)],
        exact=lambda x: 20 + 280 * ((2 - 2 * x[:, 0]).cosh() + 0.02 * (2 - 2 * x[:, 0]).sinh()) / 3.834733,
    )


KINDS = {
    "a pulse round a ring": (pulse, 40),
    "fast advection": (advection, 5),
    "a ridge on a sphere": (ridge, 120),
    "a range in a domain": (layer_over_a_range, 60),
    "a thin fin": (fin, 120),
    "a turning point": (lambda: unseen.turning_point()[0], 60),
    "a regulator": (lambda: suite.regulator(20)[0], 30),
    "a soft minimum": (lambda: more_families.three_targets(20)[0], 60),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_short_run_solves_other_kinds_too(kind):
    build, steps = KINDS[kind]
    assert ats.solve(build(), steps=steps, **QUICK).relative_error < 1e-2


def test_progress_shows_an_estimate_that_changes_nothing(monkeypatch, capsys):
    monkeypatch.setattr("ats_ray._training.recorder._GLANCE_SECONDS", 0)
    equation = ats.Parabolic(x0=[0.0], horizon=1.0, diffusion=1.0, terminal=lambda x: x[:, 0].abs())
    silent, watched = (ats.solve(equation, shards=0, steps=60, verify=False, progress=on) for on in (False, True))
    assert 0 < float(capsys.readouterr().err.split("estimated error ")[1].split()[0]) < 0.1
    assert watched.value == silent.value


def test_the_middle_of_a_ball_is_learnt_although_no_uniform_point_comes_near_it():
    assert ats.solve(suite.two_body(40)[0], steps=60, **QUICK).relative_error < 1e-4


def test_a_call_that_three_paths_in_a_million_reach_is_priced():
    assert ats.solve(suite.far_strike()[0], steps=200, **QUICK | {"points": 2048}).summary["value_error"] < 0.02


def test_a_wall_holds_although_the_terminal_function_is_built_in():
    rebate = ats.Dirichlet(lambda t, x: 2 * torch.exp(-0.05 * (1 - t)))
    call = dataclasses.replace(ats.problem("basket", dim=1, upper_barrier=130), boundary=rebate)
    assert ats.solve(call, steps=60, **QUICK)(0.5, [130.0]) == pytest.approx(2 * math.exp(-0.025), abs=0.2)


def test_a_rod_between_walls_is_accurate():
    assert error_of(ats.solve(cooling(), steps=50, **QUICK)) < 1e-2


def test_a_terminal_function_in_numpy_is_learnt_instead():
    equation = dataclasses.replace(suite.waves(1, 1)[0], terminal=lambda x: np.cos(x.numpy()[:, 0]))
    solution = ats.solve(equation, steps=30, **QUICK)
    assert solution._description.network["terminal"] is None
    assert solution.value == pytest.approx(math.exp(-0.5), rel=2e-3)


def test_a_run_with_no_budget_ends_once_nothing_is_left_to_learn():
    solution = ats.solve(ats.problem("black-scholes", dim=8), **QUICK)
    assert solution.relative_error < 1e-7
    assert solution.summary["steps"] < solution._description.settings.steps / 10


def test_growing_leaves_the_function_as_it_is():
    plan = plan_for(ats.problem("hjb", dim=6), recipe="default", points=512, steps=8)
    learner, pieces = GaussNewtonLearner(plan), [plan.shard().start(range(2), None)]
    learner.train(0, pieces)
    points = torch.tensor(pieces[0].walkers[:50, :7]).double()
    before = learner.network(points)
    learner.network.growth.data.copy_(torch.tensor([4, 1]))
    assert learner.network(points) == pytest.approx(before, rel=1e-12)
    assert (before - plan.network(points)).abs().max() > 1e-3


class InProcess:
    def __init__(self, plan, pieces, count):
        self.pieces, self.assemblers = pieces, [Assembler(plan, plan.shard().network) for _ in range(count)]

    def gather(self, most, patience):
        return min(most, len(self.assemblers))

    def ask(self, request, shares):
        return lambda _: {k: as_arrays(self.assemblers[k](request, share, self.pieces)) for k, share in shares.items()}


def test_the_weights_are_the_same_however_many_share_the_work(monkeypatch):
    monkeypatch.setattr("ats_ray._training.pricing._GROUP", 192)
    plan = plan_for(cooling(), recipe="default", points=1024, steps=4)
    pieces = [plan.shard().start(range(4), None)]
    alone, *shared = (GaussNewtonLearner(plan).train(0, pieces, InProcess(plan, pieces, n))[0] for n in (0, 1, 2, 4))
    assert all(np.array_equal(alone, each) for each in shared)


def test_a_tolerance_ends_the_run_and_a_looser_one_sooner():
    loose, tight = (ats.solve(suite.torsion()[0], tolerance=each, steps=300, **QUICK) for each in (5e-2, 2e-3))
    assert loose.summary["converged"] and tight.summary["converged"]
    assert loose.relative_error < 0.15 and tight.relative_error < 6e-3
    assert loose.summary["steps"] < tight.summary["steps"]


def test_a_tolerance_that_is_not_met_is_a_warning():
    with pytest.warns(ats.AccuracyWarning, match="did not meet the tolerance of 1e-09.*more steps"):
        summary = ats.solve(cooling(), tolerance=1e-9, steps=5, **QUICK).summary
    assert summary["converged"] is False and summary["estimated_error"] > 1e-9
