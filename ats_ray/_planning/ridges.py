"""The few directions, if there are any, along which a function of many coordinates varies.

They come from differences, so the function may be written in any way. On a wall only the slopes along it are known.
The slope across it is then filled in so that all gradients span as few directions as they can.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ats_ray._equations.operator import Operator
from ats_ray._planning.pilot import Pilot

_POINTS, _STEP, _ROUNDS = 192, 1e-3, 25
_MOST, _LEFT = 8, 0.02  # directions; the share of the gradients' energy that they may leave


def ridge_directions(operator: Operator, pilot: Pilot, with_terminal: bool) -> Tensor:
    """(axes, k), from the boundary data, the source and perhaps the terminal function. Columns may depend."""
    found = [_span(slopes, normals) for slopes, normals in _gradients(operator, pilot, with_terminal)]
    return torch.cat([torch.zeros(operator.layout.axes, 0, dtype=torch.float64), *found], 1)


def _gradients(operator: Operator, pilot: Pilot, with_terminal: bool) -> Iterator[tuple[Tensor, Tensor | None]]:
    state, steps = operator.layout.state, _STEP * torch.tensor(pilot.scales.spread[: operator.layout.axes]).double()

    def slopes(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        moves = points.new_zeros(len(steps), 1, points.shape[1])
        moves[:, 0, state] = steps.diag()
        ahead, behind = (function((points + side * moves).flatten(0, 1)).view(len(steps), -1) for side in (1, -1))
        return (ahead - behind).T / steps

    if (walls := operator.walls) is not None and walls.exact:
        data = operator.boundary(pilot.boundary.double())
        if len(points := data.points[data.fixed & ~data.at_horizon][:_POINTS]):
            yield slopes(lambda rows: walls.data(rows).target, points), walls.normal(points)
    # Drawn a little towards each other, so that a step does not leave the domain.
    points = pilot.points[:_POINTS].double()
    points = points[operator.region.contains(torch.lerp(points, points.mean(0), -10 * _STEP))]
    if operator.has_source and len(points):
        u = pilot.scales.level + 0.37 * pilot.scales.size
        yield slopes(lambda rows: operator.source(rows, torch.full_like(rows[:, 0], u), None), points), None
    if with_terminal and len(points):
        yield slopes(lambda rows: operator.terminal(x=operator.space(rows)), points), None


def _span(slopes: Tensor, normals: Tensor | None) -> Tensor:
    lengths, most = slopes.norm(dim=1), min(_MOST, slopes.shape[1] // 2)
    kept = lengths.isfinite() & (lengths > 1e-6 * lengths.nanmedian()) & (lengths > 0)
    if kept.sum() < 4 * most:
        return slopes.new_zeros(slopes.shape[1], 0)
    rows = known = slopes[kept] / lengths[kept, None]
    for _ in range(1 if normals is None else _ROUNDS):
        energies, axes = (each.flip(-1) for each in torch.linalg.eigh(rows.T @ rows))
        levels = energies.clamp(min=1e-9 * energies[0])
        count = int((levels[:most] / levels[1 : most + 1]).argmax()) + 1
        span, left = axes[:, :count], float(energies[count:].sum() / energies.sum())
        if normals is None or left < 1e-12 or left > 0.5:
            break
        across = normals[kept] - normals[kept] @ span @ span.T
        rows = known - normals[kept] * ((known * across).sum(1) / (across.square().sum(1) + 1e-6))[:, None]
    return span if left < _LEFT else span[:, :0]
