"""A run's history: named columns with a value for each round."""

import math
from typing import NamedTuple

History = dict[str, list[float]]
WHOLE_COLUMNS = ("round", "step")


class Report(NamedTuple):
    """One round, as the history records it. `spent` is the share of the budget."""

    step: int
    spent: float
    seconds: float
    interior_loss: float
    boundary_loss: float
    learning_rate: float
    spread: float
    effective_size: float
    train_seconds: float
    wait_seconds: float
    sample_seconds: float
    fault: str | None = None


def append_round(history: History, number: int, report: Report, error: float | None) -> None:
    row = {"round": number, **report._asdict(), "relative_error": math.nan if error is None else error}
    del row["fault"]
    for name, value in row.items():
        history.setdefault(name, []).append(value)
