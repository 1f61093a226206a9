"""Equations as the user writes them. `grad` is always ∇u, never σᵀ∇u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_positive, as_vector
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._equations.domains import Domain, check_domain

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value(x) on the boundary, or on the part of it that the mask where(x) picks."""

    value: Function | float
    where: Function | None = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """∇u·n = value(x), with n the outward unit normal, on the boundary or the part that the mask where(x) picks."""

    value: Function | float
    where: Function | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Parabolic:
    """∂u/∂t + ½ Tr(σσᵀ Hess u) + drift·∇u + source = 0, with u(horizon, x) = terminal(x).

    Functions are plain torch on batches: `x` and `grad` are (n, d); `t` and `u` are (n,).

    x0: the starting point, or a Domain to learn u over a region of starting points.
    diffusion: σ as a number, (d,) or (d, m), or a function of (t, x) that gives (n, d) or (n, d, m).
    correlation: of the Brownian motions; one number for every pair, or a matrix.
    drift: (d,), or a function of (t, x) or of (t, x, u) that gives (n, d).
    source: a function of (t, x, u, grad) that gives (n,).
    exact: a function of (t, x). It reports errors and never trains.
    """

    x0: Any
    horizon: float
    diffusion: Any
    terminal: Function
    drift: Any = None
    correlation: Any = None
    source: Function | None = None
    exact: Function | None = None

    def __post_init__(self) -> None:
        start = check_domain(self.x0) if isinstance(self.x0, Domain) else as_vector("x0", self.x0)
        object.__setattr__(self, "x0", start)
        object.__setattr__(self, "horizon", as_positive("horizon", self.horizon))
        _check_correlation(self)

    @property
    def dim(self) -> int:
        return self.x0.dim if isinstance(self.x0, Domain) else len(self.x0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptic:
    """½ Tr(σσᵀ Hess u) + drift·∇u + source = 0 in a domain, with boundary data.

    boundary: a Dirichlet or Neumann condition, or a list of them. At each point the first whose `where` holds applies.
    diffusion: σ as a number, (d,) or (d, m), or a function of x that gives (n, d) or (n, d, m).
    drift: (d,), or a function of (x, u) or of x that gives (n, d).
    source: a function of (x, u, grad) that gives (n,).
    exact: a function of x. It reports errors and never trains.
    test_points: the (n, d) points at which errors are measured; uniform ones by default.
    """

    domain: Domain
    diffusion: Any
    boundary: Dirichlet | Neumann | Sequence[Dirichlet | Neumann]
    drift: Any = None
    correlation: Any = None
    source: Function | None = None
    exact: Function | None = None
    test_points: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_domain(self.domain)
        parts = conditions(self)
        if not parts or not all(isinstance(part, Dirichlet | Neumann) for part in parts):
            raise InputError("boundary must be Dirichlet(...), Neumann(...) or a list of them; wrap your function.")
        _check_correlation(self)

    @property
    def dim(self) -> int:
        return self.domain.dim


Equation = Parabolic | Elliptic


def conditions(equation: Elliptic) -> list[Dirichlet | Neumann]:
    return list(equation.boundary) if isinstance(equation.boundary, Sequence) else [equation.boundary]


def _check_correlation(equation: Equation) -> None:
    # A matrix-valued diffusion sets the number of Brownian motions, which is known only once it has been called.
    if equation.correlation is not None and hasattr(equation.correlation, "__len__"):
        correlation_factor(equation.correlation, None)
