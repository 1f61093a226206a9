"""An equation as the numerics see it: one interface for both kinds, and no exact solution.

A point is a row (t, x1…xd) of a parabolic equation, or (x1…xd) of an elliptic one.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.checked import Checked
from ats_ray._equations.definitions import Elliptic, Equation, Neumann, Parabolic, conditions
from ats_ray._equations.diffusion import Sigma, correlation_factor
from ats_ray._equations.domains import Domain


class Linearised(NamedTuple):
    """The terms drift·∇u + source, and their derivatives in u and ∇u. None stands for zero."""

    value: Tensor
    rate: Tensor | None
    drift: Tensor | None


class BoundaryData(NamedTuple):
    """u = target at each point, or ∇u·normal = target where `neumann` holds."""

    target: Tensor
    neumann: Tensor | None = None
    normal: Tensor | None = None


class Operator:
    def __init__(self, equation: Equation) -> None:
        if not isinstance(equation, Parabolic | Elliptic):
            raise InputError(f"The problem is a {type(equation).__name__}; give a Parabolic or an Elliptic.")
        self.dim = equation.dim
        self.timed = isinstance(equation, Parabolic)
        self.width = self.dim + self.timed
        place = ("t", "x") if self.timed else ("x",)
        self._diffusion = Checked("diffusion", equation.diffusion, "diffusion", place)
        self._drift = _optional("drift", equation.drift, "vector", place, (*place, "u"))
        self._source = _optional("source", equation.source, "scalar", (*place, "u", "grad"))
        if isinstance(equation, Parabolic):
            self.horizon = equation.horizon
            self.terminal = Checked("terminal", equation.terminal, "scalar", ("x",))
            self.x0: np.ndarray | None = None if isinstance(equation.x0, Domain) else equation.x0
            if self.x0 is None:
                self.domain: Domain = equation.x0
        else:
            self.domain, self.x0 = equation.domain, None
            self._conditions = [
                (
                    isinstance(part, Neumann),
                    Checked(f"The {type(part).__name__} value", part.value, "scalar", ("x",)),
                    _optional("where", part.where, "mask", ("x",)),
                )
                for part in conditions(equation)
            ]
        self.has_neumann = not self.timed and any(neumann for neumann, _, _ in self._conditions)
        self._factor: Tensor | None = None
        self._inspect(equation.correlation)

    def space(self, points: Tensor) -> Tensor:
        """The columns that belong to x."""
        return points[..., 1:] if self.timed else points

    def diffusion(self, points: Tensor) -> Sigma:
        sigma = self._diffusion(**self._place(points))
        factor = None if self._factor is None else self._factor.to(points)
        if sigma.ndim == (2 if self._diffusion.constant else 3):
            return Sigma(points.new_ones(self.dim), sigma if factor is None else sigma @ factor)
        return Sigma(sigma, factor)

    def drift(self, points: Tensor, u: Tensor | None) -> Tensor | None:
        """`u` may be None unless `drift_reads_u`."""
        return None if self._drift is None else self._drift(**self._place(points), u=u).expand(len(points), -1)

    def source(self, points: Tensor, u: Tensor, grad: Tensor | None) -> Tensor:
        """`grad` may be None unless `reads_grad`."""
        if self._source is None:
            return torch.zeros_like(u)
        grad = points.new_zeros(()).expand(len(points), self.dim) if grad is None else grad
        return self._source(**self._place(points), u=u, grad=grad)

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

    def boundary(self, points: Tensor) -> BoundaryData:
        """What u must meet at points on the boundary, or at the horizon."""
        x = self.space(points)
        if self.timed:
            return BoundaryData(self.terminal(x=x))
        # The last condition takes what is left: `_require_cover` has shown that to be seams and rounding only.
        *earlier, (last_is_neumann, last_value, _) = self._conditions
        target, neumann = last_value(x=x), torch.full_like(x[:, 0], last_is_neumann, dtype=torch.bool)
        for is_neumann, value, where in reversed(earlier):
            claimed = torch.ones_like(neumann) if where is None else where(x=x)
            target, neumann = torch.where(claimed, value(x=x), target), neumann.masked_fill(claimed, is_neumann)
        if not self.has_neumann:
            return BoundaryData(target)
        return BoundaryData(target, neumann, torch.as_tensor(self.domain.normal(x)).to(x))

    def starts(self, n: int, noise: Noise) -> Tensor:
        """n points x at which paths begin, or n uniform points of an elliptic equation's domain."""
        if self.x0 is not None:
            return noise.tensor(self.x0).expand(n, -1)
        return noise.tensor(self.domain.sample(n, noise.rng))

    def require_finite(self, points: Tensor, u: Tensor | None, grad: Tensor | None) -> None:
        """Name the coefficient, if any, that is not finite at these points. Without `u`, the source is not tried."""
        grad = torch.zeros_like(self.space(points)) if grad is None else grad
        for coefficient in (self._diffusion, self._drift, None if u is None else self._source):
            if coefficient is not None:
                coefficient.finite(**self._place(points), u=torch.zeros_like(grad[:, 0]) if u is None else u, grad=grad)

    def _place(self, points: Tensor) -> dict[str, Tensor]:
        return {"t": points[:, 0], "x": points[:, 1:]} if self.timed else {"x": points}

    def _inspect(self, correlation: Any) -> None:
        """Call each function once, to refuse wrong shapes and to learn which arguments it reads."""
        noise = Noise(0, Stream.PILOT)
        n = 11 if self.dim != 11 else 13  # n ≠ d, or a transposed result would pass
        x = self.starts(n, noise)
        points = torch.cat([noise.uniform(n, 1) * self.horizon / 2, x], 1) if self.timed else x
        self._diffusion.finite(**self._place(points))
        self.sources = self.diffusion(points).sources
        if correlation is not None and (factor := correlation_factor(correlation, self.sources)) is not None:
            self._factor = noise.tensor(factor)
        if self.timed:
            self.terminal(x=x)
        else:
            self._require_cover(noise.tensor(self.domain.sample_boundary(4099, noise.rng)))
        self.drift_reads_u, _ = _reads(self._drift, self._place(points))
        self.source_reads_u, self.reads_grad = _reads(self._source, self._place(points))
        self.has_drift, self.has_source = self._drift is not None, self._source is not None

    def _require_cover(self, x: Tensor) -> None:
        """Each condition must hold somewhere, and some condition everywhere."""
        unclaimed = torch.ones(len(x), dtype=torch.bool)
        for number, (_, value, where) in enumerate(self._conditions, start=1):
            claimed = unclaimed if where is None else unclaimed & where(x=x)
            if not claimed.any():
                raise InputError(f"Boundary condition {number} holds nowhere; check its `where` and those before it.")
            value.finite(x=x[claimed])
            unclaimed = unclaimed & ~claimed
        if unclaimed.float().mean() > 1e-3:
            point = ", ".join(f"{value:.4g}" for value in x[unclaimed][0, :6].tolist())
            raise InputError(f"No boundary condition holds at x = ({point}); leave `where` off the last condition.")
        self.boundary(x)


def _optional(name: str, function: Any, kind: Any, *signatures: tuple[str, ...]) -> Checked | None:
    return None if function is None else Checked(name, function, kind, *signatures)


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
