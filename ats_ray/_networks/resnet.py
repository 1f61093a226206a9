"""The paper's network: residual blocks of two layers on unscaled inputs, with a forward Laplacian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ats_ray._base.noise import Noise
from ats_ray._networks.base import AutogradJet, Jet, Network


def _swish_derivatives(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    gate = z.sigmoid()
    a, rest = z * gate, 1 - gate
    d1 = torch.addcmul(gate, a, rest)
    return a, d1, torch.addcmul(gate + d1, a, gate, value=-1) * rest


def _sine_derivatives(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    a = z.sin()
    return a, z.cos(), -a


_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]]] = {
    "swish": (nn.functional.silu, _swish_derivatives),
    "sine": (torch.sin, _sine_derivatives),
}


class ResNet(Network):
    def __init__(self, inputs: int, width: int, depth: int, activation: str, noise: Noise, outputs: int = 0) -> None:
        """`outputs` above 0 gives (n, outputs) in place of (n,)."""
        super().__init__()
        self.activation, self.outputs = activation, outputs
        self.first, self.last = _linear(inputs, width, noise), _linear(width, max(outputs, 1), noise)
        self.hidden = nn.ModuleList(_linear(width, width, noise) for _ in range(2 * depth))

    def forward(self, points: Tensor) -> Tensor:
        activate, a = _ACTIVATIONS[self.activation][0], self.first(points)
        for inner, outer in self._blocks():
            a = a + activate(outer(activate(inner(a))))
        return self.last(a) if self.outputs else self.last(a)[:, 0]

    def at(self, points: Tensor, derivatives: bool = True) -> Callable[[], Jet]:
        return partial(_ForwardLaplacianJet, self, points, derivatives)

    def laplacian(self, points: Tensor, directions: Tensor, combine: Tensor) -> Tensor:
        """Jet.curvature in one pass, carrying the value, K first derivatives and E sums of second derivatives."""
        a = self.first(points)
        a_dot = directions @ self.first.weight[:, -directions.shape[-1] :].T
        a_ddot = a.new_zeros(len(combine), *a.shape)
        for block in self._blocks():
            b, b_dot, b_ddot = a, a_dot, a_ddot
            for layer in block:
                b, d1, d2 = _ACTIVATIONS[self.activation][1](layer(b))
                z_dot = b_dot @ layer.weight.T
                b_dot = d1 * z_dot
                b_ddot = torch.addcmul(d1 * (b_ddot @ layer.weight.T), d2, torch.tensordot(combine, z_dot.square(), 1))
            a, a_dot, a_ddot = a + b, a_dot + b_dot, a_ddot + b_ddot
        return a_ddot @ self.last.weight[0]

    def describe(self) -> dict[str, Any]:
        width, inputs = self.first.weight.shape
        shape = {"inputs": inputs, "width": width, "depth": len(self.hidden) // 2}
        return {"kind": "resnet", **shape, "activation": self.activation, "outputs": self.outputs}

    def _blocks(self) -> list[tuple[Any, Any]]:
        layers = list(self.hidden)
        return list(zip(layers[::2], layers[1::2], strict=True))


class _ForwardLaplacianJet(AutogradJet):
    def __init__(self, network: ResNet, points: Tensor, derivatives: bool) -> None:
        super().__init__(network, points, derivatives)
        self._network = network

    def _estimate(self, directions: Tensor, combine: Tensor) -> Tensor:
        return self._network.laplacian(self._points.detach(), directions, combine)


def _linear(inputs: int, outputs: int, noise: Noise) -> nn.Linear:
    """A layer with torch's usual initial distribution, drawn from our own noise."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter((2 * noise.uniform(outputs, inputs) - 1) / inputs**0.5)
    layer.bias = nn.Parameter((2 * noise.uniform(outputs) - 1) / inputs**0.5)
    return layer
