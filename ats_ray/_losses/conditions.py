"""Conditions on the walls, at the horizon and on dates of exercise, as rows of a least-squares problem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._equations.operator import Operator
from ats_ray._networks.ansatz import Ansatz

KINDS = INTERIOR, BOUNDARY, DATE = range(3)  # of rows
_DATE_STRIDE = 4  # interior points to each row on a date


class Conditions(NamedTuple):
    """Terms coefficient·max(u, floor) + direction·∇u − target at `points`: the conditions, then their partners."""

    points: Tensor
    direction: Tensor
    coefficient: Tensor
    target: Tensor
    paired: Tensor  # the conditions to which the partners belong
    kinds: Tensor  # of the conditions
    floor: Tensor

    def terms(self, u: Tensor, slope: Tensor) -> Tensor:
        return self.coefficient * u.maximum(self.floor) + slope - self.target

    @classmethod
    def join(cls, parts: Sequence["Conditions"]) -> "Conditions":
        counts = [len(part.kinds) for part in parts]

        def joined(name: str) -> Tensor:
            halves = [getattr(part, name).tensor_split([count]) for part, count in zip(parts, counts, strict=True)]
            return torch.cat([half[side] for side in range(2) for half in halves])

        paired = torch.cat([part.paired + sum(counts[:number]) for number, part in enumerate(parts)])
        return cls(*(paired if name == "paired" else joined(name) for name in cls._fields))


def on_boundary(operator: Operator, network: Ansatz, points: Tensor, weight: float) -> Conditions:
    """Every other periodic pair joins its slopes, and the rest their values."""
    data, shape = operator.boundary(points), network.shape
    coefficient, direction = data.coefficient, torch.zeros_like(points)
    paired, partners = torch.zeros_like(data.at_horizon), points
    if data.normal is not None:
        operator.space(direction)[:] = data.normal
    if data.paired is not None and data.partner is not None and data.across is not None:
        paired, partners = data.paired, data.partner
        slopes = paired & (torch.arange(len(points), device=points.device) % 2 == 1)
        coefficient = coefficient * ~slopes
        operator.space(direction).add_(data.across * slopes[:, None])
    # A wrong flux is felt as far in as diffusion reaches.
    reach = operator.diffusion(data.points).transpose(operator.space(direction)).norm(dim=1) * shape.duration**0.5
    extent = network.spread[: operator.layout.axes].square().mean().sqrt()
    reach = reach.clamp(1e-4 * extent, 2 * extent)
    if data.normal is not None and not operator.region.follows_paths:  # and through a thin side, all along it
        reach = reach * (extent / (data.normal * network.spread).norm(dim=1)).nan_to_num(posinf=1.0).clamp(min=1)
    strength = torch.hypot(coefficient, direction.norm(dim=1) / reach)
    factor = torch.where(strength > 0, weight**0.5 / (shape.size * strength), 0.0)
    direction, coefficient = direction * factor[:, None], coefficient * factor
    return Conditions(
        torch.cat([data.points, partners[paired]]),
        torch.cat([direction, -direction[paired]]),
        torch.cat([coefficient, -coefficient[paired]]),
        pad(data.target * factor, (0, int(paired.sum()))),
        paired.nonzero()[:, 0],
        torch.full_like(factor, BOUNDARY, dtype=torch.long),
        factor.new_full((len(points) + int(paired.sum()),), -math.inf),
    )


def on_dates(operator: Operator, network: Ansatz, points: Tensor, weights: Tensor) -> Conditions:
    """Before a date, u is the greater of the payoff and u after it. Where that is built in, waiting is continuous.

    The rows are interior points, moved to their nearest date. So they gather where the walkers do.
    """
    dates, points = network.dates, points[::_DATE_STRIDE]
    assert dates is not None and operator.exercise is not None
    before = operator.rows(dates.nearest(points[:, 0]), operator.space(points))
    # Misses on successive dates add up, as a residual's do over time.
    factor = (weights[::_DATE_STRIDE] * _DATE_STRIDE).sqrt() * (len(dates) / network.shape.size)
    both, free = torch.cat([before, dates.just_after(before)]), torch.full_like(factor, -math.inf)
    return Conditions(
        both,
        torch.zeros_like(both),
        torch.cat([factor, -factor]),
        torch.zeros_like(both[:, 0]),
        torch.arange(len(before), device=points.device),
        torch.full_like(factor, DATE, dtype=torch.long),
        torch.cat([free, operator.exercise.payoff(before) if network.premium is None else free]),
    )
