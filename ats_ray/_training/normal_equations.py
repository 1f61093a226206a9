"""The normal equations of groups of points: the two terms of the loss, Jᵀr, and the panels of JᵀJ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._losses.conditions import INTERIOR, KINDS
from ats_ray._losses.least_squares import Collocation
from ats_ray._networks.ansatz import Ansatz
from ats_ray._networks.weights import set_weights
from ats_ray._planning.plan import Plan
from ats_ray._training.sums import Partial, Sums, partial_sums

_LONGEST_ROW = 4.0  # in medians
PANEL = 192  # columns of JᵀJ in one product; only the lower triangle's panels are formed


class Portion(NamedTuple):
    """The points of an update: `groups` runs of `size` consecutive slots, from `first` on, taken in `chunk`s."""

    first: int
    groups: int
    size: int
    chunk: int


class Request(NamedTuple):
    weights: np.ndarray
    round: int
    portion: Portion
    trial: bool  # keep the Jacobian of the last request that was none, and form no JᵀJ


class _Group(NamedTuple):
    batches: list[Collocation]
    jacobian: Tensor
    caps: Tensor
    inside: Tensor  # a mask of the interior's rows

    def sums(self, residuals: Sequence[Tensor]) -> list[Tensor]:
        capped = torch.cat(list(residuals)) * self.caps
        terms = [torch.where(kind, capped, 0).square().sum() for kind in (self.inside, ~self.inside)]
        return [torch.stack(terms), capped @ self.jacobian]


class Assembler:
    def __init__(self, plan: Plan, network: Ansatz, device: str = "cpu") -> None:
        self._plan, self.network, self._device = plan, network, device
        self._groups: dict[int, _Group] = {}
        self._prepared: tuple[int, Portion, float] | None = None  # the points that those groups have
        self.places = torch.zeros(0, dtype=torch.int64)  # of the weights in use

    @torch.no_grad()
    def __call__(self, request: Request, share: range, pieces: Sequence[Piece]) -> Partial:
        set_weights(self.network, request.weights)
        if self._prepared != (wanted := (request.round, request.portion, float(self.network.reach))):
            self._groups, self._prepared = {}, wanted
        if not request.trial:
            points = PointSet(pieces)

        def of_group(group: int) -> Sums:
            return self._again(group) if request.trial else self._anew(group, request.portion, points)

        return partial_sums(of_group, request.portion.groups, share)

    def forget(self) -> None:
        """Let go of the round's points."""
        self._groups, self._prepared = {}, None

    def batches(self, points: PointSet, slots: np.ndarray, chunk: int) -> list[Collocation]:
        """The rows of these slots, and of their share of the boundary."""
        operator, count, edges = self._plan.operator, len(points.slots), points.boundary_size
        batches = []
        for own in np.array_split(slots, -(-len(slots) // chunk)):
            inside = self._tensor(points.walkers(own % count)[:, : operator.width])
            weights = self._tensor(points.weights(own % count)) / points.mean_weight
            rows = own[0] * edges // count + np.arange(-(-len(own) * edges // count))
            boundary = self._tensor(points.boundary(rows % edges)) if edges else None
            weight = self._plan.settings.boundary_weight * count / max(edges, 1)
            batches.append(Collocation(operator, self.network, inside, weights, boundary, weight))
        return batches

    def _anew(self, group: int, portion: Portion, points: PointSet) -> list[Tensor]:
        slots = portion.first + group * portion.size + np.arange(portion.size)
        batches = (
            self._groups.pop(group).batches if group in self._groups else self.batches(points, slots, portion.chunk)
        )
        residuals, jacobians, places = zip(*(batch.rows(with_jacobian=True) for batch in batches), strict=True)
        kinds = torch.cat([batch.kinds for batch in batches])
        jacobian, self.places = jacobians[0] if len(jacobians) == 1 else torch.cat(jacobians), places[0]
        caps = _caps(jacobian, kinds)
        self._groups[group] = _Group(batches, jacobian.mul_(caps[:, None]), caps, kinds == INTERIOR)
        starts = range(0, jacobian.shape[1], PANEL)
        panels = [jacobian[:, start : start + PANEL].T @ jacobian[:, start:] for start in starts]
        return [*self._groups[group].sums(residuals), *panels]

    def _again(self, number: int) -> list[Tensor]:
        group = self._groups[number]
        return group.sums([batch.rows(with_jacobian=False).residuals for batch in group.batches])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)


def _caps(jacobian: Tensor, kinds: Tensor) -> Tensor:
    """Factors that keep any one point from ruling the fit, as one far out in a tail or in a layer would."""
    lengths = jacobian.norm(dim=1)
    medians = torch.stack([torch.where((kinds == k) & (lengths > 0), lengths, torch.nan).nanmedian() for k in KINDS])
    return (1 + (lengths / (_LONGEST_ROW * medians[kinds])).nan_to_num(0.0) ** 2).rsqrt()


def lower_triangle(panels: Sequence[Tensor]) -> Tensor:
    """JᵀJ, in the column order that LAPACK takes without a copy. Above the diagonal it is not to be read."""
    size = panels[0].shape[1]
    upper = panels[0].new_zeros(size, size)
    for panel in panels:
        start = size - panel.shape[1]
        upper[start : start + len(panel), start:] = panel
    return upper.T
