"""By how much a network misses its equation and its data, in float64."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._base.work import rows_within
from ats_ray._equations.operator import Linearised, Operator
from ats_ray._losses.batch import Batch
from ats_ray._losses.least_squares import gradient_from_noise
from ats_ray._losses.residual import residual
from ats_ray._networks.ansatz import Ansatz, Inputs
from ats_ray._networks.base import Network
from ats_ray._networks.tape import Tape
from ats_ray._networks.taylor import Taylor

_MOST_ROWS, _MOST_DIRECTIONS, _MOST_NUMBERS = 4096, 16_384, 40_000


class WallMiss(NamedTuple):
    """The error e meets coefficient·e + normal·∇e = miss. `normal` is zero where the condition has no flux."""

    coefficient: Tensor
    normal: Tensor
    miss: Tensor


def in_float64(network: Network) -> Network:
    network = copy.deepcopy(network).to("cpu", torch.float64).requires_grad_(False)
    if isinstance(network, Ansatz):  # Itô's formula needs the smooth function beneath it
        network.floor = None
    return network


class Flat(Network):
    """A constant. Its error is the plain payoff, less that constant."""

    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = level

    def forward(self, points: Tensor) -> Tensor:
        return torch.full_like(points[:, 0], self.level)


@dataclass(frozen=True)
class Misses:
    operator: Operator
    network: Network  # in float64

    def inside(self, points: Tensor, probes: Noise | None = None) -> Tensor:
        """(2, n) independent estimates of the residual, which are equal and exact without `probes`."""
        if isinstance(self.network, Flat):
            return self.operator.source(points, self.network(points), None).expand(2, -1)
        rows = _MOST_ROWS if probes else rows_within(_MOST_DIRECTIONS, self.operator.sources, _MOST_ROWS, 8)
        if isinstance(self.network, Ansatz):
            rows = rows_within(_MOST_NUMBERS, self.operator.width, _MOST_ROWS, 32)
        return torch.cat([self._residual(chunk, probes) for chunk in points.split(rows)], 1).expand(2, -1)

    def _residual(self, points: Tensor, probes: Noise | None) -> Tensor:
        operator, network = self.operator, self.network
        if not isinstance(network, Ansatz):
            return residual(Batch(operator, network, points), probes).estimates
        points, grad = network.admitted(points), None
        velocity = operator.velocity(points, None if operator.drift_reads_u else operator.drift(points, None))
        moving = Inputs(network, Taylor.of_points(points, velocity, operator.diffusion(points)))
        u = network.expand(moving, Tape(network.weights)).dense()
        assert u.rate is not None
        value, rate = u.value[:, 0], u.rate.T
        if (from_noise := gradient_from_noise(operator, points)) is not None and u.noise is not None:
            grad = from_noise(u.noise[..., 0])
        elif operator.reads_grad or operator.drift_reads_u:
            grad = self.value_and_grad(points)[1]
        if operator.drift_reads_u and grad is not None and (drift := operator.drift(points, value)) is not None:
            rate = rate + (drift * grad).sum(-1)
        return rate + operator.source(points, value, grad)

    def at_horizon(self, points: Tensor) -> Tensor:
        x = self.operator.space(points)
        return self.operator.terminal(x=x) - self.network(self.operator.rows(self.operator.horizon, x))

    def on_boundary(self, points: Tensor) -> WallMiss:
        data = self.operator.boundary(points)
        partner = None if data.partner is None else self.network(data.partner)
        if data.normal is None:
            miss = data.miss(self.network(data.points), None, partner)
            return WallMiss(data.coefficient, torch.zeros_like(self.operator.space(points)), -miss)
        return WallMiss(data.coefficient, data.normal, -data.miss(*self.value_and_grad(data.points), partner))

    def across_seams(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that lie beyond a periodic face, and by how much their error exceeds that of their images inside."""
        images = points.clone()
        for axis, (lower, upper) in self.operator.periodic.items():
            x = self.operator.space(images)[:, axis]
            x -= ((x - lower) / (upper - lower)).floor() * (upper - lower)
        rows = (images != points).any(1).nonzero()[:, 0]
        return rows, self.network(images[rows]) - self.network(points[rows]) if len(rows) else points.new_zeros(0)

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        rows = rows_within(8 * _MOST_NUMBERS, self.operator.width, _MOST_ROWS)
        pairs = [self.network.value_and_gradient(chunk) for chunk in points.split(rows)]
        return torch.cat([u for u, _ in pairs]), self.operator.space(torch.cat([gradient for _, gradient in pairs]))

    def slopes(self, points: Tensor, linear: bool) -> Linearised:
        """The rate and drift of the equation linearised about the network, which a linear one does not need."""
        if not linear:
            return self.operator.linearise(points, *self.value_and_grad(points))
        grad = torch.zeros_like(self.operator.space(points)) if self.operator.first_order else None
        return self.operator.linearise(points, torch.zeros_like(points[:, 0]), grad)
