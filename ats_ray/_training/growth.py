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


def share_explained(batches: Sequence[Collocation], places: torch.Tensor) -> float:
    """Roughly the share of the loss that these weights could remove, with what they would fit by chance taken out."""
    residuals, columns = [], []
    for batch in batches:
        own, jacobian, used = batch.rows(with_jacobian=True)
        assert jacobian is not None and used is not None
        residuals.append(own)
        columns.append(jacobian[:, torch.isin(used, places)])
    r, jacobian = torch.cat(residuals), torch.cat(columns)
    slopes, squares = r @ jacobian, jacobian.square_()
    return float(((slopes.square() - r.square() @ squares) / squares.sum(0).clamp(min=1e-300)).sum() / (r @ r))
