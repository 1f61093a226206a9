"""The value of a control problem by splitting, which needs no network.

If the source is f(t, x) + b·∇u − λ|σᵀ∇u|²/2, Cole and Hopf's transform gives u = −ln E[exp(−λ·cost)]/λ along paths of
drift b, where cost = terminal + ∫f dt. A Newton step only prices the network's own control, so it cannot see a better
one that lies beyond a barrier. Paths that are cloned as the terminal function falls do find it.
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.special import logsumexp, stdtrit
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.intervals import Interval
from ats_ray._checks.spread import Spread
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network

_SWARMS, _MOST_TOGETHER = 8, 8192  # paths in one task
_MOST_STEPS, _STEPS_A_CHOICE = 96, 2

_logarithms: WeakKeyDictionary[Operator, dict[tuple[bytes, int, int, int], np.ndarray]] = WeakKeyDictionary()


def quadratic_cost(operator: Operator, points: Tensor) -> float | None:
    """λ, if the equation has this form at these points."""
    if not (operator.timed and operator.reads_grad) or operator.drift_reads_u or operator.source_reads_u:
        return None
    if operator.walls is not None:
        return None
    sigma, u, noise = operator.diffusion(points), torch.zeros_like(points[:, 0]), Noise(0, Stream.VERIFY)
    grad = noise.normal(len(points), operator.dim).double() * torch.logspace(-2, 2, len(points))[:, None]
    tilted, plain = (operator.linearise(points, u, each).drift for each in (grad, 0 * grad))
    if tilted is None or plain is None:
        return None
    unit = -sigma.apply(sigma.transpose(grad))
    cost = float(((tilted - plain) * unit).sum() / unit.square().sum())
    fits = (tilted - plain - cost * unit).norm(dim=1) <= 1e-4 * abs(cost) * unit.norm(dim=1)
    return cost if cost and fits.all() else None


def split(
    operator: Operator, cost: float, start: np.ndarray, step: float, paths: int, seed: int, spread: Spread
) -> Interval:
    """An interval for u itself, from independent swarms at two time steps."""
    steps, size = math.ceil(min(operator.horizon / step, _MOST_STEPS)), paths // _SWARMS
    together = max(count for count in (1, 2, 4, _SWARMS) if count == 1 or count * size <= _MOST_TOGETHER)
    parts = [(start, steps * finer, (5, finer, first)) for finer in (1, 2) for first in range(0, _SWARMS, together)]
    known, key = _logarithms.setdefault(operator, {}), (start.tobytes(), steps, size, seed)
    if key not in known:  # a run asks about its own start again and again
        known[key] = np.reshape(spread(_Swarms(operator, cost, together, size, seed), parts), (2, _SWARMS))
    logs = known[key]
    coarse, fine = means = logsumexp(logs, 1) - math.log(_SWARMS)
    errors = np.exp(logs - means[:, None]).std(1, ddof=1) / math.sqrt(_SWARMS)
    # The step's bias is a third of the gap at order two, and all that is not noise at order one.
    bias = max(abs(fine - coarse) / 3, abs(fine - coarse) - 2 * math.hypot(*errors))
    width = stdtrit(_SWARMS - 1, 0.975) * errors[1] + logs[1].var() / _SWARMS + bias
    return Interval(float(-fine / cost), float(width / abs(cost)), rare=True, by_splitting=True)


@dataclass(frozen=True)
class _Swarms:
    operator: Operator
    cost: float
    count: int
    size: int
    seed: int

    @torch.no_grad()
    def __call__(self, network: Network, part: tuple[np.ndarray, int, tuple[int, ...]]) -> np.ndarray:
        """For each swarm, the logarithm of an unbiased estimate of E[exp(−λ·cost)].

        The steps are Heun's, which keep a barrier's height true.
        """
        (start, steps, key), operator, n = part, self.operator, self.count * self.size
        noise, points = Noise(self.seed, Stream.VERIFY, *key), torch.tensor(start).repeat(n, 1)
        dt, u = (operator.horizon - points[:1, :1]) / steps, torch.zeros_like(points[:, 0])
        total, running = points.new_zeros(self.count), u
        for step in range(1, steps + 1):
            drift, sigma = self._drift(points), operator.diffusion(points)
            dw = noise.normal(n, operator.sources) * dt.sqrt()
            ahead = operator.stepper.step(points, drift, sigma, dt, dw)
            running = running - self.cost * operator.source((points + ahead) / 2, u, None) * dt[0]
            points = operator.stepper.step(points, (drift + self._drift(ahead)) / 2, sigma, dt, dw)
            if (steps - step) % _STEPS_A_CHOICE:
                continue
            guide = -self.cost * min(2 * step / steps, 1) * operator.terminal(x=points[:, 1:])
            weights = (running + guide).nan_to_num(-math.inf).view(self.count, -1)
            means, shares = weights.logsumexp(1) - math.log(self.size), weights.softmax(1)
            if step < steps and shares.square().sum(1).mean() > 2 / self.size:
                marks = (torch.arange(self.size) + torch.from_numpy(noise.rng.random((self.count, 1)))) / self.size
                rows = torch.searchsorted(shares.cumsum(1), marks).clamp(max=self.size - 1)
                rows = (rows + self.size * torch.arange(self.count)[:, None]).flatten()
                total, points, running = total + means, points[rows], -guide[rows]
        return (total + means).numpy()

    def _drift(self, points: Tensor) -> Tensor:
        drift = self.operator.linearise(points, torch.zeros_like(points[:, 0]), torch.zeros_like(points[:, 1:])).drift
        return torch.zeros_like(points[:, 1:]) if drift is None else drift
