"""Errors against an exact solution. Only the driver holds one, so it cannot reach training."""

import copy

import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.values import as_array
from ats_ray._base.work import rows_within
from ats_ray._equations.coefficients import exact_solution
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network

_QUICK, _QUICK_NUMBERS = 2000, 250_000


def region_points(operator: Operator, level: float, equation: Equation | None = None) -> Tensor:
    """Points that training never sees: fresh paths of the equation's own drift and diffusion, or uniform points.

    An equation's own `test_points` take their place. They come in float64, in random order.
    """
    noise = Noise(0, Stream.TEST)
    if (given := getattr(equation, "test_points", None)) is not None:
        points = torch.from_numpy(as_array("test_points", given))
        if points.ndim != 2 or points.shape[1] not in (operator.layout.axes, operator.width) or not len(points):
            raise InputError(f"test_points has shape {tuple(points.shape)}; give shape (n, {operator.layout.axes}).")
        if points.shape[1] < operator.width:
            points = operator.with_parameters(points, noise)
    else:
        points = operator.region.test_points(noise, level)
    return points[noise.rng.permutation(len(points))].double()


class TestSet:
    """The region's points, with the exact solution there."""

    __test__ = False

    def __init__(self, equation: Equation, operator: Operator, level: float) -> None:
        self.points = region_points(operator, level, equation)
        self.values = exact_values(equation, self.points)

    @torch.no_grad()
    def relative_error(self, network: Network, quick: bool = False) -> float:
        """The relative L2 error: in float64, and if `quick` on a part of the points."""
        count = rows_within(_QUICK_NUMBERS, self.points.shape[1], _QUICK, 256) if quick else len(self.points)
        values, found = self.values[:count], copy.deepcopy(network).double()(self.points[:count])
        return float((found - values).norm() / (float(values.norm()) or len(values) ** 0.5))


@torch.no_grad()
def exact_values(equation: Equation, points: Tensor) -> Tensor:
    return exact_solution(equation)(points)
