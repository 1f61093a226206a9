"""The learner that takes gradient steps, with SOAP or Adam."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.point_sets import PointSet
from ats_ray._losses import LOSSES
from ats_ray._losses.batch import Batch
from ats_ray._optimisers.schedules import SCHEDULES
from ats_ray._optimisers.soap import Soap
from ats_ray._planning.plan import Plan
from ats_ray._training.learner import Learner
from ats_ray._training.normal_equations import Helpers

_OPTIMISERS = {"soap": ((0.95, 0.95), 256, 1e-20), "adam": ((0.9, 0.999), 0, 1e-8)}  # betas, largest side, eps
_MOST_GATHERED = 8192  # rows copied out of the object store at once

Step = tuple[Batch, Tensor, Batch]  # interior points, their weights, and boundary points


class GradientLearner(Learner):
    def __init__(self, plan: Plan, device: str = "cpu") -> None:
        super().__init__(plan, device)
        settings = plan.settings
        self._loss = LOSSES[settings.method](
            plan.operator, settings, None if settings.recipe == "paper" else plan.units
        )
        self._optimiser = Soap(self.network.parameters(), *_OPTIMISERS[settings.optimiser])

    def state(self) -> dict[str, np.ndarray]:
        arrays = super().state()
        for number, state in enumerate(self._optimiser.states):
            arrays |= {f"optimiser.{number}.{name}": tensor.cpu().numpy().copy() for name, tensor in state.items()}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        super().restore(arrays)
        for number, state in enumerate(self._optimiser.states):
            for name, tensor in state.items():
                tensor.copy_(torch.tensor(arrays[f"optimiser.{number}.{name}"]))

    def accumulate(self, inside: Batch, weights: Tensor, boundary: Batch, noise: Noise) -> Tensor:
        """The two terms of the loss, with their gradient left in the parameters."""
        self._optimiser.zero_grad()
        interior = self._loss.interior(inside, weights, noise)
        return torch.stack([interior, self._loss.boundary(boundary)])

    def update(self, step: int, rate: float) -> None:
        self._optimiser.step(step, rate)

    def _optimise(self, round_: int, points: PointSet, helpers: Helpers | None) -> tuple[list[list[float]], float]:
        noise, losses, rate = Noise(self.settings.seed, Stream.TRAIN, round_, device=self.device), [], 0.0
        for inside, weights, boundary in self._batches(points, noise):
            if not self.may_step():
                break
            schedule = SCHEDULES[self.settings.schedule]
            rate = self.settings.learning_rate * schedule(self._step + 1, min(self._spent(), 1))
            loss = self.accumulate(inside, weights, boundary, noise).tolist()
            if not self._is_finite(loss, self._step + 1):
                break
            losses.append(loss)
            self._step += 1
            self.update(self._step, rate)
        return losses, rate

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


class _Epochs:
    """Slots from one shuffle after another."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size, self._rng, self._queue = size, rng, np.zeros(0, np.int64)

    def take(self, count: int) -> np.ndarray:
        if (shuffles := math.ceil((count - len(self._queue)) / self._size)) > 0:
            self._queue = np.concatenate([self._queue, *(self._rng.permutation(self._size) for _ in range(shuffles))])
        taken, self._queue = self._queue[:count], self._queue[count:]
        return taken
