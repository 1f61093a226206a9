"""A 95% interval for the error at one point, from paths at finer and finer time steps."""

import math
from typing import NamedTuple

import numpy as np

from ats_ray._checks.spread import Spread
from ats_ray._checks.walks import REFINEMENT, Part, Samples, Walks
from ats_ray._checks.weights import fault

_LEAST_PART, _MOST_PART = 1024, 4096
_COUPLED_SHARE, _LEAST_COUPLED = 4, 256
_MOST_LINEAR_STEPS, _MOST_NONLINEAR_STEPS = 4096, 512  # of a path at the finest level
_Z = 1.96


class Interval(NamedTuple):
    centre: float
    half_width: float
    scatter: float = 0.0  # the standard deviation of one path's sample, less the probes' noise
    duration: float = 0.0  # of a path, weighted by D
    rare: bool = False  # plain paths would not have found it
    by_splitting: bool = False

    def widened(self, allowance: float) -> "Interval":
        return self._replace(half_width=self.half_width + allowance)


def intervals(walks: Walks, starts: list[Part], paths: int, spread: Spread) -> list[Interval] | str:
    """One for each start, which is a part of one path, or the reason why there are none."""
    found = samples_by_level(walks, starts, paths, spread)
    return found if isinstance(found, str) else [interval_of(each) for each in found]


def samples_by_level(walks: Walks, starts: list[Part], paths: int, spread: Spread) -> list[list[Samples]] | str:
    """Each level adds the gap between its step and the last, as in multilevel Monte Carlo.

    Levels are added while the gap stands out from the noise.
    """
    levels: list[list[Samples]] = [[] for _ in starts]
    most_steps = _MOST_LINEAR_STEPS if walks.survey.linear else _MOST_NONLINEAR_STEPS
    wanted, level = list(range(len(starts))), 0
    while wanted:
        count = max(paths // _COUPLED_SHARE, min(paths, _LEAST_COUPLED)) if level else paths
        size = min(max(count // 4, _LEAST_PART), _MOST_PART)
        firsts = range(0, count, size)
        parts = [
            start._replace(
                starts=start.starts.repeat(min(size, count - first), 0), key=(*start.key, first), level=level
            )
            for start in (starts[number] for number in wanted)
            for first in firsts
        ]
        found = spread(walks, parts)
        for at, number in enumerate(wanted):
            levels[number].append(Samples.join(found[at * len(firsts) : (at + 1) * len(firsts)]))
            if reason := fault(levels[number][-1], by_weights=not level):
                return reason
        wanted = [number for number in wanted if not level or _needs_finer(levels[number], most_steps)]
        level += 1
    return levels


def _needs_finer(levels: list[Samples], most_steps: int) -> bool:
    gaps = levels[-1]
    stands_out = abs(gaps.error.mean()) > max(2 * _standard_error(gaps.error), _standard_error(levels[0].error))
    return bool(stands_out and gaps.steps.mean() * REFINEMENT <= most_steps)


def interval_of(levels: list[Samples]) -> Interval:
    """The last gap is extrapolated as for a bias of order one. Adding it to the width covers orders down to 0.4."""
    first, last = levels[0], levels[-1].error
    terms = [each.error for each in levels[:-1]] + [last * REFINEMENT / (REFINEMENT - 1)]
    variance = sum(_standard_error(each) ** 2 for each in terms)
    # A few large samples make the mean skewed. This is the first term of its Cornish-Fisher expansion.
    third = sum(np.mean((each - each.mean()) ** 3) / len(each) ** 2 for each in terms)
    skew = abs(third) / variance * (2 * _Z**2 + 1) / 6 if variance else 0.0
    unfinished = first.unfinished.mean() * 3 * math.sqrt(np.mean(first.error**2))
    # They also make the variance uncertain. This is Student's first term, for Satterthwaite's degrees of freedom.
    fourth = sum(np.var((each - each.mean()) ** 2) / len(each) ** 3 for each in terms)
    student = 1 + (_Z**2 + 1) / 8 * fourth / variance**2 if variance**2 else 1.0
    width = _Z * student * math.sqrt(variance) + skew + abs(last.mean()) + unfinished
    scatter = math.sqrt(max(first.error.var() - first.probe_noise.var(), 0))
    return Interval(float(sum(each.mean() for each in terms)), float(width), scatter, float(first.duration.mean()))


def _standard_error(samples: np.ndarray) -> float:
    return float(samples.std(ddof=1)) / math.sqrt(len(samples))
