"""By how much a network misses its equation and its data, in float64."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.operator import Linearised, Operator
from ats_ray._losses.batch import Batch
from ats_ray._losses.residual import residual
from ats_ray._networks.base import Network

_MOST_ROWS, _MOST_DIRECTIONS = 4096, 16_384


class WallMiss(NamedTuple):
    """The error e meets by_value·e + by_slope·∇e·n = miss on a wall."""

    by_value: Tensor
    by_slope: Tensor
    miss: Tensor


def in_float64(network: Network) -> Network:
    return copy.deepcopy(network).to("cpu", torch.float64).requires_grad_(False)


@dataclass(frozen=True)
class Misses:
    operator: Operator
    network: Network  # in float64

    def inside(self, points: Tensor, probes: Noise | None = None) -> Tensor:
        """(2, n) independent estimates of the residual, which are equal and exact without `probes`."""
        rows = _MOST_ROWS if probes else min(max(_MOST_DIRECTIONS // self.operator.sources, 8), _MOST_ROWS)
        batches = (Batch(self.operator, self.network, chunk) for chunk in points.split(rows))
        return torch.cat([residual(batch, probes).estimates for batch in batches], 1).expand(2, -1)

    def at_horizon(self, points: Tensor) -> Tensor:
        return self.operator.boundary(points).target - self.network(points)

    def on_wall(self, points: Tensor) -> WallMiss:
        data = self.operator.boundary(points)
        if data.neumann is None or data.normal is None:
            miss = data.target - self.network(points)
            return WallMiss(torch.ones_like(miss), torch.zeros_like(miss), miss)
        u, grad = self.value_and_grad(points)
        by_slope = data.neumann.to(u)
        return WallMiss(1 - by_slope, by_slope, data.target - torch.lerp(u, (grad * data.normal).sum(-1), by_slope))

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [self.network.value_and_gradient(chunk) for chunk in points.split(_MOST_ROWS)]
        return torch.cat([u for u, _ in pairs]), self.operator.space(torch.cat([gradient for _, gradient in pairs]))

    def slopes(self, points: Tensor, linear: bool) -> Linearised:
        """The rate and drift of the equation linearised about the network, which a linear one does not need."""
        if not linear:
            return self.operator.linearise(points, *self.value_and_grad(points))
        grad = torch.zeros_like(self.operator.space(points)) if self.operator.first_order else None
        return self.operator.linearise(points, torch.zeros_like(points[:, 0]), grad)
