"""The loss as rows of a least-squares problem: the exact residual at each point, and its gradient in the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._base.noise import Noise
from ats_ray._base.work import rows_within
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import Operator
from ats_ray._losses.conditions import DATE, INTERIOR, Conditions, on_boundary, on_dates
from ats_ray._networks.ansatz import Ansatz, Inputs
from ats_ray._networks.tape import Tape
from ats_ray._networks.taylor import Taylor

_FLOOR = 1e-3  # of u at x0
_AT_KINKS, _AT_JUMPS = 0.25, 0.4  # powers of the time left; from ½ on, a leap just after the horizon would be free
_YOUNG = 0.2  # of the horizon
PROMPT = 0.02  # of the horizon: the time over which a gap below the payoff counts as a residual


class Rows(NamedTuple):
    residuals: Tensor  # of the interior points, then of the conditions
    jacobian: Tensor | None = None  # (n, weights in use)
    places: Tensor | None = None  # of those weights


class Collocation:
    """The equation at some points and its conditions at others, free of units, in one pass through the network."""

    def __init__(
        self,
        operator: Operator,
        network: Ansatz,
        points: Tensor,
        weights: Tensor | float = 1.0,
        boundary: Tensor | None = None,
        boundary_weight: float = 0.0,
    ) -> None:
        """With no `boundary_weight`, there are no conditions."""
        self._operator, self._network, self.points = operator, network, network.in_reach(points)
        weights, t = torch.ones_like(points[:, 0]) * weights, self.points[:, 0]
        self.factor = weights.sqrt() * (network.shape.duration / network.shape.size)
        if kinks := {kink for each in (network.deformation, network.walls) if each for kink in each.kinks}:
            # Near a kink that has just begun to widen, a residual is large and lasts no time.
            left = 1 - points[:, 0] / operator.horizon
            left = (left if network.dates is None else (network.dates.next(t) - t) / network.dates.longest).clamp(min=0)
            self.factor *= (left / (left + _YOUNG)) ** (_AT_JUMPS if "step" in kinks else _AT_KINKS)
        right, parts = operator.exercise, list[Conditions]()
        self._obstacle = right.payoff(self.points) if right is not None and right.dates is None else None
        if boundary is not None and network.deformation is not None:  # rows that always hold would drown the walls'
            boundary = boundary[~operator.at_horizon(boundary)]
        if boundary is not None and len(boundary):
            parts.append(on_boundary(operator, network, network.in_reach(boundary), boundary_weight))
        if network.dates is not None and boundary_weight:
            parts.append(on_dates(operator, network, self.points, weights))
        self._conditions = Conditions.join(parts) if parts else None
        self.kinds = torch.cat([torch.full_like(t, INTERIOR, dtype=torch.long), *(part.kinds for part in parts)])
        self._inputs: Inputs | None = None
        self._floor: Tensor | None = None

    def rows(self, with_jacobian: bool) -> Rows:
        """The terms in u and ∇u are linearised about the network."""
        operator, network, points, n = self._operator, self._network, self.points, len(self.points)
        grad, lower, drift = torch.zeros_like(operator.space(points)), None, None
        if not (operator.reads_grad or operator.drift_reads_u):
            drift = operator.drift(points, None)
        elif self._from_noise is None:  # their slope in ∇u acts as a drift, which takes a pass of its own to find
            value, gradient = network.value_and_gradient(points)
            lower = operator.linearise(points, value, grad := operator.space(gradient))
            drift = lower.drift
        with torch.set_grad_enabled(with_jacobian):
            u = network.expand(self._moving_at(drift), tape := Tape(network.weights, with_jacobian))
            assert u.rate is not None
            value, rate = u.value[:n, 0], u.rate[:n, 0]
            if self._from_noise is not None:
                grad = self._from_noise(u.dense().noise[:n, :, 0])  # type: ignore[index]
            lower = lower or operator.linearise(points, value.detach(), grad.detach() if operator.first_order else None)
            rest = lower.value if drift is None else lower.value - (drift * grad).sum(-1)
            rate = rate if lower.rate is None else rate + lower.rate * (value - value.detach())
            if grad.requires_grad and lower.drift is not None:
                rate = rate + (lower.drift * (grad - grad.detach())).sum(-1)
            terms = self._or_stopping(rate + rest, value) * self.factor * self._scale(value, with_jacobian)
            if self._conditions is not None:
                terms = torch.cat([terms, self._conditions.terms(u.value[n:, 0], u.rate[n:, 0])])
            if not with_jacobian:
                return Rows(self._with_partners(terms))
            return Rows(self._with_partners(terms.detach()), self._with_partners(tape.jacobian(terms)), tape.places)

    def _or_stopping(self, residual: Tensor, u: Tensor) -> Tensor:
        """Zero where neither waiting nor stopping would gain, and one of them loses nothing."""
        if self._obstacle is None:
            return residual
        return residual.maximum((self._obstacle - u) / (PROMPT * self._operator.horizon))

    @cached_property
    def _from_noise(self) -> Callable[[Tensor], Tensor] | None:
        return gradient_from_noise(self._operator, self.points)

    def _with_partners(self, terms: Tensor) -> Tensor:
        if self._conditions is None or not (count := len(self._conditions.paired)):
            return terms
        return terms[:-count].index_add_(0, self._conditions.paired + len(self.points), terms[-count:].clone())

    def _scale(self, u: Tensor, anew: bool) -> Tensor | float:
        """For a rare event the residual is that of ln u, down to a floor that a trial step does not change."""
        if not self._network.shape.rare:
            return 1.0
        if anew or self._floor is None:
            self._floor = self._network(self._operator.region.middle().to(u)).abs().clamp(min=1e-100) * _FLOOR
        return self._network.shape.size / torch.hypot(u, self._floor)

    def _moving_at(self, drift: Tensor | None) -> Inputs:
        """A boundary point moves along its condition's direction, with no noise."""
        points, velocity = self.points, self._operator.velocity(self.points, drift)
        passing = None
        if (edge := self._conditions) is not None:
            points, velocity = torch.cat([points, edge.points]), torch.cat([velocity, edge.direction])
            passing = pad(self.kinds == DATE, (0, len(edge.paired)))
        if self._inputs is None or not velocity.equal(self._inputs.points.rate):  # type: ignore[arg-type]
            sigma, others = self._operator.diffusion(self.points), len(points) - len(self.points)
            scale, mixing = pad(sigma.scale.expand(len(self.points), -1), (0, 0, 0, others)), sigma.mixing
            mixing = mixing if mixing is None or mixing.ndim == 2 else pad(mixing, (0, 0, 0, 0, 0, others))
            self._inputs = Inputs(self._network, Taylor.of_points(points, velocity, Sigma(scale, mixing)), passing)
        return self._inputs


def gradient_from_noise(operator: Operator, points: Tensor) -> Callable[[Tensor], Tensor] | None:
    """What turns σᵀ∇u into ∇u, where the equation needs that and σ has an inverse that is cheap to take."""
    if not (operator.reads_grad or operator.drift_reads_u):
        return None
    sigma, axes = operator.diffusion(points), operator.layout.axes
    scale, mixing = sigma.scale.expand(len(points), -1)[:, :axes], sigma.mixing
    if not scale.all() or (mixing is not None and (mixing.ndim == 3 or torch.linalg.matrix_rank(mixing) < axes)):
        return None
    inverse = None if mixing is None else torch.linalg.pinv(mixing[:axes])
    return lambda noise: pad((noise if inverse is None else noise @ inverse) / scale, (0, operator.dim - axes))


@dataclass(frozen=True)
class RowSize:
    """The indicator `indp` for this loss: the size of the row that a candidate would have."""

    operator: Operator

    def __call__(self, parents: Tensor, candidates: Tensor, network: Any, noise: Noise) -> Tensor:
        chunks = candidates[:, : self.operator.width].double().split(rows_within(300_000, self.operator.width, 1024))
        return torch.cat([Collocation(self.operator, network, x).rows(False).residuals for x in chunks]).abs().float()


def has_boundary_rows(operator: Operator, network: Ansatz) -> bool:
    """Not where the terminal function is built in and there are no walls."""
    return network.deformation is None or operator.walls is not None
