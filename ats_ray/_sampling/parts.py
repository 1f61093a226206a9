"""The three replaceable parts of a sampler: a process generates, an indicator scores, a selection chooses.

A walker is a row: its point, then whatever traits its process keeps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._networks.base import Network

BLOCK = 256  # walkers that share one stream of noise, and always stay in one shard


class Process:
    width: int  # the columns of a point

    def start(self, n: int, network: Network, noise: Noise) -> Tensor:
        """n first walkers."""
        raise NotImplementedError

    def spawn(self, walkers: Tensor, count: int, network: Network, noise: Noise) -> Tensor:
        """(n, count, ·) candidates."""
        raise NotImplementedError

    def boundary(self, walkers: Tensor, n: int, network: Network, noise: Noise) -> Tensor:
        """n points on the boundary, or at the horizon."""
        raise NotImplementedError

    def fitness(self, candidates: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """What selection compares, given the indicator's scores."""
        return scores

    def weigh(self, walkers: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Each walker's weight in the loss, up to a common factor, given the chance that it had of being chosen."""
        return np.ones_like(chance)


class Choice(NamedTuple):
    """Slots of the next point set, which of the I·J candidates fills each, and what chance that one had."""

    slots: np.ndarray
    chosen: np.ndarray
    chance: np.ndarray


class Offer(NamedTuple):
    """The (n, J) fitness of the candidates that a range of blocks spawned in a round."""

    round: int
    blocks: range
    fitness: np.ndarray


class Selection:
    """Each shard sums up its offer, one draws verdicts from all the summaries, and each makes its own choice.

    The choices must not depend on how blocks are dealt to shards.
    """

    def summary(self, scheme: "Scheme", offer: Offer) -> Any:
        return None

    def verdicts(self, scheme: "Scheme", round_: int, summaries: Sequence[Any]) -> list[Any]:
        return list(summaries)

    def choice(self, scheme: "Scheme", offer: Offer, verdict: Any) -> Choice:
        """Among the offer's own candidates, in their order."""
        raise NotImplementedError


# (parents, candidates, network, noise) -> scores, for n parents and their n·J candidates, family by family
Indicator = Callable[[Tensor, Tensor, Network, Noise], Tensor]


@dataclass(frozen=True)
class Scheme:
    """A whole sampler. With no indicator, every score is zero."""

    process: Process
    indicator: Indicator | None
    selection: Selection
    points: int
    candidates: int
    boundary_points: int
    seed: int

    @property
    def blocks(self) -> int:
        return -(-self.points // BLOCK)

    def slots(self, blocks: range) -> range:
        """Blocks are nearly equal and start at even slots, so even rows of a block are even slots."""
        first, last = (
            self.points if block == self.blocks else 2 * (block * self.points // (2 * self.blocks))
            for block in (blocks.start, blocks.stop)
        )
        return range(first, last)

    def boundary_slots(self, blocks: range) -> range:
        return range(*(block * self.boundary_points // self.blocks for block in (blocks.start, blocks.stop)))

    def share(self, shard: int, shards: int) -> range:
        """The blocks of one shard."""
        return range(shard * self.blocks // shards, (shard + 1) * self.blocks // shards)
