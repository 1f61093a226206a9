"""What an equation's paths depend on: where they begin, its coefficients, and its walls."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.coefficients import Coefficients
from ats_ray._equations.definitions import Equation, conditions
from ats_ray._equations.domains import Box, Domain, corners
from ats_ray._equations.domains.hosted import hosted
from ats_ray._equations.walls import Walls


class Dynamics(Coefficients):
    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.walls = None if equation.domain is None else Walls(self, hosted(equation.domain), conditions(equation))
        x0 = getattr(equation, "x0", None)
        self._origin: Any = equation.domain if x0 is None else x0  # a point, or a domain of them

    def starts(self, n: int, noise: Noise) -> Tensor:
        """n points x at which paths begin: x0, or uniform points of its region or of the domain."""
        if isinstance(self._origin, Domain):
            return self.with_parameters(noise.tensor(self._origin.sample(n, noise.rng)), noise)
        return self.with_parameters(noise.tensor(self._origin).expand(n, -1), noise)

    def varied_starts(self, n: int, noise: Noise) -> Tensor:
        """The same, for training.

        Uniform points of a box in many dimensions all have nearly the same mean, so half are drawn with coordinates
        that move together. Those reach the corners where every spot is high, or low.
        """
        x = self.starts(n, noise)
        if isinstance(self._origin, Box):
            d, common = self.layout.axes, (2 * noise.uniform(n, 1) - 1).clamp(min=0)
            together = common.sqrt() * 1.3 * noise.normal(n, 1) + (1 - common).sqrt() * noise.normal(n, d)
            x[:, :d] = torch.lerp(*corners(self._origin, x), torch.special.ndtr(together))
        return x

    def middle_start(self) -> Tensor:
        """In float64: x0, or the middle of the domain's bounds if that is inside, and the middle of each range."""
        if isinstance(self._origin, Domain):
            x = torch.tensor(np.mean(self._origin.bounds, 0))[None]
            if not self._origin.contains(x.float()).all():
                x = torch.as_tensor(self._origin.sample(1, Noise(0, Stream.VERIFY).rng))
        else:
            x = torch.tensor(self._origin)[None]
        values = [(low + high) / 2 for low, high in self.layout.parameters.values()]
        return torch.cat([x.double(), torch.tensor([values], dtype=torch.float64)], 1)

    def with_parameters(self, x: Tensor, noise: Noise) -> Tensor:
        """x, and uniform values of the parameters beside it."""
        if not self.layout.parameters:
            return x
        low, high = noise.tensor(np.array(list(self.layout.parameters.values()))).T
        return torch.cat([x, torch.lerp(low, high, noise.uniform(len(x), len(low)))], 1)
