"""Finding the frame that moves with a strong drift across a domain."""

import itertools
import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ats_ray._equations.operator import Operator
from ats_ray._networks.flow import Flow
from ats_ray._networks.formula import Formula
from ats_ray._networks.taylor import Taylor
from ats_ray._planning.pilot import Pilot
from ats_ray._planning.tracing import trace

_MOST_AXES, _STEPS, _MOST_TERMS, _MOST_IMAGES = 3, 256, 48, 27
_NOT_AFFINE, _MOST_STRAIN = 0.3, 2.0
_MISFIT, _SEAM = 0.35, 2e-3  # of the size of u: on the walls; between the terminal function and its periodic images


def moving_frame(operator: Operator, pilot: Pilot, terminal: Formula) -> tuple[Flow | None, Formula]:
    """The flow, if it carries the terminal function far and truly, and that function as it goes on past the domain."""
    if operator.region.follows_paths or operator.layout.axes > _MOST_AXES or not operator.first_order:
        return None, terminal
    if (flow := _affine_flow(operator, pilot)) is None:
        return None, terminal
    points, state = pilot.points.double(), operator.layout.state
    carried, spread = _carried(flow, operator, points), torch.tensor(pilot.scales.spread[: operator.layout.axes])
    travel = (carried - points)[:, state].square().mean(0).sqrt()
    blur = (
        operator.diffusion(points).variance().expand(len(points), -1).mean(0)[: len(spread)] * operator.horizon / 2
    ).sqrt()
    if not (travel > torch.maximum(0.5 * spread, blur)).any():
        return None, terminal
    if (extended := _periodic(operator, pilot, terminal, carried)) is None:
        return None, terminal
    data = operator.boundary(pilot.boundary.double())
    on_walls = data.fixed & ~data.at_horizon
    miss = (extended(Taylor(_carried(flow, operator, data.points))).value[:, 0] - data.target)[on_walls]
    largest = extended(Taylor(carried)).value.abs().max()
    tame = largest <= 3 * terminal(Taylor(points)).value.abs().max()
    fits = not on_walls.any() or miss.square().mean().sqrt() <= _MISFIT * pilot.scales.size
    return (flow, extended) if tame and fits else (None, terminal)


def _carried(flow: Flow, operator: Operator, points: Tensor) -> Tensor:
    return flow(Taylor(points), Taylor(1 - points[:, :1] / operator.horizon)).value


def _affine_flow(operator: Operator, pilot: Pilot) -> Flow | None:
    x = operator.space(pilot.points[:64]).double()
    ones = pad(x, (1, 0), value=1.0)
    left = torch.linspace(0, 1, 2 * _STEPS + 1, dtype=torch.float64)
    rows = operator.rows((1 - left).repeat_interleave(len(x)) * operator.horizon, x.repeat(len(left), 1))
    drift = operator.linearise(rows, torch.full_like(rows[:, 0], pilot.scales.level), 0 * operator.space(rows)).drift
    if drift is None or not drift.isfinite().all():
        return None
    drift = drift.reshape(len(left), *x.shape)
    fits = torch.linalg.pinv(ones) @ drift
    if (ones @ fits - drift).norm() > _NOT_AFFINE * drift.norm():
        return None
    rates = pad(fits, (1, 0)) * (operator.horizon / _STEPS)
    middle = (rates[:-2:2] + 4 * rates[1::2] + rates[2::2]) / 6
    maps = [torch.eye(1 + operator.dim, dtype=torch.float64)]
    for step in torch.linalg.matrix_exp(middle):
        maps.append(step @ maps[-1])
    whole, axes = torch.stack(maps)[:, :, 1:], operator.layout.axes
    if not whole.isfinite().all() or torch.linalg.svdvals(whole[:, 1 : 1 + axes, :axes]).log().abs().max() > math.log(
        _MOST_STRAIN
    ):
        return None
    fit = np.polynomial.chebyshev.chebfit(2 * left[::2].numpy() - 1, whole.flatten(1).numpy(), _MOST_TERMS - 1)
    terms = torch.tensor(fit[: max(np.flatnonzero(np.abs(fit).max(1) > 1e-9 * np.abs(fit).max())[-1] + 1, 2)])
    # At the horizon it must leave the point exactly where it is.
    terms[0] += whole[0].flatten() - (-1.0) ** torch.arange(len(terms)).double() @ terms
    periods = [upper - lower for lower, upper in (operator.periodic.get(axis, (0, 0)) for axis in range(axes))]
    return Flow(terms.view(len(terms), *whole.shape[1:]).transpose(0, 1), torch.tensor(periods, dtype=torch.float64))


def _periodic(operator: Operator, pilot: Pilot, terminal: Formula, carried: Tensor) -> Formula | None:
    """A formula that repeats along the periodic axes: the function's own, or the sum of a pulse's images."""
    wrapped, shifts = carried.clone(), [[0.0]] * operator.dim
    for axis, (lower, upper) in operator.periodic.items():
        turns = ((carried[:, 1 + axis] - lower) / (upper - lower)).floor()
        wrapped[:, 1 + axis] -= turns * (upper - lower)
        shifts[axis] = [turn * (upper - lower) for turn in range(int(turns.min()) - 1, int(turns.max()) + 2)]
    expected = terminal(Taylor(wrapped)).value

    def repeats(formula: Formula | None) -> bool:
        return formula is not None and bool(
            (formula(Taylor(carried)).value - expected).abs().max() <= _SEAM * expected.abs().max()
        )

    if repeats(terminal):
        return terminal
    if math.prod(map(len, shifts)) > _MOST_IMAGES:
        return None
    images, far = torch.tensor(list(itertools.product(*shifts)), dtype=torch.float64), carried[:1].clone()
    far[:, 1:] += 3 * images.abs().amax(0)
    floor = float(terminal(Taylor(far)).value)

    def total(rows: Tensor) -> Tensor:
        values = operator.terminal(x=(rows[:, None, 1:] - images).flatten(0, 1))
        return (values.view(len(rows), -1) - floor).sum(1) + floor

    with suppress(Exception):  # a function need not work outside its domain
        if repeats(formula := trace(total, carried)):
            return formula
    return None
