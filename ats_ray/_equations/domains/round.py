"""The ball and the sector."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.labels import coordinate_labels
from ats_ray._base.values import as_positive, as_vector
from ats_ray._equations.domains.base import ROUNDING, Domain, float32
from ats_ray._equations.domains.polygon import nearest_edge


class Ball(Domain):
    """The points within `radius` of `centre`."""

    def __init__(self, centre: Any, radius: float) -> None:
        self.centre, self.radius = as_vector("Ball's centre", centre), as_positive("Ball's radius", radius)
        self._labels = coordinate_labels(centre)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.centre - self.radius, self.centre + self.radius

    def contains(self, x: Tensor) -> Tensor:
        return self._offset(x).norm(dim=-1) <= self.radius * (1 + ROUNDING)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._at_radii(self.radius * rng.random((n, 1)) ** (1 / self.dim), rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._at_radii(np.full((n, 1), self.radius), rng)

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return _leave_sphere(self._offset(start), end - start, self.radius)

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        offset = self._offset(end)
        inversion = (self.radius**2 / offset.square().sum(-1, keepdim=True)).clamp(max=1)
        return end + offset * (inversion - 1)

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        distance = self._offset(x).norm(dim=-1, keepdim=True)
        return self.radius - distance[:, 0], torch.where(distance > 0, self._offset(x) / distance, self.dim**-0.5)

    def _log_volume(self) -> float:
        return self.dim * math.log(self.radius * math.sqrt(math.pi)) - math.lgamma(self.dim / 2 + 1)

    def _log_area(self) -> float:
        return self._log_volume() + math.log(self.dim / self.radius)

    def _offset(self, x: Tensor) -> Tensor:
        return x - torch.as_tensor(self.centre).to(x)

    def _at_radii(self, radii: np.ndarray, rng: np.random.Generator) -> Tensor:
        directions = rng.standard_normal((len(radii), self.dim))
        return float32(self.centre + radii * directions / np.linalg.norm(directions, axis=1, keepdims=True))


class Sector(Domain):
    """The plane's points with r ≤ `radius` and 0 ≤ θ ≤ `angle`. The angle, in radians, is less than 2π."""

    def __init__(self, radius: float = 1.0, angle: float = math.pi / 6) -> None:
        self.radius, self.angle = as_positive("Sector's radius", radius), as_positive("Sector's angle", angle)
        if self.angle >= 2 * math.pi:
            raise InputError(f"Sector's angle is {angle}; give it in radians, below 2π, or use a Ball.")

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        angles = np.minimum(np.arange(5) * math.pi / 2, self.angle)
        extremes = _from_polar(np.append(np.full(5, self.radius), 0), np.append(angles, 0))
        return extremes.min(0), extremes.max(0)

    def contains(self, x: Tensor) -> Tensor:
        slack = ROUNDING * self.radius
        behind = x @ self._side_normals(x).T <= slack
        between = behind.all(-1) if self.angle <= math.pi else behind.any(-1)
        return between & (x.norm(dim=-1) <= self.radius + slack)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return float32(_from_polar(self.radius * np.sqrt(rng.random(n)), self.angle * rng.random(n)))

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        along = rng.random(n) * (2 + self.angle)  # out along θ = 0, round the arc, and back
        radii = np.minimum(np.minimum(along, 2 + self.angle - along), 1)
        return float32(_from_polar(self.radius * radii, np.clip(along - 1, 0, self.angle)))

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        step, normals = end - start, self._side_normals(start)
        outward = step @ normals.T
        crossing = (-(start @ normals.T) / outward).nan_to_num(nan=1.0)
        on_side = start @ self._sides(start).T + crossing * (step @ self._sides(start).T) >= 0
        leaves = (outward > 0) & (on_side & (crossing > -1e-3) if self.angle > math.pi else True)
        by_sides = torch.where(leaves, crossing, 1.0).amin(-1).clamp(0, 1)
        return torch.minimum(by_sides, _leave_sphere(start, step, self.radius))

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        (first, last), tip, radii = self.radius * self._sides(x), x.new_zeros(2), x.norm(dim=-1, keepdim=True)
        starts, ends = torch.stack([tip, last]), torch.stack([first, tip])
        depth, normal = nearest_edge(x, starts, ends, self.contains(x), ROUNDING * self.radius)
        to_arc = self.radius - radii[:, 0]
        on_arc = (to_arc.abs() < depth.abs()) & self.contains(x * (self.radius / 2 / radii))
        return torch.where(on_arc, to_arc, depth), torch.where(on_arc[:, None], x / radii, normal)

    def _log_area(self) -> float:
        return math.log(self.radius * (2 + self.angle))

    def _sides(self, like: Tensor) -> Tensor:
        return like.new_tensor([[1.0, 0.0], [math.cos(self.angle), math.sin(self.angle)]])

    def _side_normals(self, like: Tensor) -> Tensor:
        return like.new_tensor([[0.0, -1.0], [-math.sin(self.angle), math.cos(self.angle)]])


def _from_polar(radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def _leave_sphere(offset: Tensor, step: Tensor, radius: float) -> Tensor:
    length, along = step.square().sum(-1), (offset * step).sum(-1)
    room = (radius**2 - offset.square().sum(-1)).clamp(min=0)
    return (((along * along + length * room).sqrt() - along) / length).nan_to_num(nan=1.0).clamp(0, 1)
