"""The default network: a SiLU perceptron on scaled features."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ats_ray._base.noise import Noise
from ats_ray._networks.base import Jet, Network, either_side
from ats_ray._networks.features import Features
from ats_ray._networks.perceptron_jet import Layers, PerceptronAt, split_layers

FEW_COORDINATES = 4


class Perceptron(Network):
    """u = level + size·layers(features). A weight matrix holds its bias as a last row, so SOAP rotates both."""

    def __init__(
        self, features: Features, width: int, depth: int, dim: int, level: float, size: float, noise: Noise
    ) -> None:
        super().__init__()
        self.features, self.dim, self.level, self.size = features, dim, level, size
        inputs = len(features.gain)
        first = noise.normal(1, inputs + 1, width) * 0.5
        if dim > FEW_COORDINATES:  # random weights on many coordinates are noise that training would have to undo
            first[0, :dim] = 0
        hidden = noise.normal(depth - 1, width + 1, width) * (2 / width) ** 0.5
        self.first, self.hidden = nn.Parameter(first), nn.Parameter(hidden)
        self.last = nn.Parameter(torch.zeros(1, width + 1, 1))  # u starts flat, so the first scores show the source

    def forward(self, points: Tensor) -> Tensor:
        (weight, bias), *layers = split_layers(self.first, self.hidden, self.last)
        return _from_first_layer(torch.addmm(bias, self.features(points), weight), layers) * self.size + self.level

    def at(self, points: Tensor, derivatives: bool = True) -> Callable[[], Jet]:
        return PerceptronAt(self, points, derivatives)

    def around(self, points: Tensor, moves: Tensor, middle: bool = False) -> list[Tensor]:
        """The first layer is linear in x, so its product is taken once for the points and once for each move."""
        features, d = self.features, self.dim
        (weight, bias), *layers = split_layers(self.first, self.hidden, self.last)
        weight, (x, clock, root) = weight * features.gain[:, None], features.split(points)
        first = d + len(clock)
        z = torch.addmm(bias, torch.cat([x, *clock], 1).sub_(features.shift[:first]), weight[:first])
        sides = either_side(z, moves @ weight[:d], middle)
        if len(features.summaries):
            parts = [torch.stack(summary.around(x, root, moves, middle)) for summary in features.summaries]  # type: ignore[operator]
            summaries, theirs = torch.cat(parts, 2).sub_(features.shift[first:]), weight[first:]
            sides = (torch.addmm(side, values, theirs) for side, values in zip(sides, summaries, strict=True))
        return list(
            (torch.stack([_from_first_layer(side, layers) for side in sides]) * self.size + self.level).unbind()
        )

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "perceptron",
            "width": self.first.shape[-1],
            "depth": len(self.hidden) + 1,
            "dim": self.dim,
            "level": self.level,
            "size": self.size,
            "horizon": self.features.horizon,
            "summaries": [summary.kind for summary in self.features.summaries],
        }


def _from_first_layer(z: Tensor, layers: Layers) -> Tensor:
    for weight, bias in layers:
        z = torch.addmm(bias, nn.functional.silu(z), weight)
    return z[:, 0]
