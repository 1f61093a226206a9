"""The paper's empirical values: one step of an elliptic equation's own process, and what it says u should be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.operator import Operator
from ats_ray._equations.slopes import slope
from ats_ray._networks.base import Network


@dataclass(frozen=True)
class Bellman:
    """y = u(x′) + ∫source dt over one Euler-Maruyama step, so that E[y] − u = Δt·residual + O(Δt²).

    The Girsanov form steps with σ alone, and weights y by the likelihood of the drift.
    """

    operator: Operator
    time_step: float
    girsanov: bool
    trapezoid: bool

    def step(self, x: Tensor, u: Tensor, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """The (count, n, d) ends of steps from x, dragged back to the boundary, and the share of each taken."""
        dw = noise.normal(count, len(x), self.operator.sources) * math.sqrt(self.time_step)
        ends = x + self.operator.diffusion(x).apply(dw)
        if not self.girsanov and (drift := self.operator.drift(x, u.detach())) is not None:
            ends = ends + drift * self.time_step
        share = self.operator.domain.exit_fraction(x.repeat(count, 1), ends.flatten(0, 1)).view(count, -1)
        return torch.lerp(x, ends, share[..., None]), share

    def value(self, network: Network, x: Tensor, u: Tensor, ends: Tensor, share: Tensor, noise: Noise) -> Tensor:
        """The (count, n) empirical values. A step that was dragged back earns only its share of the reward."""
        dt, flat = share * self.time_step, ends.flatten(0, 1)
        u_end = network(flat)
        reward = self._source(network, x, u)
        if self.trapezoid:
            reward = (reward + self._source(network, flat, u_end).view_as(share)) / 2
        y = u_end.view_as(share) + reward * dt
        if not (self.girsanov and self.operator.has_drift):
            return y
        sigma = self.operator.diffusion(x)
        dw, tilt = torch.stack([sigma.solve(end - x) for end in ends]), self._tilt(x, u)
        exponent = (tilt * dw).sum(-1) - tilt.square().sum(-1) * dt / 2
        if self.trapezoid:
            last = self._tilt(flat, u_end).view_as(dw)
            exponent = (exponent + (last * dw).sum(-1) - last.square().sum(-1) * dt / 2) / 2
            # A trapezoid in a stochastic integral is Stratonovich's; this makes it Itô's again.
            exponent = exponent - self._divergence(network, x, noise) * dt / 2
        return y * exponent.exp()

    def _source(self, network: Network, x: Tensor, u: Tensor) -> Tensor:
        if not self.operator.reads_grad:
            return self.operator.source(x, u, None)
        if not torch.is_grad_enabled():
            return self.operator.source(x, u, network.value_and_gradient(x)[1])
        x = x.detach().requires_grad_()
        return self.operator.source(x, u, slope(network(x), x))

    def _tilt(self, x: Tensor, u: Tensor) -> Tensor:
        """σ⁻¹·drift"""
        drift = self.operator.drift(x, u)
        assert drift is not None
        return self.operator.diffusion(x).solve(drift)

    def _divergence(self, network: Network, x: Tensor, noise: Noise) -> Tensor:
        """An estimate of the tilt's divergence along σ, from a pair of points either side of x."""
        signs, length = noise.signs(len(x), self.operator.sources), math.sqrt(self.time_step)
        move = self.operator.diffusion(x).apply(signs) * length
        ahead, behind = (self._tilt(point, network(point)) for point in (x + move, x - move))
        return ((ahead - behind) * signs).sum(-1) / (2 * length)
