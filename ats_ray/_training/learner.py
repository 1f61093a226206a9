"""The learner: optimiser steps on one point set after another."""

import copy
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._losses import LOSSES
from ats_ray._losses.base import Units
from ats_ray._losses.batch import Batch
from ats_ray._networks.weights import get_weights, set_weights
from ats_ray._optimisers.schedules import SCHEDULES
from ats_ray._optimisers.soap import Soap
from ats_ray._planning.plan import Plan

_OPTIMISERS = {"soap": ((0.95, 0.95), 256, 1e-20), "adam": ((0.9, 0.999), 0, 1e-8)}  # betas, largest side, eps
_MOST_GATHERED = 8192  # rows copied out of the object store at once
_SPREAD_SAMPLE = 1024

Step = tuple[Batch, Tensor, Batch]  # interior points, their weights, and boundary points


class Report(NamedTuple):
    """One round, as the history records it. `spent` is the share of the budget."""

    step: int
    spent: float
    seconds: float
    interior_loss: float
    boundary_loss: float
    learning_rate: float
    spread: float
    effective_size: float
    train_seconds: float
    wait_seconds: float
    sample_seconds: float
    fault: str | None = None


class Learner:
    def __init__(self, plan: Plan, device: str = "cpu") -> None:
        settings, scales = plan.settings, plan.scales
        self.settings, self.device, self._operator = settings, device, plan.operator
        self.network = copy.deepcopy(plan.network).to(device)
        units = Units(scales.size, scales.duration, math.hypot(*scales.spread) / math.sqrt(len(scales.spread)))
        self._method = LOSSES[settings.method](plan.operator, settings, None if settings.recipe == "paper" else units)
        self._optimiser = Soap(self.network.parameters(), *_OPTIMISERS[settings.optimiser])
        self._spread = np.array(scales.spread, np.float32)
        self._step = 0
        self._fault: str | None = None
        self._first_seconds: float | None = None
        self.set_clock(0.0)

    def set_clock(self, seconds: float) -> None:
        """Say how long the run has taken so far."""
        self._idle_since = time.perf_counter()
        self._origin = self._idle_since - seconds

    def state(self) -> dict[str, np.ndarray]:
        arrays = {"weights": get_weights(self.network), "step": np.array([self._step])}
        arrays["first_seconds"] = np.array([math.nan if self._first_seconds is None else self._first_seconds])
        for number, state in enumerate(self._optimiser.states):
            arrays |= {f"optimiser.{number}.{name}": tensor.cpu().numpy().copy() for name, tensor in state.items()}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        set_weights(self.network, arrays["weights"])
        self._step, self._fault, first = int(arrays["step"][0]), None, float(arrays["first_seconds"][0])
        self._first_seconds = None if math.isnan(first) else first
        for number, state in enumerate(self._optimiser.states):
            for name, tensor in state.items():
                tensor.copy_(torch.tensor(arrays[f"optimiser.{number}.{name}"]))

    @torch.no_grad()
    def train(self, round_: int, pieces: Sequence[Piece]) -> tuple[np.ndarray, Report]:
        """A round of steps. Once the budget is spent, or after a fault, it takes none."""
        began, points, losses, rate = time.perf_counter(), PointSet(pieces), [], 0.0
        if self._first_seconds is None:
            self._first_seconds = began - self._origin
        noise, good = Noise(self.settings.seed, Stream.TRAIN, round_, device=self.device), get_weights(self.network)
        for inside, weights, boundary in self._batches(points, noise):
            if self._fault or ((spent := self._spent()) >= 1 and self._step):
                break
            rate = self.settings.learning_rate * SCHEDULES[self.settings.schedule](self._step + 1, min(spent, 1))
            loss = self.accumulate(inside, weights, boundary, noise).tolist()
            if not all(map(math.isfinite, loss)):
                self._fault = f"The {self._term(loss)} loss was not finite at step {self._step + 1}"
                break
            losses.append(loss)
            self._step += 1
            self.update(self._step, rate)
        latest = get_weights(self.network)
        if not self._fault and not np.isfinite(latest).all():
            self._fault = f"The interior loss had a gradient that was not finite at step {self._step}"
        interior, edge = np.mean(losses, 0).tolist() if losses else (math.nan, math.nan)
        population = self._population_spread(points), pieces[0].effective_size
        ended, waited = time.perf_counter(), began - self._idle_since
        times = ended - began, waited, max(piece.seconds for piece in pieces)
        self._idle_since = ended
        report = Report(self._step, self._spent(), ended - self._origin, interior, edge, rate, *population, *times)
        return (good if self._fault else latest), report._replace(fault=self._fault)

    def accumulate(self, inside: Batch, weights: Tensor, boundary: Batch, noise: Noise) -> Tensor:
        """The two terms of the loss, with their gradient left in the parameters."""
        self._optimiser.zero_grad()
        interior = self._method.interior(inside, weights, noise)
        return torch.stack([interior, self._method.boundary(boundary)])

    def update(self, step: int, rate: float) -> None:
        self._optimiser.step(step, rate)

    def _spent(self) -> float:
        """The share of the budget that is gone. The schedule starts with the first step, whatever start-up took."""
        settings, first = self.settings, self._first_seconds or 0.0
        by_steps = 0.0 if settings.steps is None else self._step / settings.steps
        if settings.time_limit is None:
            return by_steps
        room = settings.time_limit - first
        return max(by_steps, (time.perf_counter() - self._origin - first) / room if room > 0 else 1.0)

    def _batches(self, points: PointSet, noise: Noise) -> Iterator[Step]:
        """A small set is shuffled once and gone through again, so what the weights do not touch is worked out once."""
        steps, epoch = self.settings.round_steps, math.ceil(len(points.slots) / self.settings.batch)
        if epoch >= steps or len(points.slots) > _MOST_GATHERED:
            return self._gather(points, steps, noise)
        return itertools.islice(itertools.cycle(self._gather(points, epoch, noise)), steps)

    def _gather(self, points: PointSet, steps: int, noise: Noise) -> Iterator[Step]:
        size, batch = self.settings.batch, partial(Batch, self._operator, self.network)
        edge = max(size * points.boundary_size // len(points.slots), 1)
        inner, outer = _Epochs(len(points.slots), noise.rng), _Epochs(points.boundary_size, noise.rng)
        at_once = max(_MOST_GATHERED // size, 1)
        for done in range(0, steps, at_once):
            count = min(at_once, steps - done)
            slots = inner.take(count * size)
            weights = points.weights(slots)
            arrays = points.walkers(slots), weights / weights.mean(), points.boundary(outer.take(count * edge))
            walkers, shares, boundary = (noise.tensor(array).unflatten(0, (count, -1)) for array in arrays)
            yield from zip(map(batch, walkers), shares, map(batch, boundary), strict=True)

    def _population_spread(self, points: PointSet) -> float:
        """The walkers' standard deviation, as a share of what it is with no selection."""
        x = points.walkers(points.thinned(_SPREAD_SAMPLE))[:, int(self._operator.timed) : self._operator.width]
        return float(np.sqrt(np.square(x.std(0) / self._spread).mean()))

    def _term(self, loss: list[float]) -> str:
        edge = "terminal" if self._operator.timed else "boundary"
        return " and ".join(
            name for name, term in zip(("interior", edge), loss, strict=True) if not math.isfinite(term)
        )


class _Epochs:
    """Slots from one shuffle after another."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size, self._rng, self._queue = size, rng, np.zeros(0, np.int64)

    def take(self, count: int) -> np.ndarray:
        if (shuffles := math.ceil((count - len(self._queue)) / self._size)) > 0:
            self._queue = np.concatenate([self._queue, *(self._rng.permutation(self._size) for _ in range(shuffles))])
        taken, self._queue = self._queue[:count], self._queue[count:]
        return taken
