"""Paths pushed towards a rare event, and the weights that undo the push (Girsanov's theorem).

A path's time is cut into a few equal blocks. z holds the Brownian increment of each block over its standard deviation,
so it is standard normal on plain paths. A tilt draws it from a mixture of normal laws instead.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise


class Tilt(NamedTuple):
    means: np.ndarray  # (J, blocks, sources)
    variances: np.ndarray  # (J,), each at least 1
    shares: np.ndarray  # (J,)
    noiseless: bool = False  # path j has z = means[j], no other noise, and no weight

    @classmethod
    def exactly(cls, z: np.ndarray) -> "Tilt":
        return cls(z, np.ones(len(z)), np.ones(len(z)), noiseless=True)


class Pushes:
    """The drift of each path's Brownian motion. A step takes that of the block in which it begins."""

    def __init__(self, tilt: Tilt, left: Tensor, noise: Noise) -> None:
        self._tilt, self._blocks, means = tilt, tilt.means.shape[1], tilt.means
        if not tilt.noiseless:
            chosen = noise.rng.choice(len(means), len(left), p=tilt.shares)
            scatter = np.sqrt(tilt.variances[chosen] - 1)[:, None, None]
            means = means[chosen] + scatter * noise.rng.standard_normal((len(left), *means.shape[1:]))
        self._length = (left / self._blocks).clamp(min=1e-300)
        self._drifts = torch.from_numpy(means) / self._length.sqrt()[:, None, None]
        self._moved, self._spent = torch.zeros_like(self._drifts), torch.zeros_like(self._drifts[..., 0])

    def add_to(self, dw: Tensor, paths: Tensor, clock: Tensor, dt: Tensor) -> Tensor:
        block = (clock / self._length[paths]).long().clamp(max=self._blocks - 1)
        dw = dw + self._drifts[paths, block] * dt
        self._moved[paths, block] += dw
        self._spent[paths, block] += dt[:, 0]
        return dw

    def likelihood_ratios(self) -> Tensor:
        """Each path's density when plain over that when tilted, with its own draw of the drift integrated out."""
        if self._tilt.noiseless:
            return torch.ones_like(self._length)
        z, share = self._moved / self._length.sqrt()[:, None, None], self._spent / self._length[:, None]
        terms = []
        for mean, variance, weight in zip(torch.from_numpy(self._tilt.means), *self._tilt[1:3], strict=True):
            widening = 1 + (variance - 1) * share
            exponent = (variance - 1) * z.square().sum(2) + 2 * (z * mean).sum(2) - share * mean.square().sum(1)
            terms.append(math.log(weight) + (exponent / widening - z.shape[2] * widening.log()).sum(1) / 2)
        return (-torch.stack(terms).logsumexp(0)).exp()
