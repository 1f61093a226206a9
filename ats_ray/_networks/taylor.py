"""Forward-mode differentiation of an equation's own operator: Itô's formula as arithmetic.

A `Taylor` holds k functions f at n points, with A f = ∂f/∂t + b·∇f + ½ Tr(σσᵀ Hess f) and with σᵀ∇f. Sums, products
and functions of them follow Itô's rules, so one pass through a network gives its exact residual.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ats_ray._equations.diffusion import Sigma

MOST_OWNERS = 16
_MANY = 32  # functions, from which it pays to keep track of several owners each


class Picks(NamedTuple):
    """A sparse matrix. Each column is the weighted sum of a few rows."""

    rows: Tensor  # (terms, k)
    weights: Tensor


@dataclass(frozen=True)
class Frame:
    """The directions in which the noise moves a point."""

    noisy: Tensor  # the columns of a point that have noise
    rows: Tensor | None = None  # their unit rows of σ, (·, m) or (n, ·, m); None for the identity
    metric: Tensor | None = None  # (n, r, r) inner products, where the directions are not orthonormal

    @property
    def sources(self) -> int:
        return len(self.noisy) if self.rows is None else self.rows.shape[-1]

    def mix(self, by_column: Tensor) -> Tensor:
        """(n, width, k) slopes along the columns' own noises, as (n, m, k) slopes along independent ones."""
        kept = by_column if len(self.noisy) == by_column.shape[1] else by_column.index_select(1, self.noisy)
        return kept if self.rows is None else (kept.mT @ self.rows).mT


@dataclass(slots=True)
class Taylor:
    """With no `rate` it is only a value. With no `noise`, it depends on the time alone.

    `noise` is (n, m, k). Where each function depends on only b columns of the point, `owners`, (b, k), names them, and
    `noise` is (n, b, k). That keeps the cost linear in d. Only independent noises allow more than one owner.
    """

    value: Tensor
    rate: Tensor | None = None
    noise: Tensor | None = None
    owners: Tensor | None = None
    frame: Frame | None = None
    columns: int = 0  # of a point

    @classmethod
    def of_points(cls, points: Tensor, velocity: Tensor | None, sigma: Sigma | None) -> "Taylor":
        """The columns of the points themselves, moving at `velocity`. σ acts on the last columns."""
        if sigma is None:
            return cls(points, velocity)
        (n, width), scale, rows = points.shape, sigma.scale.to(points), sigma.mixing
        if rows is not None:
            rows = rows.to(points)
            length = rows.norm(dim=-1)
            scale, rows = scale * length, rows / length.clamp(min=1e-300)[..., None]
        first = width - scale.shape[-1]
        scale = scale.expand(n, -1)
        noisy = scale.any(0).nonzero()[:, 0]
        frame = Frame(noisy + first, None if rows is None else rows.index_select(-2, noisy))
        noise = torch.nn.functional.pad(scale, (first, 0))[:, None]
        return cls(points, velocity, noise, torch.arange(width, device=points.device)[None], frame, width)

    def __getitem__(self, units: Any) -> "Taylor":
        rate, noise, owners = (each if each is None else each[..., units] for each in self._parts)
        return Taylor(self.value[..., units], rate, noise, owners, self.frame, self.columns)

    def __len__(self) -> int:
        return self.value.shape[-1]

    def __add__(self, other: "Taylor | Tensor | float") -> "Taylor":
        if not isinstance(other, Taylor):
            return self._with(self.value + other, self.rate, self.noise)
        a, b = _alike(self, other)
        return a._with(a.value + b.value, _sum(a.rate, b.rate), _sum(a.noise, b.noise))

    def __sub__(self, other: "Taylor | Tensor | float") -> "Taylor":
        return self + other * -1.0

    def __mul__(self, other: "Taylor | Tensor | float") -> "Taylor":
        """A tensor is a constant, of shape (k,)."""
        if not isinstance(other, Taylor):
            rate = None if self.rate is None else self.rate * other
            return self._with(self.value * other, rate, None if self.noise is None else self.noise * other)
        a, b = _alike(self, other)
        if a.rate is None or b.rate is None:
            return Taylor(a.value * b.value)
        rate, noise = torch.addcmul(a.rate * b.value, a.value, b.rate), a._scaled_noise(b.value)
        if b.noise is not None:
            rate, noise = rate + a.covariance(b), _sum(noise, b._scaled_noise(a.value))
        return a._with(a.value * b.value, rate, noise)

    def map(
        self, function: Callable[[Tensor], Tensor], slopes: Callable[[Tensor, Tensor], Sequence[Tensor]]
    ) -> "Taylor":
        """An elementwise function. `slopes` gives its first two derivatives, from its argument and its value."""
        value = function(self.value)
        if self.rate is None:
            return Taylor(value)
        first, second = slopes(self.value, value)
        rate = first * self.rate
        if self.noise is not None:
            rate = torch.addcmul(rate, second, self.covariance(self), value=0.5)
        return self._with(value, rate, self._scaled_noise(first))

    def covariance(self, other: "Taylor") -> Tensor:
        """∇fᵀσσᵀ∇g of two that are alike."""
        assert self.noise is not None and other.noise is not None and self.frame is not None
        products = self.noise * (other.noise if self.frame.metric is None else self.frame.metric @ other.noise)
        return products.squeeze(1) if products.shape[1] == 1 else products.sum(1)

    def __matmul__(self, matrix: Tensor) -> "Taylor":
        """Fixed linear combinations, one for each column of the matrix."""
        value, rate = self.value @ matrix, None if self.rate is None else self.rate @ matrix
        if self.noise is None or self.owners is None:
            return Taylor(
                value, rate, None if self.noise is None else self.noise @ matrix, None, self.frame, self.columns
            )
        used, k = matrix != 0, matrix.shape[1]
        if len(self.owners) == 1:
            owners = torch.where(used, self.owners.T, -1).amax(0, keepdim=True)
            if ((owners == self.owners.T) | ~used).all():
                return replace(self, value=value, rate=rate, noise=self.noise @ matrix, owners=owners.clamp(min=0))
        if (used.sum(1) <= 1).all():  # each function goes into one sum, as in a sum over groups
            return self._summed(value, rate, self.noise * matrix.sum(1), used.int().argmax(1), k)
        return self.combined(value, rate, self.by_column(self.noise[..., None] * matrix))

    def picked(self, matrix: Picks) -> "Taylor":
        """The same with a sparse matrix."""
        first, *others = (self._at(rows) * weights for rows, weights in zip(*matrix, strict=True))
        return sum(others, first)

    def by_column(self, slopes: Tensor) -> Tensor:
        """(n, b, k, ·) slopes, added up for each column that owns them."""
        assert self.owners is not None
        total = slopes.new_zeros(len(slopes), self.columns, slopes.shape[-1])
        return total.index_add_(1, self.owners.flatten(), slopes.flatten(1, 2))

    def combined(self, value: Tensor, rate: Tensor | None, by_column: Tensor) -> "Taylor":
        """Functions of many columns, in this one's frame."""
        assert self.frame is not None
        return Taylor(value, rate, self.frame.mix(by_column), None, self.frame, self.columns)

    def dense(self) -> "Taylor":
        if self.noise is None or self.owners is None:
            return self
        if len(self) < _MANY and len(self.owners) == 1:
            own = self.owners == torch.arange(self.columns, device=self.owners.device)[:, None]
            return self.combined(self.value, self.rate, self.noise * own)
        return self._summed(self.value, self.rate, self.noise, torch.arange(len(self)).to(self.owners), len(self))

    def without_noise(self) -> "Taylor":
        return Taylor(self.value, self.rate)

    @property
    def _parts(self) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        return self.rate, self.noise, self.owners

    def _at(self, units: Tensor) -> "Taylor":
        """A run of neighbours is a view, which costs nothing."""
        first = int(units[0])
        in_a_row = units.equal(torch.arange(first, first + len(units), device=units.device))
        return self[slice(first, first + len(units)) if in_a_row else units]

    def _summed(self, value: Tensor, rate: Tensor | None, noise: Tensor, sums: Tensor, count: int) -> "Taylor":
        """`count` functions, given the one into which each of this one's goes."""
        assert self.owners is not None
        places = (self.owners * count + sums).flatten()
        flat = value.new_zeros(len(value), self.columns * count).index_add_(1, places, noise.flatten(1))
        return self.combined(value, rate, flat.view(len(value), -1, count))

    def _scaled_noise(self, factor: Tensor) -> Tensor | None:
        return None if self.noise is None else self.noise * factor[:, None]

    def _with(self, value: Tensor, rate: Tensor | None, noise: Tensor | None) -> "Taylor":
        """Others in the same form. Every part is made as wide as the value, in case one function was broadcast."""
        k, owners = value.shape[-1], self.owners
        if k != self.value.shape[-1]:
            rate, noise, owners = (e if e is None else e.expand(*e.shape[:-1], k) for e in (rate, noise, owners))
        return Taylor(value, rate, noise, owners, self.frame, self.columns)


def join(parts: Sequence[Taylor]) -> Taylor:
    """All their functions, side by side."""
    if len(parts) == 1:
        return parts[0]
    value = torch.cat([part.value for part in parts], -1)
    if parts[0].rate is None:
        return Taylor(value)
    rate, noisy = torch.cat([part.rate for part in parts], -1), [p for p in parts if p.noise is not None]  # type: ignore[misc]
    if not noisy:
        return Taylor(value, rate)
    if len(noisy) == len(parts) and all(part.owners is not None and len(part.owners) == 1 for part in parts):
        noise, owners = (torch.cat([getattr(part, name) for part in parts], -1) for name in ("noise", "owners"))
        return replace(noisy[0], value=value, rate=rate, noise=noise, owners=owners)
    noises = [part.dense().noise for part in parts]
    like = next(noise for noise in noises if noise is not None)
    pairs = zip(parts, noises, strict=True)
    noise = torch.cat([like.new_zeros(*like.shape[:2], len(p)) if each is None else each for p, each in pairs], -1)
    return replace(noisy[0], value=value, rate=rate, noise=noise, owners=None)


def through_inputs(function: Callable[[list[Taylor]], Taylor], inputs: list[Taylor]) -> Taylor:
    """function(inputs). Where the inputs are far fewer than the noises, derivatives are carried in the inputs."""
    noisy = [part for part in inputs if part.noise is not None]
    frame, count = noisy[0].frame if noisy else None, sum(map(len, noisy))
    if frame is None or frame.sources <= 1.5 * count:
        return function(inputs)
    noise = torch.cat([part.dense().noise.mT for part in noisy], 1)  # type: ignore[union-attr]
    own = replace(frame, metric=noise @ noise.mT)
    axes = iter(torch.eye(count).to(noise).expand(len(noise), -1, -1).split(list(map(len, noisy)), 2))
    result = function([z if z.noise is None else replace(z, noise=next(axes), owners=None, frame=own) for z in inputs])
    assert result.noise is not None
    return replace(result, noise=(result.noise.mT @ noise).mT, frame=frame)


def _alike(a: Taylor, b: Taylor) -> tuple[Taylor, Taylor]:
    """Both in one form, and one that has noise first."""
    if b.noise is None:
        return a, b
    if a.noise is None:
        return b, a
    if a.owners is None or b.owners is None or a.frame is None:
        return a.dense(), b.dense()
    if a.owners is b.owners or (len(a.owners) == len(b.owners) and bool((a.owners == b.owners).all())):
        return a, b
    if len(a) != len(b) or len(a) < _MANY or a.frame.rows is not None:
        return a.dense(), b.dense()
    ordered, order = torch.cat([a.owners, b.owners]).sort(0)
    ranks = (ordered.diff(dim=0, prepend=ordered[:1]) != 0).cumsum(0)
    if (count := int(ranks.max()) + 1) > MOST_OWNERS:
        return a.dense(), b.dense()
    owners, slots = ordered[-1:].repeat(count, 1).scatter_(0, ranks, ordered), ranks.scatter(0, order, ranks)

    def widened(z: Taylor, noise: Tensor, own: Tensor) -> Taylor:
        empty = noise.new_zeros(len(noise), count, len(z))
        return replace(z, noise=empty.scatter_add_(1, own.expand_as(noise), noise), owners=owners)

    return widened(a, a.noise, slots[: len(a.owners)]), widened(b, b.noise, slots[len(a.owners) :])


def _sum(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b
