"""What the callbacks share: a sampler, here or on a service, and scoring in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ats_ray._api.sampler import Sampler
from ats_ray._base.errors import InputError
from ats_ray._base.values import as_count
from ats_ray._equations.domains import Domain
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
    def __init__(self, domain: Domain, points: int, settings: Refinement) -> None:
        self._domain, self._points, self._settings = domain, points, settings
        self._sampler = self._new_sampler()

    def survey(self, sources: Residuals) -> None:
        """Climb the residual of u = 0 before training, whose noise would hide the faint tails of a narrow source."""
        for _ in range(_SURVEY_ROUNDS):
            scores = self._scores(sources)
            if scores.max() <= _PROMINENCE * np.sqrt(np.square(scores).mean()):
                return  # nothing stands out, or the walkers have reached it
            self._sampler.tell(scores)

    def advance(self, residuals: Residuals) -> np.ndarray:
        """The next points."""
        try:
            return self._sampler.tell(self._scores(residuals))
        except SamplerGone:  # it expired; starting afresh costs less than a training run
            self._sampler = self._new_sampler()
            return self._sampler.tell(self._scores(residuals))

    def _scores(self, residuals: Residuals) -> np.ndarray:
        candidates, size = self._sampler.ask(), self._settings.batch
        scores = np.zeros(len(candidates))
        for first in range(0, len(candidates), size):
            values = residuals(candidates[first : first + size]).astype(np.float64)
            scores[first : first + size] = np.linalg.norm(values, axis=1)
        # A point whose residual is not finite would spoil the loss, so it must not attract others.
        return np.nan_to_num(scores, nan=0.0, posinf=0.0)

    def _new_sampler(self) -> Sampler | RemoteSampler:
        make = Sampler if self._settings.service is None else self._settings.service.sampler
        return make(self._domain, self._points, self._settings.candidates, seed=self._settings.seed)
