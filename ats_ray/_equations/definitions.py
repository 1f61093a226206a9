"""Equations as the user writes them. `grad` is always ∇u, never σᵀ∇u."""

import itertools
import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch

from ats_ray._base.errors import InputError
from ats_ray._base.labels import by_label, coordinate_labels, rows_by_label, square_by_label
from ats_ray._base.layout import Layout
from ats_ray._base.torch_state import on_cpu
from ats_ray._base.values import as_array, as_count, as_positive, as_vector
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._equations.domains import Box, Domain, check_domain

Function = Callable[..., Any]

MOST_DATES = 5000
SAME_TIME = 2e-7  # of the horizon: a date in float32 is still that date


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on the boundary, or on the part of it that the mask where(x) picks.

    The value is a number, a function of x, or in a parabolic equation a function of (t, x).
    """

    value: Function | float
    where: Function | None = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """∇u·n = value, with n the outward unit normal, on the boundary or the part that the mask where(x) picks."""

    value: Function | float
    where: Function | None = None


@dataclass(frozen=True, eq=False)
class Robin:
    """∇u·n + coefficient·u = value, on the boundary or the part that the mask where(x) picks."""

    coefficient: Function | float
    value: Function | float
    where: Function | None = None


@dataclass(frozen=True, eq=False)
class Periodic:
    """Joins a Box's two faces on an axis, counted from 0."""

    axis: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "axis", as_count("Periodic's axis", self.axis, least=0))


Condition = Dirichlet | Neumann | Robin | Periodic


@dataclass(frozen=True, eq=False)
class Exercise:
    """The right to stop before the horizon, and take a payoff.

    dates: the times at which it may be used, in rising order, beside the horizon. With none, any time.
    payoff: a function of (t, x) or of x; by default the terminal function.
    """

    dates: Sequence[float] | None = None
    payoff: Function | float | None = None

    def __post_init__(self) -> None:
        if self.dates is None:
            return
        if callable(self.dates):
            raise InputError("Exercise's dates is a function; give it by name, as in Exercise(payoff=...).")
        dates = np.atleast_1d(as_array("Exercise's dates", self.dates))
        if dates.ndim != 1 or not 0 < len(dates) <= MOST_DATES:
            raise InputError(
                f"Exercise's dates has shape {dates.shape}; give a flat list of 1 to {MOST_DATES} times, "
                "or leave it out for exercise at any time."
            )
        if dates[0] < 0:
            raise InputError(f"The exercise date {dates[0]:g} is negative; give times from 0 to the horizon.")
        for earlier, later in itertools.pairwise(dates):
            if later <= earlier:
                raise InputError(
                    f"The exercise dates are out of order: {later:g} follows {earlier:g}; give each once, rising."
                )
        object.__setattr__(self, "dates", tuple(dates.tolist()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Parabolic:
    """An equation in time, from terminal or from initial values.

        ∂u/∂t + ½ Tr(σσᵀ Hess u) + drift·∇u + source = 0,   u(horizon, x) = terminal(x)
        ∂u/∂t = ½ Tr(σσᵀ Hess u) + drift·∇u + source,       u(0, x) = initial(x)

    Functions are plain torch on batches: `x` and `grad` are (n, d); `t` and `u` are (n,).

    x0: the starting point, or a Domain of them. u is learnt along paths from there.
    domain, boundary: walls, and a condition or a list of them. With no x0, u is learnt on the whole domain.
    diffusion: σ as a number, (d,) or (d, m), or a function of (t, x) that gives (n, d) or (n, d, m).
    correlation: of the Brownian motions; one number for every pair, or a matrix.
    drift: (d,), or a function of (t, x) or of (t, x, u) that gives (n, d).
    source: a function of (t, x, u, grad) that gives (n,).
    exercise: the right to stop early, as with an American or Bermudan option.
    parameters: a (low, high) range for each name. A function gets those that it names, as (n,) tensors.
    exact: a function of (t, x). It reports errors and never trains.
    """

    x0: Any = None
    horizon: float
    diffusion: Any
    terminal: Function | float | None = None
    initial: Function | float | None = None
    domain: Domain | None = None
    boundary: Condition | Sequence[Condition] | None = None
    drift: Any = None
    correlation: Any = None
    source: Function | None = None
    exercise: Exercise | None = None
    parameters: Mapping[str, tuple[float, float]] | None = None
    exact: Function | None = None
    labels: ClassVar[list[str] | None] = None  # the coordinates' names, where x0 or the domain gave them any

    @on_cpu()
    def __post_init__(self) -> None:
        if (self.terminal is None) == (self.initial is None):
            found = "neither initial nor terminal" if self.terminal is None else "both initial and terminal"
            raise InputError(f"The equation has {found} values; give one: u at t = 0, or u at the horizon.")
        if self.x0 is None and self.domain is None:
            raise InputError("The equation has neither x0 nor a domain; give one, to say where u is wanted.")
        _order_by_labels(self, self.domain, self.x0)
        if self.x0 is not None:
            start = check_domain(self.x0) if isinstance(self.x0, Domain) else as_vector("x0", self.x0, self.labels)
            object.__setattr__(self, "x0", start)
        object.__setattr__(self, "horizon", as_positive("horizon", self.horizon))
        if self.domain is not None:
            check_domain(self.domain, bounded=self.x0 is None)
            _check_start(self.x0, self.domain)
            _check_conditions(self)
        elif self.boundary is not None:
            raise InputError("The equation has a boundary but no domain; give the domain whose walls it describes.")
        _check_exercise(self)
        _check_shared(self)

    @property
    def dim(self) -> int:
        place = self.x0 if self.domain is None else self.domain
        return place.dim if isinstance(place, Domain) else len(place)


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptic:
    """½ Tr(σσᵀ Hess u) + drift·∇u + source = 0 in a domain, with boundary data.

    boundary: a condition, or a list of them. At each point the first whose `where` holds applies.
    diffusion: σ as a number, (d,) or (d, m), or a function of x that gives (n, d) or (n, d, m).
    drift: (d,), or a function of (x, u) or of x that gives (n, d).
    source: a function of (x, u, grad) that gives (n,).
    parameters: a (low, high) range for each name. A function gets those that it names, as (n,) tensors.
    exact: a function of x. It reports errors and never trains.
    test_points: the (n, d) points at which errors are measured, then a column for each parameter; uniform by default.
    """

    domain: Domain
    diffusion: Any
    boundary: Condition | Sequence[Condition]
    drift: Any = None
    correlation: Any = None
    source: Function | None = None
    parameters: Mapping[str, tuple[float, float]] | None = None
    exact: Function | None = None
    test_points: Any = field(default=None, repr=False)
    labels: ClassVar[list[str] | None] = None

    @on_cpu()
    def __post_init__(self) -> None:
        _order_by_labels(self, check_domain(self.domain))
        if not self.parameters:
            object.__setattr__(self, "test_points", by_label("test_points", self.test_points, self.labels, self.dim))
        _check_conditions(self)
        _check_shared(self)

    @property
    def dim(self) -> int:
        return self.domain.dim


Equation = Parabolic | Elliptic


def layout_of(equation: Equation) -> Layout:
    parameters = dict(equation.parameters or {})
    if isinstance(equation, Elliptic):
        return Layout(equation.dim, parameters=parameters)
    return Layout(equation.dim, equation.horizon, equation.initial is not None, parameters)


def conditions(equation: Equation) -> list[Condition]:
    if equation.boundary is None:
        return []
    return list(equation.boundary) if isinstance(equation.boundary, Sequence) else [equation.boundary]


def _order_by_labels(equation: Equation, *places: Any) -> None:
    """Put constants that are Series or data frames in the order of the coordinates."""
    found = [place._labels if isinstance(place, Domain) else coordinate_labels(place) for place in places]
    labels = next(filter(None, found), None)
    if isinstance(places[-1], Domain) and found[-1] not in (None, labels):
        raise InputError("x0 and the domain label their coordinates differently; give both the same, in one order.")
    square = getattr(equation.diffusion, "ndim", 0) != 2 or equation.diffusion.shape[1] == len(labels or ())
    ordered = {
        "labels": labels,
        "correlation": square_by_label("correlation", equation.correlation, labels if square else None),
    }
    for name in ("drift", "diffusion"):
        value = getattr(equation, name)
        ordered[name] = (rows_by_label if hasattr(value, "columns") else by_label)(name, value, labels)
    for name, value in ordered.items():
        object.__setattr__(equation, name, value)


def _check_conditions(equation: Equation) -> None:
    parts = conditions(equation)
    if not parts:
        raise InputError("The domain has no boundary condition; give boundary=Dirichlet(...), or a list of conditions.")
    if not all(isinstance(part, Condition) for part in parts):
        raise InputError(
            "boundary must be Dirichlet(...), Neumann(...), Robin(...), Periodic(...) or a list of them; "
            "wrap your function."
        )


def _check_exercise(equation: Parabolic) -> None:
    if (exercise := equation.exercise) is None:
        return
    if not isinstance(exercise, Exercise):
        raise InputError(f"exercise is {exercise!r:.60}; give Exercise(), or Exercise(dates=[...]).")
    if equation.terminal is None:
        raise InputError("The equation has exercise and initial values; a right to stop needs terminal values.")
    if exercise.dates is not None and exercise.dates[-1] > equation.horizon * (1 + SAME_TIME):
        raise InputError(
            f"The exercise date {exercise.dates[-1]:g} is past the horizon of {equation.horizon:g}; "
            "give times in the same unit, up to the horizon."
        )


def _check_start(x0: Any, domain: Domain) -> None:
    if x0 is None:
        return
    x = np.asarray(x0.sample(1024, np.random.default_rng(0))) if isinstance(x0, Domain) else x0[None]
    x = np.concatenate([x0.bounds, x]) if isinstance(x0, Box) else x
    if x.shape[1] != domain.dim:
        raise InputError(f"x0 has {x.shape[1]} dimensions and the domain has {domain.dim}; make them agree.")
    if not (inside := domain.contains(torch.as_tensor(x, dtype=torch.float32))).all():
        point = ", ".join(f"{value:.6g}" for value in x[int((~inside).nonzero()[0])][:6].tolist())
        raise InputError(f"x0 lies outside the domain, at ({point}); start the paths inside it.")


def _check_shared(equation: Equation) -> None:
    # A matrix-valued diffusion sets the number of Brownian motions, which is known only once it has been called.
    if equation.correlation is not None and hasattr(equation.correlation, "__len__"):
        correlation_factor(equation.correlation, None)
    if equation.parameters is not None:
        if not isinstance(equation.parameters, Mapping):
            raise InputError("parameters must give a range for each name, such as {'vol': (0.1, 0.4)}.")
        ranges = {name: _range(name, ends) for name, ends in equation.parameters.items()}
        object.__setattr__(equation, "parameters", ranges)


def _range(name: Any, given: Any) -> tuple[float, float]:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"The parameter {name!r} cannot be a function's argument; give it a name that Python allows.")
    if re.fullmatch(r"t|x\d*|u|grad", name):
        raise InputError(f"The parameter {name} has the name of one of the equation's variables; rename it.")
    ends = as_array(f"The range of the parameter {name}", given)
    if ends.shape != (2,):
        raise InputError(f"The parameter {name} is {given!r:.60}; give its range as (low, high).")
    if not np.float32(ends[0]) < np.float32(ends[1]):
        raise InputError(f"The parameter {name} has the empty range {ends[0]:g} to {ends[1]:g}; put low below high.")
    return float(ends[0]), float(ends[1])
