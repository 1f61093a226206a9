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
        units, data, operator = self.units or Units(1, 1, 1), batch.condition, self.operator
        factor = self.settings.boundary_weight / (len(batch.points) * units.value**2)
        if data.neumann is None and data.paired is None:
            jet = batch.expand_value()
            miss = data.miss(jet.value, None)
            jet.backward(miss * (2 * factor), None, None)
            return miss.dot(miss) * factor
        jet, other = batch.expand(), None if batch.partners is None else batch.partners.expand()
        grad = operator.space(jet.gradient)
        scale, by_grad = torch.ones_like(data.target), torch.zeros_like(grad)
        if data.neumann is not None:  # a Robin condition lies between a flux and, as its coefficient grows, a value
            scale = torch.where(data.neumann, units.length / (1 + data.coefficient.abs() * units.length), scale)
        miss = data.miss(jet.value, grad, None if other is None else other.value) * scale
        loss, by_miss = miss.dot(miss), miss * scale * (2 * factor)
        if other is not None and data.across is not None and data.paired is not None:
            kink = ((grad - operator.space(other.gradient)) * data.across).sum(-1) * units.length
            loss, by_grad = loss + kink.dot(kink), (kink * (2 * factor * units.length))[:, None] * data.across
            other.backward(-by_miss * data.paired, operator.rows(0.0, -by_grad), None)
        if data.normal is not None:
            by_grad = by_grad + by_miss[:, None] * data.normal
        jet.backward(by_miss * data.coefficient, operator.rows(0.0, by_grad), None)
        return loss * factor
