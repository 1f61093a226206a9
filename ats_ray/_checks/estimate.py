"""The relative L2 error over the trained region, with no exact solution."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._base.errors import AccuracyWarning
from ats_ray._checks import creases
from ats_ray._checks.bounds import RARE, pays_rarely
from ats_ray._checks.corrections import Corrections
from ats_ray._checks.exact import region_points
from ats_ray._checks.grid_error import MOST_DIMENSIONS, norms_by_grid
from ats_ray._checks.misses import Misses, in_float64
from ats_ray._checks.path_error import Norms, norms_by_paths
from ats_ray._checks.spread import Spread
from ats_ray._checks.survey import survey
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._planning.pilot import Scales

_RESIDUALS, _RARE_PATHS = 100_000, 2048
_ROUNDING = 1e-15
_SHARP, _BLURRED = 2.0, 5.0  # the upper figure over the estimate
_MILD_GROWTH = 3.0  # the rate times the horizon
_LARGE, _MOST = 0.02, 10.0
_ADVICE = "Train for longer (steps, time_limit or tolerance), or try another seed"


class Estimate(NamedTuple):
    error: float | None
    upper: float | None  # what the estimate's own noise allows
    reason: str | None = None  # why there is none
    absolute: float = 0.0  # the error's root mean square


@torch.no_grad()
def estimate_error(
    operator: Operator,
    network: Network,
    scales: Scales,
    seed: int,
    spread: Spread,
    effort: float = 1.0,
    points: Tensor | None = None,
) -> Estimate:
    """An effort of 1 takes up to about 100,000 residuals. `points` stand for the region; by default a TestSet's."""
    misses = Misses(operator, in_float64(network))
    points = region_points(operator, scales.level) if points is None else points.double()
    look, budget = survey(misses, scales, points), _RESIDUALS * effort
    if (stops := operator.exercise is not None) and pays_rarely(operator, operator.region.middle()[0]):
        return Estimate(None, None, f"The error cannot be estimated: {RARE}.")
    methods = [lambda: norms_by_paths(misses, look, points, seed, spread, budget)]
    if (axes := operator.layout.axes + operator.timed) <= MOST_DIMENSIONS and not stops:
        growing = operator.timed and look.growth * operator.horizon > _MILD_GROWTH
        first = growing or (axes < MOST_DIMENSIONS and not operator.region.follows_paths)
        methods.insert(0 if first else 1, lambda: norms_by_grid(misses, look.linear, points, budget))
    found: list[Norms] = []
    reasons: list[str] = []
    for method in methods:
        if isinstance(norms := method(), str):
            reasons.append(norms)
            continue
        found.append(norms)
        if norms.sharp:
            break
    if not found:
        return Estimate(None, None, f"The error cannot be estimated: {', and '.join(reasons)}.")
    error, most, size, _ = min(found, key=lambda norms: (not norms.sharp, norms.most_error))
    if look.hidden > error:
        return Estimate(None, None, f"The error cannot be estimated: {creases.REASON}.")
    size = max(size, error / _MOST) or 1.0
    least = _ROUNDING
    if operator.region.follows_paths and not stops:
        least += Corrections(misses, look, points, seed, spread).unseen_error(max(round(_RARE_PATHS * effort), 256))
    relative = min(max(error / size, least), _MOST)
    return Estimate(relative, max(most / size, relative), None, error)


def warn_if_poor(estimate: Estimate) -> None:
    if estimate.error is None or estimate.upper is None:
        message = f"{estimate.reason} Compare runs of different seeds and lengths before you trust this one."
    elif estimate.error > _LARGE:
        amount = "as much as the solution itself" if estimate.error >= 0.95 else f"about {estimate.error:.0%}"
        message = f"This solution is wrong by {amount} (estimated_error {estimate.error:.2g}). {_ADVICE}."
    elif estimate.upper > max(_LARGE, _SHARP * estimate.error) or estimate.upper > _BLURRED * estimate.error:
        message = f"The estimated error, {estimate.error:.2g}, is uncertain: it may be {estimate.upper:.2g}. {_ADVICE}."
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=2)
