"""Layers whose weights lie in one vector, and every point's own gradient in those weights from one backward pass.

Weights enter only through layers that are linear in them. A point's row of the Jacobian is then the product of a
layer's inputs and the residual's slopes in its outputs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._networks.taylor import Taylor


def lay_out(shapes: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Each named block's places in the vector of weights."""
    places, used = {}, 0
    for name, shape in shapes.items():
        places[name], used = torch.arange(used, used + math.prod(shape)).view(shape), used + math.prod(shape)
    return places


class _Use(NamedTuple):
    places: Tensor
    outputs: Sequence[Tensor]
    rows: Callable[..., Tensor]  # from the slopes in the outputs


class Tape:
    """One pass through a network. With `recording`, it can give the Jacobian afterwards."""

    def __init__(self, weights: Tensor, recording: bool = False) -> None:
        self._weights, self._recording, self._uses = weights.detach(), recording, list[_Use]()

    @property
    def places(self) -> Tensor:
        """The weights that the pass used, in the order of the Jacobian's columns."""
        return torch.cat([use.places.flatten() for use in self._uses])

    def jacobian(self, results: Tensor) -> Tensor:
        """(n, weights used), for results of which each depends on its own point alone."""
        outputs = [output for use in self._uses for output in use.outputs]
        slopes = iter(torch.autograd.grad(results.sum(), outputs, materialize_grads=True))
        with torch.no_grad():
            return torch.cat([use.rows(*(next(slopes) for _ in use.outputs)).flatten(1) for use in self._uses], 1)

    def dense(self, places: Tensor, inputs: Taylor) -> Taylor:
        """inputs @ weights, with (inputs, outputs) places."""
        inputs, matrix = inputs.dense(), self._at(places)
        if inputs.rate is None:
            return Taylor(inputs.value @ matrix)
        parts = [inputs.value[:, None], inputs.rate[:, None], *([] if inputs.noise is None else [inputs.noise])]
        stacked = torch.cat(parts, 1)
        result = stacked @ matrix
        self._note(places, [result], lambda slope: stacked.mT @ slope)
        value, rate, noise = result.split([1, 1, result.shape[1] - 2], 1)
        return replace(inputs, value=value.squeeze(1), rate=rate.squeeze(1), noise=noise if noise.numel() else None)

    def stacked(self, places: Tensor, inputs: Tensor) -> Tensor:
        """The same for (parts, n, ·) inputs, of which the first part is the value."""
        result = inputs @ self._at(places)
        self._note(places, [result], lambda slope: inputs.permute(1, 2, 0) @ slope.transpose(0, 1))
        return result

    def bias(self, places: Tensor, sums: Tensor) -> Tensor:
        """Weights that the caller adds to the value of a result of `stacked`."""
        self._note(places, [sums], lambda slope: slope[0])
        return self._at(places)

    def separable(self, places: Tensor, basis: Taylor) -> Taylor:
        """The same for functions of single columns, at a cost that is linear in their number."""
        matrix = self._at(places)
        if basis.noise is None:
            return self.dense(places, basis)
        assert basis.rate is not None
        both = torch.stack([basis.value, basis.rate], 1)
        assert basis.owners is not None
        result, noise, owners = both @ matrix, basis.noise[:, 0, :, None], basis.owners[0]
        by_column = basis.by_column((noise * matrix)[:, None])
        self._note(places, [result, by_column], lambda a, b: (both.mT @ a).addcmul_(noise, b[:, owners]))
        return basis.combined(result[:, 0], result[:, 1], by_column)

    def quadratic(self, places: Tensor, y: Taylor) -> Taylor:
        """Quadratic forms yᵀQy in the last columns of a point, with (forms, upper triangle) places."""
        d = len(y)
        i, j = torch.triu_indices(d, d, device=y.value.device)
        forms = y.value.new_zeros(len(places), d, d)
        forms[:, i, j] = self._at(places) / 2
        result = _by_own_noises(forms + forms.mT, y)
        if result.rate is None:
            return result
        if result.noise is None:
            self._note(places, [result.value, result.rate], lambda *slopes: _quadratic_rows(y, i, j, *slopes))
            return result
        self._note(places, [result.value, result.rate, result.noise], lambda *slopes: _quadratic_rows(y, i, j, *slopes))
        return _mixed(y, result)

    def _at(self, places: Tensor) -> Tensor:
        return self._weights[places.to(self._weights.device)]

    def _note(self, places: Tensor, outputs: list[Tensor], rows: Callable[..., Tensor]) -> None:
        if self._recording:
            self._uses.append(_Use(places, [output.requires_grad_() for output in outputs], rows))


def quadratic_forms(forms: Tensor, y: Taylor) -> Taylor:
    """yᵀQy in the last columns of a point, for fixed symmetric (forms, d, d) matrices."""
    return _mixed(y, _by_own_noises(forms, y))


def _by_own_noises(forms: Tensor, y: Taylor) -> Taylor:
    """The forms, with (n, d, forms) slopes along the noise of each column."""
    half_slope = (y.value @ forms).permute(1, 2, 0)
    value = (half_slope * y.value[..., None]).sum(1)
    if y.rate is None:
        return Taylor(value)
    rate = 2 * (half_slope * y.rate[..., None]).sum(1)
    if y.noise is None:
        return Taylor(value, rate)
    if (correlation := _correlation(y)).ndim == 2:
        rate = rate + (y.noise[:, 0] @ (forms * correlation) * y.noise[:, 0]).sum(-1).T
    else:
        rate = rate + (y.noise.mT * y.noise * correlation).flatten(1) @ forms.flatten(1).T
    return Taylor(value, rate, 2 * half_slope * y.noise.mT)


def _mixed(y: Taylor, forms: Taylor) -> Taylor:
    if forms.noise is None:
        return forms
    return y.combined(forms.value, forms.rate, torch.nn.functional.pad(forms.noise, (0, 0, y.columns - len(y), 0)))


def _correlation(y: Taylor) -> Tensor:
    assert y.frame is not None
    if y.frame.rows is None:
        return torch.eye(len(y)).to(y.value)
    rows = y.value.new_zeros(*y.frame.rows.shape[:-2], len(y), y.frame.rows.shape[-1])
    rows[..., y.frame.noisy - (y.columns - len(y)), :] = y.frame.rows
    return rows @ rows.mT


def _quadratic_rows(y: Taylor, i: Tensor, j: Tensor, by_value: Tensor, by_rate: Tensor, *by_noise: Tensor) -> Tensor:
    assert y.rate is not None
    partner = by_value[..., None] * y.value[:, None] / 2 + by_rate[..., None] * y.rate[:, None]
    if y.noise is not None:
        partner += by_noise[0].mT * y.noise
    rows = (partner[..., i] * y.value[:, None, j]).addcmul_(partner[..., j], y.value[:, None, i])
    if y.noise is None:
        return rows
    return rows.addcmul_(by_rate[..., None], y.noise[..., i] * y.noise[..., j] * _correlation(y)[..., None, i, j])
