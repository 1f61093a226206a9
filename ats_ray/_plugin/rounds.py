"""A sampler's rounds, as functions from one state to the next."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ats_ray._base.errors import InputError, look_up
from ats_ray._base.layout import Layout
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.settings import MOST_CANDIDATES, Options
from ats_ray._base.torch_state import on_cpu
from ats_ray._equations.definitions import Elliptic, Parabolic
from ats_ray._equations.domains import Domain, check_domain
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network, UserNetwork
from ats_ray._planning.pilot import run_pilot
from ats_ray._planning.recipes import resolve
from ats_ray._planning.sampling_design import build_scheme
from ats_ray._plugin.cover import Cover, Scored
from ats_ray._plugin.even_points import low_discrepancy
from ats_ray._plugin.models import BackwardsInTime, Flat
from ats_ray._plugin.state import State
from ats_ray._sampling.climb import Climb
from ats_ray._sampling.parts import Offer, Scheme
from ats_ray._sampling.selections import SELECTIONS
from ats_ray._sampling.shard import Shard

_LEAST_LEVELS = 256  # float32 values along each side of a domain
_WIDEST = 1e18  # squares of coordinates must fit float32
_CHUNK = 1024  # points scored at once

Step = Callable[[State, nn.Module], State]


class _Design(NamedTuple):
    scheme: Scheme
    level: float  # a typical u
    domain: Domain | None  # of whole rows, unless they follow paths
    layout: Layout | None


class Rounds:
    """No method changes a state, so a round that fails or is repeated does no harm.

    In a domain, and unless a selection is named, training is on a Cover. Its points are then the last I candidates,
    since they need scores too, and the walkers have the rest.
    """

    def __init__(self, target: Any, options: Options, boundary_points: int = 0, with_cover: bool = True) -> None:
        if not isinstance(target, Domain | Elliptic | Parabolic):
            raise InputError(f"A sampler cannot cover a {type(target).__name__}; give a Domain or an equation.")
        with _plain_torch():
            scheme, level, self._domain, self._layout = (
                _for_domain(target, options) if isinstance(target, Domain) else _for_equation(target, options)
            )
            self.bounds = None if self._domain is None else inner_bounds(self._domain)
        self.size, self.candidates, self.width = scheme.points, scheme.candidates, scheme.process.width
        self.count = self.size * self.candidates
        room = self.candidates > 2 or (self.candidates == 2 and self.size >= 4)
        self.has_cover = with_cover and room and options.selection is None and isinstance(scheme.process, Climb)
        if self.has_cover:
            children = max(self.candidates - 1, 2)
            scheme = replace(scheme, points=(self.count - self.size) // children, candidates=children)
        self.scheme, self._flat = replace(scheme, boundary_points=boundary_points), Flat(level)
        self._blocks = range(scheme.blocks)

    def start(self) -> State:
        with _plain_torch():
            state = State.of(0, [self._shard(self._flat).start(self._blocks, None)])
            return state._replace(cover=self._first_cover()) if self.has_cover else state

    def ask(self, state: State) -> tuple[Iterator[np.ndarray], Shard]:
        """The I·J candidates in consecutive blocks, each made on demand, and a shard that keeps them for `tell`."""
        shard = self._shard(self._flat)
        families = shard.families(self._blocks, state.round + 1, [state.piece])

        def blocks() -> Iterator[np.ndarray]:
            for _ in self._blocks:
                with _plain_torch():  # for each block, since a server draws them in any thread
                    _, (_, candidates) = next(families)
                yield self.shown(candidates.flatten(0, 1).numpy())
            if state.cover is not None:
                odd_one = self.count - self.size - self.scheme.points * self.scheme.candidates
                yield from (
                    self.shown(rows) for rows in (state.cover.points[:odd_one], state.cover.points) if len(rows)
                )

        return blocks(), shard

    def tell(self, state: State, scores: np.ndarray, shard: Shard | None = None) -> State:
        """Without the shard that `ask` gave, the same candidates are drawn again."""
        shard, round_, pieces = shard or self._shard(self._flat), state.round + 1, [state.piece]
        scores = scores / (scores.max() or 1.0)  # fitness multiplies scores, which could take tiny ones to zero
        by_family = scores[: self.scheme.points * self.scheme.candidates].reshape(self.scheme.points, -1)
        with _plain_torch():
            fitness = []
            for block, (_, candidates) in shard.families(self._blocks, round_, pieces):
                slots = self.scheme.slots(range(block, block + 1))
                fitness.append(self.scheme.process.fitness(candidates.numpy(), by_family[slots.start : slots.stop]))
            choice = shard.choose(offer := Offer(round_, self._blocks, np.concatenate(fitness)))
            moved = State.of(round_, [shard.collect(offer, None, pieces, choice)])
        return self._with_cover(state, moved, scores[-self.size :], scores[choice.chosen[np.argsort(choice.slots)]])

    def step(self, state: State, model: nn.Module, on_shards: Step | None = None) -> State:
        """A round that the indicator scores, here or on the shards."""
        model = BackwardsInTime(model, self._layout) if self._layout and self._layout.forwards else model
        with _plain_torch():
            if on_shards is None:
                moved = State.of(state.round + 1, [self._shard(model).advance(state.round + 1, None, [state.piece])])
            else:
                moved = on_shards(state, model)
            if state.cover is None:
                return moved
            rows = np.concatenate([state.cover.points, moved.walkers[:, : self.width]])
            parts = list(enumerate(np.array_split(rows, -(-len(rows) // _CHUNK))))
            task = partial(_score, self.scheme, moved.round)
            scores = np.concatenate([task(UserNetwork(model), part) for part in parts])
        return self._with_cover(state, moved, scores[: self.size], scores[self.size :])

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """A copy of rows as the user sees them: with no traits, and any rounding past the domain's bounds undone."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        return self.in_users_time(np.asarray(np.clip(rows[:, : self.width], lower, upper)))

    def in_users_time(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._layout is None else self._layout.flip(rows)

    def _first_cover(self) -> Cover:
        assert self._domain is not None
        points = low_discrepancy(self._domain, self.size, self.scheme.seed)
        if points is None:
            points = np.asarray(self._domain.sample(self.size, Noise(self.scheme.seed, Stream.START).rng), np.float32)
        return Cover.of(points, np.arange(self.size)[::-1][: self.size // 2])

    def _with_cover(self, state: State, moved: State, scores: np.ndarray, of_walkers: np.ndarray) -> State:
        if state.cover is None:
            return moved
        walkers = Scored(moved.walkers[:, : self.width], moved.weights, of_walkers)
        return moved._replace(cover=state.cover.updated(scores, walkers))

    def _shard(self, model: nn.Module) -> Shard:
        return Shard(self.scheme, UserNetwork(model))


def _score(scheme: Scheme, round_: int, network: Network, part: tuple[int, np.ndarray]) -> np.ndarray:
    assert scheme.indicator is not None
    rows, noise = torch.tensor(part[1]), Noise(scheme.seed, Stream.SCORE, round_, scheme.blocks + part[0])
    return scheme.indicator(rows, rows, network, noise).nan_to_num(nan=0.0, posinf=0.0).numpy()


def inner_bounds(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The domain's bounds, rounded inwards to float32."""
    lower, upper = (np.asarray(corner, np.float64) for corner in domain.bounds)
    if not np.isfinite(upper - lower).all():
        raise InputError("A sampler cannot cover a domain with an infinite side; give it finite bounds.")
    reach = np.maximum(np.abs(lower), np.abs(upper))
    coarse = (upper - lower < _LEAST_LEVELS * np.finfo(np.float32).eps * reach) | (upper - lower < 1 / _WIDEST)
    if (axes := np.flatnonzero(coarse | (reach > _WIDEST))).size:
        raise InputError(
            f"Points are float32, which cannot resolve the domain along x{axes[0] + 1}; shift or scale it."
        )
    low, high = lower.astype(np.float32), upper.astype(np.float32)
    return np.where(low < lower, np.nextafter(low, high), low), np.where(high > upper, np.nextafter(high, low), high)


def _for_domain(domain: Domain, options: Options) -> _Design:
    points, candidates = options.points or 0, options.candidates or 0
    inner_bounds(domain)
    if options.indicator is not None:
        raise InputError("An indicator scores an equation, and this is only a domain; leave indicator out.")
    if points * candidates > MOST_CANDIDATES:
        raise InputError(f"points × candidates is past the limit of {MOST_CANDIDATES:,}; lower one of them.")
    selection = look_up("selection", options.selection or "proportional", SELECTIONS)
    scheme = Scheme(Climb(check_domain(domain)), None, selection, points, candidates, 0, options.seed or 0)
    return _Design(scheme, 0.0, domain, None)


def _for_equation(equation: Elliptic | Parabolic, options: Options) -> _Design:
    operator = Operator(equation)
    domain = None if operator.region.follows_paths else operator.region.cover
    if domain is not None:
        inner_bounds(domain)  # one that float32 cannot resolve is refused before the pilot meets it
    pilot = run_pilot(operator, options.seed or 0)
    settings = resolve(options, operator, pilot.scales, network="user")
    summits = None if pilot.peaks is None else pilot.peaks.summits
    return _Design(build_scheme(operator, settings, pilot.scales, summits), pilot.scales.level, domain, operator.layout)


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Only switches that belong to this thread: the caller may be training in another."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu():
        yield
