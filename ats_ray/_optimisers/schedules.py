"""The learning rate as a share of its peak, given the step and the share of the budget that is spent."""

import math
from collections.abc import Callable


def warm_cosine(step: int, spent: float) -> float:
    """The warm-up takes 50 steps, but at least 2% of the budget and at most 10%."""
    return min(1.0, max(step / 50, spent / 0.1), 0.02 + spent / 0.02) * (0.5 + 0.5 * math.cos(math.pi * spent)) ** 1.5


def exponential(step: int, spent: float) -> float:
    """The authors' DFLM code: 0.95 times less every 200 of 20,000 steps."""
    return 0.95 ** math.floor(100 * spent)


def staircase(step: int, spent: float) -> float:
    """The authors' FBSTD code: a cut after each quarter."""
    return (1.0, 0.2, 0.1, 0.02)[min(int(4 * spent), 3)]


SCHEDULES: dict[str, Callable[[int, float], float]] = {
    "cosine": warm_cosine,
    "exponential": exponential,
    "staircase": staircase,
}
