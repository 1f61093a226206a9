"""The memory that a run needs. The factors are a little under measured peaks, so that no run which fits is refused."""

from collections import Counter

from ats_ray._base.errors import InputError
from ats_ray._planning.plan import Plan
from ats_ray._sampling.parts import BLOCK

_FLOAT = 4
_MOST_ROWS, _MOST_WEIGHTS = 16_384, 6000  # of a Gauss-Newton update


def require_memory(plan: Plan, available: float, where: str, shared: bool = True) -> None:
    """Refuse a run that cannot fit. Unless the memory is `shared`, each part may have a node of that size."""
    needs = memory_needs(plan)
    setting = max(needs, key=needs.__getitem__)
    if (needed := sum(needs.values()) if shared else needs[setting]) > available:
        raise InputError(
            f"This run needs at least {needed / 1e9:,.1f} GB of memory, and {where} has {available / 1e9:,.1f} GB; "
            f"lower {setting}."
        )


def memory_needs(plan: Plan) -> dict[str, float]:
    """Bytes, by the setting that they grow with."""
    settings, row = plan.settings, plan.operator.width
    block = min(BLOCK, settings.points)
    needs = Counter(_learning(plan))
    needs["points"] += 2 * _FLOAT * (row + 4) * settings.points  # this round's set and the last
    needs["points or candidates"] += settings.candidates * (32 * settings.points + 3 * _FLOAT * row * block)
    boundary = "boundary_points" if settings.boundary_points > settings.points else "points"
    needs[boundary] += 2 * _FLOAT * row * settings.boundary_points
    return dict(needs)


def _learning(plan: Plan) -> dict[str, int]:
    settings, row = plan.settings, plan.operator.width
    if settings.optimiser == "gauss-newton":
        # The Jacobian and three normal matrices, in float64. Only a long run grows to this, so a quarter counts.
        points = min(settings.points, _MOST_ROWS)
        weights = min(3 * points // 4, _MOST_WEIGHTS)
        return {"points": 8 * (points * weights + 3 * weights**2) // 4}
    hidden = 0 if settings.network == "user" else settings.width * settings.depth
    in_a_step = {"paired": 12 * row + 20 * hidden, "pinn": 4 * (row + plan.operator.sources * hidden)}
    weights = sum(parameter.numel() for parameter in plan.network.parameters())
    return {
        "batch": _FLOAT * settings.batch * in_a_step.get(settings.method, 2 * row),
        "the network's size" if settings.network == "user" else "width or depth": 16 * _FLOAT * weights,
    }
