"""Scores that say how wrong a network is at a candidate. Each is a callable of the type parts.Indicator."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ats_ray._base.noise import Noise
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import Operator
from ats_ray._losses.batch import Batch
from ats_ray._losses.bellman import Bellman
from ats_ray._losses.fbstd import euler_step, recorded_step, td_error
from ats_ray._losses.residual import residual
from ats_ray._networks.base import Network

_MOST_AXES = 3
_MOST_DIRECTIONS = 2048  # carried through a network at once


@dataclass(frozen=True)
class PairedDifferences:
    """The residual from values of u alone, at x and at pairs of points either side of it.

    A pair cancels the ∇u·σw that swamps a single step. With few Brownian motions each gets a pair, and there is no
    noise. With more, two pairs along random signs give two estimates, and the score is the root of their product.
    The network's own gradient is taken only for a source that reads it.
    """

    operator: Operator
    step: float  # a time; the error is O(step), and rounding grows as 1/step

    def __call__(self, parents: Tensor, candidates: Tensor, network: Network, noise: Noise) -> Tensor:
        operator, points = self.operator, candidates[:, : self.operator.width]
        sigma, n, length = operator.diffusion(points), len(points), math.sqrt(self.step)
        exact = sigma.sources <= _MOST_AXES
        if exact:
            moves = sigma.columns(n) * (length * math.sqrt(sigma.sources))
        else:
            moves = Sigma(sigma.scale * length, sigma.mixing).apply(noise.signs(2, n, sigma.sources))
        grad = None
        if (
            operator.width == operator.dim and not operator.first_order
        ):  # the pairs are centred on the points themselves
            u, *sides = network.around(points, moves, middle=True)
        else:
            u, gradient = network.value_and_gradient(points) if operator.reads_grad else (network(points), None)
            centre, grad = points.clone(), None if gradient is None else operator.space(gradient)
            if (drift := operator.drift(points, u)) is not None:
                operator.space(centre).add_(drift, alpha=self.step)
            centre[:, : operator.width - operator.dim] += self.step
            sides = network.around(centre, moves)
        rises = (torch.stack(sides) - u).view(-1, 2, n).sum(1)
        estimates = torch.add(operator.source(points, u, grad), rises, alpha=0.5 / self.step)
        return estimates.mean(0).abs() if exact else estimates.abs().sqrt().prod(0)


@dataclass(frozen=True)
class EmpiricalGap:
    """The paper's Ind1 to Ind4: |y − u|, with y the mean of `samples` empirical values.

    With `reuse`, the step from a parent to its candidate is the one sample, and no new step is taken.
    """

    bellman: Bellman
    samples: int
    reuse: bool

    def __call__(self, parents: Tensor, candidates: Tensor, network: Network, noise: Noise) -> Tensor:
        x = candidates[:, : self.bellman.operator.width]
        if not self.reuse:
            return self._fresh(x, network, noise)
        starts, families = parents[:, :-1], _by_sibling(candidates, len(parents))
        u = network(starts)
        y = self.bellman.value(network, starts, u, families[..., :-1], families[..., -1], noise)
        scores = (y - u).T.flatten().abs()
        if (replaced := candidates[:, -1] < 0).any():
            scores[replaced] = self._fresh(x[replaced], network, noise)
        return scores

    def _fresh(self, x: Tensor, network: Network, noise: Noise) -> Tensor:
        u, total = network(x), x.new_zeros(len(x))
        for _ in range(self.samples):
            total += self.bellman.value(network, x, u, *self.bellman.step(x, u, 1, noise), noise)[0] - u
        return total.abs() / self.samples


@dataclass(frozen=True)
class ResidualSize:
    """The paper's Ind_P: the exact residual's size."""

    operator: Operator

    def __call__(self, parents: Tensor, candidates: Tensor, network: Network, noise: Noise) -> Tensor:
        chunks = candidates.split(max(_MOST_DIRECTIONS // self.operator.sources, 1))
        return torch.cat([residual(Batch(self.operator, network, rows), None).estimates[0] for rows in chunks]).abs()


@dataclass(frozen=True)
class TemporalDifference:
    """The paper's Ind_F: the TD error of the step that led to a candidate, or without `reuse` of a new step from it."""

    operator: Operator
    time_step: float
    reuse: bool

    def __call__(self, parents: Tensor, candidates: Tensor, network: Network, noise: Noise) -> Tensor:
        if self.reuse:
            end, start, shock = recorded_step(self.operator, _by_sibling(candidates, len(parents)))
        else:
            points = candidates[:, : self.operator.width]
            end, start, shock = euler_step(self.operator, network, points, self.time_step, 1, noise)
        return td_error(self.operator, network, start[0], end, shock, self.time_step).T.flatten().abs()


def _by_sibling(candidates: Tensor, parents: int) -> Tensor:
    """(J, n, ·): the first child of each parent, then the second, and so on."""
    return candidates.unflatten(0, (parents, -1)).transpose(0, 1)
