"""Domains, in two dimensions and in a hundred."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import ats_ray as ats


class Annulus(ats.Domain):
    bounds = ([-2, -2], [2, 2])

    def contains(self, x):
        return (x.norm(dim=-1) >= 1) & (x.norm(dim=-1) <= 2)


SLAB = ats.Box([0] * 100, [1] * 99 + [0.01])
BALL = ats.Ball([1.0] * 100, 2.0)
DOMAINS = [SLAB, BALL, ats.Box([-3], [5]), ats.Sector(), ats.Sector(2, 1.5 * math.pi)]


def rng():
    return np.random.default_rng(0)


def is_uniform(values):
    return stats.kstest(np.asarray(values, dtype=float), "uniform").pvalue > 1e-3


def test_points_inside_are_uniform():
    assert is_uniform(SLAB.sample(4000, rng())[:, -1] * 100)
    assert is_uniform(((BALL.sample(4000, rng()).double() - 1).norm(dim=1) / 2) ** 100)
    x = ats.Sector(2, 4.0).sample(4000, rng())
    assert is_uniform(x.square().sum(1) / 4)
    assert is_uniform(torch.atan2(x[:, 1], x[:, 0]) % (2 * math.pi) / 4)
    assert is_uniform((Annulus().sample(4000, rng()).square().sum(1) - 1) / 3)


def test_boundary_points_follow_the_area():
    last = SLAB.sample_boundary(8000, rng())[:, -1]
    assert ((last == 0) | (last == 0.01)).float().mean() == pytest.approx(100 / 199, abs=0.02)
    radii = ats.Sector().sample_boundary(8000, rng()).norm(dim=1)
    assert (radii > 1 - 1e-6).float().mean() == pytest.approx(math.pi / (12 + math.pi), abs=0.02)
    along = (BALL.sample_boundary(4000, rng())[:, 0] - 1) / 2
    assert is_uniform(stats.beta.cdf((along + 1) / 2, 49.5, 49.5))


@pytest.mark.parametrize("domain", DOMAINS)
def test_normals_are_unit_and_point_out(domain):
    x = domain.sample_boundary(500, rng())
    normal = domain.normal(x)
    assert torch.allclose(normal.norm(dim=1), torch.ones(500))
    assert not domain.contains(x + 1e-4 * normal).any()
    assert domain.contains(x - 1e-4 * normal).all()


@pytest.mark.parametrize("domain", [*DOMAINS, Annulus()])
def test_a_step_is_cut_where_it_leaves(domain):
    start = domain.sample(500, rng()).double()
    size = torch.tensor(np.subtract(domain.bounds[1], domain.bounds[0]))
    step = torch.tensor(rng().standard_normal(start.shape)) * size * 0.2 / domain.dim
    share = domain.exit_fraction(start, start + step)[:, None]
    leaves = share[:, 0] < 1
    assert 20 < leaves.sum() < 480
    assert domain.contains(start + 0.999 * share * step).all()
    assert domain.contains(start + (share + 0.01) * step)[leaves].float().mean() < 0.02


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ats.Box([0, 1], [1, 1]), "empty along x2"),
        (lambda: ats.Box([0], [1, 1]), "1 and 2 entries"),
        (lambda: ats.Ball([0, math.nan], 1), "non-finite"),
        (lambda: ats.Ball([0], -1), "above zero"),
        (lambda: ats.Sector(1, 30), "radians"),
    ],
)
def test_a_senseless_domain_is_refused(make, cause):
    with pytest.raises(ats.InputError, match=cause):
        make()


def test_an_equation_on_the_users_own_domain_is_solved():
    def solution(x):
        return x.norm(dim=-1).log()

    equation = ats.Elliptic(domain=Annulus(), diffusion=1.0, boundary=ats.Dirichlet(solution), exact=solution)
    assert ats.solve(equation, steps=250, points=256, width=24, shards=0).relative_error < 0.01
