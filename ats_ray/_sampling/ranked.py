"""The proportional selection for large point sets, which each shard makes among its own candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ats_ray._base.noise import Noise, Stream
from ats_ray._sampling.parts import Choice, Offer, Scheme, Selection
from ats_ray._sampling.selections import FLOOR, NEIGHBOURHOOD, above

_DROPPED_BITS = 45  # of a float64 priority, which leaves 128 ranks to an octave


class _Cut(NamedTuple):
    rank: int  # all candidates above it are drawn
    ties: int  # and so many of this shard's first at it
    before: int  # that earlier shards draw


class Ranked(Selection):
    """Priorities are rounded to ranks, so a shard's summary is a histogram, which does not grow with its walkers."""

    def summary(self, scheme: Scheme, offer: Offer) -> np.ndarray:
        ranks = _ranks(scheme, offer)
        counts = np.bincount(ranks[ranks > 0] - (least := ranks[ranks > 0].min(initial=2**18)))
        return np.stack([np.flatnonzero(counts) + least, counts[counts > 0]]).astype(np.int32)

    def verdicts(self, scheme: Scheme, round_: int, summaries: Sequence[np.ndarray]) -> list[_Cut]:
        (ranks, counts), wanted, cuts, before = np.hstack(summaries), scheme.points // 2, [], 0
        order = np.argsort(-ranks)
        rank = int(ranks[order[np.searchsorted(counts[order].cumsum(), wanted)]])
        ties = wanted - int(counts[ranks > rank].sum())
        for own_ranks, own_counts in summaries:
            cuts.append(_Cut(rank, min(ties, int(own_counts[own_ranks == rank].sum())), before))
            ties, before = ties - cuts[-1].ties, before + cuts[-1].ties + int(own_counts[own_ranks > rank].sum())
        return cuts

    def choice(self, scheme: Scheme, offer: Offer, verdict: _Cut) -> Choice:
        count = scheme.candidates
        own, drawn = scheme.slots(offer.blocks), above(_ranks(scheme, offer), verdict.rank, verdict.ties)
        kept, places = np.arange(own.start, own.stop, 2), _shuffled(scheme, offer.round, verdict.before, len(drawn))
        order = np.argsort(chosen := np.concatenate([(kept - own.start) * count, drawn]))
        threshold, blind = np.int64(2 * verdict.rank + 1 << _DROPPED_BITS - 1).view(np.float64), 1 / (2 * count)
        sizes = offer.fitness.ravel()[chosen[order]].astype(np.float64) + FLOOR
        chance = blind + (1 - blind) * np.minimum(sizes, threshold) / threshold
        slots = np.concatenate([kept, 2 * places + 1])
        return Choice(slots[order], chosen[order] + own.start * count, chance.astype(np.float32))


def _ranks(scheme: Scheme, offer: Offer) -> np.ndarray:
    """Of each candidate's priority. Those that even slots keep have zero."""
    sizes = (len(scheme.slots(range(block, block + 1))) * scheme.candidates for block in offer.blocks)
    noises = (Noise(scheme.seed, Stream.SELECT, offer.round, 0, block) for block in offer.blocks)
    luck = np.concatenate([[], *(1 - noise.rng.random(size) for noise, size in zip(noises, sizes, strict=True))])
    ranks = ((offer.fitness.ravel().astype(np.float64) + FLOOR) / luck).view(np.int64) >> _DROPPED_BITS
    ranks[:: 2 * scheme.candidates] = 0
    return ranks


def _shuffled(scheme: Scheme, round_: int, first: int, count: int) -> np.ndarray:
    """The places among the odd slots of `count` drawn candidates, from the `first` on."""
    starts, places = range(first - first % NEIGHBOURHOOD, first + count, NEIGHBOURHOOD), [np.zeros(0, np.int64)]
    for start in starts:
        rng = Noise(scheme.seed, Stream.SELECT, round_, 1, start).rng
        places.append(start + rng.permutation(min(NEIGHBOURHOOD, scheme.points // 2 - start)))
    return np.concatenate(places)[first % NEIGHBOURHOOD :][:count]
