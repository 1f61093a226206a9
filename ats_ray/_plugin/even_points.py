"""Evenly spread points: making them, and choosing the half whose loss leaves the rest even."""

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from ats_ray._equations.domains import Domain

_MOST_DRAWS = 32  # for each point that is wanted, before a domain counts as too thin for rejection
_PATCH = 1024  # points that are thinned together


def low_discrepancy(domain: Domain, count: int, seed: int) -> np.ndarray | None:
    """The first points of a scrambled Sobol sequence that lie inside. Any first part of them is even too.

    None where the domain fills too little of its bounding box, as a ball in many dimensions does.
    """
    if domain.dim > SobolEngine.MAXDIM:
        return None
    engine, found = SobolEngine(domain.dim, scramble=True, seed=seed), list[np.ndarray]()
    lower, upper = (torch.as_tensor(np.asarray(corner, np.float64)) for corner in domain.bounds)
    while (kept := sum(map(len, found))) < count:
        if engine.num_generated > _MOST_DRAWS * (kept + 16):
            return None
        x = torch.lerp(lower, upper, engine.draw(min(count, 65_536), dtype=torch.float64)).float()
        found.append(x[domain.contains(x)].numpy())
    return np.concatenate(found)[:count]


def spare_half(points: np.ndarray) -> np.ndarray:
    """The rows of half the points, starting with those that the others would miss least."""
    spans = np.ptp(points, axis=0)
    scaled = (points - points.min(0)) / np.where(spans > 0, spans, 1)
    return np.argsort(-_ranks(scaled.astype(np.float64)), kind="stable")[: len(points) // 2]


def _ranks(x: np.ndarray) -> np.ndarray:
    """Each point's place, from 0 to 1, in a farthest-point traversal. A large set is halved in space first."""
    ranks = np.zeros(len(x))
    if len(x) > _PATCH:
        for half in np.array_split(np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable"), 2):
            ranks[half] = _ranks(x[half])
        return ranks
    lengths = np.square(x).sum(1)
    squares = lengths[:, None] + lengths - 2 * x @ x.T
    nearest = np.square(x - x.mean(0)).sum(1) + 4 * x.shape[1]  # the outermost point is first
    for place in range(len(x)):
        ranks[row := nearest.argmax()] = place / len(x)
        nearest = np.minimum(nearest, squares[row])
        nearest[row] = -np.inf
    return ranks
