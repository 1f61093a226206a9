"""The default network's perceptron, on values, rates and noises stacked as one (2 + m, n, k) tensor.

Most of a pass is spent here, and the activation's derivatives by hand take a third of autograd's operations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ats_ray._networks.tape import Tape
from ats_ray._networks.taylor import Taylor


def tanh_layers(z: Taylor, first: Tensor, hidden: Sequence[Tensor], heads: Tensor, tape: Tape) -> Taylor:
    """Given each layer's places. A hidden one starts with its bias, and the heads read z before the last layer."""
    metric = None if z.frame is None else z.frame.metric
    noises = [] if z.noise is None else [z.noise.transpose(0, 1)]
    inputs = z.value[None] if z.rate is None else torch.cat([z.value[None], z.rate[None], *noises])

    def activated(sums: Tensor, bias: Tensor | float) -> Tensor:
        return (sums + bias).tanh() if z.rate is None else _Tanh.apply(sums, bias, metric)

    a = activated(tape.stacked(first, inputs), 0.0)
    for places in hidden:
        sums = tape.stacked(places[1:], a)
        a = activated(sums, tape.bias(places[0], sums))
    result = tape.stacked(heads[: len(z)], inputs) + tape.stacked(heads[len(z) :], a)
    if z.rate is None:
        return Taylor(result[0])
    value, rate, noise = result.split([1, 1, len(result) - 2])
    return replace(z, value=value.squeeze(0), rate=rate.squeeze(0), noise=noise.transpose(0, 1) if noises else None)


class _Tanh(torch.autograd.Function):
    """With a = tanh and d = 1 − a², every derivative is scaled by d, and the rate loses a·d·|noise|²."""

    @staticmethod
    def forward(context: Any, sums: Tensor, bias: Tensor | float, metric: Tensor | None) -> Tensor:
        a, noise = (sums[0] + bias).tanh_(), sums[2:]
        slope = torch.addcmul(a.new_ones(()), a, a, value=-1)
        lowered = noise if metric is None else (metric @ noise.transpose(0, 1)).transpose(0, 1)
        square, bend, result = (noise * lowered).sum(0), a * slope, sums * slope
        result[0] = a
        result[1].addcmul_(bend, square, value=-1)
        context.kept = sums, lowered, square, slope, bend
        return result

    @staticmethod
    def backward(context: Any, by_result: Tensor) -> tuple[Tensor, None, Tensor | None]:  # type: ignore[override]
        sums, lowered, square, slope, bend = context.kept
        by_sums, by_square = by_result * slope, (by_result[1] * bend).neg_()
        by_sums[0].addcmul_((by_result[1:] * sums[1:]).sum(0), bend, value=-2)
        by_sums[0].addcmul_(by_sums[1] * square, torch.rsub(slope, 2, alpha=3))
        by_sums[2:].addcmul_(lowered, by_square, value=2)
        if not context.needs_input_grad[2]:
            return by_sums, None, None
        return by_sums, None, (sums[2:] * by_square).transpose(0, 1) @ sums[2:].permute(1, 2, 0)
