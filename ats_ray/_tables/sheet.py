"""A delimited text file as rows of cells, numbered as a spreadsheet numbers them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.labels import labels_of, row_labels_of
from ats_ray._tables.numbers import readings
from ats_ray._tables.text import read_lines

_DELIMITERS = ";\t,| "  # a tie goes to the first, since commas and spaces also occur inside numbers
_HEAD_LINES, _HEAD_CHARACTERS = 60, 200_000


class Row(NamedTuple):
    number: int
    cells: list[str]


class Frame(NamedTuple):
    """A data frame, which is read as the file that it would save is."""

    name: str
    table: Any

    def lines(self) -> Iterator[str]:
        names = row_labels_of(self.table)
        yield _line([""] * bool(names) + (labels_of(self.table) or ["0"]))
        for index, row in enumerate(np.asarray(self.table, object).tolist()):
            yield _line([names[index], *row] if names else row)


Source = Path | Frame


def _line(cells: list[Any]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue()


def simplified(name: str) -> str:
    """A header or label without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class Sheet:
    """`score` rates a row: the delimiter is the one that gives the best row among the first few."""

    def __init__(self, source: Source, score: Callable[[list[str]], int]) -> None:
        self.name, self._lines = source.name, source.lines() if isinstance(source, Frame) else read_lines(source)
        self._head: list[str] = []
        filled = size = 0
        for line in self._lines:
            self._head.append(line)
            filled, size = filled + bool(line.strip(_DELIMITERS + "\r\n")), size + len(line)
            if filled >= _HEAD_LINES or size > _HEAD_CHARACTERS:
                break
        if not filled:
            raise InputError(f"{self.name} is empty.")
        rated = [(score(row.cells), mark, row) for mark in _DELIMITERS for row in self._preview(mark)]
        if not rated:
            raise InputError(f"{self.name} does not start as a table does; is it the right file?")
        self.best_score, self.delimiter, self.best_row = max(rated, key=lambda each: each[0])

    def rows(self) -> Iterator[Row]:
        """Every row that is not blank. They can be read once."""
        number = 0
        try:
            for number, cells in enumerate(self._split(chain(self._head, self._lines), self.delimiter, True), start=1):
                if "".join(cells).strip():
                    yield Row(number, cells)
        except csv.Error as error:
            raise InputError(
                f"{self.name}, row {number + 1}, cannot be split into cells ({error}); check its quotation marks."
            ) from None

    def table(self) -> tuple[list[str], Iterator[Row]]:
        """The best row as a header, and the rows below it, each as long as it is."""
        header = [cell.strip() for cell in self.best_row.cells]
        while not header[-1]:
            header.pop()
        return header, self._below(len(header))

    def place(self, row: int, column: int, name: str = "") -> str:
        return f"{self.name}, row {row}, column {column + 1}" + (f" ({name:.40})" if name else "")

    def _below(self, width: int) -> Iterator[Row]:
        top, header = self.best_row
        for row in self.rows():
            number, cells = row
            if number < top and sum(bool(readings(cell)) for cell in cells) >= max(width - 1, 2):
                raise InputError(f"{self.name}, row {number}, holds data above the header in row {top}; move it below.")
            if number <= top or cells == header:  # a title, or the header again where files were joined
                continue
            if len(cells) != width:
                if stray := [column for column in range(width, len(cells)) if cells[column].strip()]:
                    raise InputError(
                        f"{self.place(number, stray[0])}, is {cells[stray[0]]!r:.60}, but the header has {width} "
                        f"columns; name that column, or put quotation marks round cells that hold {self.delimiter!r}."
                    )
                cells[:] = cells[:width] + [""] * (width - len(cells))
            yield row

    def _preview(self, delimiter: str) -> list[Row]:
        rows = []
        with suppress(csv.Error):
            for number, cells in enumerate(self._split(self._head, delimiter, False), start=1):
                if "".join(cells).strip():
                    rows.append(Row(number, cells))
        return rows

    def _split(self, lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
        if delimiter == " ":  # numpy starts a header with "# "
            lines = (line.strip().removeprefix("# ") for line in lines)
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=self._is_padded(delimiter), strict=strict)

    def _is_padded(self, delimiter: str) -> bool:
        """Spaces that start a cell are part of its text, unless the file puts them before quotation marks."""
        with suppress(csv.Error):
            cells = chain.from_iterable(csv.reader(self._head, delimiter=delimiter))
            return delimiter == " " or any(re.match(r' +"', cell) for cell in cells)
        return delimiter == " "
