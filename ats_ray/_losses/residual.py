"""The equation's residual under a network: exact, or as two independent estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.coefficients import Linearised
from ats_ray._equations.diffusion import Sigma
from ats_ray._losses.batch import Batch
from ats_ray._networks.base import Jet


class Residual(NamedTuple):
    estimates: Tensor  # (1, n) if exact, else (2, n)
    jet: Jet
    lower: Linearised  # the drift and source terms
    sigma: Sigma


def residual(batch: Batch, noise: Noise | None) -> Residual:
    """Without `noise` the trace is exact, with a direction for each Brownian motion. With it, three suffice."""
    operator, points, sigma, jet = batch.operator, batch.points, batch.sigma, batch.expand()
    grad = operator.space(jet.gradient) if operator.first_order else None
    if noise is None:
        directions, combine = sigma.columns(len(points)), points.new_ones(1, sigma.sources)
    else:
        directions = _probes(sigma, operator.space(jet.gradient), noise)
        combine = points.new_tensor([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])
    lower = operator.linearise(points, jet.value, grad)
    first_order = lower.value + jet.gradient[:, 0] if operator.timed else lower.value
    return Residual(torch.add(first_order, jet.curvature(sigma, directions, combine), alpha=0.5), jet, lower, sigma)


def _probes(sigma: Sigma, grad: Tensor, noise: Noise) -> Tensor:
    """The gradient's direction, then two vectors of random signs across it.

    Most of a solution's curvature lies along its gradient, so that part of the trace is taken exactly. Random signs
    add no noise for the Hessian's diagonal.
    """
    along = sigma.transpose(grad)
    along *= torch.linalg.vector_norm(along, dim=-1, keepdim=True).clamp_(min=1e-30).reciprocal_()
    signs = noise.signs(2, len(grad), sigma.sources)
    signs.addcmul_((signs * along).sum(-1, keepdim=True), along, value=-1)
    return sigma.apply(torch.cat([along[None], signs]))
