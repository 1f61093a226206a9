"""Finding a row of totals or averages among a basket's assets, by its arithmetic as well as its label."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ats_ray._tables.sheet import simplified

TOTALS = ("total", "totals", "sum", "average", "subtotal", "grandtotal")  # labels that need no other evidence
_HINTS = re.compile(
    r"\b((sub)?total\w?|totaal|sum|summe|somme|suma|gesamt|average|avg|mean|portfolio|basket|index|overall|all|net|σ)\b"
    r"|合计|合計|总计|итого"
)
_ROUNDING = 0.025  # the most, as a share, by which a figure is taken to have been rounded


class Suspect(NamedTuple):
    row: int
    sure: bool
    reason: str


def find_totals(columns: Mapping[str, list[float]], names: list[str] | None) -> Suspect | None:
    """The row that most looks like a summary of others. The top row is set against all, and any other against those
    above it."""
    table = {meaning: np.array(values) for meaning, values in columns.items()}
    count = len(next(iter(table.values())))
    if names and count > 1 and simplified(names[-1]) in TOTALS:
        return Suspect(count - 1, True, "it is labelled so")
    groups = [(index, slice(0, index)) for index in range(2, count)] + [(0, slice(1, count))] * (count > 2)
    suspects = [found for index, group in groups if (found := _judge(table, names, index, group, count))]
    return max(suspects, key=lambda each: each.sure, default=None)


def _judge(
    table: dict[str, np.ndarray], names: list[str] | None, index: int, group: slice, count: int
) -> Suspect | None:
    weights = table["weight"][group] if "weight" in table else None
    found = {meaning: _relation(values[index], values[group], weights) for meaning, values in table.items()}
    if weights is not None and (whole := table["weight"][index]) in (1, 100) and (weights >= 0).all():
        found["weight"] = "whole" if abs(weights.sum() / whole - 1) < 0.015 < 1 - weights.max() / whole else None
    elif found.get("weight") == "sum" and abs(table["weight"].sum() - 1) < 0.015:  # as in ¼, ¼, ½
        found["weight"] = None
    telling = {meaning: kind for meaning, kind in found.items() if kind not in (None, "same")}
    if not telling:
        return None
    sums, agrees = sum(kind != "mean" for kind in telling.values()), found.get("spot", "same") is not None
    at_an_end = index in (0, count - 1)
    hinted = names is not None and (
        _HINTS.search(names[index].casefold()) is not None or (not names[index] and all(names[group]))
    )
    # A, B, C or S1, S2, S3: made-up numbers such as 100, 200, 300 often add up.
    in_series = names is not None and len({re.sub(r"\d+|\b\w$", "#", name) for name in names}) == 1
    reason = " and ".join(
        f"its {meaning} is their {'mean' if kind == 'mean' else 'sum'}" for meaning, kind in telling.items()
    )
    if found.get("weight") == "whole" and (agrees or (at_an_end and not in_series)):
        return Suspect(index, True, reason)
    if hinted and (sums or all(found.values())):
        return Suspect(index, True, reason)
    if not (at_an_end and agrees):
        return None
    if not in_series and len(telling) >= (2 if sums else 3):
        return Suspect(index, True, reason)
    return Suspect(index, False, reason) if all(found.values()) and not in_series else None


def _relation(value: float, others: np.ndarray, weights: np.ndarray | None) -> str | None:
    """`same` says little: every asset may have one spot."""
    digits = -int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    slack = max(min(0.5 * 10.0 ** -max(digits, 0), _ROUNDING * abs(value)), 0) + 1e-9 * abs(value)

    def near(other: float) -> bool:
        return bool(abs(other - value) <= slack)

    if (others == value).all():
        return "same"
    if np.count_nonzero(others) > 1 and near(others.sum()):
        return "sum"
    means = [others.mean()]
    if weights is not None and weights.sum():
        means += [others @ weights, others @ weights / weights.sum()]
    return "mean" if any(map(near, means)) else None
