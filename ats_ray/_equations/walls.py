"""A domain's walls with their conditions: what u must meet there, and what becomes of a path that reaches them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._base.errors import InputError
from ats_ray._equations.checked import Checked, spell
from ats_ray._equations.coefficients import Coefficients
from ats_ray._equations.definitions import Condition, Dirichlet, Periodic, Robin
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.domains import Combination, Domain, corners
from ats_ray._equations.domains.base import foot, mirror

_UNCLAIMED, _PERIODIC = -1, -2  # in place of a condition's number
_MOST_BOUNCES = 4  # in one step, in a corner


class BoundaryData(NamedTuple):
    """The one form of every condition: coefficient·u + normal·∇u − u(partner) = target.

    `points` are the rows that were asked about, put exactly on their wall or on the horizon.
    `neumann` marks the Neumann and Robin rows, and `normal` is zero on the others. Both are None if there can be none.
    `paired` marks the periodic rows, where `across`·∇u must agree with the partner's too. Likewise None.
    """

    points: Tensor
    target: Tensor
    coefficient: Tensor
    at_horizon: Tensor
    neumann: Tensor | None = None
    normal: Tensor | None = None
    paired: Tensor | None = None
    partner: Tensor | None = None
    across: Tensor | None = None

    @property
    def fixed(self) -> Tensor:
        """A mask of the rows that say u = target."""
        fixed = self.coefficient != 0
        for other in (self.neumann, self.paired):
            fixed = fixed if other is None else fixed & ~other
        return fixed

    def miss(self, u: Tensor, grad: Tensor | None, u_partner: Tensor | None = None) -> Tensor:
        """The left side less the right. Without `u_partner`, u is taken to be periodic already."""
        miss = self.coefficient * u - self.target
        if self.normal is not None:
            assert grad is not None
            miss = miss + (self.normal * grad).sum(-1)
        return miss if self.paired is None else miss - self.paired * (u if u_partner is None else u_partner)


class Touch(NamedTuple):
    """Some paths were reflected: which, where on the wall, and how far they were pushed back, their local time."""

    rows: Tensor
    points: Tensor
    push: Tensor


class Crossing(NamedTuple):
    """Where paths are after a step. One that `ended` lies on a Dirichlet wall, and took only a `share` of its step."""

    points: Tensor
    ended: Tensor
    share: Tensor
    touches: list[Touch]


class _Part(NamedTuple):
    number: int  # in the user's list
    value: Checked
    where: Checked | None
    flux: bool
    coefficient: Checked | None


class Walls:
    def __init__(self, terms: Coefficients, domain: Domain, conditions: Sequence[Condition]) -> None:
        self._terms, self.domain, self._state = terms, domain, terms.layout.state
        axes = [part.axis for part in conditions if isinstance(part, Periodic)]
        for axis in axes:
            if axis >= domain.dim:
                raise InputError(f"Periodic({axis}) is past the domain's axes, which count from 0 to {domain.dim - 1}.")
        self._solid = domain._opened(axes) if axes else domain
        self.periodic = {axis: (float(domain.bounds[0][axis]), float(domain.bounds[1][axis])) for axis in sorted(axes)}
        for axis, ends in self.periodic.items():
            if not np.isfinite(ends).all():
                raise InputError(f"Periodic({axis}) joins two faces, but the Box is infinite on that axis; bound it.")
        self._parts = [
            self._wrap(number, part) for number, part in enumerate(conditions, 1) if not isinstance(part, Periodic)
        ]
        self.has_flux, self.exact = any(part.flux for part in self._parts), domain._measured
        self.has_robin = any(part.coefficient is not None for part in self._parts)
        # Seams between conditions go to the last, unless some face rightly has none.
        self._rest = len(self._parts) - 1

    @property
    def values(self) -> list[Checked]:
        """The functions that give the conditions' values."""
        return [part.value for part in self._parts if not part.value.constant]

    def snap(self, points: Tensor) -> Tensor:
        return self._with(points, self.domain._snap(points[:, self._state]))

    def data(self, points: Tensor) -> BoundaryData:
        """The conditions at rows on the walls."""
        points = self.snap(points)
        owner, place = self._owners(points), self._terms.place(points)
        target, coefficient = torch.zeros_like(points[:, 0]), (owner == _PERIODIC).to(points)
        flux = torch.zeros_like(owner, dtype=torch.bool)
        for index, part in enumerate(self._parts):
            own = owner == index
            factor = float(not part.flux) if part.coefficient is None else part.coefficient(**place)
            target, coefficient = torch.where(own, part.value(**place), target), torch.where(own, factor, coefficient)
            flux = flux | own if part.flux else flux
        data = BoundaryData(points, target, coefficient, torch.zeros_like(flux))
        if self.has_flux:
            data = data._replace(neumann=flux, normal=self._padded(self.normal(points) * flux[:, None]))
        if self.periodic:
            x, across = points[:, self._state], self._across(points)
            lower, upper = corners(self.domain, x)
            partner = self._with(points, torch.where(across, torch.where(x == lower, upper, lower), x))
            data = data._replace(paired=owner == _PERIODIC, partner=partner, across=self._padded(across.to(x)))
        return data

    def turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        """The ends of steps, kept inside: wrapped round at periodic faces, and reflected at all others."""
        start, end = self._wrapped(start, end)
        return self._with(end, self._solid._turn_back(start[:, self._state], end[:, self._state]))

    def cross(self, start: Tensor, end: Tensor, sigma: Sigma, dt: Tensor | float, uniform: Tensor) -> Crossing:
        """A free step from `start` to `end`, with the walls applied to it.

        A path can touch a wall and return within one step. So the furthest reach of the Brownian bridge towards the
        nearest wall is drawn from `uniform` (Lépingle 1995; Gobet 2000), which is of weak order one where `exact`.
        """
        start, end = self._wrapped(start, end)
        x, step, state = start[:, self._state], (end - start)[:, self._state], self._state
        crossing = Crossing(end.clone(), torch.zeros_like(uniform, dtype=torch.bool), torch.ones_like(x[:, 0]), [])
        depth, normal = self._solid._nearest(x, self._unit(sigma, x) + step.abs() * 1e-6)
        dt = dt.reshape(-1) if isinstance(dt, Tensor) else dt
        variance, outward = sigma.transpose(self._padded(normal)).square().sum(-1) * dt, (step * normal).sum(-1)
        push = (outward + (outward.square() - 2 * variance * (1 - uniform).log()).sqrt()) / 2 - depth
        rows = (push > 0).nonzero()[:, 0]
        if len(rows):
            depth, normal, outward = depth[rows], normal[rows], outward[rows]
            share = (depth / (depth + (depth - outward).abs())).nan_to_num(0.0).clamp(0, 1)
            passing = torch.lerp(start[rows], end[rows], share[:, None])
            near = mirror(passing[:, state], *corners(self._solid, x))  # it may lie beyond a second face
            level = foot(near, depth - ((near - x[rows]) * normal).sum(-1), normal)
            contact = self._onto_solid(self._with(passing, level))
            if isinstance(self._solid, Combination):  # past the end of a face, the nearest wall may be far away
                astray = (contact[:, state] - level).norm(dim=1, keepdim=True) > step[rows].norm(dim=1, keepdim=True)
                below = self._onto_solid(self._with(passing, foot(x[rows], depth, normal))) if astray.any() else contact
                contact = torch.where(astray, below, contact)
            self._meet(crossing, rows, contact, share, push[rows], normal)
        for _ in range(_MOST_BOUNCES):  # a second wall, or one whose distance is not known
            rows = (~crossing.ended & ~self._solid.contains(crossing.points[:, state])).nonzero()[:, 0]
            if not len(rows):
                return crossing
            last = crossing.points[rows]
            share = self._solid.exit_fraction(x[rows], last[:, state])
            contact = self._onto_solid(torch.lerp(start[rows], last, share[:, None]))
            normal = self.normal(contact) if self.has_flux or self.exact else torch.zeros_like(x[rows])
            self._meet(crossing, rows, contact, share, 2 * ((last - contact)[:, state] * normal).sum(-1).abs(), normal)
        crossing.points[rows] = torch.where(
            crossing.ended[rows, None], crossing.points[rows], self.turn_back(start[rows], crossing.points[rows])
        )
        return crossing

    def reach(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The wall point nearest to each row, and its distance in units of how far a path goes in the whole horizon.

        Where distances are not known, it is the point at which a move along `directions`, of normal draws, leaves.
        """
        terms, x = self._terms, points[:, self._state]
        unit = self._unit(terms.diffusion(points), x) * math.sqrt(terms.horizon)
        if (drift := terms.drift(points, torch.zeros_like(x[:, 0]))) is not None:
            unit = unit + drift[:, : x.shape[1]].abs() * terms.horizon
        if not self.exact:
            far = x + 3 * unit * directions[:, : x.shape[1]]
            share = self.domain.exit_fraction(x, far)
            wall = self.snap(self._with(points, torch.lerp(x, far, share[:, None])))
            return wall, (3 * share).masked_fill(share == 1, math.inf)
        depth, normal = self.domain._nearest(x, unit)
        wall = self.snap(self._with(points, foot(x, depth, normal)))
        # The pace close to the wall decides: a price's noise fades as it nears zero, and it never arrives.
        close, normal = torch.lerp(points, wall, 0.9), self._padded(normal)
        pace = terms.diffusion(close).transpose(normal).norm(dim=-1) * math.sqrt(terms.horizon)
        if (drift := terms.drift(close, torch.zeros_like(depth))) is not None:
            pace = pace + (drift * normal).sum(-1).clamp(min=0) * terms.horizon
        return wall, (depth.abs() / pace).nan_to_num(nan=math.inf, posinf=math.inf)

    def inspect(self, points: Tensor) -> None:
        """Each condition must hold somewhere, and some condition wherever paths can leave. `points` cover the walls."""
        points, terms = self.snap(points), self._terms
        if not len(points):
            raise InputError("The domain has no walls, since every side is infinite; leave out domain and boundary.")
        periodic = self._across(points).any(1)
        unclaimed = ~periodic
        for part in self._parts:
            claims = torch.ones_like(periodic) if part.where is None else self._inspect_where(part, points)
            self._refuse_clash(part, points, claims & periodic, bool((claims & ~periodic).any()))
            if not (claims & unclaimed).any():
                raise InputError(
                    f"Boundary condition {part.number} holds nowhere; check its `where` and those before it."
                )
            place = terms.place(points[claims & unclaimed])
            for function in filter(None, (part.value, part.coefficient)):
                function.finite(**{name: value[:11] for name, value in place.items()})
                function.require_separate_rows(**{name: value[:64] for name, value in place.items()})
                function.finite(**place)
            unclaimed = unclaimed & ~claims
        if unclaimed.sum() > 1:  # one may lie on a seam
            bare = points[unclaimed]
            if (crossed := bare[self._can_leave(bare)]).numel():
                raise InputError(
                    f"No boundary condition holds at x = {spell(crossed[0, self._state])}; "
                    "give that face one, or leave `where` off the last condition."
                )
            self._rest = _UNCLAIMED
        self.data(points)

    def _wrap(self, number: int, part: Condition) -> _Part:
        assert not isinstance(part, Periodic)
        forms = [("x",), ("t", "x"), ("t",)] if self._terms.timed else [("x",)]
        wrap, kind = self._terms.wrap, type(part).__name__
        return _Part(
            number,
            wrap(f"The {kind} value", part.value, "scalar", *forms),
            None if part.where is None else wrap("where", part.where, "mask", *forms),
            not isinstance(part, Dirichlet),
            wrap("The Robin coefficient", part.coefficient, "scalar", *forms) if isinstance(part, Robin) else None,
        )

    def _owners(self, points: Tensor) -> Tensor:
        """For each snapped row, the index of the first condition that claims it."""
        owner = torch.full_like(points[:, 0], self._rest, dtype=torch.long)
        if any(part.where is not None for part in self._parts):
            exact = points if points.dtype == torch.float64 else self.snap(points.double())
            for index, part in reversed(list(enumerate(self._parts))):
                if part.where is not None:
                    owner = owner.masked_fill(torch.logical_or(*self._claims(part.where, exact)), index)
        return owner.masked_fill(self._across(points).any(1), _PERIODIC) if self.periodic else owner

    def _claims(self, where: Checked, exact: Tensor) -> tuple[Tensor, Tensor]:
        """In both precisions, since the face and the number that it is compared with may each have been rounded."""
        return where(**self._terms.place(exact)), where(**self._terms.place(exact.float()))

    def _inspect_where(self, part: _Part, points: Tensor) -> Tensor:
        assert part.where is not None
        exact = self.snap(points.double())
        part.where(**self._terms.place(exact[:11]))
        fine, coarse = self._claims(part.where, exact)
        some = torch.cat([exact[fine][:8], exact[~fine][:8]])
        part.where.require_separate_rows(**self._terms.place(some))
        if self.exact and ((fine != coarse) & (self.normal(exact).abs().amax(1) < 1)).sum() > 4:
            raise InputError(
                f"Rounding decides the `where` of boundary condition {part.number} on a curved or slanted wall; "
                "leave a margin, as in x.norm(dim=1) > 0.999, or use torch.isclose."
            )
        return fine | coarse

    def _refuse_clash(self, part: _Part, points: Tensor, shared: Tensor, holds_elsewhere: bool) -> None:
        """A `where` that names a neighbouring face may take in the edge of a periodic one, but not the face."""
        x = points[:, self._state]
        for axis, ends in self.periodic.items():
            for end in ends:
                taken = shared[x[:, axis] == end]
                if taken.any() and (not holds_elsewhere or (part.where is not None and taken.all())):
                    raise InputError(
                        f"The face x[:, {axis}] = {end:g} is both periodic and fixed by boundary condition "
                        f"{part.number}; leave out Periodic({axis}), or keep that condition off the face."
                    )

    def _can_leave(self, points: Tensor) -> Tensor:
        """A mask of the wall points with noise across the wall, or an outward drift. The others need no condition."""
        if not self.exact:
            return torch.ones(len(points), dtype=torch.bool)
        terms, normal = self._terms, self._padded(self.normal(points))
        leaves = terms.diffusion(points).transpose(normal).norm(dim=-1) != 0
        for guess in (-1.0, 1.0):
            drift = terms.linearise(points, torch.full_like(points[:, 0], guess), torch.full_like(normal, guess)).drift
            leaves = leaves if drift is None else leaves | ((drift * normal).sum(-1) > 0)
        return leaves

    def _meet(
        self, crossing: Crossing, rows: Tensor, contact: Tensor, share: Tensor, push: Tensor, normal: Tensor
    ) -> None:
        """End those of the rows whose contact is with a Dirichlet wall, and push the others back."""
        owner = self._owners(contact)
        # Two more entries, which the negative owners reach.
        kinds = owner.new_tensor([[not part.flux, part.flux] for part in self._parts] + [[False, False]] * 2)
        ends, flux = kinds[owner].bool().T
        back = crossing.points[rows]
        back = self._with(back, back[:, self._state] - push[:, None] * normal)
        crossing.points[rows] = torch.where(ends[:, None], contact, back)
        crossing.ended[rows], crossing.share[rows] = ends, torch.where(ends, share, 1.0)
        if flux.any():
            crossing.touches.append(Touch(rows[flux], contact[flux], push[flux]))

    def _onto_solid(self, points: Tensor) -> Tensor:
        points = self._wrapped(points, points)[1]
        return self._with(points, self._solid._snap(points[:, self._state]))

    def _wrapped(self, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Both moved by the whole periods that bring `end` inside."""
        if self.periodic:
            start, end = start.clone(), end.clone()
        for axis, (lower, upper) in self.periodic.items():
            column = self._state.start + axis
            wrapped = lower + (end[:, column] - lower) % (upper - lower)
            start[:, column] += wrapped - end[:, column]
            end[:, column] = wrapped
        return start, end

    def _across(self, points: Tensor) -> Tensor:
        """An (n, d) mask of the axis on whose periodic face each row lies."""
        x = points[:, self._state]
        across = torch.zeros_like(x, dtype=torch.bool)
        for axis, (lower, upper) in self.periodic.items():
            across[:, axis] = ((x[:, axis] == lower) | (x[:, axis] == upper)) & ~across.any(1)
        return across

    def normal(self, points: Tensor) -> Tensor:
        return torch.as_tensor(self.domain.normal(points[:, self._state])).to(points)

    def _unit(self, sigma: Sigma, x: Tensor) -> Tensor:
        return sigma.variance()[..., : x.shape[1]].sqrt().clamp(min=1e-15).expand_as(x)

    def _padded(self, vectors: Tensor) -> Tensor:
        return pad(vectors, (0, self._terms.dim - vectors.shape[1]))

    def _with(self, points: Tensor, state: Tensor) -> Tensor:
        return torch.cat([points[:, : self._state.start], state, points[:, self._state.stop :]], 1)
