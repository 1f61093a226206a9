"""The estimated error, on networks whose true error is known."""

import math

import checked_kinds as kinds
import pytest
import suite
import torch
from known_errors import Trial
from manufactured import nonlinear_drift

import ats_ray as ats
from ats_ray._checks.estimate import Estimate, estimate_error, warn_if_poor

KINDS = {
    "prices with a gradient term": lambda: ats.problem("black-scholes", dim=10),
    "a cube": lambda: ats.problem("poisson", dim=6),
    "test points on a peak": lambda: ats.problem("peak", dim=4),
    "slow exits between Neumann faces": lambda: committor(),
    "a nonlinear drift": nonlinear_drift,
    "an indefinite operator": lambda: suite.helmholtz()[0],
    "a Robin end": kinds.robin_rod,
    "a ring with no diffusion": lambda: kinds.travelling_wave(1, 0.0),
    "a torus": lambda: kinds.travelling_wave(3),
    "a hole and mixed derivatives": kinds.holed_plate,
    "time in a ball": lambda: kinds.cooling_ball(6),
    "a barrier": kinds.knock_out,
    "a parameter along paths": kinds.any_volatility,
    "a parameter on a grid": kinds.any_conductivity,
}


def committor(dim=4):
    """The chance that a path which is drawn to the middle leaves by the right face."""
    scale = float(torch.tensor(1.0).sin())

    def exact(x):
        return 0.5 + x[:, 0].sin() / (2 * scale)

    return ats.Elliptic(
        domain=ats.Box([-1] * dim, [1] * dim),
        diffusion=1.0,
        drift=lambda x: torch.cat([x[:, :1].tan() / 2, -x[:, 1:]], 1),
        boundary=[ats.Dirichlet(exact, where=lambda x: x[:, 0].abs() == 1), ats.Neumann(0.0)],
        exact=exact,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_near_the_true_error_far_below_float32s_rounding(kind):
    trial = Trial(KINDS[kind](), size=1e-9, waves=1.0)
    found = trial.estimate(effort=0.05)
    assert 0.5 < found.error / trial.true_error() < 2
    assert found.error <= found.upper < 3 * found.error


def test_a_wrong_solution_with_no_residual_inside_is_found_out():
    """x1·x2 nearly solves the equation, and misses only the walls that the layers hide."""
    trial = Trial(suite.layer()[0], size=0.0)
    trial.network.function = lambda x: x.prod(1) + 0.3 * (x[:, 0] - x[:, 1]) ** 2
    assert trial.estimate().error == pytest.approx(trial.true_error(), rel=0.1)


def test_newtons_method_follows_a_shock_that_is_far_off():
    trial = Trial(suite.shock()[0], size=0.0)
    trial.network.function = lambda p: -torch.sin(math.pi * p[:, 1]) * (0.5 + p[:, 0] / 2)
    assert 0.5 < trial.estimate().error / trial.true_error() < 2


def test_a_value_that_no_plain_path_sees_is_not_called_exact():
    assert Trial(kinds.long_odds(dim=9)).estimate().error > 0.8


def test_an_indefinite_operator_in_many_dimensions_gets_no_estimate_and_says_why():
    found = Trial(kinds.resonator(70, dim=4), size=1e-3).estimate(effort=0.03)
    assert found.error is None
    with pytest.warns(ats.AccuracyWarning, match="cannot be estimated.*weights grow"):
        warn_if_poor(found)


def test_the_estimate_depends_on_the_seed_and_not_on_the_order_of_the_parts():
    trial = Trial(ats.problem("black-scholes", dim=10), size=1e-3)

    def backwards(task, parts):
        return [task(trial.network, part) for part in parts[::-1]][::-1]

    other = estimate_error(trial.operator, trial.network, trial.scales, 0, backwards, 0.3, trial.tests.points)
    assert trial.estimate(0.3) == other != trial.estimate(0.3, seed=1)


@pytest.mark.parametrize(("error", "upper", "words"), [(0.24, 0.3, "about 24%"), (0.01, 0.04, "may be 0.04")])
def test_a_large_or_uncertain_estimate_is_a_warning_that_says_what_to_try(error, upper, words):
    with pytest.warns(ats.AccuracyWarning, match=f"{words}.*Train for longer"):
        warn_if_poor(Estimate(error, upper))


@pytest.mark.filterwarnings("error")
def test_a_small_estimate_is_no_warning():
    warn_if_poor(Estimate(1e-3, 1.5e-3))


def test_a_crease_that_no_residual_shows_is_found():
    """|x| meets the terminal data and has no residual at any point, but is not the solution."""
    trial = Trial(ats.Parabolic(x0=[0.0], horizon=1.0, diffusion=1.0, terminal=lambda x: x[:, 0].abs()))
    trial.network.function = lambda points: points[:, 1].abs()
    with pytest.warns(ats.AccuracyWarning, match="gradient jumps"):
        check = trial.check()
    assert check.estimated_error is None and check.corrected is None
