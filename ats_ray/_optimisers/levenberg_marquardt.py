"""Levenberg-Marquardt: a damped Gauss-Newton step, with corrections for the bend of the valley that it follows.

A correction solves the same normal equations for the residuals at the end of the step. The first is geodesic
acceleration (Transtrum and Sethna, arXiv 1201.5885), by a finite difference.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

FIRST_DAMPING = 1.0
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e8
_TRIES, _CORRECTIONS = 4, 3


class Update(NamedTuple):
    straight: Tensor  # zero if nothing lowered the loss
    correction: Tensor
    damping: float
    factorisations: int
    trials: int

    def step(self, share: float) -> Tensor:
        """A part of the way along the valley."""
        return self.straight * share + self.correction * share**2


def update(
    gram: Tensor, slope: Tensor, loss: float, damping: float, trial: Callable[[Tensor], tuple[float, Tensor]]
) -> Update:
    """One step for the loss |r|², given the lower triangle of JᵀJ, and Jᵀr.

    damping: in units of the loss, so that it falls as the loss does.
    trial: the loss and Jᵀr after a step, with the same J.
    """
    diagonal, trials = gram.diagonal().clone(), 0
    for tries in range(1, _TRIES + 1):
        ridge = damping * loss + 2e-15 * diagonal + 1e-17 * diagonal.mean()
        gram.diagonal().copy_(diagonal + ridge)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed:
            damping *= 30
            continue
        straight = step = -_solve(factor, slope)
        best, lowest, last, promised = None, loss, math.inf, float(step @ (ridge * step - slope))
        for correction in range(_CORRECTIONS):
            (found, pull), trials = trial(step), trials + 1
            if found < lowest:
                best, lowest = step, found
            if not found < last or loss - found > 0.8 * promised or (correction and found > 30 * loss):
                break
            last, step = found, step - _solve(factor, pull + ridge * step)
        if best is not None:
            gain = (loss - lowest) / (promised or loss)
            change = 0.3 if gain > 0.75 and tries == 1 else 1.0 if gain > 0.4 else 2.0
            return Update(straight, best - straight, max(damping * change, _LEAST_DAMPING), tries, trials)
        damping *= 5 * tries
    return Update(torch.zeros_like(slope), torch.zeros_like(slope), min(damping, _MOST_DAMPING), _TRIES, trials)


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    """Two triangular solves. Unlike cholesky_solve, they do not copy the factor."""
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
