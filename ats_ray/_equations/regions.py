"""Where an equation's points lie: all over a domain, or along paths."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._base.work import rows_within
from ats_ray._equations.domains import Domain, Product
from ats_ray._equations.dynamics import Dynamics
from ats_ray._equations.stepper import Stepper
from ats_ray._equations.walls import Walls

_TEST_PATHS, _TEST_TIMES, _TEST_NUMBERS = 200, 50, 20_000_000
_FURTHEST, _CLOSE = 3.0, 0.5  # distances to a wall, in units of a path's whole reach


class Region(ABC):
    """Points are plain ones, which no network has had a say in. A drift that reads u is given the constant `level`."""

    follows_paths: ClassVar[bool]
    cover: Domain  # of whole rows; only where the points do not follow paths

    def __init__(self, terms: Dynamics) -> None:
        self._terms, self._walls = terms, terms.walls

    @cached_property
    def stepper(self) -> Stepper:
        return Stepper(self._terms)

    @abstractmethod
    def interior(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        """n rows at which the equation holds."""

    @abstractmethod
    def boundary(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        """n rows at which a condition holds: on the walls, or at the horizon."""

    def test_points(self, noise: Noise, level: float = 0.0) -> Tensor:
        """The rows over which an error is measured."""
        return self.interior(_TEST_PATHS * _TEST_TIMES, noise, level)

    def middle(self) -> Tensor:
        """One float64 row that stands for the region, as far from the horizon as can be."""
        return self._terms.rows(0.0, self._terms.middle_start())

    def contains(self, points: Tensor) -> Tensor:
        """A mask of the rows whose time and x are ones that the equation speaks of."""
        inside = torch.ones_like(points[:, 0], dtype=torch.bool)
        if self._walls is not None:
            inside = self._walls.domain.contains(points[:, self._terms.layout.state].float())
        return inside & (points[:, 0] >= 0) & (points[:, 0] <= self._terms.horizon) if self._terms.timed else inside


class WholeDomain(Region):
    """Every point of a domain, at all times if there is a time."""

    follows_paths = False

    def __init__(self, terms: Dynamics, domain: Domain) -> None:
        super().__init__(terms)
        self.cover = domain if terms.width == domain.dim else Product(domain, terms.layout)

    def interior(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        return noise.tensor(self.cover.sample(n, noise.rng))

    def boundary(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        return noise.tensor(self.cover.sample_boundary(n, noise.rng))


class AlongPaths(Region):
    """Where the equation's own paths go. They turn back at walls, and so cover all that paths which end there do."""

    follows_paths = True

    def interior(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        ages = noise.uniform(n, 1) * self._terms.horizon
        return self.stepper.run(self.stepper.origins(n, noise), ages, self.stepper.steps, noise, level)

    def boundary(self, n: int, noise: Noise, level: float = 0.0) -> Tensor:
        ends = self.stepper.simulate(n, 1, noise, level)[-1]
        return ends if self._walls is None else with_walls(self._walls, ends, self.interior(2 * n, noise, level), noise)

    def test_points(self, noise: Noise, level: float = 0.0) -> Tensor:
        if self._terms.layout.parameters:  # a few paths would be a few values of them
            return super().test_points(noise, level)
        times = rows_within(_TEST_NUMBERS, _TEST_PATHS * self._terms.width, _TEST_TIMES, 4)
        points = self.stepper.simulate(_TEST_PATHS, times, noise, level).flatten(0, 1)
        points[:, 1:] = torch.where(self.stepper.rooted, points[:, 1:].clamp(min=0), points[:, 1:])
        return points


def with_walls(walls: Walls, ends: Tensor, points: Tensor, noise: Noise) -> Tensor:
    """Rows at the horizon, with up to half of them replaced by points on the walls that `points` come close to."""
    on_walls, distance = walls.reach(points, noise.normal(*points.shape))
    # Adding Gumbel noise and keeping the largest draws without replacement.
    priority = -0.5 * (distance / _CLOSE).square() - (-noise.uniform(len(points)).log()).log()
    chosen = priority.topk(min(len(ends) // 2, len(points))).indices
    chosen, rows = chosen[distance[chosen] < _FURTHEST], ends.clone()
    rows[1 : 2 * len(chosen) : 2] = on_walls[chosen]
    return rows
