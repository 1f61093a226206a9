"""The evidence on which a network grows."""

import math
import statistics
from collections.abc import Sequence

import torch

from ats_ray._losses.least_squares import Collocation

_LEAST_UPDATES = 6
SLOW, STALLED = 0.7, 0.15  # falls in the logarithm of the loss


def recent_fall(losses: Sequence[float]) -> float:
    """By how much the logarithm of the loss fell from the middle third of these updates to the last."""
    if len(losses) < _LEAST_UPDATES:
        return math.inf
    third = len(losses) // 3
    return math.log(statistics.median(losses[-2 * third : -third]) / statistics.median(losses[-third:]))


def share_left(batches: Sequence[Collocation]) -> float:
    """The share of the loss that a linear step would leave, each row being judged by a fit to all the others."""
    residuals, jacobians, _ = zip(*(batch.rows(with_jacobian=True) for batch in batches), strict=True)
    r, jacobian = torch.cat(residuals), torch.cat(jacobians)
    values, axes = torch.linalg.eigh(jacobian @ jacobian.T)
    inverses = 1 / (values.clamp(min=0)[:, None] + values.mean() * torch.logspace(-8, 1, 10).to(values))
    left_out = (axes @ ((r @ axes)[:, None] * inverses)) / (axes.square() @ inverses)
    return float((left_out.abs().mean(0).min() / r.abs().mean()) ** 2)
