"""A CSV file with a row for each asset of a basket."""

import difflib
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from ats_ray._base.errors import InputError
from ats_ray._tables.numbers import NumberReader
from ats_ray._tables.sheet import Row, Sheet, simplified

TOTALS = ("total", "totals", "sum", "average")  # labels of a last row that is no asset
MOST_ASSETS = 1000
_HEADERS = {
    "name": ("name", "names", "asset", "assets", "assetname", "ticker", "symbol"),
    "spot": ("spot", "spots", "spotprice", "price", "s0"),
    "volatility": ("volatility", "volatilities", "vol", "sigma", "σ"),
    "dividend": ("dividend", "dividends", "dividendyield", "div", "divyield", "yield", "q"),
    "weight": ("weight", "weights"),
}
_MEANINGS = {header: meaning for meaning, headers in _HEADERS.items() for header in headers}

Ranges = Mapping[str, tuple[str, Callable[[float], bool]]]  # what a column's numbers must be, and the test of it


class Assets(NamedTuple):
    names: list[list[str]]  # from each column that names the assets, such as a ticker and a full name
    columns: dict[str, list[float]]


def read_assets(path: Path, required: Collection[str], ranges: Ranges) -> Assets:
    sheet = Sheet(path, lambda cells: len({_meaning(cell) for cell in cells} - {None}))
    if not sheet.best_score:
        raise InputError(f"{sheet.name} has no header; put a row such as name,spot,volatility above the assets.")
    header, below = sheet.table()
    rows = list(islice(below, MOST_ASSETS + 1))
    if not 0 < len(rows) <= MOST_ASSETS:
        raise InputError(f"{sheet.name} must have from 1 to {MOST_ASSETS} assets below its header.")
    found = _find_columns(sheet, header, rows, required)
    names = [_read_names(sheet, rows, column) for column, cell in enumerate(header) if _meaning(cell) == "name"]
    places = [(row, meaning, column) for row in rows for meaning, column in found.items()]

    def place(index: int) -> str:
        row, _, column = places[index]
        return sheet.place(row.number, column, header[column])

    cells = [_with_unit(row.cells[column], header[column]) for row, _, column in places]
    values = NumberReader(sheet.delimiter).read(pa.array(cells, pa.string()), place).tolist()
    for index, (_, meaning, _) in enumerate(places):
        expected, holds = ranges[meaning]
        if not holds(values[index]):
            raise InputError(f"{place(index)}, is {cells[index]!r}; give {expected}.")
    return Assets(names, {meaning: values[index :: len(found)] for index, meaning in enumerate(found)})


def _meaning(header: str) -> str | None:
    return _MEANINGS.get(simplified(re.sub(r"\(.*\)|\[.*\]|\bin %", "", header)))


def _with_unit(cell: str, header: str) -> str:
    return f"{cell}%" if "%" in header and cell.strip() and "%" not in cell else cell


def _find_columns(sheet: Sheet, header: list[str], rows: list[Row], required: Collection[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    unused = []
    for column, cell in enumerate(header):
        meaning, place = _meaning(cell), sheet.place(sheet.best_row.number, column)
        if meaning in found:
            raise InputError(f"{place}, gives the {meaning} again, after column {found[meaning] + 1}; keep one.")
        if meaning is None:
            absent = [name for name, known in _MEANINGS.items() if known not in map(_meaning, header)]
            if near := difflib.get_close_matches(simplified(cell), absent, n=1, cutoff=0.75):
                raise InputError(f"{place}, is headed {cell!r}; did you mean {_MEANINGS[near[0]]!r}?")
            if any(row.cells[column].strip() for row in rows):
                unused.append(f"{column + 1} ({cell:.40})" if cell else str(column + 1))
        elif meaning != "name":
            found[meaning] = column
    for meaning in required:
        if meaning not in found:
            raise InputError(
                f"{sheet.name}, row {sheet.best_row.number}, has no column {meaning}; add one, or set {meaning}."
            )
    if not found:
        raise InputError(f"{sheet.name} has no column of numbers that a basket uses; add spot or volatility.")
    if unused:
        warnings.warn(f"A basket has no use for column {', '.join(unused)} of {sheet.name}.", stacklevel=2)
    return found


def _read_names(sheet: Sheet, rows: list[Row], column: int) -> list[str]:
    seen: dict[str, int] = {}
    for number, cells in rows:
        name, place = cells[column].strip(), sheet.place(number, column)
        if name in seen:
            raise InputError(
                f"{place}, repeats {name!r} of row {seen[name]}; give each asset one row and its own name."
            )
        if number == rows[-1].number and simplified(name) in TOTALS:
            raise InputError(f"{place}, is {name!r}, which looks like a row of totals; delete it, or rename the asset.")
        if name:
            seen[name] = number
    return [row.cells[column].strip() for row in rows]
