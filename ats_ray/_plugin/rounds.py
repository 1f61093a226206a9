"""Rounds of the sampler that `solve` uses, as functions from one state to the next."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ats_ray._base.errors import InputError, look_up
from ats_ray._base.settings import MOST_CANDIDATES, Options
from ats_ray._equations.definitions import Elliptic, Parabolic
from ats_ray._equations.domains import Domain, check_domain
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import UserNetwork
from ats_ray._planning.pilot import run_pilot
from ats_ray._planning.recipes import resolve
from ats_ray._planning.sampling_design import build_scheme
from ats_ray._plugin.models import Flat
from ats_ray._plugin.state import State
from ats_ray._sampling.climb import Climb
from ats_ray._sampling.parts import Scheme
from ats_ray._sampling.selections import SELECTIONS
from ats_ray._sampling.shard import Shard

_LEAST_LEVELS = 256  # float32 values along each side of a domain
_WIDEST = 1e18  # squares of coordinates must fit float32


class Rounds:
    """No method changes a state, so a round that fails or is repeated does no harm."""

    def __init__(self, target: Any, options: Options, boundary_points: int = 0) -> None:
        if not isinstance(target, Domain | Elliptic | Parabolic):
            raise InputError(f"A sampler cannot cover a {type(target).__name__}; give a Domain or an equation.")
        domain = target.domain if isinstance(target, Elliptic) else target
        self.bounds = inner_bounds(domain) if isinstance(domain, Domain) else None
        with _plain_torch():
            scheme, level = (
                _for_domain(target, options) if isinstance(target, Domain) else _for_equation(target, options)
            )
        self.scheme, self._flat = replace(scheme, boundary_points=boundary_points), Flat(level)
        self.width, self.count = scheme.process.width, scheme.points * scheme.candidates
        self._blocks = range(scheme.blocks)

    def start(self) -> State:
        with _plain_torch():
            return State.of(0, [self._shard(self._flat).start(self._blocks, None)])

    def ask(self, state: State) -> tuple[Iterator[np.ndarray], Shard]:
        """The I·J candidates in consecutive blocks, each made on demand, and a shard that keeps them for `tell`."""
        shard = self._shard(self._flat)
        families = shard.families(self._blocks, state.round + 1, [state.piece])

        def next_block() -> np.ndarray:
            with _plain_torch():  # for each block, since a server draws them in any thread
                _, (_, candidates) = next(families)
            return self.points(candidates.flatten(0, 1).numpy())

        return (next_block() for _ in self._blocks), shard

    def tell(self, state: State, scores: np.ndarray, shard: Shard | None = None) -> State:
        """Without the shard that `ask` gave, the same candidates are drawn again."""
        shard, round_, pieces = shard or self._shard(self._flat), state.round + 1, [state.piece]
        # Fitness multiplies scores, which could take tiny ones to zero.
        relative, fitness = (scores / (scores.max() or 1.0)).reshape(self.scheme.points, -1), []
        with _plain_torch():
            for block, (_, candidates) in shard.families(self._blocks, round_, pieces):
                slots = self.scheme.slots(range(block, block + 1))
                fitness.append(self.scheme.process.fitness(candidates.numpy(), relative[slots.start : slots.stop]))
            return State.of(round_, [shard.collect(self._blocks, round_, None, pieces, shard.choose(round_, fitness))])

    def step(self, state: State, model: nn.Module) -> State:
        with _plain_torch():
            return State.of(state.round + 1, [self._shard(model).advance(state.round + 1, None, [state.piece])])

    def points(self, rows: np.ndarray) -> np.ndarray:
        """A copy of walkers without their traits, and with any rounding past the domain's bounds undone."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        return np.asarray(np.clip(rows[:, : self.width], lower, upper))

    def _shard(self, model: nn.Module) -> Shard:
        return Shard(self.scheme, UserNetwork(model))


def inner_bounds(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The domain's bounds, rounded inwards to float32."""
    lower, upper = (np.asarray(corner, np.float64) for corner in domain.bounds)
    reach = np.maximum(np.abs(lower), np.abs(upper))
    coarse = (upper - lower < _LEAST_LEVELS * np.finfo(np.float32).eps * reach) | (upper - lower < 1 / _WIDEST)
    if (axes := np.flatnonzero(coarse | (reach > _WIDEST))).size:
        raise InputError(
            f"Points are float32, which cannot resolve the domain along x{axes[0] + 1}; shift or scale it."
        )
    low, high = lower.astype(np.float32), upper.astype(np.float32)
    return np.where(low < lower, np.nextafter(low, high), low), np.where(high > upper, np.nextafter(high, low), high)


def _for_domain(domain: Domain, options: Options) -> tuple[Scheme, float]:
    points, candidates = options.points or 0, options.candidates or 0
    if options.indicator is not None:
        raise InputError("An indicator scores an equation, and this is only a domain; leave indicator out.")
    if points * candidates > MOST_CANDIDATES:
        raise InputError(f"points × candidates is past the limit of {MOST_CANDIDATES:,}; lower one of them.")
    selection = look_up("selection", options.selection or "proportional", SELECTIONS)
    return Scheme(Climb(check_domain(domain)), None, selection, points, candidates, 0, options.seed or 0), 0.0


def _for_equation(equation: Elliptic | Parabolic, options: Options) -> tuple[Scheme, float]:
    operator = Operator(equation)
    pilot = run_pilot(operator, options.seed or 0)
    settings = resolve(options, operator, pilot.scales, own_network=True)
    summits = None if pilot.peaks is None else pilot.peaks.summits
    return build_scheme(operator, settings, pilot.scales, summits), pilot.scales.level


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Only switches that belong to this thread: the caller may be training in another."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
        yield
