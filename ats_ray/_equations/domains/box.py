"""The box, and the test that a domain keeps to the protocol."""

import math
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.labels import Labels, by_label, coordinate_labels
from ats_ray._base.values import as_vector
from ats_ray._equations.domains.base import Combination, Domain, Window, corners, float32, mirror, within_bounds


class Box(Domain):
    """The points between two corners. As the domain of paths from an x0, it may have infinite sides."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self._labels = coordinate_labels(lower) or coordinate_labels(upper)
        self.lower = _corner("Box's lower corner", lower, self._labels)
        self.upper = _corner("Box's upper corner", upper, self._labels)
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
        _require_bounded(self)
        return within_bounds(self, n, rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        _require_bounded(self)
        areas = 1 / (self.upper - self.lower)  # relative to the volume, which would overflow
        axes = rng.choice(self.dim, size=n, p=areas / areas.sum())
        x = self.sample(n, rng)
        x[np.arange(n), axes] = float32(np.where(rng.random(n) < 0.5, self.lower[axes], self.upper[axes]))
        return x

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        step = end - start
        room = end.clamp(*corners(self, start)) - start
        return (room / step).nan_to_num(nan=1.0, posinf=1.0, neginf=1.0).amin(-1).clamp(0, 1)

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        axis, level, upper = self._face(x, unit)
        side = 2 * upper.to(x) - 1
        return ((level - x.gather(-1, axis)) * side)[:, 0], torch.zeros_like(x).scatter(-1, axis, side)

    def _snap(self, x: Tensor) -> Tensor:
        axis, level, _ = self._face(x, None)
        return x.clamp(*corners(self, x)).scatter(-1, axis, torch.where(level.isfinite(), level, x.gather(-1, axis)))

    def _face(self, x: Tensor, unit: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The nearest face's axis, its level on that axis, and whether it is the upper one, each as (n, 1)."""
        lower, upper = corners(self, x)
        below, above = x - lower, upper - x
        unit = (upper - lower).nan_to_num(posinf=1.0) if unit is None else unit
        axis = (torch.minimum(below, above) / unit).argmin(-1, keepdim=True)
        is_upper = (above < below).gather(-1, axis)
        return axis, torch.where(is_upper, upper[axis], lower[axis]), is_upper

    def _survey(self, n: int, rng: np.random.Generator, window: Window) -> Tensor:
        levels = np.concatenate(self.bounds)
        faces = rng.permutation(np.flatnonzero(np.isfinite(levels)))
        faces = np.resize(faces, n if len(faces) else 0)
        lower, upper = (
            np.where(np.isfinite(own), own, np.clip(other, *self.bounds))
            for own, other in zip(self.bounds, window, strict=True)
        )
        x = torch.lerp(float32(lower), float32(upper), float32(rng.random((len(faces), self.dim), dtype=np.float32)))
        x[np.arange(len(faces)), faces % self.dim] = float32(levels[faces])
        return x

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        return mirror(end, *corners(self, end))

    def _opened(self, axes: Collection[int]) -> Domain:
        joined = np.isin(np.arange(self.dim), list(axes))
        return Box(np.where(joined, -math.inf, self.lower), np.where(joined, math.inf, self.upper))

    def _clipped(self, window: Window) -> Domain:
        if self._bounded:
            return self
        margin = 0.01 * (window[1] - window[0])  # so that the new faces lie outside
        low, high = np.minimum(window[0], self.upper) - margin, np.maximum(window[1], self.lower) + margin
        return Box(np.where(np.isinf(self.lower), low, self.lower), np.where(np.isinf(self.upper), high, self.upper))

    def _log_volume(self) -> float:
        return float(np.log(self.upper - self.lower).sum())


def check_domain(domain: Any, bounded: bool = True) -> Domain:
    """Refuse a domain that does not keep to the protocol."""
    if not isinstance(domain, Domain):
        raise InputError(
            f"The domain is a {type(domain).__name__}; give a Box, Ball, Sector, Polygon or subclass of Domain."
        )
    name, box = type(domain).__name__, Box(*domain.bounds)
    if bounded:
        _require_bounded(box)
    if not (box._bounded or domain._measured or isinstance(domain, Combination)):
        raise InputError(f"{name} has infinite bounds, which only a Box may; make them finite.")
    x = box.sample(box.dim + 3, np.random.default_rng(0)) if box._bounded else torch.zeros(box.dim + 3, box.dim)
    inside = domain.contains(x)
    if not isinstance(inside, Tensor) or inside.dtype != torch.bool or inside.shape != (len(x),):
        raise InputError(f"{name}.contains must return a torch mask of shape (n,) for points of shape (n, {box.dim}).")
    if box._bounded and (shape := tuple(domain.sample(len(x), np.random.default_rng(0)).shape)) != x.shape:
        raise InputError(f"{name}.sample({len(x)}, rng) returned shape {shape}; return shape {tuple(x.shape)}.")
    return domain


def _require_bounded(box: Box) -> None:
    if (axes := np.flatnonzero(np.isinf(box.upper - box.lower))).size:
        raise InputError(
            f"The domain is infinite along x{axes[0] + 1}, so points cannot cover it; give finite sides. "
            "Only the domain of a Parabolic with an x0 may have non-finite ones."
        )


def _corner(name: str, values: Any, labels: Labels) -> np.ndarray:
    ordered = by_label(name, values, labels)
    with suppress(TypeError, ValueError, RuntimeError):  # as_vector says what is wrong
        array = np.atleast_1d(np.asarray(ordered, dtype=float))
        if np.isinf(array).any():
            return np.where(np.isinf(array), array, as_vector(name, np.where(np.isinf(array), 0, array)))
    return as_vector(name, values, labels)
