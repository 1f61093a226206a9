"""Narrow peaks in an elliptic equation's source, which uniform points would miss.

The source is the residual of an untrained, flat network. Climbing it now, in float64, follows tails that are far too
faint to be seen once training has added its own noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.domains import corners
from ats_ray._equations.operator import Operator

_CLIMBERS, _TRIES, _MOST_PEAKS = 128, 8, 6
_PROMINENCE = 30  # a peak's height over the source at nine in ten uniform points
_WIDEST = 0.2  # of the domain's size


class Peaks(NamedTuple):
    centres: Tensor  # (S, d)
    widths: Tensor  # (S, d): the distance along each axis at which the source has halved
    heights: Tensor  # (S,)
    summits: Tensor  # points scattered over the peaks


def find_peaks(operator: Operator, level: float, typical: Tensor, noise: Noise) -> Peaks | None:
    """`typical` is the source's size at uniform points."""
    if not operator.has_source:
        return None

    def height(x: Tensor) -> Tensor:
        return operator.source(x, x.new_full((len(x),), level), None).abs().nan_to_num(nan=0.0, posinf=0.0)

    lower, upper = corners(operator.domain, typical.double())
    bar = _PROMINENCE * float(typical.quantile(0.9))
    x, heights = _climb(operator, height, bar, upper - lower, noise)
    found: list[tuple[Tensor, Tensor, Tensor]] = []
    left = heights > max(bar, 0.02 * float(heights.max()))
    while left.any():
        top = int(torch.where(left, heights, -1).argmax())
        widths = _half_widths(operator, height, x[top], upper - lower)
        if len(found) == _MOST_PEAKS or (widths / (upper - lower)).min() > _WIDEST:
            return None
        found.append((x[top], widths, heights[top]))
        left &= ((x - x[top]) / widths).norm(dim=1) > 3
    if not found:
        return None
    centres, widths, heights = (torch.stack(part).float() for part in zip(*found, strict=True))
    starts = centres.repeat(1024 // len(found), 1)
    scatter = widths.repeat(1024 // len(found), 1) * noise.normal(*starts.shape) * noise.uniform(len(starts), 1)
    return Peaks(centres, widths, heights, operator.domain._turn_back(starts, starts + scatter))


def _climb(
    operator: Operator, height: Callable[[Tensor], Tensor], bar: float, extent: Tensor, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Each climber keeps the best of its own steps, so none is lured from a lesser peak."""
    d, rows = operator.dim, torch.arange(_CLIMBERS)
    x = operator.starts(_CLIMBERS * 32, noise).double().view(32, _CLIMBERS, d)
    heights, best = height(x.flatten(0, 1)).view(32, -1).max(0)
    x, reach = x[best, rows], torch.full((_CLIMBERS, 1), 0.1 / math.sqrt(d), dtype=torch.float64)
    for round_ in range(min(60 + 8 * d, 400)):
        if round_ == 12 and heights.max() < bar / 8:  # nothing is rising
            break
        lengths = reach * 8 ** (2 * noise.uniform(_TRIES, _CLIMBERS, 1) - 1)
        lengths[:2] = 0.3 / math.sqrt(d) * 8 ** -noise.uniform(2, _CLIMBERS, 1)  # to get off a ring or a shoulder
        starts = x.repeat(_TRIES, 1)
        tries = starts + (lengths * noise.normal(_TRIES, _CLIMBERS, d) * extent).flatten(0, 1)
        tries = operator.domain._turn_back(starts, tries)
        highest, best = height(tries).view(_TRIES, -1).max(0)
        better = (highest > heights)[:, None]
        x, heights = torch.where(better, tries.view(_TRIES, -1, d)[best, rows], x), torch.maximum(highest, heights)
        reach = torch.where(better, (reach * lengths[best, rows]).sqrt(), reach * 0.7).clamp(min=1e-6)
    return x, heights


def _half_widths(operator: Operator, height: Callable[[Tensor], Tensor], centre: Tensor, extent: Tensor) -> Tensor:
    widths, half, axes = 4 * extent, height(centre[None]) / 2, torch.diag(extent)
    for distance in torch.logspace(0, -4, 65).tolist():
        for x in (centre + distance * axes, centre - distance * axes):
            inside = operator.domain.contains(x)
            low = inside & (height(torch.where(inside[:, None], x, centre)) < half)
            widths = torch.where(low, distance * extent, widths)
    return widths
