"""The cost of a computation, counted and not timed, so that a budget gives the same run on every machine.

The unit is a second of a typical core in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

STEP = 15e-3  # what one step of a budget buys
_OPERATION, _ELEMENT, FLOP = 7e-6, 1.8e-9, 1 / 40e9
SIZES = 4, 8  # of the batches on which a cost is counted


class PlainDispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first call imports the compiler, which takes seconds."""
        return False


class Cost(NamedTuple):
    call: float
    point: float

    def of(self, points: int, calls: int = 1) -> float:
        return self.call * calls + self.point * points


class _Counter(PlainDispatchMode):
    operations = elements = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.operations += 1
        if isinstance(result, Tensor) and not func.is_view:
            self.elements += result.numel()
        return result


def rows_within(numbers: int, width: int, most: int, least: int = 16) -> int:
    """How many rows of this width make about so many numbers."""
    return min(max(numbers // width, least), most)


def measure(compute: Callable[[int], object]) -> Cost:
    """The cost of compute(n), which works on n points."""
    with _Counter() as few:
        compute(SIZES[0])
    with _Counter() as more:
        compute(SIZES[1])
    return Cost(few.operations * _OPERATION, max(more.elements - few.elements, 0) / (SIZES[1] - SIZES[0]) * _ELEMENT)
