"""A basket's level, which is set against the strike, and the prices at which it lies between two barriers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._equations.domains import Box, Domain
from ats_ray._equations.domains.base import ROUNDING, Window

LEVELS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "arithmetic": lambda x, weight: (weight * x).sum(-1),
    # A sampler may try a price at or below zero, where the mean is zero.
    "geometric": lambda x, weight: (weight * x.clamp(min=1e-30).log()).sum(-1).exp(),
    "max": lambda x, weight: (weight * x).amax(-1),
    "min": lambda x, weight: (weight * x).amin(-1),
}


def between_barriers(payoff: str, weights: Tensor, lower: float | None, upper: float | None) -> Domain:
    """A Box where that is what it comes to: then each asset has its own walls."""
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if payoff != "arithmetic" and (weights.min() <= 0 or high <= 0 or (lower is not None and lower <= 0)):
        raise InputError(f"A barrier on the {payoff} payoff needs barriers and weights above zero; change them.")
    alone = len(weights) == 1 and weights[0] > 0 and (payoff != "geometric" or weights[0] == 1)
    if alone or (payoff == "min" and upper is None) or (payoff == "max" and lower is None):
        return Box(low / weights, high / weights)
    return _Corridor(payoff, weights, low, high)


class _Corridor(Domain):
    def __init__(self, payoff: str, weights: Tensor, lower: float, upper: float) -> None:
        self._payoff, self._weights, self._lower, self._upper = payoff, weights, lower, upper
        self._barriers = [barrier for barrier in (lower, upper) if math.isfinite(barrier)]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(self._weights), -np.inf), np.full(len(self._weights), np.inf)

    def contains(self, x: Tensor) -> Tensor:
        level, slack = self._level(x), ROUNDING * self._size
        return (level >= self._lower - slack) & (level <= self._upper + slack)

    @property
    def _size(self) -> float:
        return max(*map(abs, self._barriers), 1.0)

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """To first order in the distance, which is exact for a flat wall."""
        level, weights = self._level(x), self._weights.to(x)
        if self._payoff in ("max", "min"):
            slope = weights * self._leader(x)
        else:
            slope = weights.expand_as(x) if self._payoff == "arithmetic" else weights * level[:, None] / x
        barrier, steepness = self._barrier(level), slope.norm(dim=1)
        side = torch.where(barrier == self._upper, 1.0, -1.0) / steepness
        return (barrier - level) * side, slope * side[:, None]

    def _snap(self, x: Tensor) -> Tensor:
        return self._onto(x, self._barrier(self._level(x)))

    def _survey(self, n: int, rng: np.random.Generator, window: Window) -> Tensor:
        x = Box(*window).sample(n, rng)
        return self._onto(x, x.new_tensor(np.resize(self._barriers, n)))

    def _onto(self, x: Tensor, barrier: Tensor) -> Tensor:
        level, weights, barrier = self._level(x)[:, None], self._weights.to(x), barrier[:, None]
        if self._payoff == "arithmetic":
            return x + (barrier - level) * weights / weights.square().sum()
        if self._payoff == "geometric":
            return x * (barrier / level) ** (weights / weights.square().sum())
        behind = torch.minimum if self._payoff == "max" else torch.maximum
        return torch.where(self._leader(x), barrier / weights, behind(x, barrier / weights))

    def _level(self, x: Tensor) -> Tensor:
        return LEVELS[self._payoff](x, self._weights.to(x))

    def _barrier(self, level: Tensor) -> Tensor:
        """The nearer one."""
        return torch.where(self._upper - level < level - self._lower, self._upper, torch.full_like(level, self._lower))

    def _leader(self, x: Tensor) -> Tensor:
        """An (n, d) mask of the asset that sets the maximum or minimum."""
        leader = (self._weights.to(x) * x * (1 if self._payoff == "max" else -1)).argmax(1, keepdim=True)
        return torch.arange(x.shape[1], device=x.device) == leader
