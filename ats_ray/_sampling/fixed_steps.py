"""The paper's processes: steps of one fixed Δt."""

import math

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.domains import Domain
from ats_ray._equations.operator import Operator
from ats_ray._losses.bellman import Bellman
from ats_ray._losses.fbstd import euler_step
from ats_ray._networks.base import Network
from ats_ray._sampling.climb import Uniform
from ats_ray._sampling.parts import Process


class BrownianSteps(Uniform):
    """Standard Brownian steps. One that leaves the domain is replaced by a uniform point."""

    def __init__(self, domain: Domain, time_step: float) -> None:
        super().__init__(domain)
        self._length = math.sqrt(time_step)

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        x = (walkers[:, None] + self._length * noise.normal(len(walkers), count, self.width)).flatten(0, 1)
        left = ~self.domain.contains(x)
        x[left] = self._inside(int(left.sum()), noise)
        return x.view(len(walkers), count, -1)


class BellmanSteps(Uniform):
    """Steps of the equation's own process. A walker's one trait is the share of Δt that its step took.

    A step that leaves is dragged back to the boundary, or else replaced by a uniform point, with a share of −1.
    """

    def __init__(self, bellman: Bellman, drag_back: bool) -> None:
        super().__init__(bellman.operator.domain)
        self._bellman, self._drag_back = bellman, drag_back

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        return torch.nn.functional.pad(self._inside(n, noise), (0, 1), value=-1.0)

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        x = walkers[:, :-1]
        ends, share = self._bellman.step(x, network(x), count, noise)
        if not self._drag_back:
            left = share < 1
            ends[left], share[left] = self._inside(int(left.sum()), noise), -1.0
        return torch.cat([ends, share[..., None]], -1).transpose(0, 1).contiguous()


class TimeSlices(Process):
    """All walkers take Euler-Maruyama steps together, and start again at the horizon.

    The traits are the start and the shock of the step that led here, then the x at which the last path ended.
    """

    def __init__(self, operator: Operator, time_step: float) -> None:
        self._operator, self._stepper, self._dt, self.width = operator, operator.stepper, time_step, operator.width

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        ends = self._stepper.simulate(n, 1, noise)[-1]
        return self._advance(self._stepper.origins(n, noise), ends[:, 1:], 1, network, noise)[:, 0]

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        points, ends = walkers[:, : self.width], walkers[:, -self._operator.dim :]
        ended = points[:, :1] > self._operator.horizon - self._dt / 2
        starts = torch.where(ended, self._stepper.origins(len(walkers), noise), points)
        return self._advance(starts, torch.where(ended, points[:, 1:], ends), count, network, noise)

    def boundary(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        ends = walkers[torch.arange(n) % len(walkers), -self._operator.dim :]
        return torch.nn.functional.pad(ends, (1, 0), value=self._operator.horizon)

    def _advance(self, starts: Tensor, ends: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        step = euler_step(self._operator, network, starts, self._dt, count, noise)
        return torch.cat([part.transpose(0, 1) for part in (*step, ends.expand(count, -1, -1))], -1)
