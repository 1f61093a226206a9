"""Finite differences on a graded tensor grid, cut by the domain's walls as Shortley and Weller do."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator
from torch import Tensor

from ats_ray._checks.misses import WallMiss
from ats_ray._equations.domains import Domain


class Arms(NamedTuple):
    """From each node to its neighbour on one side along one axis, or to the wall between."""

    neighbour: np.ndarray  # the node itself where there is none
    length: np.ndarray
    cut: np.ndarray  # the nodes whose arm meets a wall
    reach: np.ndarray  # the distance to that wall
    spots: Tensor
    ghosts: Tensor  # where each arm ends, which may be beyond a periodic face


class Ends(NamedTuple):
    """What holds at the ends of some arms."""

    wall: WallMiss | None = None  # at those that are cut
    jumps: np.ndarray | float = 0.0  # the function at each arm's end, less its value at the neighbour


class Affine(NamedTuple):
    """matrix·e + offset"""

    matrix: sparse.csr_array
    offset: np.ndarray


class Grid:
    """Nodes at the middles of cells. With no domain, nothing flows across the outer edges."""

    def __init__(self, edges: list[np.ndarray], domain: Domain | None, periodic: Collection[int]) -> None:
        self._edges, self._domain, self._periodic = edges, domain, periodic
        self._axes = [(each[1:] + each[:-1]) / 2 for each in edges]
        every = torch.from_numpy(np.stack(np.meshgrid(*self._axes, indexing="ij"), -1))
        inside = np.ones(every.shape[:-1], bool)
        if domain is not None:
            inside = domain.contains(every.flatten(0, -2)).numpy().reshape(inside.shape)
        self.x, self._cells = every[torch.from_numpy(inside)], np.argwhere(inside)
        self._numbers = np.where(inside, inside.cumsum().reshape(inside.shape) - 1, -1)
        self.arms = [self._arms(axis, side) for axis in range(len(edges)) for side in (-1, 1)]

    def derivatives(self, ends: list[Ends]) -> tuple[list[Affine], list[Affine], list[np.ndarray]]:
        """Each axis's first and second derivative, and its longer arm."""
        firsts, seconds, longest = [], [], []
        for axis in range(len(self._axes)):
            (back, behind), (ahead, before) = (
                self._slope(axis, self.arms[at], ends[at]) for at in (2 * axis, 2 * axis + 1)
            )
            width = behind + before
            firsts.append(_blend(back, -before / width, ahead, behind / width))
            seconds.append(_blend(back, 2 / width, ahead, 2 / width))
            longest.append(np.maximum(behind, before))
        return firsts, seconds, longest

    def interpolate(self, values: np.ndarray, points: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """With `times`, `values` has a row for each, and the points' first column is a time."""
        nearest = ndimage.distance_transform_edt(self._numbers < 0, return_distances=False, return_indices=True)
        axes = self._axes if times is None else [times, *self._axes]
        filled = values[..., self._numbers[tuple(nearest)]]
        return RegularGridInterpolator(axes, filled, bounds_error=False, fill_value=None)(points)

    def _arms(self, axis: int, side: int) -> Arms:
        nodes, edges, cells = self._axes[axis], self._edges[axis], self._cells.copy()
        wraps, period = axis in self._periodic, edges[-1] - edges[0]
        ghosts = (nodes[-1] - period, nodes[0] + period) if wraps else 2 * edges[[0, -1]] - nodes[[0, -1]]
        length = np.abs(np.r_[ghosts[0], nodes, ghosts[1]][cells[:, axis] + 1 + side] - nodes[cells[:, axis]])
        cells[:, axis] += side
        beyond = (cells[:, axis] < 0) | (cells[:, axis] >= len(nodes))
        cells[:, axis] %= len(nodes)
        neighbour = np.where(beyond & (not wraps), -1, self._numbers[tuple(cells.T)])
        ends, share = self.x.clone(), torch.ones(len(cells), dtype=torch.float64)
        ends[:, axis] += torch.from_numpy(side * length)
        if self._domain is not None and (lone := torch.from_numpy(neighbour < 0)).any():
            share[lone] = self._domain.exit_fraction(self.x[lone], ends[lone])
        cut = (share < 1).nonzero()[:, 0].numpy()
        spots, reach = torch.lerp(self.x, ends, share[:, None])[cut], (length * share.numpy().clip(min=1e-3))[cut]
        return Arms(np.where(neighbour < 0, np.arange(len(cells)), neighbour), length, cut, reach, spots, ends)

    def _slope(self, axis: int, arms: Arms, ends: Ends) -> tuple[Affine, np.ndarray]:
        """The derivative outwards along each arm, and the arm's length."""
        n, length = len(self.x), arms.length.copy()
        own, offset = -1 / length, ends.jumps / length
        if ends.wall is not None:
            coefficient, normal, miss = (each.numpy() for each in ends.wall)
            flux = normal.any(1)
            slant = np.where(flux, np.abs(normal[:, axis]), coefficient != 0)
            gain = slant / np.where(slant == 0, 1.0, flux + coefficient * arms.reach * slant)
            own[arms.cut] -= gain * coefficient
            offset[arms.cut] = gain * miss
            length[arms.cut] = np.where(flux, length[arms.cut], arms.reach)  # a flux acts on a whole cell
        theirs = sparse.csr_array((1 / arms.length, arms.neighbour, np.arange(n + 1)), shape=(n, n))
        return Affine(theirs + sparse.diags_array(own), offset), length


def graded_edges(low: float, high: float, cells: int, steepness: np.ndarray) -> np.ndarray:
    """Edges that crowd smoothly at both ends, and where `steepness`, on equal bins from low to high, is great."""
    middles = (np.arange(len(steepness)) + 0.5) / len(steepness)
    density = 1 + 0.25 / np.sqrt(middles * (1 - middles) + 0.002)
    density += steepness / steepness.mean() if steepness.any() else 0
    shares = np.r_[0, np.exp(ndimage.gaussian_filter1d(np.log(density), 2.0, mode="nearest")).cumsum()]
    return PchipInterpolator(shares / shares[-1], np.linspace(low, high, len(shares)))(np.linspace(0, 1, cells + 1))


def _blend(one: Affine, weight: np.ndarray, other: Affine, other_weight: np.ndarray) -> Affine:
    matrix = sparse.diags_array(weight) @ one.matrix + sparse.diags_array(other_weight) @ other.matrix
    return Affine(matrix, weight * one.offset + other_weight * other.offset)
