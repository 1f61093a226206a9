"""A user's function as a feed-forward network of elementary operations, which is stored as numbers and not as code."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ats_ray._networks.elementary import apply, power
from ats_ray._networks.taylor import Taylor

KINKS = ("ramp", "step", "maximum")


class Affine(nn.Module):
    """Σ outputs[source] @ matrix + offset. Source 0 is the point, and source i + 1 is layer i."""

    offset: Tensor

    def __init__(self, matrices: dict[int, Tensor], offset: Tensor) -> None:
        super().__init__()
        self.sources = sorted(matrices)
        for source, matrix in matrices.items():
            diagonal = matrix.ndim == 2 and len(matrix) == matrix.shape[1] and matrix.equal(matrix.diag().diag())
            self.register_buffer(f"from_{source}", (matrix.diag() if diagonal else matrix).contiguous().clone())
        self.register_buffer("offset", offset.contiguous().clone())

    @property
    def matrices(self) -> dict[int, Tensor]:
        """A diagonal one is a vector."""
        return {source: self.get_buffer(f"from_{source}") for source in self.sources}

    def forward(self, outputs: Sequence[Taylor] | dict[int, Taylor]) -> Taylor:
        first, *others = (
            outputs[source] * matrix if matrix.ndim == 1 else outputs[source] @ matrix
            for source, matrix in self.matrices.items()
        )
        return sum(others, first) + self.offset


class Layer(nn.Module):
    """One operation on several units.

    `operation` is an elementary function, `power`, `product`, or a kink: `ramp` is max(z, 0), `step` is z > 0, and
    `maximum` takes the largest in each group of `number` units. For `power`, `number` is the exponent.
    """

    def __init__(self, operation: str, number: float, arguments: Sequence[Affine]) -> None:
        super().__init__()
        self.operation, self.number = operation, number
        self.arguments: Any = nn.ModuleList(arguments)
        self.sources = sorted({source for argument in arguments for source in argument.sources})
        self.inputs = len(arguments[0].offset)
        self.units = self.inputs // int(number) if operation == "maximum" else self.inputs

    def operate(self, z: Taylor, *others: Taylor) -> Taylor:
        """A kink has only a value here: its derivatives need smoothing first."""
        if self.operation == "product":
            return z * others[0]
        if self.operation == "power":
            return power(z, self.number)
        if self.operation == "maximum":
            return Taylor(z.value.unflatten(-1, (self.units, -1)).amax(-1))
        if self.operation in KINKS:
            return Taylor(z.value.clamp(min=0) if self.operation == "ramp" else (z.value > 0).to(z.value))
        return apply(self.operation, z)


class Formula(nn.Module):
    """Functions of a point."""

    def __init__(self, layers: Sequence[Layer], result: Affine) -> None:
        super().__init__()
        self.layers: Any = nn.ModuleList(layers)
        self.result = result

    def __len__(self) -> int:
        return len(self.result.offset)

    def forward(self, points: Taylor) -> Taylor:
        return self.result(self.outputs(points))

    def outputs(self, points: Taylor) -> list[Taylor]:
        outputs = [points]
        for layer in self.layers:
            outputs.append(layer.operate(*(argument(outputs) for argument in layer.arguments)))
        return outputs

    def giving(self, result: Affine) -> "Formula":
        """The formula of another result, without the layers that it does not need."""
        needed = set(result.sources)
        for number in range(len(self.layers), 0, -1):
            needed |= set(self.layers[number - 1].sources) if number in needed else set()
        places = {source: place for place, source in enumerate(sorted(needed | {0}))}

        def moved(affine: Affine) -> Affine:
            return Affine({places[source]: matrix for source, matrix in affine.matrices.items()}, affine.offset)

        kept = [self.layers[source - 1] for source in places if source]
        return Formula([Layer(k.operation, k.number, [moved(a) for a in k.arguments]) for k in kept], moved(result))

    def describe(self) -> list[list[Any]]:
        return [[layer.operation, layer.number, len(layer.arguments)] for layer in self.layers]

    @classmethod
    def restore(cls, description: list[list[Any]], tensors: dict[str, Tensor]) -> "Formula":
        def affine(prefix: str) -> Affine:
            start = f"{prefix}from_"
            matrices = {int(name.removeprefix(start)): each for name, each in tensors.items() if name.startswith(start)}
            return Affine(matrices, tensors[f"{prefix}offset"])

        layers = [
            Layer(operation, number, [affine(f"layers.{index}.arguments.{place}.") for place in range(arguments)])
            for index, (operation, number, arguments) in enumerate(description)
        ]
        return cls(layers, affine("result."))
