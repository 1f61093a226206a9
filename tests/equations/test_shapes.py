"""Polygons, and the differences, unions and intersections of domains."""

import math
import pickle

import numpy as np
import pytest
import torch

import ats_ray as ats
from ats_ray._equations.domains import cast_rays

SQUARE = ats.Box([0, 0], [2, 2])
ELL = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


class Diamond(ats.Domain):
    bounds = [0.5, 0.5], [1.5, 1.5]

    def contains(self, x):
        return (x - 1).abs().sum(1) <= 0.5

    def normal(self, x):
        return (x - 1).sign() / math.sqrt(2)


# Each with its area and its perimeter.
SHAPES = {
    "polygon": (ats.Polygon(ELL), 3, 8),
    "clockwise and closed": (ats.Polygon([*ELL[::-1], ELL[-1]]), 3, 8),
    "triangle": (ats.Polygon([(0, 0), (3, 0), (0, 4)]), 6, 12),
    "a corner cut off": (SQUARE - ats.Box([1, 1], [2, 2]), 3, 8),
    "boxes side by side": (ats.Box([0, 0], [1, 2]) | ats.Box([1, 0], [2, 1]), 3, 8),
    "boxes that overlap": (ats.Box([0, 0], [1, 2]) | ats.Box([0.5, 0.5], [2, 1]), 2.5, 8),
    "a hole": (SQUARE - ats.Ball([1, 1], 0.5), 4 - math.pi / 4, 8 + math.pi),
    "a half disc": (ats.Ball([0, 0], 1) & ats.Box([0, -math.inf], [math.inf, math.inf]), math.pi / 2, math.pi + 2),
    "an island": (SQUARE - (ats.Ball([1, 1], 0.8) - ats.Ball([1, 1], 0.4)), 4 - 0.48 * math.pi, 8 + 2.4 * math.pi),
}


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("domain", "area", "perimeter"), SHAPES.values(), ids=SHAPES)
def test_points_and_normals_keep_the_divergence_theorem(domain, area, perimeter):
    edge = domain.sample_boundary(20_000, rng())
    normal, inside = domain.normal(edge), domain.sample(20_000, rng())
    assert domain.contains(edge).all() and domain.contains(inside).all()
    edge, inside = edge - 1, inside - 1
    assert float((edge * normal).sum(1).mean()) * perimeter == pytest.approx(2 * area, rel=0.03)
    flux, source = float((edge.square() * normal).sum(1).mean()), 2 * float(inside.sum(1).mean())
    assert flux * perimeter == pytest.approx(source * area, rel=0.04, abs=0.25)


@pytest.mark.parametrize("domain", [*(each[0] for each in SHAPES.values()), SQUARE - Diamond()], ids=[*SHAPES, "own"])
def test_rays_end_on_the_boundary(domain):
    x = cast_rays(domain, domain.sample(1000, rng()), torch.randn(1000, 2, generator=torch.Generator().manual_seed(0)))
    normal = domain.normal(x)
    on_boundary = domain.contains(x - 1e-4 * normal) & ~domain.contains(x + 1e-4 * normal)
    assert on_boundary.float().mean() > 0.995  # all but those in a corner


def test_a_step_over_a_hole_leaves_at_the_hole():
    share = (SQUARE - ats.Ball([1, 1], 0.25)).exit_fraction(torch.tensor([[0.5, 1.0]]), torch.tensor([[1.5, 1.0]]))
    assert float(share) == pytest.approx(0.25, abs=1e-5)


def test_a_shell_in_fifty_dimensions_has_points_on_both_spheres():
    shell = ats.Ball([0] * 50, 1) - ats.Ball([0] * 50, 0.98)
    assert shell.sample(100, rng()).norm(dim=1).min() >= 0.98 - 1e-6
    inner = (shell.sample_boundary(4000, rng()).norm(dim=1) < 0.99).float().mean()
    assert inner == pytest.approx(0.98**49 / (1 + 0.98**49), abs=0.03)


def test_a_combination_is_stored_through_its_operator():
    data = pickle.dumps(SHAPES["an island"][0])
    assert b"Combination" not in data
    assert pickle.loads(data).contains(torch.tensor([[1.0, 1.0], [1.6, 1.0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ats.Ball([0, 0], 1) - ats.Ball([0, 0], 2), "difference .* is empty"),
        (lambda: SQUARE - SQUARE, "is empty"),
        (lambda: SQUARE & ats.Ball([5, 5], 1), "intersection .* is empty"),
        (lambda: SQUARE & ats.Ball([-1, -1], 1.2), "is empty"),
        (lambda: SQUARE | ats.Box([0], [1]), "2 and 1 dimensions"),
        (lambda: SQUARE - 1, "give two domains"),
        (lambda: ats.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (lambda: ats.Polygon([(0, 0), (2, 0), (1, 0), (1, 1)]), "crosses itself"),
        (lambda: ats.Polygon([(0, 0), (1, 1), (2, 2)]), "empty"),
        (lambda: ats.Polygon([(0, 0), (1, 1), (0, 0)]), "at least three"),
        (lambda: ats.Polygon([(0, 0, 0), (1, 0, 0), (0, 1, 0)]), r"pairs \(x, y\)"),
        (lambda: ats.Box([0, math.nan], [1, math.inf]), "non-finite"),
        (lambda: ats.Box([math.inf], [math.inf]), "empty"),
    ],
)
def test_a_senseless_shape_is_refused(make, cause):
    with pytest.raises(ats.InputError, match=cause):
        make()
