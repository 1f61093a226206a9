"""The solution to second order about the middle of its region, as a feature.

A drift or a control that couples the coordinates fills the Hessian, whose d² entries are dear to learn. Expanding the
equation gives an ordinary differential equation for them, as in differential dynamic programming.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._equations.operator import Operator
from ats_ray._networks.expansion import Expansion
from ats_ray._planning.pilot import Pilot

_LEAST_AXES, _MOST_AXES = 5, 128
_REACH = 0.5  # of the differences, in spreads
_UNEXPLAINED, _COUPLED = 0.5, 0.02  # shares: of a function's deviation; of the Hessian's change, off its diagonal
_STEPS, _MOST_STEPS, _TERMS = 16, 128, 12


def second_order(operator: Operator, pilot: Pilot) -> Expansion | None:
    """Its change since the horizon, over the time left. None where it would be a poor model, or a needless one."""
    if not operator.timed or operator.walls is not None or not _LEAST_AXES <= operator.dim <= _MOST_AXES:
        return None
    model, y = _Model(operator, pilot), operator.space(pilot.points[:256]).double()
    y = (y - model.centre) / model.spread

    def holds(function: Callable[[Tensor], Tensor]) -> bool:
        values = function(y)
        miss = values - _evaluate(model.fit(function), y)[0]
        return bool(miss.std() <= _UNEXPLAINED * values.std() + 1e-12 * values.abs().max())

    if not holds(model.terminal) or not _is_coupled(model.rate(0.0, first := model.fit(model.terminal))):
        return None
    steps = max(_STEPS, min(operator.stepper.steps, _MOST_STEPS))
    while (states := model.solve(first, steps)) is None and steps < _MOST_STEPS:
        steps *= 4
    if states is None or not holds(lambda y: model.right_side(0.5, states[steps // 2], y)):
        return None
    left = _times(steps)[1:]
    change = ((states[1:] - first) / left[:, None, None]).flatten(1).numpy()
    terms = torch.tensor(np.polynomial.chebyshev.chebfit(2 * left.numpy() - 1, change, _TERMS - 1))
    terms = terms.view(_TERMS, *first.shape) / _evaluate(states[-1] - first, y)[0].abs().max()
    return Expansion(
        centre=pad(model.centre, (1, 0), value=operator.horizon / 2),
        gain=pad(1 / model.spread, (1, 0), value=-2 / operator.horizon),
        forms=terms[:, 1:, 1:],
        slopes=2 * terms[:, 0, 1:],
        levels=terms[:, 0, 0],
    )


class _Model:
    """A quadratic is a symmetric matrix over (1, y), where y is x in units of its spread."""

    def __init__(self, operator: Operator, pilot: Pilot) -> None:
        self._operator, d = operator, operator.dim
        self.centre, self.spread = (torch.tensor(each).double() for each in (pilot.scales.centre, pilot.scales.spread))
        moves, self._pairs = _REACH * torch.eye(d, dtype=torch.float64), torch.triu_indices(d, d, 1)
        self._stencil = torch.cat([0 * moves[:1], moves, -moves, moves[self._pairs].sum(0)])

    def fit(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        d, (i, j) = self._operator.dim, self._pairs
        middle, up, down, both = function(self._stencil).split([1, d, d, len(i)])
        half = torch.zeros(d + 1, d + 1, dtype=torch.float64)
        half[0, 0], half[0, 1:] = middle[0], (up - down) / (2 * _REACH)
        half[1:, 1:] = ((up + down - 2 * middle) / (2 * _REACH**2)).diag()
        half[1 + i, 1 + j] = (both - up[i] - up[j] + middle) / _REACH**2
        return (half + half.T) / 2

    def terminal(self, y: Tensor) -> Tensor:
        return self._operator.terminal(x=self.centre + self.spread * y)

    def right_side(self, left: float, state: Tensor, y: Tensor) -> Tensor:
        """How fast u grows with the share of the horizon that is left."""
        operator, (u, slope) = self._operator, _evaluate(state, y)
        points, grad = operator.rows((1 - left) * operator.horizon, self.centre + self.spread * y), slope / self.spread
        sigma, drift = operator.diffusion(points), operator.drift(points, u)
        scale, form, mixing = (sigma.scale / self.spread).expand_as(y), state[1:, 1:], sigma.mixing
        if mixing is not None and mixing.ndim == 3:
            noise = scale[..., None] * mixing
            rate = (noise * (form @ noise)).sum((1, 2))
        elif mixing is not None:
            rate = (scale @ (form * (mixing @ mixing.T)) * scale).sum(1)
        else:
            rate = scale.square() @ form.diagonal()
        rate = rate + operator.source(points, u, grad) + (0 if drift is None else (drift * grad).sum(1))
        return rate * operator.horizon

    def rate(self, left: float, state: Tensor) -> Tensor:
        return self.fit(lambda y: self.right_side(left, state, y))

    def solve(self, first: Tensor, steps: int) -> Tensor | None:
        """By the classical Runge-Kutta method. None if a step was unstable."""
        states, times = [first], _times(steps)
        for left, step in zip(times.tolist(), times.diff().tolist(), strict=False):
            rates = [self.rate(left, states[-1])]
            for share in (0.5, 0.5, 1.0):
                rates.append(self.rate(left + share * step, states[-1] + share * step * rates[-1]))
            states.append(states[-1] + step * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6)
            if not step * (rates[1] - rates[2]).norm() <= 0.05 * states[-1].norm():
                return None
        return torch.stack(states)


def _times(steps: int) -> Tensor:
    """Crowded at both ends, which suits a fit by polynomials, and a solution that changes fastest at the horizon."""
    return (1 - torch.linspace(0, torch.pi, steps + 1, dtype=torch.float64).cos()) / 2


def _evaluate(state: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A quadratic's values and gradients."""
    half = (whole := pad(y, (1, 0), value=1.0)) @ state
    return (half * whole).sum(1), 2 * half[:, 1:]


def _is_coupled(rate: Tensor) -> bool:
    hessian = rate[1:, 1:]
    return bool((hessian - hessian.diag().diag()).norm() > _COUPLED * rate[1:].norm())
