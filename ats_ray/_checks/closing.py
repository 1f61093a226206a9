"""The check with which a run ends."""

from typing import Any

from ats_ray._checks.result import Verification
from ats_ray._checks.verification import Spread, check, default_points
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan


def closing_check(plan: Plan, network: Network, steps: int, spread: Spread) -> tuple[Verification, dict[str, Any]]:
    """The check, and its part of the summary. It takes paths in proportion to the training: a short run stays short."""
    operator = plan.operator
    paths = min(max(6 * steps, 512), 32_768) if operator.timed else min(max(steps // 2, 128), 2048)
    found = check(operator, network, plan.scales, default_points(operator)[0], paths, plan.settings.seed, spread)
    interval = {"corrected": found.corrected, "half_width": found.half_width} if operator.x0 is not None else {}
    return found, {name: value for name, value in interval.items() if value is not None} | {
        "uncovered": found.uncovered
    }
