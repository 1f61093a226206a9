"""Units in a column's header, as in `volatility (% p.a.)`. Each is converted or refused, and none is dropped."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import chain
from typing import NamedTuple

import numpy as np

from ats_ray._tables.numbers import readings
from ats_ray._tables.sheet import Row

CURRENCY_SIGNS = "$€£¥₹"
CURRENCIES = frozenset(
    {*CURRENCY_SIGNS, "us", "dollar", "dollars", "euro", "euros", "ccy", "currency"}
    | {"usd", "eur", "gbp", "jpy", "chf", "cad", "aud", "nzd", "cny", "hkd", "sgd", "inr", "sek", "nok", "dkk", "krw"}
)
YEARLY = frozenset(
    {"annual", "annually", "annualised", "annualized", "ann", "annum", "pa", "yearly", "year", "years", "yr", "y", "1y"}
)
# Words that change what a number means, in a way that we do not convert.
UNCONVERTED = frozenset(
    {"daily", "day", "days", "weekly", "week", "weeks", "monthly", "month", "months", "quarterly", "quarter", "hourly"}
    | {"k", "m", "mm", "mn", "bn", "000", "000s", "1000", "1000s", "thousand", "thousands", "million", "millions"}
    | {"cent", "cents", "pence", "gbx", "log", "ln", "squared", "2", "variance", "change", "cash"}
)
_POWERS = (
    dict.fromkeys(("%", "pct", "pc", "perc", "percent", "percents", "percentage", "prozent", "pourcent"), -2)
    | dict.fromkeys(("‰", "permille"), -3)
    | dict.fromkeys(("bp", "bps", "basispoint", "basispoints"), -4)
    | dict.fromkeys(("decimal", "decimals", "fraction"), 0)
)
_FILLERS = ("in", "per", "as", "a", "of")
_PHRASES = re.compile(r"\b(?:per cent|per mille|basis points?|p a)\b")
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")


class Header(NamedTuple):
    """A header taken apart. Its words are in lower case."""

    words: list[str]  # outside brackets
    notes: list[str]  # inside them
    powers: set[int]  # of ten, that its units stand for


def parse_header(text: str) -> Header:
    words, notes = _words(_BRACKETS.sub(" ", text)), _words(" ".join(_BRACKETS.findall(text)))
    powers = {_POWERS[word] for word in words + notes if word in _POWERS}
    plain = ([word for word in each if word not in _POWERS and word not in _FILLERS] for each in (words, notes))
    return Header(next(plain), next(plain), powers)


def join_row_of_units(
    header: list[str], rows: Iterator[Row], columns: list[int], known: Collection[str]
) -> tuple[list[str], Iterator[Row]]:
    """If the first row has only units in these columns, as in `, USD, %, -`, it becomes part of the header."""
    if (first := next(rows, None)) is None:
        return header, rows
    cells = {column: first.cells[column].strip() for column in columns}
    words = [word for cell in cells.values() for part in parse_header(cell)[:2] for word in part]
    if not any(cells.values()) or any(map(readings, cells.values())) or any(word not in known for word in words):
        return header, chain([first], rows)
    units = {column: cell for column, cell in cells.items() if cell.strip("-–—")}
    return [f"{cell} ({units[column]})" if column in units else cell for column, cell in enumerate(header)], rows


def scaled(values: np.ndarray, cells: list[str], power: int) -> np.ndarray:
    """The numbers of a column whose unit is 10^power. A cell with a % of its own has been converted already."""
    pairs = zip(values.tolist(), cells, strict=True)
    # In decimal, so that 7 (%) is exactly what 0.07 is.
    return np.array([x if "%" in _normal(cell) else float(Decimal(repr(x)).scaleb(power)) for x, cell in pairs])


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _normal(text)).casefold()  # volPct
    spaced = " ".join(re.findall(rf"[^\W_]+|[%‰{CURRENCY_SIGNS}]", text))
    return _PHRASES.sub(lambda phrase: phrase[0].replace(" ", ""), spaced).split()
