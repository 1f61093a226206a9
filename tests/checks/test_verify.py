"""The check that needs no exact solution."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from support import cli, manufactured, neumann_sides

import ats_ray as ats

pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")
QUICK = {"shards": 0, "points": 256, "width": 16, "verify": False}


def reverting():
    """Euler's scheme is biased here: a mean-reverting process, discounted at a rate that changes with time."""
    truth = math.exp(-0.5) * (4 * math.exp(-3) + (1 - math.exp(-3)) / 3)
    equation = ats.Parabolic(
        x0=[2.0],
        horizon=1.0,
        drift=lambda t, x: -1.5 * x,
        diffusion=1.0,
        source=lambda t, x, u, grad: -t * u,
        terminal=lambda x: x[:, 0] ** 2,
    )
    return equation, truth


@pytest.mark.parametrize("steps", [1, 150])
def test_intervals_hold_the_truth_however_badly_the_network_is_trained(steps):
    equation, truth = reverting()
    solution = ats.solve(equation, steps=steps, **QUICK)
    checks = [solution.verify(paths=512, seed=seed) for seed in range(10)]
    assert sum(abs(check.corrected - truth) <= check.half_width for check in checks) >= 9
    assert max(check.half_width for check in checks) < (0.15 if steps == 1 else 0.045)
    assert checks[0].uncovered is None
    assert checks[0].value == solution.value


def test_a_gradient_term_moves_the_paths():
    equation = ats.problem("black-scholes", dim=20)
    check = ats.solve(equation, steps=1, **QUICK).verify(paths=2048)
    truth = math.exp(0.11) * 12.5
    assert abs(check.corrected - truth) < 1.5 * check.half_width < abs(check.value - truth) / 5


def test_a_run_without_an_exact_solution_ends_with_the_check_and_warns_if_it_is_far_off():
    equation = dataclasses.replace(ats.problem("hjb", dim=4), exact=None)
    with pytest.warns(ats.AccuracyWarning, match="wrong by about"):
        summary = ats.solve(equation, steps=2, shards=0, points=256, width=16).summary
    assert summary["estimated_error"] > 0.1


def test_elliptic_points_are_checked_by_paths_to_the_boundary():
    equation = manufactured()
    x = torch.tensor([[0.0, 0.0, 0.0], [0.5, -0.3, 0.2]], dtype=torch.float64)
    check, truth = ats.solve(equation, steps=100, **QUICK).verify(x, paths=1024), equation.exact(x).numpy()
    assert (np.abs(check.corrected - truth) < 1.5 * check.half_width).all()
    assert (check.half_width < 0.02).all()


def test_paths_are_reflected_at_a_neumann_boundary():
    check = ats.solve(neumann_sides(), steps=5, **QUICK).verify(paths=1024)
    truth = math.exp(0.5) * math.cos(0.5) + 0.25
    assert abs(check.corrected - truth) < check.half_width < 0.1
    assert 0 < check.residuals["interior_rms"] <= check.residuals["interior_max"]


@pytest.mark.parametrize(
    ("arguments", "cause"), [({"x": [3.0, 0.0]}, "outside the domain"), ({"t": 0}, "no time"), ({"paths": 0}, "paths")]
)
@pytest.mark.filterwarnings("ignore:1 of 1 points")
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ats.InputError, match=cause):
        ats.solve(ats.problem("poisson", dim=2), steps=1, **QUICK).verify(**arguments)


def test_the_command_gives_the_same_on_shards():
    solution = ats.solve(reverting()[0], steps=20, **QUICK)
    here = solution.verify([1.0], t=0.5, paths=3000)
    done = cli("verify", solution.run_dir, "--at", "1", "--time", "0.5", "--paths", 3000, "--shards", 2, "--json")
    assert json.loads(done.stdout) == here.as_dict()
