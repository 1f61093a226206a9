"""Networks whose error is known, so that a check can be tested with no training."""

import torch

from ats_ray._checks.estimate import estimate_error
from ats_ray._checks.exact import TestSet
from ats_ray._checks.misses import Flat
from ats_ray._checks.spread import in_process
from ats_ray._checks.verification import check
from ats_ray._equations.coefficients import exact_solution
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._planning.pilot import run_pilot


class Rippled(Network):
    """A function plus a plane wave of this size, with about `waves` radians across each spread of the region."""

    def __init__(self, function, scales, size, waves, offset):
        super().__init__()
        self.function, self.size, self.offset = function, size * scales.size, offset
        spread = torch.tensor(scales.spread, dtype=torch.float64)
        self.numbers = waves * torch.linspace(1, 2, len(spread)) / spread / len(spread) ** 0.5

    def forward(self, points):
        wave = torch.sin(points[:, -len(self.numbers) :] @ self.numbers + 0.3 * points[:, 0] / points.new_tensor(3) + 1)
        return self.function(points) + self.size * (wave + self.offset)


class Trial:
    """An equation with its exact solution, rippled, in place of a trained network. With no `size`, a constant."""

    def __init__(self, equation, size=None, waves=2.0, offset=0.3, level=0.0):
        self.equation, self.operator = equation, Operator(equation)
        self.scales = run_pilot(self.operator, 0).scales
        flat = size is None
        function = Flat(level).forward if flat else exact_solution(equation)
        self.network = Rippled(function, self.scales, size or 0.0, waves, offset)
        self.tests = None if equation.exact is None else TestSet(equation, self.operator, self.scales.level)

    def estimate(self, effort=0.1, seed=0):
        points = None if self.tests is None else self.tests.points
        return estimate_error(self.operator, self.network, self.scales, seed, in_process(self.network), effort, points)

    def true_error(self):
        return self.tests.relative_error(self.network)

    def check(self, paths=512, seed=0, at=None):
        point = self.operator.region.middle()[0] if at is None else torch.tensor(at, dtype=torch.float64)
        return check(
            self.operator, self.network, self.scales, point, paths, seed, in_process(self.network), effort=0.03
        )

    def truth(self):
        return float(exact_solution(self.equation)(self.operator.region.middle()))
