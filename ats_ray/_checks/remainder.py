"""What one Newton step leaves out of a nonlinear equation.

It is the integral along paths of f(v + e, ∇v + ∇e) − f(v, ∇v) − a·e − b·∇e, with f the drift and source terms. We do
not know e, but we know its size. By Itô's isometry, a path's variance is at least the integral of |σᵀ∇e|². So f is
tried with errors of those sizes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.intervals import Interval
from ats_ray._checks.misses import Misses
from ats_ray._equations.diffusion import Sigma

_SAFETY = 2.0


def remainder(misses: Misses, points: Tensor, interval: Interval, typical: float) -> float:
    """An allowance for it. `typical` is the error's root mean square."""
    if (duration := interval.duration) <= 0:
        return 0.0
    operator, noise = misses.operator, Noise(0, Stream.VERIFY)
    sigma, (u, grad) = operator.diffusion(points), misses.value_and_grad(points)
    here = operator.linearise(points, u, grad)
    error = max(math.hypot(interval.centre, interval.scatter), typical) * noise.normal(len(points)).double()
    sizes = interval.scatter / math.sqrt(duration) * noise.normal(len(points), 1).double()
    found = []
    for direction in (sigma.transpose(grad), noise.normal(len(points), operator.sources).double()):
        slope = _gradient(sigma, sizes * torch.nn.functional.normalize(direction, dim=1))
        linear = here.value + (0 if here.rate is None else here.rate * error)
        linear = linear + (0 if here.drift is None else (here.drift * slope).sum(1))
        found.append(float((operator.linearise(points, u + error, grad + slope).value - linear).abs().nanmean()))
    return _SAFETY * duration * float(np.max(found))


def _gradient(sigma: Sigma, z: Tensor) -> Tensor:
    """A gradient g with σᵀg as near to z as can be."""
    if sigma.mixing is not None:
        z = (z[:, None] @ torch.linalg.pinv(sigma.mixing, rtol=1e-6))[:, 0]
    return (z / sigma.scale).nan_to_num(0.0, 0.0, 0.0)
