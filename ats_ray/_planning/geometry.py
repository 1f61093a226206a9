"""The places at which a domain's shape and data make a solution sharp: walls, holes and corners."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ats_ray._equations.domains import Ball, Box, Domain, Polygon, Sector
from ats_ray._equations.operator import Operator
from ats_ray._planning.pilot import Pilot

_MOST_CORNERS, _MOST_WEAK_CORNERS, _MOST_ROUND = 4, 6, 6
_JUMP, _CLOSE = 0.2, 0.05  # of the size of u, between points of the boundary that lie within this many spreads
_MOST_VERTICES, _BEARINGS, _MOST_UNEVEN, _AGREED = 24, 2880, 30, 1e-3
_LEAST_POWER, _MOST_POWER = 1.1, 2.9  # a flatter corner is hardly one, and a sharper one leaves u smooth enough
_AT_CORNERS, _AT_MIXED, _NO_VALUE = 2 / 3, 1 / 2, 1e30


def wall_distances(operator: Operator, pilot: Pilot) -> Callable[[Tensor], Tensor] | None:
    """For x, about its distance to each plane or sphere that bounds the domain and that noise can cross."""
    x, shapes = operator.space(pilot.points).double(), _shapes(_domain(operator))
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
    balls = [shape for shape in _shapes(_domain(operator)) if isinstance(shape, Ball)]
    return [ball for ball in balls if ball.contains(x).float().mean() < 1e-3][:_MOST_ROUND]


def sharp_corners(operator: Operator, pilot: Pilot) -> tuple[Tensor, Tensor]:
    """The (k, 2) points at which a plane domain turns inwards or its conditions break, and u's power of r there."""
    if operator.layout.axes != 2:
        return torch.zeros(0, 2), torch.zeros(0)
    domain, spread = _domain(operator), max(pilot.scales.spread[:2])
    vertices, turn = _all_vertices(domain), torch.arange(16, dtype=torch.float64) * (math.pi / 8) + 0.1

    def eighths_of_pi(places: Tensor) -> Tensor:
        around = places[:, None] + 1e-3 * spread * torch.stack([turn.cos(), turn.sin()], 1)
        return domain.contains(around.flatten(0, 1)).view(-1, 16).sum(1)

    inside = eighths_of_pi(vertices)
    found = [(vertex, _AT_CORNERS) for vertex in vertices[(inside > 9) & (inside < 16)]]
    for place, mixed in _breaks(operator, pilot) if operator.width == 2 else ():
        close = vertices[(vertices - place).norm(dim=1) < _CLOSE * spread]
        place = close[0] if len(close) else place
        if all((place - other).norm() > 0.2 * spread for other, _ in found):
            found += [(place, _AT_MIXED if mixed else _AT_CORNERS)] * (not mixed or int(eighths_of_pi(place[None])) > 5)
    places, powers = zip(*found[:_MOST_CORNERS], strict=True) if found else ((), ())
    return torch.stack(places) if found else vertices[:0], torch.tensor(powers, dtype=torch.float64)


def weak_corners(operator: Operator, pilot: Pilot) -> tuple[Tensor, ...]:
    """The outward corners between Dirichlet walls of a plane domain, at which u has a term r^p cos(pθ) with p under 3.

    They come as (k, 2) places, (k, 2, 2) frames in which noise is even and θ is taken from the bisector, and each p.
    """
    vertices = _all_vertices(_domain(operator)) if operator.width == operator.layout.axes == 2 else ()
    found = [
        (vertex, *wedge)
        for vertex in (vertices if len(vertices) <= _MOST_VERTICES else ())
        if (wedge := _wedge(operator, pilot, vertex)) is not None and _is_singular(operator, pilot, vertex, wedge[1])
    ]
    return tuple(map(torch.stack, zip(*found, strict=True))) if len(found) <= _MOST_WEAK_CORNERS else ()


def _wedge(operator: Operator, pilot: Pilot, vertex: Tensor) -> tuple[Tensor, Tensor] | None:
    """The frame and the power at a vertex."""
    x, spread = torch.cat([pilot.points, pilot.boundary]).double(), max(pilot.scales.spread)
    columns = operator.diffusion(x[(x - vertex).norm(dim=1).argmin()][None]).columns(1)[:, 0].double()
    root, failed = torch.linalg.cholesky_ex(columns.T @ columns)
    if failed or not torch.linalg.cond(root) < _MOST_UNEVEN:
        return None
    root, turn = root * (spread / root.norm()), (torch.arange(_BEARINGS).double() + 0.5) * (2 * math.pi / _BEARINGS)
    rays = torch.stack([turn.cos(), turn.sin()], 1)
    inside = rays[_domain(operator).contains(vertex + _CLOSE * rays @ root.T)]
    if not _LEAST_POWER < (power := _BEARINGS / (2 * len(inside) + 1e-9)) < _MOST_POWER:
        return None
    along, across = torch.nn.functional.normalize(inside.mean(0), dim=0)
    frame = torch.tensor([[along, across], [-across, along]]) @ root.inverse()
    behind = torch.nn.functional.normalize((x - vertex) @ frame.T)[:, 0] < -0.9  # where θ jumps
    return None if behind.any() else (frame, torch.tensor(power, dtype=torch.float64))


def _is_singular(operator: Operator, pilot: Pilot, vertex: Tensor, power: Tensor) -> bool:
    """At a right angle u is smooth if the data agree, as a constant does with a source that vanishes."""
    near = pilot.boundary[(pilot.boundary - vertex).norm(dim=1).argsort()[:16]]
    if not (data := operator.boundary(near.double())).fixed.all():
        return False
    if abs(power - 2) > 0.02 or data.target.std() > _AGREED * pilot.scales.size:
        return True
    x = torch.cat([operator.snap(vertex[None]), pilot.points.double()])
    source = operator.source(x, data.target[:1].expand(len(x)), None).abs()
    return bool(source[0] > _AGREED * source[1:].mean())


def _breaks(operator: Operator, pilot: Pilot) -> Iterator[tuple[Tensor, bool]]:
    """Places on the walls at which Dirichlet data jump, or give way to a flux. The flag tells the second."""

    def look(x: Tensor) -> tuple[Tensor, Tensor]:
        data = operator.boundary(x)
        return data.points, torch.where(data.fixed, data.target / pilot.scales.size, _NO_VALUE)

    (x, values), spread = look(pilot.boundary.double()), max(pilot.scales.spread)
    gaps, nearest = torch.cdist(x, x).topk(12, largest=False)
    jumps = ((values[nearest] - values[:, None]).abs() > _JUMP) & (gaps < _CLOSE * spread)
    rows, columns = jumps.nonzero()[gaps[jumps].argsort()[:256]].T
    if not len(rows):
        return
    (one, first), (other, second) = ((x[each], values[each]) for each in (rows, nearest[rows, columns]))
    for _ in range(16):
        middle, value = look((one + other) / 2)
        same = ((value - first).abs() < (value - second).abs())[:, None]
        one, other = torch.where(same, middle, one), torch.where(same, other, middle)
    yield from zip((one + other) / 2, (first.maximum(second) == _NO_VALUE).tolist(), strict=True)


def _domain(operator: Operator) -> Domain:
    """Without the ranges of any parameters."""
    assert operator.walls is not None
    return operator.walls.domain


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


def _all_vertices(domain: Domain) -> Tensor:
    return torch.tensor(np.array([v for shape in _shapes(domain) for v in _vertices(shape)]).reshape(-1, 2))


def _vertices(shape: Domain) -> list[np.ndarray]:
    if isinstance(shape, Box):
        points = [np.array([x, y]) for x in (shape.lower[0], shape.upper[0]) for y in (shape.lower[1], shape.upper[1])]
        return [point for point in points if np.isfinite(point).all()]
    return list(shape.vertices) if isinstance(shape, Polygon) else [np.zeros(2)] * isinstance(shape, Sector)
