"""A batch of points, with what is known there whatever the weights. The learner comes back to each several times."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import BoundaryData, Operator
from ats_ray._networks.base import Jet, Network


class Batch:
    def __init__(self, operator: Operator, network: Network, rows: Tensor) -> None:
        """`rows` are points, or walkers with their traits."""
        self.operator, self.network, self.rows, self.points = operator, network, rows, rows[:, : operator.width]

    @cached_property
    def sigma(self) -> Sigma:
        return self.operator.diffusion(self.points)

    @cached_property
    def condition(self) -> BoundaryData:
        return self.operator.boundary(self.points)

    @cached_property
    def expand(self) -> Callable[[], Jet]:
        return self.network.at(self.points)

    @cached_property
    def expand_value(self) -> Callable[[], Jet]:
        return self.network.at(self.points, derivatives=False)
