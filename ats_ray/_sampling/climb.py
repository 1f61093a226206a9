"""The default process in a domain: walkers that climb the indicator with steps as long as their spacing."""

import math

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.domains import Domain, cast_rays, corners
from ats_ray._networks.base import Network
from ats_ray._sampling.parts import Process

_DRAWN_IN = 0.25
_GROUPS = 4
_LEAST_SPACING = 1e-5  # of the domain's size; float32 cannot resolve much less
_LONGEST_STEP = 1.2


class Uniform(Process):
    """Fresh uniform points every round."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.width = domain, domain.dim

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        return self._inside(n, noise)

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        return self._inside(len(walkers) * count, noise).view(len(walkers), count, -1)

    def boundary(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        return noise.tensor(self.domain.sample_boundary(n, noise.rng))

    def _inside(self, n: int, noise: Noise) -> Tensor:
        return noise.tensor(self.domain.sample(n, noise.rng)).contiguous()


class Deep(Uniform):
    """Fresh points for many dimensions, where climbers would end in far corners and yet rule the fit.

    Uniform points all lie near the walls there, so some are drawn towards the middle.
    """

    def __init__(self, domain: Domain, state: slice) -> None:
        super().__init__(domain)
        self._state = state

    def weigh(self, walkers: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """They undo half of the selection, so that tails are learnt too."""
        return chance**-0.5

    def _inside(self, n: int, noise: Noise) -> Tensor:
        x, shares = super()._inside(n, noise), (noise.uniform(n, 1) / _DRAWN_IN).clamp(max=1)
        drawn, middle = x.clone(), torch.lerp(*corners(self.domain, x), 0.5)[self._state]
        drawn[:, self._state] = torch.lerp(middle, x[:, self._state], shares)
        return torch.where(self.domain.contains(drawn)[:, None], drawn, x)


class Climb(Uniform):
    """Even walkers spawn uniform points, and cover the domain. Odd ones take Brownian steps of many lengths.

    A walker's one trait is its spacing: the distance to its nearest neighbours, with the bounding box's diagonal as
    the unit. Steps follow the spacing, so they need no tuning. Fitness is score·spacing², which is the error that a
    residual causes between neighbours. So a crowded peak stops attracting walkers, and a second one keeps its own.
    """

    def __init__(self, domain: Domain, summits: Tensor | None = None) -> None:
        """`summits` are points near which odd walkers start, where something is known to be high."""
        super().__init__(domain)
        self._summits = summits

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        x = self._inside(n, noise)
        if self._summits is not None:
            x[1::2] = noise.tensor(self._summits[noise.rng.integers(len(self._summits), size=n // 2)])
        return torch.cat([x, self._spacing(x, x)], 1)

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        n, d = len(walkers), self.width
        x = walkers.new_empty(n, count, d)
        x[::2] = self._inside((n + 1) // 2 * count, noise).view(-1, count, d)
        parents = walkers[1::2].repeat_interleave(count, 0)
        # The best step for climbing shrinks as 1/√d, while a step off a false summit must stay long.
        lengths = parents[:, d:] * _LONGEST_STEP * (0.25 / math.sqrt(d)) ** noise.uniform(len(parents), 1)
        lower, upper = corners(self.domain, walkers)
        moved = noise.normal(len(parents), d).mul_(lengths).mul_(upper - lower).add_(parents[:, :d])
        x[1::2] = self.domain._turn_back(parents[:, :d], moved).view(-1, count, d)
        return torch.cat([x, self._spacing(x.view(-1, d), walkers[:, :d]).view(n, count, 1)], 2)

    def boundary(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        """Half are uniform. The rest are where rays from the climbers leave, so a hard corner gets its share."""
        climbers = walkers[1::2, : self.width]
        origins = climbers[noise.rng.integers(len(climbers), size=n // 2)]
        hits = cast_rays(self.domain, origins, noise.normal(*origins.shape))
        return torch.cat([super().boundary(walkers, n - n // 2, network, noise), hits])

    def fitness(self, candidates: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return scores * np.square(candidates[..., -1])

    def weigh(self, walkers: np.ndarray, chance: np.ndarray) -> np.ndarray:
        return np.square(walkers[:, -1])

    def _spacing(self, x: Tensor, neighbours: Tensor) -> Tensor:
        """The mean over groups of the distance to the nearest in each, which one close relative cannot sway."""
        lower, upper = corners(self.domain, x)
        # Squared distances in few dimensions are small enough to cancel in float32.
        precision = torch.float64 if self.width <= 6 else torch.float32
        centre, gain = (lower + upper) / 2, 1 / (upper - lower)
        x, neighbours = ((p - centre).mul_(gain).to(precision) for p in (x, neighbours))
        groups = min(_GROUPS, len(neighbours))
        neighbours = neighbours[: len(neighbours) // groups * groups]
        # A column for each x, since a minimum down columns is several times faster than one along rows.
        squares = torch.addmm(neighbours.square().sum(1, keepdim=True), neighbours, x.T, alpha=-2)
        nearest = squares.view(groups, -1, len(x)).amin(1).add_(x.square().sum(1))
        return nearest.clamp_(min=0).div_(self.width).sqrt_().mean(0)[:, None].clamp_(min=_LEAST_SPACING).float()
