"""Temporal differences on the forward-backward SDE (Zeng, Cai and Zou 2022).

FBSTD1 takes ∇u by autograd. FBSTD2 learns it with a second network.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.operator import Operator
from ats_ray._equations.slopes import slope, terminal_slopes
from ats_ray._losses.base import Loss
from ats_ray._losses.batch import Batch
from ats_ray._networks.base import Network


class Transition(NamedTuple):
    """An Euler-Maruyama step from `start` to `end`, in which x moved by drift·Δt + shock."""

    end: Tensor
    start: Tensor
    shock: Tensor


def euler_step(operator: Operator, network: Network, start: Tensor, dt: float, count: int, noise: Noise) -> Transition:
    """`count` steps from each start, as (count, n, ·) tensors."""
    shock = operator.diffusion(start).apply(noise.normal(count, len(start), operator.sources) * math.sqrt(dt))
    drift = operator.drift(start, network(start).detach() if operator.drift_reads_u else None)
    x = start[:, 1:] + shock if drift is None else start[:, 1:] + drift * dt + shock
    return Transition(torch.cat([(start[:, :1] + dt).expand(count, -1, 1), x], -1), start.expand(count, -1, -1), shock)


def recorded_step(operator: Operator, walkers: Tensor) -> Transition:
    """The step that led to each walker of the paper's process, which keeps it among the traits."""
    w, d = operator.width, operator.dim
    return Transition(walkers[..., :w], walkers[..., w : 2 * w], walkers[..., 2 * w : 2 * w + d])


def value_and_z(network: Network, points: Tensor) -> tuple[Tensor, Tensor]:
    """u and the method's own ∇u, differentiable if autograd is on."""
    if network.gradient_network is not None:
        return network(points), network.gradient_network(points)
    if torch.is_grad_enabled():
        points = points.detach().requires_grad_()
        u = network(points)
        return u, slope(u, points)[:, 1:]
    u, gradient = network.value_and_gradient(points)
    return u, gradient[:, 1:]


def td_error(operator: Operator, network: Network, start: Tensor, end: Tensor, shock: Tensor, dt: float) -> Tensor:
    """u(end) + source·Δt − ∇u·shock − u(start), for (…, n, ·) ends and shocks of n starts."""
    u, z = value_and_z(network, start)
    u_end = network(end.flatten(0, -2)).view(end.shape[:-1])
    return u_end + (operator.source(start, u, z) * dt - u) - (z * shock).sum(-1)


class Fbstd(Loss):
    def interior(self, batch: Batch, weights: Tensor, noise: Noise) -> Tensor:
        operator, network, dt = self.operator, batch.network, self.settings.time_step
        if self.settings.recipe == "paper":
            end, start, shock = recorded_step(operator, batch.rows)
        else:  # fresh noise: training on the very shock that was selected biases the solution
            start = batch.points.clone()
            start[:, 0].clamp_(max=operator.horizon - dt)
            end, _, shock = euler_step(operator, network, start, dt, 1, noise)
        factor = 1.0 if self.units is None else self.units.time / (dt * self.units.value**2)
        with torch.enable_grad():
            loss = (weights * td_error(operator, network, start, end, shock, dt).square()).mean() * factor
            loss.backward()
        return loss.detach()

    def boundary(self, batch: Batch) -> Tensor:
        """The misses in both the value and the gradient at the horizon."""
        operator, x = self.operator, batch.points[:, 1:]
        if self.units is None:
            factor, length = self.settings.time_step / operator.horizon, 1.0
        else:
            factor, length = self.units.value**-2, self.units.length
        slopes = terminal_slopes(operator.terminal, x).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        with torch.enable_grad():
            u, z = value_and_z(batch.network, batch.points)
            misses = (u - batch.condition.target).square() + (z - slopes).square().sum(-1) * length**2
            loss = misses.mean() * factor * self.settings.boundary_weight
            loss.backward()
        return loss.detach()
