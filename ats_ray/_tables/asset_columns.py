"""What each column of a table of assets holds, and in which unit, from its header."""

import difflib
from collections.abc import Collection
from typing import NamedTuple

from ats_ray._base.errors import InputError
from ats_ray._tables.sheet import Sheet, simplified
from ats_ray._tables.units import CURRENCIES, UNCONVERTED, YEARLY, parse_header

_HEADERS = {
    "name": ("name", "names", "asset", "assets", "assetname", "ticker", "symbol", "underlying", "stock", "company"),
    "spot": ("spot", "spots", "spotprice", "price", "s0"),
    "volatility": ("volatility", "volatilities", "vol", "sigma", "σ"),
    "dividend": ("dividend", "dividends", "dividendyield", "div", "divyield", "yield", "q"),
    "weight": ("weight", "weights"),
}
_MEANINGS = {header: meaning for meaning, headers in _HEADERS.items() for header in headers}
# Words that may stand beside a meaning and change nothing.
_HARMLESS = {
    "name": frozenset[str](),
    "spot": CURRENCIES | {"share", "last", "close", "closing", "mid", "current", "today", "initial", "s0"},
    "volatility": YEARLY | {"implied", "historical", "hist", "realised", "realized", "atm", "sigma", "σ"},
    "dividend": YEARLY | {"yield", "continuous", "cont", "q"},
    "weight": frozenset({"basket", "portfolio", "index", "shares", "units", "w"}),
}
UNIT_WORDS = frozenset().union(UNCONVERTED, *_HARMLESS.values())
_EXPECTED = {
    "spot": "prices, in the unit of the strike",
    "volatility": "yearly volatilities, as fractions or in %",
    "dividend": "yearly yields, as fractions or in %",
    "weight": "weights, as plain numbers or in %",
}


class Column(NamedTuple):
    meaning: str
    power: int  # of ten, that its numbers are multiplied by
    convertible: bool


def read_header(text: str) -> Column | None:
    """None for a column that a basket does not know."""
    words, notes, powers = parse_header(text)
    spans = [(start, start + size) for size in (3, 2, 1) for start in range(min(len(words), 8) - size + 1)]
    for start, stop in spans:
        meaning, beside = _MEANINGS.get("".join(words[start:stop])), words[:start] + words[stop:]
        if meaning == "name" and not beside:
            return Column(meaning, 0, True)
        if meaning is None or meaning == "name" or not UNIT_WORDS.issuperset(beside):
            continue
        odd = {*beside, *notes} - _HARMLESS[meaning]
        if meaning == "spot":  # any currency or date will do, but not thousands or a change in %
            return Column(meaning, 0, not (odd & UNCONVERTED - {"2"} or any(powers)))
        return Column(meaning, min(powers, default=0), not odd and len(powers) < 2)
    return None


def find_columns(sheet: Sheet, header: list[str], required: Collection[str]) -> dict[int, Column]:
    """The columns that a basket uses, by their place."""
    read = {place: column for place, cell in enumerate(header) if (column := read_header(cell))}
    usable = {column.meaning for column in read.values() if column.convertible}
    found: dict[int, Column] = {}
    for index, cell in enumerate(header):
        column, place = read.get(index), sheet.place(sheet.best_row.number, index)
        if column is None:
            absent = [name for name, meaning in _MEANINGS.items() if meaning not in {*usable, "name"}]
            if near := difflib.get_close_matches(simplified(cell), absent, n=1, cutoff=0.75):
                raise InputError(f"{place}, is headed {cell!r}; did you mean {_MEANINGS[near[0]]!r}?")
        elif column.convertible:
            twins = [other for other, each in found.items() if each.meaning == column.meaning != "name"]
            if twins:
                raise InputError(f"{place}, gives the {column.meaning} again, after column {twins[0] + 1}; keep one.")
            found[index] = column
        elif column.meaning not in usable:
            raise InputError(
                f"{place}, is headed {cell!r:.60}, a unit that is not converted; "
                f"give {_EXPECTED[column.meaning]}, under the header {column.meaning}."
            )
    for meaning in required:
        if meaning not in usable:
            raise InputError(
                f"{sheet.name}, row {sheet.best_row.number}, has no column {meaning}; add one, or set {meaning}."
            )
    if not usable - {"name"}:
        raise InputError(f"{sheet.name} has no column of numbers that a basket uses; add spot or volatility.")
    return found
