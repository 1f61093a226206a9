"""A sampler in a domain keeps an even cover, and moves points only on evidence."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import ats_ray as ats
from ats_ray._plugin.even_points import spare_half

SQUARE = ats.Box([0, 0], [1, 1])


def advance(sampler, rounds, score):
    for _ in range(rounds):
        points = sampler.tell(score(sampler.ask()))
    return points


def front(x):
    return 1 + 1000 * np.exp(-(((x[:, 0] - 0.3) / 0.01) ** 2))


def test_the_first_points_have_low_discrepancy():
    points = ats.Sampler(SQUARE, 256).points
    assert qmc.discrepancy(points) < qmc.discrepancy(np.random.default_rng(0).random((256, 2))) / 30


@pytest.mark.parametrize(("points", "candidates"), [(16, 4), (41, 2), (600, 3)])
def test_a_smooth_residual_moves_nothing(points, candidates):
    sampler = ats.Sampler(SQUARE, points, candidates)
    first = sampler.points
    assert sampler.ask().shape == (points * candidates, 2)
    assert np.array_equal(advance(sampler, 40, lambda x: np.abs(np.sin(9 * x).prod(1))), first)
    assert (sampler.weights == 1).all()


@pytest.mark.parametrize("candidates", [2, 4])
def test_a_front_draws_half_of_the_points_and_the_rest_stay(candidates):
    sampler = ats.Sampler(SQUARE, 512, candidates)
    first, last = sampler.points, advance(sampler, 12, front)
    assert np.array_equal(first[:256], last[:256])
    assert (front(last[256:]) > 3).all()
    assert np.array_equal(advance(sampler, 3, lambda x: np.ones(len(x))), last)  # once it is fitted, they rest


def test_a_front_that_training_makes_gets_points_only_until_its_loss_is_seen():
    sampler = ats.Sampler(SQUARE, 1024)
    first = advance(sampler, 5, lambda x: np.ones(len(x)))
    fitted = {row.tobytes() for row in first}

    def hiding(x):
        return np.where([row.tobytes() in fitted for row in x], 1, front(x) / 2 + 0.5)

    last = advance(sampler, 12, hiding)
    true_loss = np.square(hiding(np.random.default_rng(0).random((20_000, 2)))).mean()
    assert 0.5 < np.square(hiding(last)).mean() / true_loss < 2
    assert 0 < (first != last).any(1).sum() < 100


def test_a_peak_that_no_uniform_point_sees_is_taken_whenever_it_is_found():
    sampler = ats.Sampler(ats.Box([-1] * 10, [1] * 10), 600)
    advance(sampler, 5, lambda x: np.ones(len(x)))
    points = advance(sampler, 15, lambda x: np.exp(-10 * np.square(x).sum(1)))
    assert np.mean(np.square(points).sum(1) < 0.5) > 0.35


def test_fresh_points_replace_a_cover_that_is_overfitted():
    sampler = ats.Sampler(SQUARE, 512)
    first = sampler.points
    known = {row.tobytes() for row in first}
    last = advance(sampler, 1, lambda x: np.array([1 if row.tobytes() in known else 5 for row in x]))
    assert (first != last).any(1).sum() == 256


def test_the_spare_half_leaves_no_hole():
    points = np.random.default_rng(0).permutation(np.linspace(0, 1, 3001))[:, None]
    kept = np.delete(points, spare_half(points))
    assert len(kept) == 1501 and np.diff(np.sort(kept)).max() < 4.5 / 3000


def test_a_moved_cover_is_saved_whole():
    sampler, later = ats.Sampler(SQUARE, 300), ats.Sampler(SQUARE, 300)
    advance(sampler, 2, front)
    sampler.save("state")
    later.restore("state")
    assert np.array_equal(advance(later, 3, front), advance(sampler, 3, front))
    assert np.array_equal(later.weights, sampler.weights)


def test_time_runs_forwards_for_an_initial_value_problem():
    class Dented(torch.nn.Module):
        def forward(self, rows):
            return torch.exp(-500 * (rows - torch.tensor([0.2, 0.5])).square().sum(1))

    rod = ats.Parabolic(
        domain=ats.Box([0], [1]), horizon=1.0, diffusion=0.3, initial=lambda x: x[:, 0], boundary=ats.Dirichlet(0.0)
    )
    sampler = ats.Sampler(rod, 400, boundary_points=40)
    for _ in range(4):
        points = sampler.step(Dented())
    assert np.mean(np.linalg.norm(points - [0.2, 0.5], axis=1) < 0.25) > 0.4
    t, x = sampler.boundary.T
    assert (t == 0).any() and ((t == 0) | (x == 0) | (x == 1)).all()


def test_another_default_device_changes_nothing():
    expected = advance(ats.Sampler(ats.Ball([0, 0], 1), 64), 2, front)
    with torch.device("meta"):
        assert np.array_equal(advance(ats.Sampler(ats.Ball([0, 0], 1), 64), 2, front), expected)
