"""Intervals that hold, or none, on networks whose true error is known."""

import math

import checked_kinds as kinds
import numpy as np
import pytest
import suite
import torch
from known_errors import Trial

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.splitting import quadratic_cost
from ats_ray._checks.tilts import Pushes, Tilt

pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")


def holds(check, truth):
    """Within three standard errors, so that no change of seed can fail a test."""
    return abs(check.corrected - truth) <= 1.5 * check.half_width


@pytest.mark.parametrize(
    "build", [kinds.robin_rod, kinds.travelling_wave, kinds.knock_out, kinds.any_volatility, kinds.resonator]
)
def test_the_interval_holds_the_truth_and_not_the_network(build):
    trial = Trial(build(), size=1e-8, waves=0.5, offset=2.0)
    check = trial.check(paths=1024)
    assert holds(check, trial.truth())
    assert not holds(check, check.value)


def test_a_barrier_is_watched_between_the_steps():
    """With no network, watching only at the steps would add a fifth to the price."""
    trial = Trial(kinds.knock_out())
    check = trial.check(paths=8192)
    assert holds(check, trial.truth())
    assert check.half_width < 0.1 * trial.truth()


def test_the_steps_are_refined_while_their_bias_shows():
    """With no noise at all, the interval is the bias alone."""
    growth = ats.Parabolic(
        x0=[1.0], horizon=1.0, diffusion=0.0, drift=lambda t, x: x + 1, terminal=lambda x: x[:, 0].square()
    )
    check, truth = Trial(growth).check(paths=1024), (2 * math.e - 1) ** 2
    assert holds(check, truth)
    assert check.half_width < 0.01 * truth


@pytest.mark.parametrize("c", [40, 150])
def test_weights_that_grow_give_no_interval_but_a_grid_still_gives_the_error(c):
    trial = Trial(kinds.resonator(c), size=1e-3)
    check = trial.check()
    assert check.corrected is None and check.half_width is None
    assert "weights grow" in check.uncovered
    assert check.estimated_error == pytest.approx(trial.true_error(), rel=0.3)


def test_the_width_allows_for_a_newton_steps_remainder():
    """The paths have almost no noise, so without it the interval would be tight round a wrong value."""
    decay = ats.Parabolic(
        x0=[0.0],
        horizon=1.0,
        diffusion=1.0,
        source=lambda t, x, u, grad: -u * u,
        terminal=lambda x: torch.ones(len(x)),
    )
    check = Trial(decay, level=0.7).check()
    assert 0.002 < abs(check.corrected - 0.5) < check.half_width < 0.15
    assert "Newton" in check.uncovered
    assert "too far" in Trial(decay, level=-1.0).check().uncovered


def test_a_chance_of_one_in_ten_million_gets_a_real_interval_from_a_network_that_knows_nothing():
    trial = Trial(kinds.long_odds(dim=12, ways=2))
    with pytest.warns(ats.AccuracyWarning, match="far outside"):
        check = trial.check(paths=1024)
    assert holds(check, 1e-7)
    assert check.half_width < 7e-9


def test_a_tilts_weights_undo_it():
    tilt = Tilt(np.array([[[0.0], [0.0]], [[2.0], [-1.0]]]), np.array([1.0, 2.5]), np.array([0.3, 0.7]))
    n, noise = 100_000, Noise(0, Stream.TEST)
    pushes, end, dt = Pushes(tilt, torch.ones(n).double(), noise), 0, torch.full((n, 1), 0.3).double()
    for step in range(3):  # the last block is left unfinished, as by a path that meets a wall
        end = end + pushes.add_to(noise.normal(n, 1) * dt.sqrt(), torch.arange(n), step * dt[:, 0], dt)[:, 0]
    ratios = pushes.likelihood_ratios()
    assert [float((ratios * end**power).mean()) for power in range(3)] == pytest.approx([1, 0, 0.9], abs=0.02)


def test_splitting_finds_the_cheaper_well_that_the_networks_control_never_reaches():
    well = ats.Parabolic(
        x0=[-1.0],
        horizon=1.0,
        diffusion=1.0,
        drift=lambda t, x: -12 * x * (x * x - 1),
        source=lambda t, x, u, grad: -0.5 * grad.square().sum(1),
        terminal=lambda x: 3 * (x[:, 0] - 1) ** 2,
    )
    x = torch.linspace(-2.2, 2.2, 441, dtype=torch.float64)
    drift, h = -12 * x * (x * x - 1), 0.01
    up, down = 0.5 / h**2 + drift / (2 * h), 0.5 / h**2 - drift / (2 * h)
    generator = up[:-1].diag(1) + down[1:].diag(-1)
    chances = torch.matrix_exp(generator - generator.sum(1).diag())[120]
    truth = -float((chances @ torch.exp(-3 * (x - 1) ** 2)).log())
    check = Trial(well, level=12.0).check(paths=128)
    assert truth < 7 and holds(check, truth)
    assert check.half_width < 0.6
    assert check.estimated_error > 0.2


def test_only_a_quadratic_cost_of_control_is_split():
    def cost(equation):
        trial = Trial(equation)
        return quadratic_cost(trial.operator, trial.operator.region.interior(16, Noise(0, Stream.TEST)).double())

    assert cost(ats.problem("hjb", dim=3)) == pytest.approx(1)
    assert cost(suite.regulator(3)[0]) == pytest.approx(4)
    assert cost(ats.problem("different-rates", dim=3)) is None
    assert cost(ats.problem("black-scholes", dim=3)) is None
