"""Walkers for a rare event: paths that the network itself steers to where the answer is decided."""

import torch
from torch import Tensor

from ats_ray._networks.base import Network
from ats_ray._sampling.paths import Paths

_FASTEST = 12.0  # standard deviations over the horizon; an untrained network's logarithm can be wild


class TiltedPaths(Paths):
    """With the further drift σσᵀ∇ln u, which is Doob's h-transform, paths are drawn in proportion to what they pay.

    The error of u(0, x0), relative to it, is the mean along such paths of the residual relative to u. So that is the
    loss, and no weights have to undo the tilt. Each walker follows its own share of the drift, which covers the rest.
    """

    def _drift(self, points: Tensor, pull: Tensor, network: Network) -> Tensor | None:
        operator, own = self._operator, super()._drift(points, pull, network)
        u, gradient = network.value_and_gradient(points.double())
        sigma, slope = operator.diffusion(points), (operator.space(gradient) / u[:, None]).nan_to_num(0.0, 0.0, 0.0)
        left, step = operator.horizon - points[:, :1], operator.horizon / self._stepper.steps
        # It pulls as 1/left, which over a whole step would overshoot.
        push = sigma.transpose(slope.float().clamp(-1e15, 1e15)) * (left / (left + step))
        speed = push.norm(dim=1, keepdim=True) * operator.horizon**0.5
        tilt = sigma.apply(push * (_FASTEST / speed).clamp(max=1)).mul_(pull)
        return torch.add(tilt, 0 if own is None else own)
