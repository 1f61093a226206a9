"""The loss and its gradient on groups of a step's points. Any process that has the point set finds the same."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._losses import LOSSES
from ats_ray._losses.batch import Batch
from ats_ray._networks.base import Network
from ats_ray._networks.weights import set_weights
from ats_ray._planning.plan import Plan
from ats_ray._training.sums import Partial, Sums, partial_sums

_GROUP, _MOST_KEPT = 512, 8192  # rows: in one pass; of a set whose batches are kept


class Request(NamedTuple):
    weights: np.ndarray | None  # None leaves them as they are
    round: int
    step: int  # within the round


class Gradients:
    def __init__(self, plan: Plan, network: Network, device: str = "cpu") -> None:
        self._plan, self._network, self._device, settings = plan, network, device, plan.settings
        self._loss = LOSSES[settings.method](
            plan.operator, settings, None if settings.recipe == "paper" else plan.units
        )
        self.parameters = [each for each in network.parameters() if each.requires_grad and each.numel()]
        self.groups = 1 if settings.batch < 2 * _GROUP else 2 * round(settings.batch / (2 * _GROUP))
        self._round: _Round | None = None

    @torch.no_grad()
    def __call__(self, request: Request, share: range, pieces: Sequence[Piece]) -> Partial:
        """The two terms of the loss, then each parameter's gradient, summed over the share's groups."""
        set_weights(self._network, request.weights)
        if self._round is None or self._round.number != request.round:
            self._round = _Round(self._plan, self._network, self._device, request.round, pieces, self.groups)
        batches, seed = self._round, self._plan.settings.seed

        def of_group(group: int) -> Sums:
            noise = Noise(seed, Stream.TRAIN, request.round, request.step, group, device=self._device)
            return self.at(*batches.rows(request.step, group), noise)

        return partial_sums(of_group, self.groups, share)

    def forget(self) -> None:
        """Let go of the round's points."""
        self._round = None

    def at(self, inside: Batch, weights: Tensor, boundary: Batch, noise: Noise) -> Sums:
        for parameter in self.parameters:
            if parameter.grad is not None:
                parameter.grad.zero_()
        terms = torch.stack([self._loss.interior(inside, weights, noise), self._loss.boundary(boundary)])
        grads = [torch.zeros_like(each) if each.grad is None else each.grad for each in self.parameters]
        return [terms, *(grads if self.groups == 1 else map(torch.clone, grads))]


class _Round:
    """A small set is shuffled once and gone through again, so what the weights do not touch is worked out once."""

    def __init__(
        self, plan: Plan, network: Network, device: str, number: int, pieces: Sequence[Piece], groups: int
    ) -> None:
        self.number, self._points = number, PointSet(pieces)
        self._operator, self._network, settings = plan.operator, network, plan.settings
        self._noise, count = Noise(settings.seed, Stream.TRAIN, number, device=device), len(self._points.slots)
        self._steps = min(settings.round_steps, math.ceil(count / settings.batch) if count <= _MOST_KEPT else 2**62)
        self._kept: dict[tuple[int, int], tuple[Batch, Tensor, Batch]] | None = (
            {} if self._steps < settings.round_steps else None
        )
        size, edges = settings.batch // groups, self._points.boundary_size
        self._inner = self._shuffled(count, (self._steps, groups, size))
        self._outer = self._shuffled(edges, (self._steps, groups, max(size * edges // count, 1)))
        self._mean_weight = self._points.mean_weight

    def rows(self, step: int, group: int) -> tuple[Batch, Tensor, Batch]:
        """Interior points, their weights, and boundary points."""
        key, points, kept = (step % self._steps, group), self._points, {} if self._kept is None else self._kept
        if key not in kept:
            arrays = points.walkers(self._inner[key]), points.boundary(self._outer[key])
            inside, boundary = (Batch(self._operator, self._network, self._noise.tensor(each)) for each in arrays)
            kept[key] = inside, self._noise.tensor(points.weights(self._inner[key]) / self._mean_weight), boundary
        return kept[key]

    def _shuffled(self, count: int, shape: tuple[int, ...]) -> np.ndarray:
        """Slots from one shuffle after another."""
        shuffles = [self._noise.rng.permutation(count) for _ in range(math.ceil(math.prod(shape) / count))]
        return np.concatenate(shuffles)[: math.prod(shape)].reshape(shape)
