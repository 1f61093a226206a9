"""Choosing I of the I·J candidates from their scores alone, so that the choice is the same for any shard count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ats_ray._base.noise import Noise, Stream
from ats_ray._sampling.parts import Choice, Offer, Scheme, Selection

NEIGHBOURHOOD = 4096  # slots within which chosen walkers are shuffled: blocks mix, yet few walkers change shard
FLOOR = 1e-300  # lets scores of zero be drawn, evenly, when there are too few others

Drawn = tuple[np.ndarray, np.ndarray]  # for each slot, its candidate and the chance that it had


class Local(Selection):
    """Each walker's best candidate."""

    def choice(self, scheme: Scheme, offer: Offer, verdict: None) -> Choice:
        own = scheme.slots(offer.blocks)
        slots = np.arange(own.start, own.stop)
        return Choice(slots, slots * scheme.candidates + offer.fitness.argmax(1), np.ones(len(slots), np.float32))


@dataclass(frozen=True)
class Central(Selection):
    """A rule that one shard applies to all the (I, J) scores."""

    rule: Callable[[np.ndarray, np.random.Generator], Drawn]

    def summary(self, scheme: Scheme, offer: Offer) -> np.ndarray:
        return offer.fitness

    def verdicts(self, scheme: Scheme, round_: int, summaries: Sequence[np.ndarray]) -> list[Choice]:
        chosen, chance = self.rule(np.concatenate(summaries), Noise(scheme.seed, Stream.SELECT, round_).rng)
        order = np.argsort(chosen)
        ends = np.searchsorted(chosen[order], np.cumsum([each.size for each in summaries]))
        return [Choice(slots, chosen[slots], chance[slots]) for slots in np.split(order, ends[:-1])]

    def choice(self, scheme: Scheme, offer: Offer, verdict: Choice) -> Choice:
        return verdict


def select_global(scores: np.ndarray, rng: np.random.Generator) -> Drawn:
    """The I highest scores. Of equal ones, the earlier candidate wins."""
    return _certain(_largest(scores.ravel(), len(scores)))


def select_rad(scores: np.ndarray, rng: np.random.Generator) -> Drawn:
    """RAD with k = c = 1 (Wu et al. 2023): a draw without replacement in proportion to score/mean + 1."""
    relative = _relative(scores.ravel())
    density = relative / relative.mean() + 1
    return _certain(_largest(density / rng.standard_exponential(len(density)), len(scores)))


def select_proportional(scores: np.ndarray, rng: np.random.Generator) -> Drawn:
    """Even slots keep their own first candidate, whatever it scored. Odd slots are drawn in proportion to score.

    The draw is priority sampling (Duffield, Lund and Thorup 2007). It takes no candidate twice, which bounds how fast
    a family can grow, and it yields each one's chance of being taken.
    """
    points, candidates = scores.shape
    if candidates == 1:
        return _certain(np.arange(points))
    relative, chosen = _relative(scores.ravel()), np.arange(points) * candidates
    priority = relative / (1 - rng.random(len(relative)))
    priority[chosen[::2]] = -1
    drawn = _largest(priority, points // 2)
    priority[drawn] = -1
    order = np.argsort(np.arange(len(drawn)) // NEIGHBOURHOOD + rng.random(len(drawn)))
    chosen[1::2] = drawn[order]
    blind = 1 / (2 * candidates)
    return chosen, (blind + (1 - blind) * np.minimum(relative[chosen] / priority.max(), 1)).astype(np.float32)


def _relative(scores: np.ndarray) -> np.ndarray:
    return scores.astype(np.float64) / (float(scores.max()) or 1.0) + FLOOR


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The ascending indices of the `count` largest values, as a stable sort would pick them."""
    threshold = np.partition(values, len(values) - count)[len(values) - count]
    return above(values, threshold, count - int((values > threshold).sum()))


def above(keys: np.ndarray, threshold: float, ties: int) -> np.ndarray:
    """The ascending indices of all keys above the threshold, and of the first `ties` at it."""
    taken = keys > threshold
    taken[np.flatnonzero(keys == threshold)[:ties]] = True
    return np.flatnonzero(taken)


def _certain(chosen: np.ndarray) -> Drawn:
    return chosen, np.ones(len(chosen), np.float32)


SELECTIONS: dict[str, Selection] = {
    "proportional": Central(select_proportional),
    "global": Central(select_global),
    "local": Local(),
}
