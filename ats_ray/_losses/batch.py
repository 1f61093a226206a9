"""A batch of points, with what is known there whatever the weights. The learner comes back to each several times."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import Operator
from ats_ray._equations.walls import BoundaryData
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
    def partners(self) -> "Batch | None":
        """The points across the domain from these, where it is periodic."""
        partner = self.condition.partner
        return None if partner is None else Batch(self.operator, self.network, partner)

    @cached_property
    def expand(self) -> Callable[[], Jet]:
        return self.network.at(self.points)

    @cached_property
    def expand_value(self) -> Callable[[], Jet]:
        return self.network.at(self.points, derivatives=False)
