"""The check with which a run ends."""

from typing import Any

from torch import Tensor

from ats_ray._checks.result import Verification
from ats_ray._checks.spread import Spread
from ats_ray._checks.verification import check
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan

_FULL_EFFORT_STEPS, _LEAST_EFFORT = 4000, 0.03


def closing_check(
    plan: Plan, network: Network, steps: int, spread: Spread, region: Tensor | None = None, effort: float | None = None
) -> tuple[Verification, dict[str, Any]]:
    """The check, and its part of the summary. A short run stays short.

    An `effort` of 1 takes up to about 150,000 residuals. Without one, the work is in proportion to `steps` of a
    first-order optimiser. `region` is that of `region_points`.
    """
    operator = plan.operator
    if effort is None:
        paths, effort = min(3 * steps, 16_384), min(steps / _FULL_EFFORT_STEPS, 1)
    else:
        paths = round(3072 * effort * min(max(steps / _FULL_EFFORT_STEPS, 1) ** 0.5, 4))
    paths = max(paths, 512) if operator.region.follows_paths else min(max(paths // 6, 128), 1024)
    start, effort = operator.region.middle()[0], max(effort, _LEAST_EFFORT)
    if not operator.region.follows_paths and (operator.timed or operator.has_neumann):
        start = start[None][:0]  # no one point is worth its long paths
    found = check(operator, network, plan.scales, start, None, plan.settings.seed, spread, region, effort, paths)
    interval = {"corrected": found.corrected, "half_width": found.half_width} if operator.x0 is not None else {}
    interval |= {"lower": found.lower, "upper": found.upper} if interval and operator.exercise is not None else {}
    figures = {name: value for name, value in interval.items() if value is not None}
    uncovered = found.uncovered if interval or found.estimated_error is None else None
    return found, figures | {"estimated_error": found.estimated_error, "uncovered": uncovered}
