"""The whole check: the estimated error, corrected values with their intervals, and what those leave uncovered."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import AccuracyWarning, InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.estimate import estimate_error, warn_if_poor
from ats_ray._checks.exact import region_points
from ats_ray._checks.intervals import Interval, intervals
from ats_ray._checks.misses import Misses, in_float64
from ats_ray._checks.remainder import remainder
from ats_ray._checks.result import Verification
from ats_ray._checks.survey import survey
from ats_ray._checks.walks import Spread as Spread
from ats_ray._checks.walks import Walks
from ats_ray._checks.walks import in_process as in_process
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network, UserNetwork
from ats_ray._planning.pilot import Scales

_MOST_POINTS = 1000
_ROUNDING = 1e-14
_FAR_WIDTHS, _FAR_SHARE = 3, 2e-3
_FULL_EFFORT_PATHS, _LEAST_EFFORT = 4096, 0.03
_NONLINEAR = (
    "The equation is nonlinear, so the correction is one Newton step: "
    "the width allows for its remainder by an estimate, not by a bound."
)
_OWN_NETWORK = "The check holds only if your network is twice differentiable, which one with ReLU is not."
_TOO_FAR = "the equation is nonlinear, and the network is too far from its solution for one Newton step"


def default_points(operator: Operator) -> Tensor:
    """x0, or else the middle of the region if that is inside it."""
    x = operator.starts(1, Noise(0, Stream.VERIFY)).double()
    if operator.x0 is not None:
        x = torch.tensor(operator.x0)[None]
    elif operator.domain.contains(middle := torch.tensor(np.mean(operator.domain.bounds, 0))[None].float()).all():
        x = middle.double()
    return torch.nn.functional.pad(x, (1, 0)) if operator.timed else x


def require_inside(operator: Operator, points: Tensor) -> None:
    if not 0 < len(points) <= _MOST_POINTS:
        raise InputError(f"{len(points)} points cannot be checked at once; give from 1 to {_MOST_POINTS}.")
    if operator.timed:
        inside, region = (points[:, 0] >= 0) & (points[:, 0] <= operator.horizon), f"t from 0 to {operator.horizon:g}"
    else:
        inside, region = operator.domain.contains(points.float()), "the domain"
    if not inside.all():
        raise InputError(f"Point {int((~inside).nonzero()[0]) + 1} lies outside {region}; give points within it.")


@torch.no_grad()
def check(
    operator: Operator,
    network: Network,
    scales: Scales,
    points: Tensor,
    paths: int,
    seed: int,
    spread: Spread,
    region: Tensor | None = None,
    effort: float | None = None,
) -> Verification:
    """`points` are float64 rows, or one row alone for floats in the result.

    `region` and `effort` are the estimated error's. By default its effort follows the count of paths.
    """
    rows, misses = torch.atleast_2d(points), Misses(operator, in_float64(network))
    region = region_points(operator, scales.level) if region is None else region
    effort = min(max(paths / _FULL_EFFORT_PATHS, _LEAST_EFFORT), 1) if effort is None else effort
    estimate = estimate_error(operator, network, scales, seed, spread, effort, region)
    values, look = misses.network(rows).numpy(), survey(misses, scales, region)
    walks = Walks(operator, look, seed, stride=4 if look.dear else 1)
    found = intervals(walks, rows.numpy(), paths, spread)
    if not look.linear and not isinstance(found, str):
        found = _allow_for_remainder(misses, region[: _count(operator)], found, estimate.absolute)
    notes = [estimate.reason, _OWN_NETWORK if isinstance(network, UserNetwork) else None]
    corrected = widths = None
    if isinstance(found, str):
        notes.insert(0, f"There is no interval: {found}.")
    else:
        notes.insert(0, None if look.linear else _NONLINEAR)
        corrected = values + [each.centre for each in found]
        widths = _ROUNDING * np.abs(values) + [each.half_width for each in found]
        _warn_if_far(values, corrected, widths, scales)
    warn_if_poor(estimate)
    figures = (each if each is None or points.ndim == 2 else float(each[0]) for each in (values, corrected, widths))
    value, corrected, widths = figures
    uncovered, residuals = " ".join(filter(None, notes)) or None, _residual_statistics(misses, region, seed)
    return Verification(value, corrected, widths, uncovered, points.numpy(), paths, residuals, estimate.error)


def _allow_for_remainder(misses: Misses, region: Tensor, found: list[Interval], typical: float) -> list[Interval] | str:
    widened = []
    for each in found:
        allowance = remainder(misses, region, each, typical)
        if not allowance <= max(math.hypot(each.centre, each.scatter), typical):
            return _TOO_FAR
        widened.append(each._replace(half_width=each.half_width + allowance))
    return widened


def _warn_if_far(values: np.ndarray, corrected: np.ndarray, widths: np.ndarray, scales: Scales) -> None:
    allowed = np.maximum(_FAR_WIDTHS * widths, _FAR_SHARE * np.maximum(np.abs(corrected), scales.size / 10))
    worst = int((np.abs(values - corrected) / allowed).argmax())
    if abs(values[worst] - corrected[worst]) > allowed[worst]:
        warnings.warn(
            f"The network's value {values[worst]:.6g} lies far outside the checked interval "
            f"{corrected[worst]:.6g} ± {widths[worst]:.2g}; use the corrected value, or train for longer.",
            AccuracyWarning,
            stacklevel=2,
        )


def _count(operator: Operator) -> int:
    return 512 if operator.dim <= 200 else 64


def _residual_statistics(misses: Misses, region: Tensor, seed: int) -> dict[str, float]:
    operator, noise, count = misses.operator, Noise(seed, Stream.VERIFY), _count(misses.operator)
    if operator.timed:
        last = region[:, 0] >= operator.horizon * (1 - 1e-6)
        region, ends = region[~last], region[last]
        edge = misses.at_horizon(torch.nn.functional.pad(ends[:, 1:], (1, 0), value=operator.horizon))
    else:
        edge = misses.on_wall(torch.as_tensor(operator.domain.sample_boundary(count, noise.rng)).double()).miss
    found = {"interior": misses.inside(region[:count])[0], "boundary": edge}
    statistics = {f"{name}_rms": miss.square().mean().sqrt() for name, miss in found.items()}
    statistics |= {f"{name}_max": miss.abs().max() for name, miss in found.items() if len(miss)}
    return {name: float(value) for name, value in statistics.items() if value.isfinite()}
