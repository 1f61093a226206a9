"""Samples of u − v along paths. A coarse walk on the same noise as a fine one has twice its time step's bias."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper
from ats_ray._losses.batch import Batch
from ats_ray._losses.residual import Residual, residual
from ats_ray._networks.base import Network

_LEAST_NODES = 32
_STEPS_TO_CROSS, _MOST_CROSSINGS = 256, 40
_MOST_EXACT_SOURCES = 3


class Part(NamedTuple):
    """Paths from one point. If `coupled`, the samples are of fine minus coarse."""

    start: np.ndarray
    paths: int
    coupled: bool
    key: tuple[int, ...]


@dataclass(frozen=True)
class Walks:
    operator: Operator
    duration: float
    seed: int

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.operator)

    @torch.no_grad()
    def __call__(self, network: Network, part: Part) -> np.ndarray:
        """A sample for each path: NaN for one that never reached the boundary."""

        def walk(coarse: bool) -> Tensor:
            noise = Noise(self.seed, Stream.VERIFY, *part.key, device=next(network.parameters()).device)
            starts = noise.tensor(part.start).repeat(part.paths, 1)
            return (self._to_horizon if self.operator.timed else self._to_boundary)(network, starts, coarse, noise)

        return (walk(False) - walk(True) if part.coupled else walk(False)).cpu().numpy()

    def _to_horizon(self, network: Network, points: Tensor, coarse: bool, noise: Noise) -> Tensor:
        """Of weak order one, and exact for prices with constant rates. The coarse walk renews its coefficients half
        as often.

        Nodes crowd towards the horizon, where a kink's residual lies. Each path shifts them at random, which makes
        the quadrature unbiased.
        """
        operator, stepper, n = self.operator, self._stepper, len(points)
        nodes, shift = max(_LEAST_NODES, 2 * stepper.steps), noise.uniform(n, 1)
        left, total = operator.horizon - points[:, :1], torch.zeros_like(points[:, 0], dtype=torch.float64)
        here, discount = self._residual(network, points, noise), torch.ones_like(points[:, 0])
        for node in range(nodes + 1):
            if not (coarse and node % 2):
                anchor, frozen, anchor_discount, dw = points, here, discount, points.new_zeros(n, operator.sources)
            to_go = (1 - (node + shift) / nodes).clamp(min=0)
            time = operator.horizon - left * to_go.square()
            dw = dw + noise.normal(n, operator.sources) * (time - points[:, :1]).clamp(min=0).sqrt()
            dt = time - anchor[:, :1]
            points = stepper.step(anchor, frozen.lower.drift, frozen.sigma, dt, dw)
            if frozen.lower.rate is not None:
                discount = anchor_discount * (frozen.lower.rate * dt[:, 0]).exp()
            if node < nodes:
                here = self._residual(network, points, noise)
                total += discount * here.estimates.mean(0) * (2 * left * to_go / nodes)[:, 0]
        return total + discount * (operator.boundary(points).target - network(points))

    def _to_boundary(self, network: Network, x: Tensor, coarse: bool, noise: Noise) -> Tensor:
        """Of weak order one half, as a path can leave and return unseen. So the coarse walk joins four steps."""
        operator, n, joined = self.operator, len(x), 4 if coarse else 1
        dt, total = self.duration / _STEPS_TO_CROSS, torch.zeros_like(x[:, 0], dtype=torch.float64)
        alive, discount = torch.arange(n, device=x.device), torch.ones_like(x[:, 0])
        probes = Noise(self.seed, Stream.VERIFY, int(noise.rng.integers(2**31)), device=x.device)
        for _ in range(_STEPS_TO_CROSS * _MOST_CROSSINGS // joined):
            dw = torch.stack([noise.normal(n, operator.sources)[alive] for _ in range(joined)]).sum(0) * math.sqrt(dt)
            here = self._residual(network, x, probes)
            end = x + here.sigma.apply(dw) + (0 if here.lower.drift is None else here.lower.drift * (dt * joined))
            share = operator.domain.exit_fraction(x, end)
            total[alive] += discount * here.estimates.mean(0) * share * (dt * joined)
            if here.lower.rate is not None:
                discount = discount * (here.lower.rate * share * (dt * joined)).exp()
            x, out = torch.lerp(x, end, share[:, None]), share < 1
            if out.any():
                total[alive[out]] += discount[out] * (operator.boundary(x[out]).target - network(x[out]))
                x, alive, discount = x[~out], alive[~out], discount[~out]
            if not len(alive):
                break
        return total.index_fill_(0, alive, math.nan)

    def _residual(self, network: Network, points: Tensor, noise: Noise) -> Residual:
        probed = self.operator.sources > _MOST_EXACT_SOURCES
        return residual(Batch(self.operator, network, points), noise if probed else None)
