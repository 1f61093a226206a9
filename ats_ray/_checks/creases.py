"""Creases in a network, such as a ReLU's. All their curvature lies on a surface, where no residual is ever taken."""

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._checks.misses import Misses

REASON = (
    "the network's gradient jumps, as one with ReLU does, so its residual hides part of its error; use tanh or SiLU"
)
_MARKS, _ZOOMS = 17, 5
_SHARE = 1 / 16  # of the duration, for which a line's length is a path's reach


def hidden_error(misses: Misses, points: Tensor, duration: float, noise: Noise) -> float:
    """Roughly the error that creases would cause, or 0 if none is found.

    Short lines are magnified again and again where their fourth differences are largest. On a smooth function these
    end up all alike. At a crease, a few stand out, in proportion to the jump in slope.
    """
    operator, dt = misses.operator, points.new_full((1, 1), duration * _SHARE)
    if operator.timed:  # the terminal function may rightly have kinks
        points = points[points[:, 0] < 0.98 * operator.horizon]
    if not len(points):
        return 0.0
    sigma, dw = operator.diffusion(points), noise.normal(len(points), operator.sources) * dt.sqrt()
    ends = points.clone()
    if operator.timed:
        ends[:, 1:] = operator.stepper.step(points, None, sigma, dt, dw)[:, 1:]
    else:
        ends += sigma.apply(dw)
    marks, lines = torch.linspace(0, 1, _MARKS).to(points)[:, None, None], torch.arange(len(points))
    for _ in range(_ZOOMS):
        x = points + marks * (ends - points)
        values = misses.network(x.flatten(0, 1)).view(_MARKS, -1)
        differences = values.diff(4, dim=0).abs().nan_to_num(0.0, 0.0)
        largest, first = differences.max(0)
        points, ends = x[first, lines], x[first + 4, lines]
    creased = (largest > 100 * differences.median(0).values) & (largest > 1e-12 * values.abs().amax(0))
    jumps = largest * (creased & operator.region.contains(points)) * (_MARKS - 1) * 4 ** (_ZOOMS - 1)
    return float(jumps.mean()) / (2 * _SHARE)
