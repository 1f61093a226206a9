"""An equation as the numerics see it: one interface for every kind, and no exact solution.

The equation answers for itself. `region` says where its points lie, `stepper` and `walls` how a path moves and ends,
and `boundary` what its conditions are. Time always runs towards a terminal value at the horizon.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.coefficients import Linearised
from ats_ray._equations.definitions import Elliptic, Equation, Parabolic
from ats_ray._equations.domains import Domain, Product
from ats_ray._equations.dynamics import Dynamics
from ats_ray._equations.exercise import Right
from ats_ray._equations.regions import AlongPaths, Region, WholeDomain
from ats_ray._equations.stepper import Stepper
from ats_ray._equations.walls import BoundaryData

__all__ = ["BoundaryData", "Linearised", "Operator"]

_SURVEY = 4099


class Operator(Dynamics):
    def __init__(self, equation: Equation) -> None:
        if not isinstance(equation, Parabolic | Elliptic):
            raise InputError(f"The problem is a {type(equation).__name__}; give a Parabolic or an Elliptic.")
        super().__init__(equation)
        layout, domain, x0 = self.layout, None if self.walls is None else self.walls.domain, None
        if isinstance(equation, Parabolic):
            name, x0 = "initial" if layout.forwards else "terminal", equation.x0
            self.terminal = self.wrap(name, getattr(equation, name), "scalar", ("x",))
        given = getattr(equation, "exercise", None)
        self.exercise = None if given is None else Right(self, given, self.terminal)
        self.x0 = x0 if isinstance(x0, np.ndarray) and not layout.parameters else None
        self.periodic = {} if self.walls is None else self.walls.periodic
        self.has_neumann = self.walls is not None and self.walls.has_flux
        if isinstance(place := domain or x0, Domain):  # the one with walls, or else that of the starting points
            self.domain: Domain = Product(place, replace(layout, horizon=None)) if layout.parameters else place
        self.region: Region = WholeDomain(self, domain) if domain and x0 is None else AlongPaths(self)
        self._inspect_all(equation)
        if self.exercise is not None:
            self.exercise.inspect(self.region)
            self.terminal = self.exercise.terminal

    @property
    def stepper(self) -> Stepper:
        return self.region.stepper

    def snap(self, points: Tensor) -> Tensor:
        """Boundary rows put exactly on their wall or on the horizon, in their own precision."""
        ends = self.rows(self.horizon, self.space(points))
        if self.walls is None:
            return ends
        return torch.where(self.at_horizon(points)[:, None], ends, self.walls.snap(points))

    def boundary(self, points: Tensor) -> BoundaryData:
        """What u must meet at rows on the walls or at the horizon."""
        late, x = self.at_horizon(points), self.space(points)
        if self.walls is None:
            return BoundaryData(self.snap(points), self.terminal(x=x), torch.ones_like(x[:, 0]), late)
        data = self.walls.data(points)
        if not self.timed:
            return data
        if self.exercise is not None and self.exercise.dates is None:  # the holder stops just short of a poorer wall
            floor = data.target.maximum(self.exercise.payoff(data.points))
            data = data._replace(target=torch.where(data.fixed, floor, data.target))

        def but_late(part: Any, there: Any = False) -> Any:
            return None if part is None else torch.where(late.view(-1, *[1] * (part.ndim - 1)), there, part)

        ends = self.rows(self.horizon, x)
        return BoundaryData(
            but_late(data.points, ends),
            but_late(data.target, self.terminal(x=x)),
            but_late(data.coefficient, 1.0),
            late,
            but_late(data.neumann),
            but_late(data.normal),
            but_late(data.paired),
            but_late(data.partner, ends),
            but_late(data.across),
        )

    def survey(self, n: int, noise: Noise) -> Tensor:
        """About n rows that miss no wall. Along an infinite side, they lie about as far out as paths go."""
        assert self.walls is not None
        domain, window = self.walls.domain, self.walls.domain.bounds
        if not domain._bounded:
            points = self.rows(0.0, self.starts(16, noise))
            x = points[:, self.layout.state]
            reach = 3 * (self.diffusion(points).variance()[..., : x.shape[1]] * self.horizon).sqrt()
            low = torch.where(x > 0, x * torch.exp(-reach / x), x - reach)  # a price stays above zero
            window = low.amin(0).numpy(), (x + reach).amax(0).numpy()
        x = self.with_parameters(domain._survey(n, noise.rng, window), noise)
        return self.rows(noise.uniform(len(x), 1) * self.horizon, x)

    def require_separate_rows(self, points: Tensor) -> None:
        """Refuse a coefficient or terminal function that mixes the rows of a batch, as one with no axis does."""
        noise = Noise(0, Stream.PILOT)
        given = self.place(points) | {"u": noise.normal(len(points)), "grad": noise.normal(len(points), self.dim)}
        for function in (self._diffusion, self._drift, self._source, self.terminal if self.timed else None):
            if function is not None:
                function.require_separate_rows(**given)

    def at_horizon(self, points: Tensor) -> Tensor:
        if self.walls is None or not self.timed:
            return torch.full_like(points[:, 0], self.timed, dtype=torch.bool)
        return points[:, 0] >= self.horizon * (1 - 1e-7)  # float32 may have rounded it down

    def _inspect_all(self, equation: Equation) -> None:
        named = {name for function in self.functions for name in function.parameters}
        for name in self.layout.parameters:
            if name not in named:
                raise InputError(f"No function names the parameter {name}; add it to one's arguments, or leave it out.")
        noise = Noise(0, Stream.PILOT)
        n = 11 if self.layout.axes != 11 else 13  # n ≠ d, or a transposed result would pass
        x = self.starts(n, noise)
        points = self.rows(noise.uniform(n, 1) * self.horizon / 2, x)
        self._inspect(points, equation.correlation)
        if self.timed:
            self.terminal(x=x)
        self.require_separate_rows(points)
        if self.region.follows_paths:
            self._try_far_apart(points, noise)
        if self.walls is not None:
            self.walls.inspect(self.survey(_SURVEY, noise))

    def _try_far_apart(self, points: Tensor, noise: Noise) -> None:
        """Starting points may all be alike, and a payoff flat around them."""
        far, x = points.clone(), points[:, self.layout.state]
        far[:, self.layout.state] = (x + (x == 0)) * torch.logspace(-1, 1, len(x))[noise.rng.permutation(len(x)), None]
        self.require_separate_rows(far)
