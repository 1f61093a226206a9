"""Losses on the residual itself."""

from typing import ClassVar

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._losses.base import Loss
from ats_ray._losses.batch import Batch
from ats_ray._losses.residual import residual


class Pinn(Loss):
    """The mean squared residual, with an exact trace."""

    probed: ClassVar[bool] = False

    def interior(self, batch: Batch, weights: Tensor, noise: Noise) -> Tensor:
        operator, points = self.operator, batch.points
        estimates, jet, lower, _ = residual(batch, noise if self.probed else None)
        unit = 1.0 if self.units is None else self.units.value / self.units.time
        by_estimate = estimates.flip(0) * (weights * (2 / (len(estimates) * len(points) * unit**2)))
        by_residual = by_estimate.sum(0)
        by_space = (
            torch.zeros_like(operator.space(points)) if lower.drift is None else lower.drift * by_residual[:, None]
        )
        by_gradient = (
            None if lower.drift is None and operator.width == operator.dim else operator.rows(by_residual, by_space)
        )
        jet.backward(None if lower.rate is None else lower.rate * by_residual, by_gradient, by_estimate / 2)
        return (by_estimate * estimates).sum() / 2


class Paired(Pinn):
    """The mean product of two independent estimates of the residual, at a cost that does not grow with d.

    Squaring one estimate would penalise its variance too, and so flatten the solution.
    """

    probed = True
