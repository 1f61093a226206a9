"""Whether the mean of some paths can be trusted."""

import math

import numpy as np

from ats_ray._checks.walks import Samples

_HEAVY_TAIL = 0.7  # as in Pareto-smoothed importance sampling
_MOST_UNFINISHED = 0.02
_GROWING = "the paths' weights grow without bound, as in a Helmholtz equation or at a shock"
_SLOW = "too many paths had not reached a Dirichlet boundary when they were stopped"
_OVERFLOW = "the equation or the network is not finite along some paths"


def fault(samples: Samples, by_weights: bool = True) -> str | None:
    """Why the samples' mean says nothing, as a clause."""
    if (by_weights and _tail_index(np.abs(samples.weight)) > _HEAVY_TAIL) or samples.unfinished.mean() > 1:
        return _GROWING
    if not np.isfinite(samples.error).all():
        return _OVERFLOW
    return _SLOW if samples.unfinished.mean() > _MOST_UNFINISHED else None


def _tail_index(weights: np.ndarray) -> float:
    """Hill's estimate of k, where weights exceed w with a chance of w^(−1/k). They have no mean from k = 1."""
    count = min(len(weights) // 5, round(3 * math.sqrt(len(weights))))
    top = np.log(np.sort(np.nan_to_num(weights, nan=1.0).clip(min=1))[-count - 1 :])
    return float((top[1:] - top[0]).mean())
