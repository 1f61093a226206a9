"""The value of a control problem by splitting, which needs no network.

If the source is f(t, x) + b·∇u − λ|σᵀ∇u|²/2, Cole and Hopf's transform gives u = −ln E[exp(−λ·cost)]/λ along paths of
drift b, where cost = terminal + ∫f dt. A Newton step only prices the network's own control, so it cannot see a better
one that lies beyond a barrier. Paths that are cloned as the terminal function falls do find it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import logsumexp, stdtrit
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.intervals import Interval
from ats_ray._checks.walks import Spread
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network

_SWARMS, _LEAST_PATHS, _MOST_PATHS, _MOST_STEPS = 8, 256, 2048, 256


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
    operator: Operator, cost: float, starts: np.ndarray, step: float, paths: int, seed: int, spread: Spread
) -> list[Interval]:
    """Intervals for u itself, from independent swarms at two time steps."""
    steps = math.ceil(min(operator.horizon / step, _MOST_STEPS))
    swarms = _Swarms(operator, cost, min(max(paths // _SWARMS, _LEAST_PATHS), _MOST_PATHS), seed)
    parts = [
        (start, steps * finer, (5, number, finer, swarm))
        for number, start in enumerate(starts)
        for finer in (1, 2)
        for swarm in range(_SWARMS)
    ]
    logs = np.reshape(spread(swarms, parts), (len(starts), 2, _SWARMS))
    means = logsumexp(logs, 2) - math.log(_SWARMS)
    errors = np.exp(logs - means[..., None]).std(2, ddof=1) / math.sqrt(_SWARMS)
    widths = stdtrit(_SWARMS - 1, 0.975) * np.hypot(*errors.T) + np.abs(means[:, 1] - means[:, 0])
    return [
        Interval(-mean / cost, width / abs(cost), rare=True, by_splitting=True)
        for mean, width in zip(means[:, 1], widths, strict=True)
    ]


@dataclass(frozen=True)
class _Swarms:
    operator: Operator
    cost: float
    paths: int
    seed: int

    @torch.no_grad()
    def __call__(self, network: Network, part: tuple[np.ndarray, int, tuple[int, ...]]) -> float:
        """The logarithm of an unbiased estimate of E[exp(−λ·cost)]. Heun's steps keep a barrier's height true."""
        (start, steps, key), operator, n = part, self.operator, self.paths
        noise, points = Noise(self.seed, Stream.VERIFY, *key), torch.tensor(start).repeat(n, 1)
        dt, zeros = (operator.horizon - points[:1, :1]) / steps, torch.zeros_like(points[:, 1:])
        total, running = 0.0, zeros[:, 0]
        for step in range(1, steps + 1):
            here, sigma = operator.linearise(points, zeros[:, 0], zeros), operator.diffusion(points)
            dw = noise.normal(n, operator.sources) * dt.sqrt()
            ahead = operator.linearise(operator.stepper.step(points, here.drift, sigma, dt, dw), zeros[:, 0], zeros)
            points = operator.stepper.step(points, (here.drift + ahead.drift) / 2, sigma, dt, dw)  # type: ignore[operator]
            running = running - self.cost * (here.value + ahead.value) / 2 * dt[0]
            guide = -self.cost * min(2 * step / steps, 1) * operator.terminal(x=points[:, 1:])
            weights = (running + guide).nan_to_num(-math.inf)
            mean, shares = float(weights.logsumexp(0)) - math.log(n), weights.softmax(0)
            if step < steps and shares.square().sum() > 2 / n:
                rows = torch.searchsorted(shares.cumsum(0), (torch.arange(n) + noise.rng.random()) / n).clamp(max=n - 1)
                total, points, running = total + mean, points[rows], -guide[rows]
        return total + mean
