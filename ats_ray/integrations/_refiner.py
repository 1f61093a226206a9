"""What the callbacks share: a sampler, here or on a service, and scoring in batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ats_ray._api.sampler import Sampler
from ats_ray._base.errors import InputError
from ats_ray._base.values import as_count
from ats_ray._equations.domains import Domain
from ats_ray._plugin.cover import Cover, Scored
from ats_ray._plugin.even_points import spare_half
from ats_ray._service.client import RemoteSampler, SamplerGone, Service

_SURVEY_ROUNDS = 30
_PROMINENCE = 7  # the highest score over their root mean square

Residuals = Callable[[np.ndarray], np.ndarray]  # (n, d) points -> (n, k), a column for each equation


@dataclass(frozen=True)
class Refinement:
    candidates: int
    batch: int
    seed: int
    service: Service | None

    def __post_init__(self) -> None:
        for name, least in (("candidates", 1), ("batch", 1), ("seed", 0)):
            as_count(name, getattr(self, name), least)
        if not isinstance(self.service, Service | None):
            raise InputError(f"service is {self.service!r:.60}; give what ats.connect(url) returns.")


class Refiner:
    """The user's own points as a Cover, and walkers that look for what it misses."""

    def __init__(self, domain: Domain, points: np.ndarray, settings: Refinement) -> None:
        self._domain, self._size, self._settings = domain, len(points), settings
        self._sampler = self._new_sampler()
        self.start_from(points)

    @property
    def points(self) -> np.ndarray:
        return self._cover.points

    def start_from(self, points: np.ndarray) -> None:
        """Take these as the cover. The walkers go on."""
        self._cover = Cover.of(points, spare_half(points))

    def survey(self, sources: Residuals) -> None:
        """Climb the residual of u = 0 before training, whose noise would hide the faint tails of a narrow source."""
        for _ in range(_SURVEY_ROUNDS):
            scores = self._scores(sources, self._sampler.ask())
            if scores.max() <= _PROMINENCE * np.sqrt(np.square(scores).mean()):
                return  # nothing stands out, or the walkers have reached it
            self._sampler.tell(scores)
            self._cover = self._cover.expecting_a_peak()

    def advance(self, residuals: Residuals, optimisers: Sequence[Any]) -> bool:
        """Take a round, and say whether any point has moved."""
        try:
            walkers = self._sampler.tell(self._scores(residuals, self._sampler.ask()))
        except SamplerGone:  # it expired; starting afresh costs less than a training run
            self._sampler = self._new_sampler()
            walkers = self._sampler.tell(self._scores(residuals, self._sampler.ask()))
        before = self._cover
        own, found = np.split(self._scores(residuals, np.concatenate([before.points, walkers])), [len(before.points)])
        quasi_newton = [each for each in optimisers if isinstance(each, torch.optim.LBFGS)]
        self._cover = before.updated(own, Scored(walkers, np.ones(len(walkers)), found), bool(quasi_newton))
        if self._cover.tally.moves == before.tally.moves:
            return False
        for optimiser in quasi_newton:
            _skip_curvature_update(optimiser)
        return True

    def _scores(self, residuals: Residuals, points: np.ndarray) -> np.ndarray:
        scores, size = np.zeros(len(points)), self._settings.batch
        for first in range(0, len(points), size):
            values = residuals(points[first : first + size]).astype(np.float64)
            scores[first : first + size] = np.linalg.norm(values, axis=1)
        # A point whose residual is not finite would spoil the loss, so it must not attract others.
        return np.nan_to_num(scores, nan=0.0, posinf=0.0)

    def _new_sampler(self) -> Sampler | RemoteSampler:
        settings = self._settings
        make = Sampler if settings.service is None else settings.service.sampler
        return make(self._domain, self._size, settings.candidates, seed=settings.seed, selection="proportional")


def _skip_curvature_update(optimiser: torch.optim.LBFGS) -> None:
    """L-BFGS would take the change of gradient between two point sets for curvature. After no step, it takes none."""
    for state in optimiser.state.values():
        if "t" in state:
            state["t"] = 0.0
