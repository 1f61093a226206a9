"""Estimating the error between rounds, to show it, and to stop a run as soon as it meets its tolerance."""

import math

from torch import Tensor

from ats_ray._checks.estimate import Estimate, estimate_error
from ats_ray._checks.spread import Spread, in_process
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan
from ats_ray._storage.history import History

COLUMN = "estimated_error"
_FULL_EFFORT_STEPS, _LEAST_EFFORT = 2500, 0.15
_GLANCE_POINTS, _GLANCE_EFFORT = 2000, 0.03


def effort_after(steps: int) -> float:
    """The size of a check, in proportion to the training before it."""
    return min(max(steps / _FULL_EFFORT_STEPS, _LEAST_EFFORT), 1.0)


def is_due(history: History, tolerance: float) -> bool:
    """Whether the loss suggests that the latest round may meet the tolerance, or the last estimate is long past."""
    steps, known = history["step"], [row for row, error in enumerate(history.get(COLUMN, ())) if not math.isnan(error)]
    now, then = (
        abs(history["interior_loss"][row] + history["boundary_loss"][row]) for row in (-1, known[-1] if known else 0)
    )
    if not known:
        return steps[-1] >= 100 or math.sqrt(now) < 10 * tolerance
    expected = history[COLUMN][known[-1]] * math.sqrt(now / (then or 1.0))
    return steps[-1] >= steps[known[-1]] * (1.15 if expected < tolerance else 2)


def estimate_now(plan: Plan, network: Network, steps: int, spread: Spread, region: Tensor) -> Estimate:
    """The very estimate that the closing check would give."""
    return estimate_error(plan.operator, network, plan.scales, plan.settings.seed, spread, effort_after(steps), region)


def glance(plan: Plan, network: Network, region: Tensor) -> float | None:
    """A quick estimate, made in this process, for show only."""
    seed, points = plan.settings.seed, region[:_GLANCE_POINTS]
    return estimate_error(plan.operator, network, plan.scales, seed, in_process(network), _GLANCE_EFFORT, points).error
