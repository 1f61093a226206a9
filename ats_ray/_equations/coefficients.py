"""An equation's diffusion, drift and source, as functions of rows of points. `Layout` says what a row holds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._base.errors import InputError
from ats_ray._base.layout import Layout
from ats_ray._equations.checked import Checked, Kind
from ats_ray._equations.definitions import Equation, layout_of
from ats_ray._equations.diffusion import Sigma, correlation_factor


class Linearised(NamedTuple):
    """The terms drift·∇u + source, and their derivatives in u and ∇u. None stands for zero."""

    value: Tensor
    rate: Tensor | None
    drift: Tensor | None


class Coefficients:
    """To the numerics, parameters are further coordinates of x that have neither noise nor drift."""

    def __init__(self, equation: Equation) -> None:
        self.layout = layout = layout_of(equation)
        self.timed, self.horizon = layout.timed, layout.horizon or math.inf
        self.dim = layout.axes + len(layout.parameters)
        self.width = self.dim + self.timed
        self._labels = equation.labels
        self.functions: list[Checked] = []
        place = ("t", "x") if self.timed else ("x",)
        self._diffusion = self.wrap("diffusion", equation.diffusion, "diffusion", place)
        self.has_drift, self.has_source = equation.drift is not None, equation.source is not None
        self._drift = self.wrap("drift", equation.drift, "vector", place, (*place, "u")) if self.has_drift else None
        self._source = (
            self.wrap("source", equation.source, "scalar", (*place, "u", "grad")) if self.has_source else None
        )
        self._factor: Tensor | None = None

    def wrap(self, name: str, function: Any, kind: Kind, *signatures: tuple[str, ...]) -> Checked:
        """One of the equation's functions, to be called with `place(points)`."""
        self.functions.append(Checked(name, function, kind, *signatures, layout=self.layout, labels=self._labels))
        return self.functions[-1]

    def place(self, points: Tensor) -> dict[str, Tensor]:
        return _place(self.layout, points)

    def space(self, points: Tensor) -> Tensor:
        """The columns that belong to x."""
        return points[..., 1:] if self.timed else points

    def rows(self, t: Tensor | float, x: Tensor) -> Tensor:
        """Rows from their parts. An equation with no time has no use for `t`."""
        if not self.timed:
            return x
        return torch.cat([t.reshape(-1, 1), x], 1) if isinstance(t, Tensor) else pad(x, (1, 0), value=t)

    def diffusion(self, points: Tensor) -> Sigma:
        sigma, still = self._diffusion(**self.place(points)), len(self.layout.parameters)
        factor = None if self._factor is None else self._factor.to(points)
        if sigma.ndim == (2 if self._diffusion.constant else 3):
            sigma, factor = points.new_ones(self.layout.axes), sigma if factor is None else sigma @ factor
        if not still:
            return Sigma(sigma, factor)
        factor = torch.eye(self.layout.axes).to(points) if factor is None else factor
        return Sigma(pad(sigma, (0, still)), pad(factor, (0, 0, 0, still)))

    def drift(self, points: Tensor, u: Tensor | None) -> Tensor | None:
        """`u` may be None unless `drift_reads_u`."""
        if self._drift is None:
            return None
        drift = self._drift(**self.place(points), u=u).expand(len(points), -1)
        return pad(drift, (0, len(self.layout.parameters))) if self.layout.parameters else drift

    def velocity(self, points: Tensor, drift: Tensor | None) -> Tensor:
        """The rate of each column along a path with no noise: 1 for the time, and the drift for x."""
        velocity = torch.ones_like(points)
        self.space(velocity)[:] = 0 if drift is None else drift
        return velocity

    def source(self, points: Tensor, u: Tensor, grad: Tensor | None) -> Tensor:
        """`grad` may be None unless `reads_grad`."""
        if self._source is None:
            return torch.zeros_like(u)
        grad = points.new_zeros(()).expand(len(points), self.dim) if grad is None else grad
        return self._source(**self.place(points), u=u, grad=grad)

    @property
    def first_order(self) -> bool:
        """Whether ∇u has a part in the equation."""
        return self.has_drift or self.reads_grad

    def linearise(self, points: Tensor, u: Tensor, grad: Tensor | None) -> Linearised:
        """`grad` may be None unless `first_order`."""
        reads_u = self.drift_reads_u or self.source_reads_u
        if grad is None and not reads_u:
            return Linearised(self.source(points, u, None), None, None)
        grad = points.new_zeros(()).expand(len(points), self.dim) if grad is None else grad
        with torch.enable_grad():
            u_leaf, grad_leaf = u.detach().requires_grad_(reads_u), grad.detach().requires_grad_(self.reads_grad)
            drift, value = self.drift(points, u_leaf), self.source(points, u_leaf, grad_leaf)
            if drift is not None:
                value = value + (drift * grad.detach()).sum(-1)
            if value.requires_grad:
                leaves = [leaf for leaf in (u_leaf, grad_leaf) if leaf.requires_grad]
                if leaves:
                    value.sum().backward(inputs=leaves)  # an explicit gradient makes torch import sympy
        drift = None if drift is None else drift.detach()
        if grad_leaf.grad is not None:
            # A norm has no slope at zero, which is where an untrained network's gradient lies.
            slope = grad_leaf.grad.nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)
            drift = slope if drift is None else drift + slope
        return Linearised(value.detach(), u_leaf.grad, drift)

    def require_finite(self, points: Tensor, u: Tensor | None, grad: Tensor | None) -> None:
        """Name the coefficient, if any, that is not finite at these points. Without `u`, the source is not tried."""
        grad = torch.zeros_like(self.space(points)) if grad is None else grad
        for coefficient in (self._diffusion, self._drift, None if u is None else self._source):
            if coefficient is not None:
                coefficient.finite(**self.place(points), u=torch.zeros_like(grad[:, 0]) if u is None else u, grad=grad)

    def _inspect(self, points: Tensor, correlation: Any) -> None:
        """Call each function once, to refuse wrong shapes and to learn which arguments it reads."""
        self._diffusion.finite(**self.place(points))
        self.sources = self.diffusion(points).sources
        if correlation is not None and (factor := correlation_factor(correlation, self.sources)) is not None:
            self._factor = torch.from_numpy(factor)
        self.drift_reads_u, _ = _reads(self._drift, self.place(points))
        self.source_reads_u, self.reads_grad = _reads(self._source, self.place(points))


def exact_solution(equation: Equation) -> Callable[[Tensor], Tensor]:
    """The equation's `exact`, as a function of rows. An operator never holds it, so it cannot reach training."""
    layout = layout_of(equation)
    exact = Checked("exact", equation.exact, "scalar", ("t", "x") if layout.timed else ("x",), layout=layout)

    def values(points: Tensor) -> Tensor:
        exact.require_separate_rows(**_place(layout, points[:: max(len(points) // 16, 1)]))
        return exact.finite(**_place(layout, points))

    return values


def _place(layout: Layout, points: Tensor) -> dict[str, Tensor]:
    return {"t": points[:, 0], "x": points[:, 1:]} if layout.timed else {"x": points}


def _reads(function: Checked | None, place: dict[str, Tensor]) -> tuple[bool, bool]:
    """Whether the function's result is computed from u, and from grad."""
    if function is None:
        return False, False
    x = place["x"]
    with torch.enable_grad():
        u, grad = torch.ones(len(x), requires_grad=True), torch.ones(x.shape, requires_grad=True)
        try:
            result = function(**place, u=u, grad=grad)
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise InputError(f"{function.name} turns u or grad into numpy; write it in torch.") from error
        if not result.requires_grad:
            return False, False
        by_u, by_grad = torch.autograd.grad(result.sum(), (u, grad), allow_unused=True)
    return by_u is not None, by_grad is not None
