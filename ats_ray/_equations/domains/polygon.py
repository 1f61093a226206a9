"""Polygons in the plane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.labels import by_label
from ats_ray._base.values import as_array
from ats_ray._equations.domains.base import ROUNDING, Domain, first_exit, float32

_MOST_VERTICES = 2000
_MOST_PAIRS = 1 << 18  # of a point and an edge, at once


class Polygon(Domain):
    """The plane's points inside a polygon. Its (n, 2) vertices go round in order, either way."""

    def __init__(self, vertices: Any) -> None:
        given = as_array("Polygon's vertices", by_label("Polygon's vertices", vertices))
        if given.ndim != 2 or given.shape[1] != 2 or len(given) > _MOST_VERTICES:
            raise InputError(f"Polygon's vertices have shape {given.shape}; give up to {_MOST_VERTICES} pairs (x, y).")
        corners = given[(given != np.roll(given, -1, 0)).any(1)]  # a ring is often closed by its first vertex again
        if len(corners) < 3:
            raise InputError(f"Polygon has {len(corners)} distinct vertices, so it is empty; give at least three.")
        _require_simple(corners)
        area = _cross(corners - corners[0], np.roll(corners, -1, 0) - corners[0]).sum()
        if abs(area) <= 1e-12 * np.ptp(corners, axis=0).prod():
            raise InputError("Polygon's vertices lie on one line, so it is empty; give it some area.")
        self.vertices = corners if area > 0 else corners[::-1].copy()

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.vertices.min(0), self.vertices.max(0)

    def contains(self, x: Tensor) -> Tensor:
        inside = self._holds(x)
        inside[~inside] = self._nearest(x[~inside])[0] >= -ROUNDING * self._size
        return inside

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._on_edges(rng.choice(len(self.vertices), size=n, p=self._lengths / self._lengths.sum()), rng)

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return first_exit(self, start, end)

    @property
    def _edges(self) -> np.ndarray:
        return np.roll(self.vertices, -1, 0) - self.vertices

    @property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self._edges, axis=1)

    def _holds(self, x: Tensor) -> Tensor:
        """A ray to the right from a point inside crosses the boundary an odd number of times."""
        (left, low), (run, rise) = (torch.as_tensor(each).to(x).T[..., None] for each in (self.vertices, self._edges))

        def odd(across: Tensor, up: Tensor) -> Tensor:
            below = low > up
            return ((below != below.roll(-1, 0)) & (across < left + (up - low) * (run / rise))).sum(0) % 2 == 1

        return torch.cat([odd(*chunk.T.contiguous()) for chunk in x.split(_MOST_PAIRS // len(left))])

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        starts, slack = torch.as_tensor(self.vertices).to(x), ROUNDING * self._size
        chunks = x.split(_MOST_PAIRS // len(starts))
        found = [nearest_edge(chunk, starts, starts.roll(-1, 0), self._holds(chunk), slack) for chunk in chunks]
        return torch.cat([depth for depth, _ in found]), torch.cat([normal for _, normal in found])

    def _survey(self, n: int, rng: np.random.Generator, window: Any) -> Tensor:
        return self._on_edges(np.arange(n) % len(self.vertices), rng)

    def _log_area(self) -> float:
        return float(np.log(self._lengths.sum()))

    def _on_edges(self, edges: np.ndarray, rng: np.random.Generator) -> Tensor:
        return float32(self.vertices[edges] + rng.random((len(edges), 1)) * self._edges[edges])


def nearest_edge(x: Tensor, starts: Tensor, ends: Tensor, inside: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """The signed distance to the nearest of some edges that have the inside on their left, and the outward normal."""
    lengths = (ends - starts).norm(dim=1)
    tangents = (ends - starts) / lengths[:, None]
    normals = torch.stack([tangents[:, 1], -tangents[:, 0]], 1)
    across, up = starts[:, 0] - x[:, :1], starts[:, 1] - x[:, 1:]
    depths, along = across * normals[:, 0] + up * normals[:, 1], -(across * tangents[:, 0] + up * tangents[:, 1])
    beyond = along - torch.minimum(along.clamp(min=0), lengths)
    distance, edge = torch.hypot(depths, beyond).min(1)
    depth, beyond = (each.gather(1, edge[:, None]) for each in (depths, beyond))
    # Past an edge's end, the nearest point is the vertex.
    signed, past = torch.where(inside, distance, -distance)[:, None], beyond.abs() > slack
    normal = torch.where(past, (depth * normals[edge] - beyond * tangents[edge]) / signed, normals[edge])
    return torch.where(past, signed, depth)[:, 0], normal


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _require_simple(starts: np.ndarray) -> None:
    ends, count = np.roll(starts, -1, 0), len(starts)
    sides = [np.sign(_cross((ends - starts)[:, None], tips - starts[:, None])) for tips in (starts, ends)]
    straddles = sides[0] * sides[1] <= 0
    overlaps = (np.minimum(starts, ends)[:, None] <= np.maximum(starts, ends)).all(-1)  # for edges on one line
    meet = np.triu(straddles & straddles.T & overlaps & overlaps.T, 2)
    meet[0, count - 1] = False
    if meet.any():
        one, other = (
            " to ".join(f"({x:g}, {y:g})" for x, y in (starts[edge], ends[edge])) for edge in np.argwhere(meet)[0]
        )
        raise InputError(
            f"Polygon crosses itself: the edge from {one} meets that from {other}; give the vertices in order round it."
        )
