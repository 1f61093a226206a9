"""The derivative-free loss method (Han, Nica and Stinchcombe 2020)."""

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._losses.base import Loss
from ats_ray._losses.batch import Batch
from ats_ray._losses.bellman import Bellman

_MOST_ENDS = 2048  # in one pass, so that its temporaries stay in the cache


class Dflm(Loss):
    """The squared gap between u and the mean of J1 empirical values."""

    def interior(self, batch: Batch, weights: Tensor, noise: Noise) -> Tensor:
        settings, network, points = self.settings, batch.network, batch.points
        girsanov, trapezoid = settings.dflm_form == "girsanov", settings.dflm_reward == "trapezoid"
        bellman = Bellman(self.operator, settings.time_step, girsanov, trapezoid)
        factor = 1.0 if self.units is None else self.units.time / (settings.time_step * self.units.value**2)
        total, at_once = points.new_zeros(()), max(_MOST_ENDS // settings.dflm_samples, 1)
        for x, shares in zip(points.split(at_once), (weights * (factor / len(points))).split(at_once), strict=True):
            with torch.enable_grad():
                u = network(x)
                with torch.set_grad_enabled(settings.dflm_target == "free"):
                    y = bellman.value(network, x, u, *bellman.step(x, u, settings.dflm_samples, noise), noise).mean(0)
                loss = (shares * (y - u).square()).sum()
                loss.backward()
            total += loss.detach()
        return total
