"""Where an affine drift would carry a point by the horizon. A transported solution changes slowly in that frame."""

import math

import torch
from torch import Tensor, nn

from ats_ray._networks.elementary import apply, chebyshev
from ats_ray._networks.taylor import Taylor, join


class Flow(nn.Module):
    maps: Tensor  # (1 + dim, terms, dim): an affine map for each Chebyshev polynomial of the time left
    periods: Tensor  # of each axis, or zero

    def __init__(self, maps: Tensor, periods: Tensor) -> None:
        super().__init__()
        self.register_buffer("maps", maps.contiguous().clone())
        self.register_buffer("periods", periods.clone())
        self.inputs = len(periods) + int((periods > 0).sum())

    def forward(self, points: Taylor, left: Taylor) -> Taylor:
        """Whole rows. `left` is the share of the horizon."""
        _, terms, dim = self.maps.shape
        each = points[1:].dense() @ self.maps[1:].flatten(1) + self.maps[0].flatten()
        shares = chebyshev(left * 2.0 - 1.0, terms) @ torch.eye(terms).to(self.maps).repeat_interleave(dim, 1)
        return join([points[:1].without_noise(), (each * shares) @ torch.eye(dim).to(self.maps).repeat(terms, 1)])

    def as_inputs(self, carried: Taylor, centre: Tensor, spread: Tensor) -> Taylor:
        """For the perceptron: each coordinate, or its sine and cosine if it is periodic."""
        x, periodic = carried[1 : 1 + len(self.periods)], self.periods > 0
        plain = apply("asinh", (x - centre[: len(x)]) * (0.5 / spread[: len(x)])) * 2.0
        angle = x[periodic] * (2 * math.pi / self.periods[periodic])
        return join([plain[~periodic], apply("sin", angle), apply("sin", angle + math.pi / 2)])
