"""The error's norm from paths.

Two paths from one point are independent, so the mean of their product is the squared error there, free of their own
variance. A first stage sends two paths from each of many points. If noise drowns its answer, a second sends many
from each of a few, chosen where the first found most.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.misses import Misses
from ats_ray._checks.spread import Spread
from ats_ray._checks.stopping import StoppedWalks
from ats_ray._checks.survey import Survey
from ats_ray._checks.walks import Part, Samples, Walks
from ats_ray._checks.weights import fault

_NODES, _RESIDUALS, _FAINT = 24, 8, 0.01
_PILOT_POINTS, _FIRST_SHARE, _SECOND_POINTS = 16, 0.2, 64
_PART_NUMBERS, _LEAST_PART = 65_536, 2048
_SCREENED = 40_000  # usual residuals. A handful of points in a tail may hold most of the error
_CLEAR = 0.25  # a standard error, over the squared error, at which the first stage is enough


class Norms(NamedTuple):
    """Root mean squares over the region."""

    error: float
    most_error: float  # that the noise allows
    solution: float
    sharp: bool  # the error stands out from the noise


class _Stage(NamedTuple):
    rows: np.ndarray
    shares: np.ndarray  # of the region, for which each row stands
    errors: np.ndarray  # (rows, paths)

    def squares(self) -> tuple[float, float]:
        """The mean squared error, and the standard error of that."""
        paths = self.errors.shape[1]
        each = self.shares * (self.errors.mean(1) ** 2 - self.errors.var(1, ddof=1) / paths)
        return float(each.sum()), float(each.std(ddof=1)) * math.sqrt(len(each))


def norms_by_paths(
    misses: Misses, survey: Survey, points: Tensor, seed: int, spread: Spread, budget: float
) -> Norms | str:
    """`budget` counts residuals. Where paths cannot serve, the answer is the reason."""
    noise, budget = Noise(seed, Stream.VERIFY, 0), budget / survey.cost
    kind = Walks if misses.operator.exercise is None else StoppedWalks
    walks = kind(misses.operator, survey, seed, _NODES, _RESIDUALS * (1 if kind is Walks else 2), _FAINT)
    points = points[: max(int(max(budget / 4, _SCREENED / survey.cost)), 256)]
    starts, values = points.numpy(), misses.network(points).numpy()
    residuals = np.nan_to_num(misses.inside(points, None if survey.exact_trace else noise).prod(0).numpy(), posinf=0)
    if misses.operator.timed:  # a residual near the horizon has little time to act
        residuals = residuals * (misses.operator.horizon - starts[:, 0]) ** 2

    def run(number: int, rows: np.ndarray, paths: int) -> Samples:
        repeated = starts[rows.repeat(paths)]
        pieces = np.array_split(
            repeated, math.ceil(len(repeated) / max(_PART_NUMBERS / (8 + starts.shape[1]), _LEAST_PART))
        )
        return Samples.join(spread(walks, [Part(piece, (number, at)) for at, piece in enumerate(pieces)]))

    pilot = run(0, np.arange(_PILOT_POINTS) % len(starts), 2)
    if pilot.unfinished.mean() > 0.1 and (reason := fault(pilot)):
        return reason
    paths = budget / walks.path_cost(float(pilot.steps.mean()))
    count = max(int(_FIRST_SHARE * paths / 2), _SECOND_POINTS)
    rows, shares = _choose(np.full(len(starts), 1 / len(starts)), [np.abs(residuals)], count, noise)
    if reason := fault(first := run(1, rows, 2)):
        return reason
    stage = _Stage(rows, shares, first.error.reshape(-1, 2))
    square, doubt = stage.squares()
    if doubt > _CLEAR * square:
        signs = [(stage.errors**2).mean(1), stage.errors.prod(1).clip(min=0)]
        chosen, shares = _choose(shares, signs, _SECOND_POINTS, noise)
        each = max(int((1 - _FIRST_SHARE) * paths / _SECOND_POINTS), 4)
        if reason := fault(second := run(2, rows[chosen], each)):
            return reason
        stage = _Stage(rows[chosen], shares, second.error.reshape(-1, each))
        square, doubt = stage.squares()
    error, size = math.sqrt(_positive_mean(square, doubt)), math.sqrt(np.mean(values**2))
    overlap = np.clip(stage.shares @ (values[stage.rows] * stage.errors.mean(1)), -error * size, error * size)
    solution = math.sqrt(max(size**2 + 2 * overlap + error**2, 0))
    return Norms(error, math.sqrt(max(square, 0) + 2 * doubt), solution, square >= 2 * doubt)


def _choose(shares: np.ndarray, signs: list[np.ndarray], count: int, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Rows by systematic sampling, in equal parts by their shares and by each sign of error, with their new shares."""
    chances = [each / each.sum() for each in (shares, *(shares * sign for sign in signs)) if 0 < each.sum() < math.inf]
    chance = np.mean(chances, 0)
    rows = np.searchsorted(chance.cumsum(), (np.arange(count) + noise.rng.random()) / count).clip(max=len(chance) - 1)
    return rows, shares[rows] / (count * chance[rows])


def _positive_mean(mean: float, deviation: float) -> float:
    """The mean of a normal number, given that it is positive."""
    if deviation == 0:
        return max(mean, 0.0)
    return max(mean + deviation * math.sqrt(2 / math.pi) / float(erfcx(-mean / deviation / math.sqrt(2))), 0.0)
