"""The work of sampling, for any range of blocks.

Every result is a pure function of the seed, the round, the weights and the last point set. So blocks can be dealt to
any number of shards, and a shard that dies takes nothing with it.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._networks.base import Network
from ats_ray._networks.weights import set_weights
from ats_ray._sampling.parts import Choice, Offer, Scheme

_CHUNK = 1024  # candidates scored at once: their temporaries stay in the cache
_MOST_KEPT_BYTES = 64 << 20  # past this, candidates are drawn again from their noise and not kept

Families = tuple[Tensor, Tensor]  # a block's (n, ·) walkers and their (n, J, ·) candidates


class Shard:
    def __init__(self, scheme: Scheme, network: Network, device: str = "cpu") -> None:
        self.scheme, self.network, self.device = scheme, network.to(device), device
        self._kept: dict[tuple[int, int], Families] = {}
        self._seconds = 0.0

    @torch.no_grad()
    def start(self, blocks: range, weights: np.ndarray | None) -> Piece:
        """This range's part of the first point set."""
        began, walkers, boundary = time.perf_counter(), [], []
        set_weights(self.network, weights)
        for block in blocks:
            count = len(self.scheme.slots(range(block, block + 1)))
            rows = self.scheme.process.start(count, self.network, self._noise(Stream.START, 0, block))
            walkers.append(rows.cpu().numpy())
            boundary.append(self._boundary(0, block, rows))
        slots = self.scheme.slots(blocks)
        rows_, chance = _joined(walkers), np.ones(len(slots), np.float32)
        weighed = self.scheme.process.weigh(rows_, chance) if len(slots) else chance
        seconds = time.perf_counter() - began
        return Piece(np.arange(slots.start, slots.stop), rows_, weighed, _joined(boundary), len(slots), seconds)

    @torch.no_grad()
    def propose(self, blocks: range, round_: int, weights: np.ndarray | None, pieces: Sequence[Piece]) -> Offer:
        """Spawn and score this range's candidates."""
        began, scheme, fitness = time.perf_counter(), self.scheme, [np.zeros((0, self.scheme.candidates), np.float32)]
        set_weights(self.network, weights)
        self._kept.clear()
        for block, (walkers, candidates) in self.families(blocks, round_, pieces):
            scores = self._score(walkers, candidates, self._noise(Stream.SCORE, round_, block))
            fitness.append(scheme.process.fitness(candidates.cpu().numpy(), scores))
        self._seconds = time.perf_counter() - began
        return Offer(round_, blocks, np.concatenate(fitness))

    def choose(self, offer: Offer) -> Choice:
        """The whole next point set, from an offer of every block."""
        scheme, selection = self.scheme, self.scheme.selection
        return selection.choice(
            scheme, offer, *selection.verdicts(scheme, offer.round, [selection.summary(scheme, offer)])
        )

    @torch.no_grad()
    def collect(self, offer: Offer, weights: np.ndarray | None, pieces: Sequence[Piece], choice: Choice) -> Piece:
        """The offer's chosen candidates."""
        began, scheme, boundary = time.perf_counter(), self.scheme, []
        set_weights(self.network, weights)
        (round_, blocks, _), (slots, chosen, chance) = offer, choice
        count, rows = scheme.candidates, np.zeros((0, 0), np.float32)
        for block, (walkers, candidates) in self.families(blocks, round_, pieces):
            if block == blocks.start:
                rows = np.empty((len(slots), candidates.shape[-1]), np.float32)
            first = scheme.slots(range(block, block + 1)).start * count
            low, high = np.searchsorted(chosen, [first, first + len(walkers) * count])
            rows[low:high] = candidates.flatten(0, 1).cpu().numpy()[chosen[low:high] - first]
            boundary.append(self._boundary(round_, block, walkers))
        self._kept.clear()
        weighed = scheme.process.weigh(rows, chance) if len(slots) else chance
        crowding = int(np.square(np.unique(chosen // count, return_counts=True)[1]).sum())
        seconds, self._seconds = self._seconds + time.perf_counter() - began, 0.0
        return Piece(slots, rows, weighed, _joined(boundary), len(slots) ** 2 / max(crowding, 1), seconds)

    def advance(self, round_: int, weights: np.ndarray | None, pieces: Sequence[Piece]) -> Piece:
        """A whole round, for a shard that has every block."""
        offer = self.propose(range(self.scheme.blocks), round_, weights, pieces)
        return self.collect(offer, None, pieces, self.choose(offer))

    def families(self, blocks: range, round_: int, pieces: Sequence[Piece]) -> Iterator[tuple[int, Families]]:
        points = PointSet(pieces, self.scheme.slots(blocks))
        for block in blocks:
            family = self._kept.get((round_, block))
            if family is None:
                slots, noise = self.scheme.slots(range(block, block + 1)), self._noise(Stream.SPAWN, round_, block)
                walkers = noise.tensor(points.walkers(np.arange(slots.start, slots.stop)))
                family = walkers, self.scheme.process.spawn(walkers, self.scheme.candidates, self.network, noise)
                if (len(self._kept) + 1) * family[1].nbytes <= _MOST_KEPT_BYTES:
                    self._kept[round_, block] = family
            yield block, family

    def _score(self, walkers: Tensor, candidates: Tensor, noise: Noise) -> np.ndarray:
        if self.scheme.indicator is None:
            return np.zeros(candidates.shape[:2], np.float32)
        families = max(_CHUNK // self.scheme.candidates, 1)
        scores = [
            self.scheme.indicator(parents, rows.flatten(0, 1), self.network, noise)
            for parents, rows in zip(walkers.split(families), candidates.split(families), strict=True)
        ]
        # The learner reports a value that is not finite, with its cause. Here it must only not attract walkers.
        return torch.cat(scores).nan_to_num_(nan=0.0, posinf=0.0).view(candidates.shape[:2]).cpu().numpy()

    def _boundary(self, round_: int, block: int, walkers: Tensor) -> np.ndarray:
        count = len(self.scheme.boundary_slots(range(block, block + 1)))
        if not count:
            return np.zeros((0, self.scheme.process.width), np.float32)
        noise = self._noise(Stream.BOUNDARY, round_, block)
        return self.scheme.process.boundary(walkers, count, self.network, noise).cpu().numpy()

    def _noise(self, stream: Stream, *key: int) -> Noise:
        return Noise(self.scheme.seed, stream, *key, device=self.device)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros((0, 0), np.float32)
