"""The default process for a parabolic equation: walkers of all ages on paths that follow the effective drift."""

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.regions import with_walls
from ats_ray._equations.stepper import Stepper
from ats_ray._networks.base import Network
from ats_ray._sampling.parts import Process

_MOST_PULL = 1.2
_HEAT = 2.0  # the most by which noise is raised
_EXPLORERS = 0.1  # their weight in the loss
_HEAD_START = 0.15  # of the horizon


class Paths(Process):
    """A source that reads ∇u acts as a further drift, ∂source/∂grad, and the value depends on where that leads.

    A walker's one trait is its pull: the share of that drift which it follows. One that passes the horizon starts
    again, so ages stay uniform. Loss weights undo the selection: it only lowers the gradient's variance.
    """

    def __init__(self, stepper: Stepper, spread: Tensor) -> None:
        self._stepper, self._operator, self.width = stepper, stepper.operator, stepper.operator.width
        self._explores = stepper.stiff and self._operator.reads_grad
        self._speed_limit = max(10, stepper.steps * self._explores) * spread / self._operator.horizon  # ∇u can be wild

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        ages = noise.uniform(n, 1) * self._operator.horizon
        return self._run(self._births(n, noise), ages, self._stepper.steps // 2, network, noise)

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        horizon = self._operator.horizon
        dt = (noise.uniform(count, len(walkers), 1) + 0.5) * (horizon / self._stepper.steps)
        candidates = self._step(walkers, dt, network, noise).transpose(0, 1).contiguous()
        late = candidates[..., 0] >= horizon
        if late.any():
            overrun = candidates[late][:, :1] - horizon
            candidates[late] = self._step(self._births(len(overrun), noise), overrun, network, noise)
        return candidates

    def boundary(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        """Where walkers would end: at the horizon, or on the walls that they come close to."""
        ends, walls = self.ends(walkers, n, network, noise), self._operator.walls
        if walls is None:
            return ends
        near = self.spawn(walkers, -(-2 * n // len(walkers)), network, noise).flatten(0, 1)
        return with_walls(walls, ends, near[:, :-1], noise)

    def ends(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        """n points at the horizon."""
        rows = walkers[torch.arange(n) % len(walkers)]
        ends = self._run(rows, self._operator.horizon - rows[:, :1], self._stepper.steps // 4, network, noise)
        ends[:, 0] = self._operator.horizon
        return ends[:, :-1]

    def weigh(self, walkers: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Explorers only have to find a way. The value is the mean residual along the paths of the whole control."""
        return (np.where(walkers[:, -1] == 1, 1, _EXPLORERS).astype(np.float32) if self._explores else 1) / chance

    def _births(self, n: int, noise: Noise) -> Tensor:
        """New walkers, a little scattered: paths from a single point would leave the gradient there untrained."""
        origins = self._stepper.origins(n, noise)
        scatter = noise.uniform(n, 1) ** 3 * (_HEAD_START * self._operator.horizon * 8 / self._stepper.steps)
        dw = noise.normal(n, self._operator.sources) * scatter.sqrt()
        points = self._stepper.step_inside(origins, None, self._operator.diffusion(origins), scatter, dw)
        points[:, 0] = 0
        pull = noise.uniform(n, 1) * _MOST_PULL
        if self._explores:  # a barrier is crossed under the whole control, and hardly ever under less
            pull = torch.where(noise.uniform(n, 1) < 0.5, 1.0, pull)
        return torch.cat([points, pull], 1)

    def _run(self, walkers: Tensor, duration: Tensor, steps: int, network: Network, noise: Noise) -> Tensor:
        for _ in range(steps):
            walkers = self._step(walkers, duration / steps, network, noise)
        return walkers

    def _step(self, walkers: Tensor, dt: Tensor, network: Network, noise: Noise) -> Tensor:
        points, pull = walkers[:, :-1], walkers[:, -1:]
        dw = noise.normal(*dt.shape[:-1], self._operator.sources).mul_(dt.sqrt())
        if self._explores:  # a cheaper control may lie past a barrier of the drift, which plain paths never cross
            dw *= 1 + _HEAT * (1 - pull / _MOST_PULL) ** 3
        moved = self._stepper.step_inside(
            points, self._drift(points, pull, network), self._operator.diffusion(points), dt, dw
        )
        return torch.cat([moved, pull.expand(*moved.shape[:-1], 1)], -1)

    def _drift(self, points: Tensor, pull: Tensor, network: Network) -> Tensor | None:
        operator = self._operator
        if not operator.reads_grad:
            return operator.drift(points, network(points) if operator.drift_reads_u else None)
        u, gradient = network.value_and_gradient(points)
        own, further = operator.drift(points, u), operator.linearise(points, u, gradient[:, 1:]).drift
        if further is None:
            return own
        further = further if own is None else further - own
        limit = self._speed_limit.to(points)
        limit = torch.maximum(limit, points[:, 1:] * self._stepper.proportional.to(points) * (2 / operator.horizon))
        further = further.clamp(-limit, limit).mul_(pull)
        return further if own is None else further.add_(own)


class FreshPaths(Paths):
    """New paths every round, whatever was chosen before."""

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        return self.start(len(walkers) * count, network, noise).view(len(walkers), count, -1)
