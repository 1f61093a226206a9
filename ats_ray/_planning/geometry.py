"""The places at which a domain's shape and data make a solution sharp: walls, holes and corners."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ats_ray._equations.domains import Ball, Box, Domain, Polygon, Sector
from ats_ray._equations.operator import Operator
from ats_ray._planning.pilot import Pilot

_MOST_CORNERS, _MOST_ROUND = 4, 6
_JUMP = 0.2  # of the size of u, between neighbouring points of the boundary


def wall_distances(operator: Operator, pilot: Pilot) -> Callable[[Tensor], Tensor] | None:
    """For x, about its distance to each plane or sphere that bounds the domain and that noise can cross."""
    x, shapes = operator.space(pilot.points).double(), _shapes(operator.domain)
    axes = operator.layout.axes
    planes = [plane for shape in shapes for plane in _planes(shape)]
    planes_ = torch.tensor(np.array(planes).reshape(-1, axes + 1))
    sigma, normals = (
        operator.diffusion(pilot.points[:64]),
        torch.nn.functional.pad(planes_[:, 1:], (0, x.shape[1] - axes)),
    )
    crossed = sigma.transpose(normals.float()[:, None].expand(-1, 64, -1)).flatten(1).any(1)
    offsets, normals = planes_[crossed, 0], normals[crossed]
    balls = [shape for shape in shapes if isinstance(shape, Ball)][:_MOST_ROUND]

    def levels(x: Tensor) -> Tensor:
        round_ = [
            (b.radius**2 - (x[:, :axes] - torch.tensor(b.centre)).square().sum(1)) / (2 * b.radius) for b in balls
        ]
        return torch.cat([x @ normals.T + offsets, *(each[:, None] for each in round_)], 1)

    sides = levels(x).sign().mean(0)
    kept = (sides.abs() > 0.999).nonzero()[:, 0]
    return (lambda x: levels(x)[:, kept] * sides[kept].sign()) if len(kept) else None


def holes(operator: Operator, pilot: Pilot) -> list[Ball]:
    x = operator.space(pilot.points)[:, : operator.layout.axes]
    balls = [shape for shape in _shapes(operator.domain) if isinstance(shape, Ball)]
    return [ball for ball in balls if ball.contains(x).float().mean() < 1e-3][:_MOST_ROUND]


def sharp_corners(operator: Operator, pilot: Pilot) -> Tensor:
    """The (k, 2) points of a plane domain at which it turns inwards, or at which its Dirichlet data jump."""
    if operator.layout.axes != 2:
        return torch.zeros(0, 2, dtype=torch.float64)
    domain, spread = operator.domain, max(pilot.scales.spread[:2])
    vertices = torch.tensor(np.array([v for shape in _shapes(domain) for v in _vertices(shape)]).reshape(-1, 2))
    turn = torch.arange(16, dtype=torch.float64) * (math.pi / 8) + 0.1
    around = vertices[:, None] + 1e-3 * spread * torch.stack([turn.cos(), turn.sin()], 1)
    inside = domain.contains(around.flatten(0, 1)).view(-1, 16).sum(1)
    found = list(vertices[(inside > 9) & (inside < 16)])
    data = operator.boundary(pilot.boundary)
    if (on_wall := data.fixed & ~data.at_horizon).sum() > 64 and operator.width == 2:
        x, values = data.points[on_wall].double(), data.target[on_wall]
        gaps, nearest = torch.cdist(x, x).topk(12, largest=False)
        jumps = ((values[nearest] - values[:, None]).abs() > _JUMP * pilot.scales.size) & (gaps < 0.05 * spread)
        for row, column in jumps.nonzero()[gaps[jumps].argsort()].tolist():
            place = (x[row] + x[nearest[row, column]]) / 2
            close = vertices[(vertices - place).norm(dim=1) < 0.05 * spread]
            if all((place - other).norm() > 0.2 * spread for other in found):
                found.append(close[0] if len(close) else place)
    return torch.stack(found[:_MOST_CORNERS]) if found else vertices[:0]


def _shapes(domain: Domain) -> list[Domain]:
    return list(getattr(domain, "_shapes", [domain]))


def _planes(shape: Domain) -> list[np.ndarray]:
    """Each as an offset and a unit normal."""
    if isinstance(shape, Box):
        faces = zip(np.concatenate(shape.bounds), np.tile(np.eye(shape.dim), (2, 1)), strict=True)
        return [np.append(-place, normal) for place, normal in faces if np.isfinite(place)]
    if not isinstance(shape, Polygon) or len(shape.vertices) > 2 * _MOST_ROUND:
        return []
    edges = np.roll(shape.vertices, -1, 0) - shape.vertices
    normals = edges[:, ::-1] * [1, -1] / np.linalg.norm(edges, axis=1, keepdims=True)
    return [np.append(-normal @ vertex, normal) for normal, vertex in zip(normals, shape.vertices, strict=True)]


def _vertices(shape: Domain) -> list[np.ndarray]:
    if isinstance(shape, Box):
        points = [np.array([x, y]) for x in (shape.lower[0], shape.upper[0]) for y in (shape.lower[1], shape.upper[1])]
        return [point for point in points if np.isfinite(point).all()]
    return list(shape.vertices) if isinstance(shape, Polygon) else [np.zeros(2)] * isinstance(shape, Sector)
