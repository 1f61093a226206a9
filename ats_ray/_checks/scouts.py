"""The search for a rare event that decides the value at a point. It needs no network, and no gradient.

Paths with more and more noise meet the event. Markov chains then carry them to where it is likeliest, each within its
own way of happening. A mixture of normal laws is fitted to them, and refined by the cross-entropy method.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import logsumexp

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.spread import Spread
from ats_ray._checks.tilts import Tilt
from ats_ray._checks.walks import Part, Walks
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network

_PLAIN, _SCOUTS, _CHAINS, _ENOUGH = 1024, 4096, 256, 192
_LOUDER = (1.0, 1.5, 2.2, 3.2, 4.7, 7.0, 10.0)
_MOVES, _KEPT_EVERY, _ACCEPTED = 120, 15, 0.3
_COMPONENTS, _ROUNDS, _EM_STEPS = (1, 4, 16, 64), 3, 8
_RARE, _EVERY_NODE = 0.02, 1_000_000
_PLAIN_SHARE = 0.15  # no weight can exceed its reciprocal
_MOST_BLOCKED_SOURCES, _BLOCKS = 8, 4


class Finding(NamedTuple):
    tilt: Tilt
    level: float  # the payoff of ordinary paths
    share: float  # of plain paths that, in effect, carry the payoff's departures from that


_findings: WeakKeyDictionary[Operator, dict[tuple[int, float, bytes], Finding | None]] = WeakKeyDictionary()


def find_tilts(walks: Walks, starts: np.ndarray, spread: Spread) -> list[Finding | None]:
    """A finding for each start whose value a rare event decides. A run asks about its own start again and again."""
    known = _findings.setdefault(walks.operator, {})
    keys = [(walks.seed, walks.survey.step, start.tobytes()) for start in starts]
    if new := {key: start for key, start in zip(keys, starts, strict=True) if key not in known}:
        known.update(zip(new, spread(_Scout(walks), list(new.values())), strict=True))
    return [known[key] for key in keys]


@dataclass(frozen=True)
class _Scout:
    walks: Walks

    def __call__(self, network: Network, start: np.ndarray) -> Finding | None:
        operator = self.walks.operator
        if not self.walks.crowded or start[0] >= operator.horizon:
            return None
        payoffs = _Payoffs(replace(self.walks, least_nodes=8, residuals=_EVERY_NODE), network, start)
        rng, share = payoffs.rng, _effective_count(payoffs.plain) / len(payoffs.plain)
        if share > _RARE or (z := _meet_event(payoffs)) is None:
            return None
        z = _settle(payoffs, z)
        tilt = _first_fit(z, rng)
        for _ in range(_ROUNDS):
            chosen = rng.choice(len(tilt.shares), _SCOUTS, p=tilt.shares)
            z = tilt.means[chosen] + np.sqrt(tilt.variances[chosen])[:, None] * payoffs.draw(_SCOUTS)
            log_ratios = -(z * z).sum(1) / 2 - logsumexp(_log_densities(tilt, z), 1)
            weights = payoffs(z) * np.exp(log_ratios - log_ratios.max())
            if _effective_count(weights) > _CHAINS:
                tilt = _fit(tilt, z, weights)
        means = np.r_[np.zeros((1, z.shape[1])), tilt.means].reshape(-1, payoffs.blocks, operator.sources)
        shares = np.r_[_PLAIN_SHARE, (1 - _PLAIN_SHARE) * tilt.shares]
        return Finding(Tilt(means, np.r_[1.0, tilt.variances], shares), payoffs.level, share)


class _Payoffs:
    """How far the payoff lies from its median, as a function of z."""

    def __init__(self, walks: Walks, network: Network, start: np.ndarray) -> None:
        self._walks, self._network, self._start = walks, network, start
        self.rng, self._sources = Noise(walks.seed, Stream.VERIFY, 4).rng, walks.operator.sources
        self.blocks = _BLOCKS if self._sources <= _MOST_BLOCKED_SOURCES else 1
        plain = self._signed(self.draw(walks.survey.thinned(_PLAIN, _CHAINS)))
        self.level = float(np.median(np.nan_to_num(plain)))
        self.plain = self._departures(plain)

    def draw(self, n: int) -> np.ndarray:
        return self.rng.standard_normal((n, self.blocks * self._sources))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._departures(self._signed(z))

    def _departures(self, payoffs: np.ndarray) -> np.ndarray:
        sizes = np.nan_to_num(np.abs(payoffs - self.level), posinf=0)
        return sizes * (sizes > 1e-13 * abs(self.level))

    def _signed(self, z: np.ndarray) -> np.ndarray:
        tilt = Tilt.exactly(z.reshape(len(z), self.blocks, -1))
        return self._walks(self._network, Part(np.tile(self._start, (len(z), 1)), (4,), tilt=tilt, flat=0.0)).error


def _effective_count(weights: np.ndarray) -> float:
    scaled = weights / (weights.max() or 1)
    return float(scaled.sum() ** 2 / ((scaled**2).sum() or 1))


def _meet_event(payoffs: _Payoffs) -> np.ndarray | None:
    """Starts for the chains, from the least noise at which enough paths depart from the median."""
    found = []
    for loudness in _LOUDER:
        z = loudness * payoffs.draw(_SCOUTS)
        sizes = payoffs(z)
        found += [z[row] for row in np.argsort(-sizes)[:_CHAINS] if sizes[row] > 0]
        if len(found) >= _ENOUGH:
            break
    return np.array(found)[np.arange(_CHAINS) % len(found)] if found else None


def _settle(payoffs: _Payoffs, z: np.ndarray) -> np.ndarray:
    """(kept, chains, ·) draws of the density ∝ payoff·normal, by preconditioned Crank-Nicolson moves."""
    sizes, stride, kept = payoffs(z), 0.3, []
    for move in range(1, _MOVES + 1):
        tried = math.sqrt(1 - stride**2) * z + stride * payoffs.draw(len(z))
        found = payoffs(tried)
        taken = found > payoffs.rng.random(len(z)) * sizes
        z, sizes = np.where(taken[:, None], tried, z), np.where(taken, found, sizes)
        stride = min(stride * math.exp(taken.mean() - _ACCEPTED), 0.9)
        if 2 * move > _MOVES and move % _KEPT_EVERY == 0:
            kept.append(z)
    return np.array(kept)


def _first_fit(draws: np.ndarray, rng: np.random.Generator) -> Tilt:
    """The count of components is that which, fitted to some chains, best foretells the others."""

    def fitted(chains: np.ndarray, count: int) -> Tilt:
        ends, z = chains.mean(0), chains.reshape(-1, chains.shape[2])
        means = ends[[rng.integers(len(ends))]]
        while len(means) < count:  # the furthest chain starts the next component
            means = np.r_[means, ends[[_squared_distances(ends, means).min(1).argmax()]]]
        return _fit(Tilt(means, np.ones(count), np.full(count, 1 / count)), z, np.ones(len(z)))

    others = draws[:, ::4].reshape(-1, draws.shape[2])
    some = np.delete(draws, np.s_[::4], 1)
    scores = [logsumexp(_log_densities(fitted(some, count), others), 1).mean() for count in _COMPONENTS]
    return fitted(draws, _COMPONENTS[int(np.argmax(scores))])


def _fit(tilt: Tilt, z: np.ndarray, weights: np.ndarray) -> Tilt:
    """Expectation-maximisation from `tilt`. A component that few draws belong to keeps its place and a small share."""
    weights = weights / weights.sum()
    prior, first = 1 / _effective_count(weights), tilt.means
    for _ in range(_EM_STEPS):
        densities = _log_densities(tilt, z)
        owned = np.exp(densities - logsumexp(densities, 1, keepdims=True)) * weights[:, None]
        totals = owned.sum(0) + prior
        means = (owned.T @ z + prior * first) / totals[:, None]
        variances = ((owned * _squared_distances(z, means)).sum(0) / z.shape[1] + prior) / totals
        tilt = Tilt(means, variances.clip(min=1), totals / totals.sum())
    return tilt


def _log_densities(tilt: Tilt, z: np.ndarray) -> np.ndarray:
    """(n, J), each times its share, up to a constant."""
    return (
        np.log(tilt.shares)
        - (_squared_distances(z, tilt.means) / tilt.variances + z.shape[1] * np.log(tilt.variances)) / 2
    )


def _squared_distances(z: np.ndarray, means: np.ndarray) -> np.ndarray:
    return (z * z).sum(1)[:, None] - 2 * z @ means.T + (means * means).sum(1)
