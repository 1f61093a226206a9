"""A user's function as a feed-forward network of elementary operations, which is stored as numbers and not as code."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ats_ray._base.values import under
from ats_ray._networks.elementary import apply, power
from ats_ray._networks.taylor import MOST_OWNERS, Picks, Taylor

KINKS = ("ramp", "step", "maximum")


class Affine(nn.Module):
    """Σ outputs[source] @ matrix + offset. Source 0 is the point, and source i + 1 is layer i."""

    offset: Tensor

    def __init__(self, matrices: Mapping[int, Tensor | Picks], offset: Tensor) -> None:
        super().__init__()
        self.sources = sorted(matrices)
        for source, matrix in matrices.items():
            if isinstance(matrix, Picks):
                self.register_buffer(f"rows_{source}", matrix.rows.contiguous().clone())
                matrix = matrix.weights
            elif matrix.ndim == 2 and len(matrix) == matrix.shape[1] and matrix.equal(matrix.diag().diag()):
                matrix = matrix.diag()
            self.register_buffer(f"from_{source}", matrix.contiguous().clone())
        self.register_buffer("offset", offset.contiguous().clone())

    @classmethod
    def restore(cls, tensors: Mapping[str, Any]) -> "Affine":
        return cls(_matrices(tensors), tensors["offset"])

    @property
    def matrices(self) -> dict[int, Any]:
        """A diagonal one is a vector, and a large sparse one is `Picks`."""
        return _matrices(self._buffers)

    def times(self, gain: float) -> "Affine":
        buffers = self.named_buffers()
        return self.restore({name: each * gain if each.is_floating_point() else each for name, each in buffers})

    def forward(self, outputs: Sequence[Taylor] | dict[int, Taylor]) -> Taylor:
        first, *others = (_product(outputs[source], matrix) for source, matrix in self.matrices.items())
        return sum(others, first) + self.offset


def _matrices(tensors: Mapping[str, Any]) -> dict[int, Any]:
    sources = sorted(int(name.removeprefix("from_")) for name in tensors if name.startswith("from_"))
    pairs = {source: (tensors.get(f"rows_{source}"), tensors[f"from_{source}"]) for source in sources}
    return {source: weights if rows is None else Picks(rows, weights) for source, (rows, weights) in pairs.items()}


def _product(z: Taylor, matrix: Tensor | Picks) -> Taylor:
    return z.picked(matrix) if isinstance(matrix, Picks) else z * matrix if matrix.ndim == 1 else z @ matrix


def terms_in_a_sum(matrix: Tensor | Picks) -> int:
    """At most."""
    return len(matrix.rows) if isinstance(matrix, Picks) else 1 if matrix.ndim == 1 else int((matrix != 0).sum(0).max())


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

    def slopes_held(self, columns: int, correlated: bool) -> int:
        """About how many the layers hold for one point. A unit that reads few columns holds only those."""
        reads, total = [1], 0
        for layer in self.layers:
            terms = [(source, matrix) for argument in layer.arguments for source, matrix in argument.matrices.items()]
            count = sum(reads[source] * terms_in_a_sum(matrix) for source, matrix in terms)
            count = count if count <= (1 if correlated else MOST_OWNERS) else columns
            reads.append(columns if layer.operation == "maximum" else count)
            total += count * layer.inputs
        return total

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
            return Affine.restore(under(tensors, prefix))

        layers = [
            Layer(operation, number, [affine(f"layers.{index}.arguments.{place}.") for place in range(arguments)])
            for index, (operation, number, arguments) in enumerate(description)
        ]
        return cls(layers, affine("result."))
