"""The error's norm in a few dimensions, by solving the error's own equation on a grid.

Its source is the residual, so the grid's mistakes are a share of the error, however small that is. Unlike paths, it
serves for an indefinite operator and for slow exits, and Newton's method follows a nonlinear equation all the way.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from ats_ray._checks.grids import Arms, Ends, Grid, graded_edges
from ats_ray._checks.misses import Misses
from ats_ray._checks.path_error import Norms

MOST_DIMENSIONS = 3  # with time, and without parameters
_PARAMETER_DRAWS = 6
_MOST_CELLS = {1: 4096, 2: 224, 3: 24}  # along an axis
_COARSER, _BINS = 0.6, 128
_MOST_NEWTON_STEPS, _SETTLED = 6, 0.05
_MARGIN = 0.25  # beyond the points, where there is no wall
_UNSOLVED = "the error's own equation could not be solved on a grid"


def norms_by_grid(misses: Misses, linear: bool, points: Tensor, budget: float) -> Norms | str:
    """`budget` counts residuals. The gap to a coarser grid stands for the noise. Parameters take a few values."""
    operator, state = misses.operator, misses.operator.layout.state
    draws = points[: _PARAMETER_DRAWS if operator.layout.parameters else 1, state.stop :]
    squares = []
    for parameters in draws:
        fixed = torch.cat([points[:, : state.stop], parameters.expand(len(points), -1)], 1)
        equation = _ErrorEquation(misses, linear, parameters)
        try:
            fine, coarse = (equation.errors(fixed, budget / (2 * len(draws)), share) for share in (1, _COARSER))
        except (RuntimeError, ValueError):  # singular, not finite, or no node inside
            return _UNSOLVED
        squares.append([np.mean(each**2) for each in (fine, fine - coarse, misses.network(fixed).numpy() + fine)])
    if not np.isfinite(squares).all():
        return _UNSOLVED
    error, gap, solution = np.sqrt(np.mean(squares, 0)).tolist()
    doubt = np.std(squares, 0)[0] / math.sqrt(len(draws))
    return Norms(error, math.sqrt(error**2 + 2 * doubt) + gap, solution, gap <= error / 2)


@dataclass(frozen=True)
class _ErrorEquation:
    misses: Misses
    linear: bool
    parameters: Tensor

    def errors(self, points: Tensor, nodes: float, share: float) -> np.ndarray:
        """u − v at the points, on a grid with a `share` of the cells along each axis that `nodes` would allow."""
        operator, axes = self.misses.operator, self.misses.operator.layout.axes
        times = min(max(nodes ** (1 / (axes + 1)) / 3, 24), 96) if operator.timed else 1
        cells = min(max((nodes / times) ** (1 / axes), 16), _MOST_CELLS[axes])
        grid, places = self._grid(points, round(cells * share)), points[:, : operator.layout.state.stop].numpy()
        if not operator.timed:
            return grid.interpolate(self._solve(grid, 0.0, np.zeros(len(grid.x)), 0.0), places)
        # The implicit midpoint rule, back from the horizon, where its steps are finest.
        horizon, z = operator.horizon, np.linspace(0, 1, round(times * share) + 1)
        error = self.misses.at_horizon(self._rows(horizon, grid.x)).numpy()
        found = {horizon: error}
        for later, earlier in itertools.pairwise(horizon * (1 - z * z * (2 - z))):
            middle = (later + earlier) / 2
            found[middle] = self._solve(grid, middle, error, 2 / (later - earlier))
            error = 2 * found[middle] - error
        return grid.interpolate(np.array(list(found.values())), places, np.array(list(found)))

    def _grid(self, points: Tensor, cells: int) -> Grid:
        """It covers the domain, or as much of it as paths reach. Its cells crowd where the network is steep."""
        operator, axes = self.misses.operator, self.misses.operator.layout.axes
        x, domain = points[:, operator.layout.state].numpy(), None if operator.walls is None else operator.walls.domain
        low, high = np.full(axes, -np.inf), np.full(axes, np.inf)
        if operator.region.follows_paths:
            low, high = x.min(0) - _MARGIN * np.ptp(x, 0), x.max(0) + _MARGIN * np.ptp(x, 0)
            low = np.where(x.min(0) > 0, np.maximum(low, x.min(0) / 2), low)  # a price stays above zero
        if domain is not None:
            low, high = np.maximum(low, domain.bounds[0]), np.minimum(high, domain.bounds[1])
        for axis, ends in operator.periodic.items():
            low[axis], high[axis] = ends
        steepest, bins = np.zeros((axes, _BINS)), ((x - low) / (high - low) * _BINS).astype(int).clip(0, _BINS - 1)
        slopes = self.misses.value_and_grad(points)[1][:, :axes].abs().nan_to_num(0.0, 0.0).numpy()
        np.maximum.at(steepest, (np.arange(axes), bins), slopes)
        edges = [graded_edges(low[axis], high[axis], cells, steepest[axis]) for axis in range(axes)]
        return Grid(edges, domain, operator.periodic)

    def _solve(self, grid: Grid, time: float, last: np.ndarray, inertia: float) -> np.ndarray:
        """The e with residual(v + e) = inertia·(e − last), or Newton's first step if the later ones do not settle."""
        misses, operator, points, axes = self.misses, self.misses.operator, self._rows(time, grid.x), grid.x.shape[1]
        firsts, seconds, spacings = grid.derivatives([self._ends(arms, time) for arms in grid.arms])
        columns = operator.diffusion(points).columns(len(points))
        pace, mixed = torch.einsum("kni,knj->ijn", columns, columns).numpy() / 2, []
        for one, other in itertools.permutations(range(axes), 2):
            if pace[one, other].any():
                across = grid.derivatives([Ends()] * len(grid.arms))[0][one].matrix
                mixed.append((pace[one, other], across @ firsts[other].matrix, across @ firsts[other].offset))
        u, grad = misses.value_and_grad(points)
        lower = operator.linearise(points, u, grad)
        rest = (misses.inside(points)[0] - lower.value).numpy() + inertia * last
        errors, slopes = [np.zeros_like(last)], np.zeros(grad.shape[::-1])
        for _ in range(_MOST_NEWTON_STEPS):
            rate = np.zeros_like(last) if lower.rate is None else lower.rate.numpy()
            drift = np.zeros_like(slopes) if lower.drift is None else lower.drift.numpy().T
            # Central differences oscillate where drift outruns diffusion across a cell. This much makes them upwind.
            diffusion = [np.maximum(pace[axis, axis], np.abs(drift[axis]) * h / 2) for axis, h in enumerate(spacings)]
            terms = [
                (weight, *each) for weight, each in zip([*drift[:axes], *diffusion], firsts + seconds, strict=True)
            ]
            matrix = sparse.diags_array(rate - inertia)
            known = rest + lower.value.numpy() - rate * errors[-1] - (drift * slopes).sum(0)
            for weight, derivative, offset in terms + mixed:
                matrix, known = matrix + sparse.diags_array(weight) @ derivative, known + weight * offset
            errors.append(splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve(-known))
            if self.linear or np.linalg.norm(errors[-1] - errors[-2]) <= _SETTLED * np.linalg.norm(errors[-1]):
                return errors[-1]
            slopes[:axes] = [each.matrix @ errors[-1] + each.offset for each in firsts]
            lower = operator.linearise(points, u + torch.from_numpy(errors[-1]), grad + torch.from_numpy(slopes.T))
            if not lower.value.isfinite().all():
                break
        return errors[1]

    def _ends(self, arms: Arms, time: float) -> Ends:
        jumps = np.zeros(len(arms.length))
        if self.misses.operator.periodic:
            rows, found = self.misses.across_seams(self._rows(time, arms.ghosts))
            jumps[rows.numpy()] = found.numpy()
        return Ends(self.misses.on_boundary(self._rows(time, arms.spots)) if len(arms.cut) else None, jumps)

    def _rows(self, time: float, x: Tensor) -> Tensor:
        return self.misses.operator.rows(time, torch.cat([x, self.parameters.expand(len(x), -1)], 1))
