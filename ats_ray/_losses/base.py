"""What a method is: a loss in two terms, and its gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._base.settings import Settings
from ats_ray._equations.operator import Operator
from ats_ray._losses.batch import Batch


class Units(NamedTuple):
    """The sizes that make a loss free of the equation's units."""

    value: float
    time: float
    length: float


@dataclass(frozen=True)
class Loss:
    """Each term returns its loss and adds its gradient to the parameters. With no `units`, the loss is unscaled."""

    operator: Operator
    settings: Settings
    units: Units | None

    def interior(self, batch: Batch, weights: Tensor, noise: Noise) -> Tensor:
        raise NotImplementedError

    def boundary(self, batch: Batch) -> Tensor:
        units, data = self.units or Units(1, 1, 1), batch.condition
        jet = batch.expand() if self.operator.has_neumann else batch.expand_value()
        factor = self.settings.boundary_weight / (len(batch.points) * units.value**2)
        miss = jet.value - data.target
        if data.neumann is None or data.normal is None:
            jet.backward(miss * (2 * factor), None, None)
        else:
            flux = ((jet.gradient * data.normal).sum(-1) - data.target) * units.length
            miss = torch.where(data.neumann, flux, miss)
            by_flux = miss * data.neumann * (2 * factor * units.length)
            jet.backward(miss * ~data.neumann * (2 * factor), by_flux[:, None] * data.normal, None)
        return miss.dot(miss) * factor
