"""The perceptron's derivatives, written out by hand.

Autograd would differentiate three times over for a residual's gradient. Here one pass forwards and one back give it.
"""

from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ats_ray._equations.diffusion import Sigma
from ats_ray._networks.base import Jet
from ats_ray._networks.features import FeatureJet, Features

Layers = list[tuple[Tensor, Tensor]]


class PerceptronParts(Protocol):
    """What the derivatives need of a perceptron."""

    features: Features
    level: float
    size: float
    first: nn.Parameter
    hidden: nn.Parameter
    last: nn.Parameter


def split_layers(*stacks: Any) -> Layers:
    """Views of each layer's weight and bias."""
    return [(matrix[:-1], matrix[-1]) for stack in stacks for matrix in stack.unbind()]


class PerceptronAt:
    """What jets at the same points share: the inputs, and views of the weights, which change only in place."""

    def __init__(self, network: PerceptronParts, points: Tensor, derivatives: bool) -> None:
        self.network = network
        if derivatives:
            self.features = FeatureJet(network.features, points)
        self.inputs = self.features.value if derivatives else network.features(points)
        *self.layers, (weight, self.offset) = split_layers(network.first.data, network.hidden.data, network.last.data)
        self.out, self.transposes = weight[:, 0], [weight.T for weight, _ in self.layers]
        self.gain, self.one = network.features.gain[:, None], points.new_ones(())

    def __call__(self) -> Jet:
        return PerceptronJet(self)

    @cached_property
    def grads(self) -> Layers:
        parameters = self.network.first, self.network.hidden, self.network.last
        for parameter in parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        *grads, (weight, bias) = split_layers(*(parameter.grad for parameter in parameters))
        return [*grads, (weight[:, 0], bias)]


class PerceptronJet(Jet):
    """For each layer, z is the input of the activation, a its output, and d1, d2, d3 its derivatives.

    A name that ends in `_bar` is u's derivative in that quantity; one that ends in `_dot` is the quantity's derivative
    along the K directions.
    """

    def __init__(self, at: PerceptronAt) -> None:
        self._at, self._size, self._out = at, at.network.size, at.out * at.network.size
        self._z_bar: list[Tensor] = []
        self._a, self._z, self._gate, self._d1 = [at.inputs], [], [], []
        for weight, bias in at.layers:
            z = torch.addmm(bias, self._a[-1], weight)
            gate = z.sigmoid()
            a = z * gate
            self._z.append(z)
            self._gate.append(gate)
            self._a.append(a)
            self._d1.append(torch.lerp(a, at.one, gate))
        self.value = torch.addmv(at.offset, self._a[-1], self._out, beta=self._size).add_(at.network.level)

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self._at.features.pull(self._a_bar[0])

    @cached_property
    def _weights(self) -> list[Tensor]:
        """Derivatives of the inputs are raw, so their gain goes into the first weight, which has fewer entries."""
        first, *others = (weight for weight, _ in self._at.layers)
        return [first * self._at.gain, *others]

    @cached_property
    def _a_bar(self) -> list[Tensor]:
        a_bar = [self._out]
        for index in reversed(range(len(self._d1))):
            self._z_bar.insert(0, a_bar[0] * self._d1[index])
            a_bar.insert(0, self._z_bar[0].mm(self._at.transposes[index] if index else self._weights[0].T))
        return a_bar

    def curvature(self, sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
        self._combine, self._a_dot = combine, [self._at.features.push(directions)]
        self._second_derivatives()
        self._z_dot, self._z_dot_squared, total = [], [], None
        for index, weight in enumerate(self._weights):
            z_dot = self._a_dot[index] @ weight
            squared = z_dot * z_dot
            self._z_dot.append(z_dot)
            self._z_dot_squared.append(squared)
            if index + 1 < len(self._weights):
                self._a_dot.append(z_dot * self._d1[index])
            bend = self._bend[index]
            total = squared * bend if total is None else total.addcmul_(squared, bend)
        assert total is not None
        estimates = combine.mm(total.sum(-1))
        self._traces = self._at.features.trace(sigma, directions, combine)
        if self._traces is not None:
            estimates += (self._traces * self._a_bar[0][:, -self._traces.shape[-1] :]).sum(-1)
        return estimates

    def backward(self, by_value: Tensor | None, by_gradient: Tensor | None, by_curvature: Tensor | None) -> None:
        *grads, (out_grad, bias_grad) = self._at.grads
        by_value = torch.zeros_like(self.value) if by_value is None else by_value
        out_grad.addmv_(self._a[-1].T, by_value, alpha=self._size)
        bias_grad.add_(by_value.sum(), alpha=self._size)
        by_a = torch.outer(by_value, self._out)
        if by_gradient is None and by_curvature is None:
            for index in reversed(range(len(grads))):
                by_a = self._through_layer(index, by_a.mul_(self._d1[index]))
            return
        by_direction = None if by_curvature is None else self._combine.T.mm(by_curvature)[..., None]
        s, p, q = self._carry(by_gradient, by_curvature, by_direction)
        out_grad.add_(s[-1].sum(0), alpha=self._size)
        by_a_dot, by_raw_weight = None, torch.zeros_like(self._weights[0])
        for index in reversed(range(len(grads))):
            by_z = by_a.mul_(self._d1[index]).addcmul_(self._bend[index], p[index])
            weight_grad = (grads[index][0] if index else by_raw_weight).addmm_(s[index].T, self._z_bar[index])
            if by_direction is not None:
                z_dot = self._z_dot[index]
                by_z.addcmul_(self._third_derivative(index).mul_(self._a_bar[index + 1]), q[index])
                by_z_dot = (z_dot * self._bend[index]).mul_(by_direction + by_direction)
                if by_a_dot is not None:
                    by_z_dot.addcmul_(by_a_dot, self._d1[index])
                    by_z.addcmul_(by_a_dot.mul_(z_dot).sum(0), self._d2[index])
                weight_grad.addmm_(self._a_dot[index].flatten(0, 1).T, by_z_dot.flatten(0, 1))
                by_a_dot = by_z_dot @ self._at.transposes[index] if index else None
            by_a = self._through_layer(index, by_z)
        grads[0][0].addcmul_(by_raw_weight, self._at.gain)

    def _carry(
        self, by_gradient: Tensor | None, by_curvature: Tensor | None, by_direction: Tensor | None
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """Carry forwards the one weighted sum s of first and second derivatives that the loss depends on.

        In each layer, s becomes d1·p + d2·q, with p = s·weight and q the weighted sum of z_dot².
        """
        s = [torch.zeros_like(self._a[0]) if by_gradient is None else self._at.features.push_one(by_gradient)]
        if by_curvature is None:
            self._second_derivatives()
        elif self._traces is not None:
            s[0][:, -self._traces.shape[-1] :] += (self._traces * by_curvature[..., None]).sum(0)
        p, q = [], []
        for index, weight in enumerate(self._weights):
            p.append(s[index].mm(weight))
            s.append(p[index] * self._d1[index])
            if by_direction is not None:
                q.append(self._z_dot_squared[index].mul_(by_direction).sum(0))
                s[-1].addcmul_(q[index], self._d2[index])
        return s, p, q

    def _through_layer(self, index: int, by_z: Tensor) -> Tensor:
        weight_grad, bias_grad = self._at.grads[index]
        weight_grad.addmm_(self._a[index].T, by_z)
        bias_grad.add_(by_z.sum(0))
        return by_z.mm(self._at.transposes[index]) if index else by_z

    def _second_derivatives(self) -> None:
        self._gate_slope = [torch.addcmul(gate, gate, gate, value=-1) for gate in self._gate]
        self._d2 = [
            torch.sub(z, a, alpha=2).add_(self._at.one, alpha=2).mul_(gate_slope)
            for z, a, gate_slope in zip(self._z, self._a[1:], self._gate_slope, strict=True)
        ]
        self._bend = [a_bar * d2 for a_bar, d2 in zip(self._a_bar[1:], self._d2, strict=True)]

    def _third_derivative(self, index: int) -> Tensor:
        gate_slope, d2 = self._gate_slope[index], self._d2[index]
        third = (d2 + gate_slope).addcmul_(d2, self._gate[index], value=-2)
        return third.addcmul_(gate_slope, self._d1[index], value=-2)
