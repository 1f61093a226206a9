"""Functions of a point on which the solution is likely to depend, because the equation's own data do.

They are the few-unit quantities within the formulas of the source and the boundary data, the directions along which
those vary, and measures of where a point lies in its region.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._equations.domains import Box, corners
from ats_ray._equations.operator import Operator
from ats_ray._networks.expansion import Expansion
from ats_ray._networks.formula import KINKS, Affine, Formula, Layer
from ats_ray._networks.taylor import Taylor
from ats_ray._planning import geometry
from ats_ray._planning.pilot import Pilot
from ats_ray._planning.ridges import ridge_directions
from ats_ray._planning.second_order import second_order
from ats_ray._planning.tracing import trace

MANY_AXES = 256  # past this, nothing may cost d²
_MOST_UNITS, _MOST_FROM_EACH = 4, 8
_INDEPENDENT = 1e-4  # of a quantity's spread, which the others must leave unexplained
_FEW_AXES, _SEVERAL_AXES, _THIN, _CORNER = 3, 12, 0.05, 1e-4
_FAINT, _RISE = 3e-3, 0.7  # of a variance's mean
_MOST_COUPLED = 3000  # units in a source's layers; past this its derivatives cost more than they are likely to repay


class Features(NamedTuple):
    formulas: list[Formula | Expansion]
    carriers: list[int]
    telling: int  # the first so many come from the data; the rest only describe the region


def find_features(operator: Operator, pilot: Pilot, points: Tensor, with_terminal: bool) -> Features:
    """`with_terminal`: the terminal function is not built in, so what it depends on is wanted too."""
    found, known = (
        list[tuple[Formula, bool]](),
        points - points.mean(0) if operator.dim <= _SEVERAL_AXES else points[:, :0],
    )
    for formula, carries in _of_data(operator, pilot, points, with_terminal):
        values = formula(Taylor(points)).value
        others = torch.cat(
            [known[:, : known.shape[1] * carries], *(each(Taylor(points)).value for each, _ in found)], 1
        )
        if chosen := independent(values, others, _MOST_FROM_EACH):
            found.append(
                (formula.giving(_columns(formula.result, torch.eye(len(formula)).double()[:, chosen])), carries)
            )
    telling = sum(len(formula) for formula, _ in found)
    for function, carries in _of_region(operator, pilot, points):
        if (traced := trace(lambda rows, f=function: f(operator.space(rows)), points)) is not None:  # type: ignore[misc]
            found.append((traced, carries))
    if (variances := _log_variances(operator, pilot, points)) is not None:
        found.append((variances, False))
    expanded = [each for each in [second_order(operator, pilot)] if each is not None]
    carrying = [True] * len(expanded) + [carries for formula, carries in found for _ in range(len(formula))]
    return Features(
        [*expanded, *(_at_most_one(formula, points) for formula, _ in found)],
        [number for number, carries in enumerate(carrying) if carries],
        len(expanded) + telling + (0 if pilot.peaks is None else len(pilot.peaks.centres)),
    )


def independent(candidates: Tensor, known: Tensor, most: int) -> list[int]:
    """The first columns that are no linear combination of the known ones, nor of each other."""
    known, chosen = torch.nn.functional.pad(known, (1, 0), value=1.0), list[int]()
    for number, column in enumerate(candidates.T):
        if len(chosen) < most and column.isfinite().all() and column.std() > 1e-9 * column.abs().max():
            column = (column - column.mean())[:, None] / column.std()
            if (column - known @ torch.linalg.lstsq(known, column, driver="gelsd").solution).std() > _INDEPENDENT:
                known, chosen = torch.cat([known, column], 1), [*chosen, number]
    return chosen


def _of_data(operator: Operator, pilot: Pilot, points: Tensor, with_terminal: bool) -> Iterator[tuple[Formula, bool]]:
    """Candidates, and whether they may carry heads. Boundary data are called only on the boundary."""
    u = pilot.scales.level + 0.37 * pilot.scales.size  # any value that does not cancel a term
    formulas = [trace(lambda rows: operator.source(rows, rows.new_full((len(rows),), u), None), points)]
    if operator.walls is not None:
        edge = operator.snap(pilot.boundary[~operator.at_horizon(pilot.boundary)].double())
        for value in operator.walls.values if len(edge) else ():
            formulas.append(trace(lambda rows, f=value: f(**operator.place(rows)), edge))  # type: ignore[misc]
    yield from ((parts, True) for each in formulas if (parts := _smooth_parts(each, operator)) is not None)
    if (
        _FEW_AXES + 1 < operator.layout.axes <= MANY_AXES
        and (ridges := ridge_directions(operator, pilot, with_terminal)).numel()
    ):
        matrix = ridges.new_zeros(points.shape[1], ridges.shape[1])
        matrix[operator.layout.state] = ridges
        yield Formula([], Affine({0: matrix}, -points.mean(0) @ matrix)), False


def _smooth_parts(formula: Formula | None, operator: Operator) -> Formula | None:
    """Its result and its narrow layers. A sine in time brings its cosine, since a response lags."""
    if formula is None or sum(layer.inputs for layer in formula.layers) > _MOST_COUPLED:
        return None
    rough, candidates, layers = set[int](), [formula.result], list(formula.layers)
    for number, layer in enumerate(formula.layers, 1):
        pole = layer.operation == "log" or (layer.operation == "power" and layer.number < 0)
        if layer.operation in KINKS or rough & set(layer.sources) or (pole and not layer.arguments[0].offset.all()):
            rough.add(number)
        if layer.inputs <= _MOST_UNITS:
            ones, phase = torch.ones(layer.units, dtype=torch.float64), layer.arguments[0]
            candidates += [*layer.arguments, Affine({number: ones}, 0 * ones)]
            if layer.operation == "sin" and layer.sources == [0] and operator.timed and phase.matrices[0][0].any():
                layers.append(Layer("sin", 0, [Affine(phase.matrices, phase.offset + math.pi / 2)]))
                candidates.append(Affine({len(layers): ones}, 0 * ones))
    if not (candidates := [each for each in candidates if not rough & set(each.sources)]):
        return None
    units = [operator.width, *(layer.units for layer in layers)]
    return Formula(layers, formula.result).giving(_side_by_side(candidates, units))


def _log_variances(operator: Operator, pilot: Pilot, points: Tensor) -> Formula | None:
    """For coordinates whose noise fades like a root at zero, about the logarithm of their mean from now to the horizon.

    They are variances, as in Heston's model, and a kink's width is their root.
    """
    if not operator.region.follows_paths:
        return None
    centre, axes = torch.tensor(pilot.scales.centre, dtype=torch.float64), operator.stepper.rooted.nonzero()[:, 0]
    if not 0 < len(axes) <= _MOST_FROM_EACH:
        return None

    def logarithms(rows: Tensor) -> Tensor:
        present = _FAINT * (1 + torch.nn.functional.softplus(rows[:, 1 + axes] / (_FAINT * centre[axes])))
        return (present + _RISE * (1 - rows[:, :1] / operator.horizon)).log()

    return trace(logarithms, points)


def _of_region(operator: Operator, pilot: Pilot, points: Tensor) -> Iterator[tuple[Callable[[Tensor], Tensor], bool]]:
    """Functions of x, and whether each may carry a head."""
    centre, spread = (torch.tensor(each, dtype=torch.float64) for each in (pilot.scales.centre, pilot.scales.spread))
    if pilot.peaks is not None:
        peaks, widths = pilot.peaks.centres.double(), pilot.peaks.widths.double()
        yield (lambda x: ((x[:, None] - peaks) / widths).square().sum(-1).log1p()), False
    domain = None if operator.walls is None else operator.walls.domain
    lower, upper, axes = centre - spread, centre + spread, operator.layout.axes
    if domain is not None and axes <= _FEW_AXES:
        yield from _of_holes_and_corners(operator, pilot)
    if domain is not None and not operator.region.follows_paths:
        lower[:axes], upper[:axes] = corners(domain, points)

    def offsets(x: Tensor) -> Tensor:
        return ((2 * x - lower - upper) / (upper - lower))[:, :axes]

    if axes > _FEW_AXES:
        yield (lambda x: offsets(x).square().mean(-1)), domain is not None
    if not isinstance(domain, Box) or operator.region.follows_paths:
        return
    if axes > _FEW_AXES:  # a smooth distance to the nearest face
        yield (lambda x: torch.stack([1 / (1 / (1 + gap - offsets(x) ** 2)).sum(-1) for gap in (0.03, 0.3)], 1)), True
    for axis, side, thickness in _layers(operator, pilot, points, upper - lower):
        wall = (lower, upper)[side][axis]
        yield (lambda x, a=axis, w=wall, k=(2 * side - 1) / thickness: ((x[:, a] - w) * k).exp()), True  # type: ignore[misc]


def _of_holes_and_corners(operator: Operator, pilot: Pilot) -> Iterator[tuple[Callable[[Tensor], Tensor], bool]]:
    """Polar coordinates about each, with the logarithm of the radius."""
    if holes := geometry.holes(operator, pilot):
        centres = torch.tensor(np.array([hole.centre for hole in holes]))
        yield (lambda x: (x[:, None, : centres.shape[1]] - centres).square().sum(-1).log()), True
    places, powers = geometry.sharp_corners(operator, pilot)
    if len(places):
        blur = _CORNER * max(pilot.scales.spread[:2])

        def squares(x: Tensor) -> Tensor:
            return ((x[:, None, :2] - places) / blur).square().sum(-1) + 1

        yield (lambda x: ((x[:, None, :2] - places) * squares(x)[..., None].rsqrt()).flatten(1)), False
        yield (lambda x: squares(x) ** (powers / 2)), True
    if weak := geometry.weak_corners(operator, pilot):
        yield partial(_corner_terms, *weak), True


def _corner_terms(places: Tensor, frames: Tensor, powers: Tensor, x: Tensor) -> Tensor:
    """The real part of (z^p − z²)/(p − 2) at each corner. At a right angle, that tends to z² ln z."""
    along, across = (x @ frames[:, k].T - (places * frames[:, k]).sum(1) for k in (0, 1))
    along, powers = along + _CORNER, torch.where((powers - 2).abs() < 1e-3, 2.001, powers)
    squares = along.square() + across.square()
    angle = 2 * torch.atan(across / (squares.sqrt() + along + _CORNER**3))  # finite behind the corner too
    return (squares ** (powers / 2) * (powers * angle).cos() - along.square() + across.square()) / (powers - 2)


def _layers(operator: Operator, pilot: Pilot, points: Tensor, sides: Tensor) -> Iterator[tuple[int, int, float]]:
    """The axis, side and thickness of each thin layer: where diffusion at last outweighs drift, or decay."""
    if operator.layout.axes > _FEW_AXES:
        return
    x = operator.space(points)
    terms = operator.linearise(points, torch.full_like(x[:, 0], pilot.scales.level), torch.zeros_like(x))
    pace = operator.diffusion(points).variance().expand_as(x) / 2
    decay = torch.zeros_like(x[:, 0]) if terms.rate is None else (-terms.rate).clamp(min=0)
    for axis in range(operator.layout.axes):
        for side, near in enumerate(x[:, axis].argsort().view(-1)[each] for each in (slice(64), slice(-64, None))):
            inwards = 0 * decay[near] if terms.drift is None else terms.drift[near, axis] * (1 - 2 * side)
            own = pace[near, axis]
            thickness = float((2 * own / (inwards + (inwards**2 + 4 * own * decay[near]).sqrt())).nanmedian())
            if 0 < thickness < _THIN * sides[axis]:
                yield axis, side, thickness


def _side_by_side(affines: list[Affine], units: list[int]) -> Affine:
    def block(affine: Affine, source: int) -> Tensor:
        matrix = affine.matrices.get(source, affine.offset.new_zeros(units[source], len(affine.offset)))
        return matrix.diag() if matrix.ndim == 1 else matrix

    sources = {source for affine in affines for source in affine.sources}
    matrices = {source: torch.cat([block(affine, source) for affine in affines], 1) for source in sources}
    return Affine(matrices, torch.cat([affine.offset for affine in affines]))


def _columns(affine: Affine, choice: Tensor) -> Affine:
    matrices = {source: (each.diag() if each.ndim == 1 else each) @ choice for source, each in affine.matrices.items()}
    return Affine({source: each for source, each in matrices.items() if each.any()}, affine.offset @ choice)


def _at_most_one(formula: Formula, points: Tensor) -> Formula:
    largest = formula(Taylor(points)).value.abs().amax(0)
    return formula.giving(_columns(formula.result, (1 / largest.clamp(min=1e-200)).diag()))
