"""The whole check: the estimated error, corrected values with their intervals, and what those leave uncovered."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import AccuracyWarning, InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.bounds import Bounds
from ats_ray._checks.corrections import Corrections
from ats_ray._checks.estimate import estimate_error, warn_if_poor
from ats_ray._checks.exact import region_points
from ats_ray._checks.misses import Misses, in_float64
from ats_ray._checks.result import Verification
from ats_ray._checks.spread import Spread
from ats_ray._checks.stopping import should_stop
from ats_ray._checks.survey import survey
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._planning.pilot import Scales

_MOST_POINTS, _PATHS, _DOMAIN_PATHS = 1000, 32_768, 4096
_ROUNDING = 1e-14
_FAR_WIDTHS, _FAR_SHARE = 3, 2e-3
_FULL_EFFORT_PATHS, _LEAST_EFFORT = 4096, 0.03
_NONLINEAR = (
    "The equation is nonlinear, so the correction is one Newton step: "
    "the width allows for its remainder by an estimate, not by a bound."
)


def require_inside(operator: Operator, points: Tensor) -> None:
    if not 0 < len(points) <= _MOST_POINTS:
        raise InputError(f"{len(points)} points cannot be checked at once; give from 1 to {_MOST_POINTS}.")
    if not (inside := operator.region.contains(points)).all():
        limits = ["the domain"] * (operator.walls is not None) + [f"t from 0 to {operator.horizon:g}"] * operator.timed
        number = int((~inside).nonzero()[0]) + 1
        raise InputError(f"Point {number} lies outside {', or '.join(limits)}; give points within it.")


@torch.no_grad()
def check(
    operator: Operator,
    network: Network,
    scales: Scales,
    points: Tensor,
    paths: int | None,
    seed: int,
    spread: Spread,
    region: Tensor | None = None,
    effort: float | None = None,
    most_paths: int | None = None,
) -> Verification:
    """`points` are float64 rows, perhaps none, or one row alone for floats in the result.

    Without `paths`, there are up to `most_paths`. `region` and `effort` are the estimated error's; by default its
    effort follows the count of paths.
    """
    rows, misses = torch.atleast_2d(points), Misses(operator, in_float64(network))
    region = region_points(operator, scales.level) if region is None else region
    values, look = (misses.network(rows) if len(rows) else rows[:, 0]).numpy(), survey(misses, scales, region)
    corrections = (Corrections if operator.exercise is None else Bounds)(misses, look, region, seed, spread)
    paths = paths or corrections.affordable(most_paths or (_PATHS if operator.region.follows_paths else _DOMAIN_PATHS))
    effort = min(max(paths / _FULL_EFFORT_PATHS, _LEAST_EFFORT), 1) if effort is None else effort
    estimate = estimate_error(operator, network, scales, seed, spread, effort, region)
    found = corrections.at(rows, paths, estimate.absolute) if len(rows) else []
    notes = [estimate.reason]
    corrected = widths = None
    if isinstance(found, str):
        said = estimate.reason is not None and found in estimate.reason
        notes.insert(int(said), "There is no interval either." if said else f"There is no interval: {found}.")
    elif found:
        notes.insert(0, None if look.linear or all(each.by_splitting for each in found) else _NONLINEAR)
        corrected = values + [each.centre for each in found]
        widths = _ROUNDING * np.abs(values) + [each.half_width for each in found]
        values = values if operator.exercise is None else network(rows).numpy()
        _warn_if_far(values, corrected, widths, np.array([0 if each.rare else scales.size / 10 for each in found]))
    warn_if_poor(estimate)
    figures = (each if each is None or points.ndim == 2 else float(each[0]) for each in (values, corrected, widths))
    value, corrected, widths = figures
    uncovered, residuals = (
        " ".join(filter(None, notes)) or None,
        _residual_statistics(misses, scales, look.points, seed),
    )
    shown = operator.layout.flip(rows).reshape(points.shape).numpy()
    return Verification(value, corrected, widths, uncovered, shown, paths, residuals, estimate.error)


def _warn_if_far(values: np.ndarray, corrected: np.ndarray, widths: np.ndarray, small: np.ndarray) -> None:
    """A value below `small` is judged against that, not against itself."""
    allowed = np.maximum(_FAR_WIDTHS * widths, _FAR_SHARE * np.maximum(np.abs(corrected), small))
    worst = int((np.abs(values - corrected) / allowed.clip(min=1e-300)).argmax())
    if abs(values[worst] - corrected[worst]) > allowed[worst]:
        warnings.warn(
            f"The network's value {values[worst]:.6g} lies far outside the checked interval "
            f"{corrected[worst]:.6g} ± {widths[worst]:.2g}; use the corrected value, or train for longer.",
            AccuracyWarning,
            stacklevel=2,
        )


def _residual_statistics(misses: Misses, scales: Scales, count: int, seed: int) -> dict[str, float]:
    region, noise = misses.operator.region, Noise(seed, Stream.VERIFY)
    inside = misses.inside(points := region.interior(count, noise, scales.level).double())[0]
    if (right := misses.operator.exercise) is not None and right.dates is None:  # it holds only where one waits
        inside = inside * ~should_stop(misses, points)
    found = {
        "interior": inside,
        "boundary": misses.on_boundary(region.boundary(count, noise, scales.level).double()).miss,
    }
    statistics = {f"{name}_rms": miss.square().mean().sqrt() for name, miss in found.items()}
    statistics |= {f"{name}_max": miss.abs().max() for name, miss in found.items()}
    return {name: float(value) for name, value in statistics.items() if value.isfinite()}
