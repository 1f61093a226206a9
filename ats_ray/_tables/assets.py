"""A table with a row for each asset of a basket: a CSV file or a data frame."""

import warnings
from collections.abc import Callable, Collection, Mapping
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from ats_ray._base.errors import InputError
from ats_ray._tables.asset_columns import UNIT_WORDS, Column, find_columns, read_header
from ats_ray._tables.numbers import NumberReader, readings
from ats_ray._tables.sheet import Row, Sheet, Source
from ats_ray._tables.totals import find_totals
from ats_ray._tables.units import CURRENCY_SIGNS, join_row_of_units, scaled

MOST_ASSETS = 1000
_LIKELY_DIVIDEND = 0.3  # above it, 0.8 was probably written for 0.8%

Ranges = Mapping[str, tuple[str, Callable[[float], bool]]]  # what a column's numbers must be, and the test of it


class Assets(NamedTuple):
    source: str
    columns: dict[str, list[float]]
    names: list[list[str]]  # from each column that names the assets, such as a ticker and a full name
    others: dict[str, list[str]]  # the columns that we do not know, any of which may name the assets too


def read_assets(source: Source, required: Collection[str], ranges: Ranges, count: object = None) -> Assets:
    """`count` is how many assets the user says there are, which settles whether a row holds totals."""
    sheet = Sheet(source, lambda cells: len({each.meaning for each in map(read_header, cells[:200]) if each}))
    if not sheet.best_score:
        raise InputError(f"{sheet.name} has no header; put a row such as name,spot,volatility above the assets.")
    header, below = sheet.table()
    numeric = [index for index, cell in enumerate(header) if (column := read_header(cell)) and column.meaning != "name"]
    header, below = join_row_of_units(header, below, numeric, UNIT_WORDS)
    rows = list(islice(below, MOST_ASSETS + 1))
    if not 0 < len(rows) <= MOST_ASSETS:
        raise InputError(f"{sheet.name} must have from 1 to {MOST_ASSETS} assets below its header.")
    found = find_columns(sheet, header, required)
    texts = [[row.cells[index].strip() for row in rows] for index in range(len(header))]
    unknown = [index for index, cells in enumerate(texts) if index not in found and any(cells)]
    naming = [index for index, column in found.items() if column.meaning == "name" and any(texts[index])]
    naming += [index for index in unknown if not header[index] and _are_names(texts[index])][:1]
    numbers = {index: column for index, column in found.items() if column.meaning != "name"}
    columns = _read_numbers(sheet, header, rows, numbers)
    if count != len(rows):
        worded = naming + [index for index in unknown if _are_names(texts[index])]
        _refuse_totals(sheet, rows, columns, (worded[0], texts[worded[0]]) if worded else None)
    for index, column in numbers.items():
        _check_numbers(sheet, header[index], rows, index, column, columns[column.meaning], ranges)
    for index in naming:
        _require_distinct(sheet, rows, index)
    others = {
        f"{index + 1} ({header[index]:.40})" if header[index] else str(index + 1): texts[index]
        for index in unknown
        if index not in naming and (header[index] or texts[index] != [str(n) for n in range(len(rows))])
    }
    return Assets(sheet.name, columns, [texts[index] for index in naming], others)


def _are_names(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(set(filled)) == len(filled) > len(cells) / 2 and not any(map(readings, filled))


def _read_numbers(sheet: Sheet, header: list[str], rows: list[Row], found: dict[int, Column]) -> dict[str, list[float]]:
    places = [(row, index) for row in rows for index in found]

    def place(cell: int) -> str:
        row, index = places[cell]
        return sheet.place(row.number, index, header[index])

    cells, width = [row.cells[index] for row, index in places], len(found)
    values = NumberReader(sheet.delimiter).read(pa.array(cells, pa.string()), place)
    return {
        column.meaning: scaled(values[offset::width], cells[offset::width], column.power).tolist()
        for offset, column in enumerate(found.values())
    }


def _refuse_totals(
    sheet: Sheet, rows: list[Row], columns: dict[str, list[float]], names: tuple[int, list[str]] | None
) -> None:
    if (suspect := find_totals(columns, None if names is None else names[1])) is None:
        return
    number = rows[suspect.row].number
    place = f"{sheet.name}, row {number}," if names is None else f"{sheet.place(number, names[0])},"
    label = f" is {names[1][suspect.row]!r:.60}, and" if names and names[1][suspect.row] else ""
    message = (
        f"{place}{label} looks like a row of totals of the other rows: {suspect.reason}. "
        f"Delete it; or if it is an asset, set dim={len(rows)}."
    )
    if suspect.sure:
        raise InputError(message)
    warnings.warn(message, stacklevel=2)


def _check_numbers(
    sheet: Sheet, title: str, rows: list[Row], index: int, column: Column, values: list[float], ranges: Ranges
) -> None:
    meaning, cells = column.meaning, [row.cells[index].strip() for row in rows]
    expected, holds = ranges[meaning]
    foreign = "%" if meaning == "spot" else CURRENCY_SIGNS  # $0.80 is a dividend in cash, and no yield
    for row, cell, value in zip(rows, cells, values, strict=True):
        if not holds(value) or any(sign in cell for sign in foreign):
            raise InputError(f"{sheet.place(row.number, index, title)}, is {cell!r}; give {expected}.")
    bare = [value for cell, value in zip(cells, values, strict=True) if "%" not in cell]
    doubt = None
    if meaning == "spot" and len({sign for cell in cells for sign in CURRENCY_SIGNS if sign in cell}) > 1:
        doubt = "has prices in several currencies, which are not converted"
    elif column.power and meaning == "volatility" and bare and max(bare) < 0.01:
        doubt = "makes every volatility less than 1%; if its numbers are fractions, take the unit out of the header"
    elif not column.power and meaning == "dividend" and max(bare, default=0) > _LIKELY_DIVIDEND:
        doubt = f"has a yield of {max(bare):.0%}; if its numbers are percentages, head it dividend (%)"
    elif not column.power and meaning == "weight" and len(bare) > 1 and abs(sum(bare) - 100) < 1:
        doubt = "adds up to 100, and is used as it is; if its numbers are percentages, head it weight (%)"
    if doubt:
        warnings.warn(f"{sheet.name}, column {index + 1} ({title:.40}), {doubt}.", stacklevel=2)


def _require_distinct(sheet: Sheet, rows: list[Row], column: int) -> None:
    seen: dict[str, int] = {}
    for number, cells in rows:
        if (name := cells[column].strip()) in seen:
            raise InputError(
                f"{sheet.place(number, column)}, repeats {name!r} of row {seen[name]}; "
                "give each asset one row and its own name."
            )
        if name:
            seen[name] = number
