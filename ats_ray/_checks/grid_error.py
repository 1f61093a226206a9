"""The error's norm in a few dimensions, by solving the error's own equation on a grid.

Its source is the residual, so the grid's mistakes are a share of the error, however small that is. Unlike paths, it
serves for an indefinite operator and for slow exits, and Newton's method follows a nonlinear equation all the way.
"""

import itertools
import math

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from ats_ray._checks.grids import Grid, graded_edges
from ats_ray._checks.misses import Misses
from ats_ray._checks.path_error import Norms
from ats_ray._checks.walls import walled

MOST_DIMENSIONS = 3
_MOST_CELLS = {1: 4096, 2: 224, 3: 24}  # along an axis
_COARSER = 0.6
_MOST_NEWTON_STEPS, _SETTLED = 6, 0.05
_MARGIN = 0.25  # beyond the points, where there is no wall
_UNSOLVED = "the error's own equation could not be solved on a grid"


def norms_by_grid(misses: Misses, linear: bool, points: Tensor, budget: float) -> Norms | str:
    """`budget` counts residuals. The gap to a coarser grid stands for the noise."""
    operator, dim = misses.operator, misses.operator.dim
    nodes = budget / 2
    times = round(min(max(nodes ** (1 / (dim + 1)) / 3, 24), 96)) if operator.timed else 1
    cells = min(max((nodes / times) ** (1 / dim), 16), _MOST_CELLS[dim])
    low, high = _bounds(misses, points)
    steepness = _steepness(misses, points, low, high)
    errors = []
    for share in (1, _COARSER):
        edges = [graded_edges(low[axis], high[axis], round(cells * share), steepness[axis]) for axis in range(dim)]
        grid = Grid(edges, operator.domain if walled(operator) else None, (), operator.has_neumann)
        try:
            errors.append(_errors(misses, linear, grid, round(times * share), points))
        except (RuntimeError, ValueError):  # singular, not finite, or no node inside
            return _UNSOLVED
    fine, coarse = errors
    norms = [math.sqrt(np.mean(each**2)) for each in (fine, fine - coarse, misses.network(points).numpy() + fine)]
    return Norms(norms[0], norms[0] + norms[1], norms[2]) if np.isfinite(norms).all() else _UNSOLVED


def _bounds(misses: Misses, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    if walled(misses.operator):
        low, high = (np.asarray(corner, float) for corner in misses.operator.domain.bounds)
        return low, high
    low, high = (each.numpy() for each in misses.operator.space(points).aminmax(dim=0))
    margin = _MARGIN * (high - low)
    return np.where(low > 0, np.maximum(low - margin, low / 2), low - margin), high + margin


def _steepness(misses: Misses, points: Tensor, low: np.ndarray, high: np.ndarray, bins: int = 128) -> np.ndarray:
    """For each axis, the network's steepest slope along it in each of equal bins."""
    x, slopes = misses.operator.space(points).numpy(), np.nan_to_num(misses.value_and_grad(points)[1].abs().numpy())
    found = np.zeros((len(low), bins))
    np.maximum.at(found, (np.arange(len(low)), ((x - low) / (high - low) * bins).astype(int).clip(0, bins - 1)), slopes)
    return found


def _errors(misses: Misses, linear: bool, grid: Grid, times: int, points: Tensor) -> np.ndarray:
    """u − v at the points. Time is stepped back by the implicit midpoint rule, most finely at the horizon."""
    if not misses.operator.timed:
        return grid.interpolate(_solve(misses, linear, grid, None, np.zeros(len(grid.x)), 0.0), points.numpy())
    horizon, z = misses.operator.horizon, np.linspace(0, 1, times + 1)
    error = misses.at_horizon(_at(horizon, grid.x)).numpy()
    found = {horizon: error}
    for later, earlier in itertools.pairwise(horizon * (1 - z * z * (2 - z))):
        middle = (later + earlier) / 2
        found[middle] = _solve(misses, linear, grid, middle, error, 2 / (later - earlier))
        error = 2 * found[middle] - error
    return grid.interpolate(np.array(list(found.values())), points.numpy(), np.array(list(found)))


def _solve(
    misses: Misses, linear: bool, grid: Grid, time: float | None, last: np.ndarray, inertia: float
) -> np.ndarray:
    """The e with residual(v + e) = inertia·(e − last), or Newton's first step towards it if the rest do not settle."""
    operator, points = misses.operator, _at(time, grid.x)
    walls = [misses.on_wall(_at(time, arms.spots)) if len(arms.cut) else None for arms in grid.arms]
    firsts, seconds, spacings = grid.derivatives(walls)
    columns = operator.diffusion(points).columns(len(points))
    pace = torch.einsum("kni,knj->ijn", columns, columns).numpy() / 2
    u, grad = misses.value_and_grad(points)
    lower = operator.linearise(points, u, grad)
    rest = (misses.inside(points)[0] - lower.value).numpy()
    errors = [np.zeros_like(last)]
    slopes = np.zeros((len(firsts), len(last)))
    for _ in range(_MOST_NEWTON_STEPS):
        rate = np.zeros_like(last) if lower.rate is None else lower.rate.numpy()
        drift = np.zeros_like(slopes) if lower.drift is None else lower.drift.numpy().T
        # Central differences oscillate where drift outruns diffusion across a cell; this much more makes them upwind.
        diffusion = [np.maximum(pace[axis, axis], np.abs(drift[axis]) * h / 2) for axis, h in enumerate(spacings)]
        terms = [(weight, *each) for weight, each in zip([*drift, *diffusion], firsts + seconds, strict=True)]
        for one, other in itertools.permutations(range(len(firsts)), 2):
            if pace[one, other].any():
                across = grid.derivatives([None] * len(walls))[0][one].matrix
                terms.append((pace[one, other], across @ firsts[other].matrix, across @ firsts[other].offset))
        matrix = sum(
            (sparse.diags_array(weight) @ each for weight, each, _ in terms), sparse.diags_array(rate - inertia)
        )
        known = rest + lower.value.numpy() - rate * errors[-1] - (drift * slopes).sum(0) + inertia * last
        known += sum(weight * offset for weight, _, offset in terms)
        errors.append(splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve(-known))
        if linear or np.linalg.norm(errors[-1] - errors[-2]) <= _SETTLED * np.linalg.norm(errors[-1]):
            return errors[-1]
        slopes = np.array([each.matrix @ errors[-1] + each.offset for each in firsts])
        lower = operator.linearise(points, u + torch.from_numpy(errors[-1]), grad + torch.from_numpy(slopes.T))
        if not lower.value.isfinite().all():
            break
    return errors[1]


def _at(time: float | None, x: Tensor) -> Tensor:
    return x if time is None else torch.nn.functional.pad(x, (1, 0), value=time)
