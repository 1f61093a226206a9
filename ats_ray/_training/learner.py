"""What every learner does: keep to the budget, and report on each round."""

import copy
import math
import time
from collections.abc import Sequence

import numpy as np
import torch

from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._networks.weights import get_weights, set_weights
from ats_ray._planning.plan import Plan
from ats_ray._storage.history import Report
from ats_ray._training.sums import Helpers

_SPREAD_SAMPLE = 1024


class Learner:
    def __init__(self, plan: Plan, device: str = "cpu") -> None:
        self.settings, self.device, self._operator = plan.settings, device, plan.operator
        self.network = copy.deepcopy(plan.network).to(device)
        self._spread = np.array(plan.scales.spread, np.float32)
        self._step = 0
        self._fault: str | None = None
        self._first_seconds: float | None = None
        self.set_clock(0.0)

    def set_clock(self, seconds: float) -> None:
        """Say how long the run has taken so far."""
        self._idle_since = time.perf_counter()
        self._origin = self._idle_since - seconds

    def state(self) -> dict[str, np.ndarray]:
        first = math.nan if self._first_seconds is None else self._first_seconds
        return {
            "weights": get_weights(self.network),
            "step": np.array([self._step]),
            "first_seconds": np.array([first]),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        set_weights(self.network, arrays["weights"])
        self._step, self._fault, first = int(arrays["step"][0]), None, float(arrays["first_seconds"][0])
        self._first_seconds = None if math.isnan(first) else first

    @torch.no_grad()
    def train(self, round_: int, pieces: Sequence[Piece], helpers: Helpers | None = None) -> tuple[np.ndarray, Report]:
        """A round of steps. Once the budget is spent, or after a fault, it takes none."""
        began, points, good = time.perf_counter(), PointSet(pieces), get_weights(self.network)
        if self._first_seconds is None:
            self._first_seconds = began - self._origin
        losses, rate = self._optimise(round_, points, helpers)
        latest = get_weights(self.network)
        if not self._fault and not np.isfinite(latest).all():
            self._fault = f"The interior loss had a gradient that was not finite at step {self._step}"
        interior, edge = np.mean(losses, 0).tolist() if losses else (math.nan, math.nan)
        population = self._population_spread(points), points.effective_size
        ended, waited = time.perf_counter(), began - self._idle_since
        times = ended - began, waited, max(piece.seconds for piece in pieces)
        self._idle_since = ended
        report = Report(self._step, self._spent(), ended - self._origin, interior, edge, rate, *population, *times)
        return (good if self._fault else latest), report._replace(fault=self._fault)

    def _optimise(self, round_: int, points: PointSet, helpers: Helpers | None) -> tuple[list[list[float]], float]:
        """The two terms of the loss at each step, and the last learning rate."""
        raise NotImplementedError

    def may_step(self) -> bool:
        return not self._fault and (self._spent() < 1 or not self._step)

    def _spent(self) -> float:
        """The share of the budget that is gone. The schedule starts with the first step, whatever start-up took."""
        settings, first = self.settings, self._first_seconds or 0.0
        by_steps = 0.0 if settings.steps is None else self._step / settings.steps
        if settings.time_limit is None:
            return by_steps
        room = settings.time_limit - first
        return max(by_steps, (time.perf_counter() - self._origin - first) / room if room > 0 else 1.0)

    def _is_finite(self, loss: list[float], step: int) -> bool:
        """A loss that is not becomes the run's fault."""
        names = "interior", "terminal" if self._operator.timed else "boundary"
        if bad := [name for name, term in zip(names, loss, strict=True) if not math.isfinite(term)]:
            self._fault = f"The {' and '.join(bad)} loss was not finite at step {step}"
        return not bad

    def _population_spread(self, points: PointSet) -> float:
        """The walkers' standard deviation, as a share of what it is with no selection."""
        x = points.walkers(points.thinned(_SPREAD_SAMPLE))[:, : self._operator.width][:, -self._operator.dim :]
        return float(np.sqrt(np.square(x.std(0) / self._spread).mean()))
