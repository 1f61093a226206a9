"""Regions of space: where an elliptic equation holds, where paths start, where a sampler may look."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_positive, as_vector

_BISECTIONS = 24  # float32 has no more digits to find
_MOST_REJECTIONS = 2_000_000


class Domain(ABC):
    """Subclass this for a region of your own: give `bounds` and `contains`.

    The other methods then work by rejection and bisection. Override `sample` where the region fills little of its
    bounding box, `sample_boundary` for exactly uniform boundary points, and `normal` for a Neumann condition.
    Points are (n, d) tensors; `rng` is a numpy Generator, and the only randomness that a domain may use.
    """

    @property
    @abstractmethod
    def bounds(self) -> tuple[Any, Any]:
        """The lower and upper corner of a box around the region."""

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """An (n,) mask of the points in the region."""

    @property
    def dim(self) -> int:
        return len(self.bounds[0])

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n uniform points inside."""
        box, found, count, tried = Box(*self.bounds), list[Tensor](), 0, 0
        while count < n or not found:
            if tried > _MOST_REJECTIONS and count < 1e-4 * tried:
                raise InputError(
                    f"Only {count} of {tried} points within the bounds of {type(self).__name__} lie inside it; "
                    "tighten its bounds or give it a sample method."
                )
            x = box.sample(max(2 * n, min(tried, 65536)), rng)
            found.append(x[self.contains(x)])
            count, tried = count + len(found[-1]), tried + len(x)
        return torch.cat(found)[:n]

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        """n points on the boundary. By default, where rays from uniform points leave."""
        return cast_rays(self, _float32(self.sample(n, rng)), _float32(rng.standard_normal((n, self.dim))))

    def normal(self, x: Tensor) -> Tensor:
        """The outward unit normal at boundary points."""
        raise InputError(f"A Neumann condition needs normals; give {type(self).__name__} a normal(x) method.")

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        """The share of each step from `start` to `end` that is taken before it leaves: 1 if it ends inside."""
        low, high = torch.zeros_like(start[:, 0]), torch.ones_like(start[:, 0])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = self.contains(torch.lerp(start, end, middle[:, None]))
            low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
        return torch.where(self.contains(end), 1.0, low)

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        """`end` where it is inside, else a nearby point that is."""
        end = _mirror(end, *corners(self, end))
        outside = ~self.contains(end)
        if not outside.any():
            return end
        first, last = start[outside], end[outside]
        fraction = self.exit_fraction(first, last)[:, None]
        turned = torch.lerp(first, last, fraction * fraction)
        end[outside] = torch.where(self.contains(turned)[:, None], turned, first)
        return end


class Box(Domain):
    """The points between two corners."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = as_vector("Box's lower corner", lower), as_vector("Box's upper corner", upper)
        if self.lower.shape != self.upper.shape:
            raise InputError(f"Box's corners have {self.lower.size} and {self.upper.size} entries; give both as many.")
        if (flat := np.flatnonzero(self.lower >= self.upper)).size:
            raise InputError(f"Box is empty along x{flat[0] + 1}; make each lower bound less than its upper bound.")

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    def contains(self, x: Tensor) -> Tensor:
        lower, upper = corners(self, x)
        return ((x >= lower) & (x <= upper)).all(-1)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        share = torch.from_numpy(rng.random((n, self.dim), dtype=np.float32))
        return torch.lerp(*corners(self, share), share)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        areas = 1 / (self.upper - self.lower)  # relative to the volume, which would overflow
        axes = rng.choice(self.dim, size=n, p=areas / areas.sum())
        x = self.sample(n, rng)
        x[np.arange(n), axes] = _float32(np.where(rng.random(n) < 0.5, self.lower[axes], self.upper[axes]))
        return x

    def normal(self, x: Tensor) -> Tensor:
        lower, upper = corners(self, x)
        offset = (2 * x - lower - upper) / (upper - lower)
        axis = offset.abs().argmax(-1, keepdim=True)
        return torch.zeros_like(x).scatter(-1, axis, offset.gather(-1, axis).sign())

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        step = end - start
        room = end.clamp(*corners(self, start)) - start
        return (room / step).nan_to_num(nan=1.0, posinf=1.0, neginf=1.0).amin(-1).clamp(0, 1)

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        return _mirror(end, *corners(self, end))


class Ball(Domain):
    """The points within `radius` of `centre`."""

    def __init__(self, centre: Any, radius: float) -> None:
        self.centre, self.radius = as_vector("Ball's centre", centre), as_positive("Ball's radius", radius)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.centre - self.radius, self.centre + self.radius

    def contains(self, x: Tensor) -> Tensor:
        return self._offset(x).norm(dim=-1) <= self.radius * (1 + 1e-6)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._at_radii(self.radius * rng.random((n, 1)) ** (1 / self.dim), rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._at_radii(np.full((n, 1), self.radius), rng)

    def normal(self, x: Tensor) -> Tensor:
        return torch.nn.functional.normalize(self._offset(x), dim=-1)

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return _leave_sphere(self._offset(start), end - start, self.radius)

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        offset = self._offset(end)
        inversion = (self.radius**2 / offset.square().sum(-1, keepdim=True)).clamp(max=1)
        return end + offset * (inversion - 1)

    def _offset(self, x: Tensor) -> Tensor:
        return x - torch.as_tensor(self.centre).to(x)

    def _at_radii(self, radii: np.ndarray, rng: np.random.Generator) -> Tensor:
        directions = rng.standard_normal((len(radii), self.dim))
        return _float32(self.centre + radii * directions / np.linalg.norm(directions, axis=1, keepdims=True))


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
        slack = 1e-6 * self.radius
        behind = x @ self._side_normals(x).T <= slack
        between = behind.all(-1) if self.angle <= math.pi else behind.any(-1)
        return between & (x.norm(dim=-1) <= self.radius + slack)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return _float32(_from_polar(self.radius * np.sqrt(rng.random(n)), self.angle * rng.random(n)))

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        along = rng.random(n) * (2 + self.angle)  # out along θ = 0, round the arc, and back
        radii = np.minimum(np.minimum(along, 2 + self.angle - along), 1)
        return _float32(_from_polar(self.radius * radii, np.clip(along - 1, 0, self.angle)))

    def normal(self, x: Tensor) -> Tensor:
        sides, radii = self._side_normals(x), x.norm(dim=-1, keepdim=True)
        to_sides = torch.where(x @ self._sides(x).T >= 0, (x @ sides.T).abs(), radii)
        nearest, side = to_sides.min(-1)
        return torch.where((self.radius - radii).abs() < nearest[:, None], x / radii, sides[side])

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        step, normals = end - start, self._side_normals(start)
        outward = step @ normals.T
        crossing = (-(start @ normals.T) / outward).nan_to_num(nan=1.0)
        on_side = start @ self._sides(start).T + crossing * (step @ self._sides(start).T) >= 0
        leaves = (outward > 0) & (on_side & (crossing > -1e-3) if self.angle > math.pi else True)
        by_sides = torch.where(leaves, crossing, 1.0).amin(-1).clamp(0, 1)
        return torch.minimum(by_sides, _leave_sphere(start, step, self.radius))

    def _sides(self, like: Tensor) -> Tensor:
        return like.new_tensor([[1.0, 0.0], [math.cos(self.angle), math.sin(self.angle)]])

    def _side_normals(self, like: Tensor) -> Tensor:
        return like.new_tensor([[0.0, -1.0], [-math.sin(self.angle), math.cos(self.angle)]])


def corners(domain: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = (torch.as_tensor(corner, dtype=like.dtype, device=like.device) for corner in domain.bounds)
    return lower, upper


def cast_rays(domain: Domain, x: Tensor, directions: Tensor) -> Tensor:
    """Where the rays from `x` leave the domain. Directions are relative to the sides of its bounding box."""
    lower, upper = corners(domain, x)
    far = x + 1.01 * (upper - lower) * directions / directions.abs().amax(-1, keepdim=True)
    return torch.lerp(x, far, domain.exit_fraction(x, far)[:, None]).clamp(lower, upper)


def check_domain(domain: Any) -> Domain:
    """Refuse a domain that does not keep to the protocol."""
    if not isinstance(domain, Domain):
        raise InputError(f"The domain is a {type(domain).__name__}; give a Box, Ball, Sector or subclass of Domain.")
    name, dim = type(domain).__name__, Box(*domain.bounds).dim
    x = _float32(Box(*domain.bounds).sample(dim + 3, np.random.default_rng(0)))
    inside = domain.contains(x)
    if not isinstance(inside, Tensor) or inside.dtype != torch.bool or inside.shape != (len(x),):
        raise InputError(f"{name}.contains must return a torch mask of shape (n,) for points of shape (n, {dim}).")
    if (shape := tuple(domain.sample(len(x), np.random.default_rng(0)).shape)) != x.shape:
        raise InputError(f"{name}.sample({len(x)}, rng) returned shape {shape}; return shape {tuple(x.shape)}.")
    return domain


def _float32(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)


def _from_polar(radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def _mirror(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return (2 * x.clamp(lower, upper) - x).clamp(lower, upper)


def _leave_sphere(offset: Tensor, step: Tensor, radius: float) -> Tensor:
    length, along = step.square().sum(-1), (offset * step).sum(-1)
    room = (radius**2 - offset.square().sum(-1)).clamp(min=0)
    return (((along * along + length * room).sqrt() - along) / length).nan_to_num(nan=1.0).clamp(0, 1)
