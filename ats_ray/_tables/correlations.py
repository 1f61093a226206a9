"""A CSV file of correlations: a square or one triangle, with or without labels."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

from ats_ray._base.errors import InputError
from ats_ray._base.labels import label_key
from ats_ray._tables.assets import MOST_ASSETS
from ats_ray._tables.numbers import NumberReader, readings
from ats_ray._tables.sheet import Row, Sheet, simplified
from ats_ray._tables.totals import TOTALS

_BLANKS = ("", "-", "–", "—")
_ROUNDING = 1e-6
_TITLE_ROWS = 60


def read_correlations(
    path: Path, names: list[list[str]], others: list[list[str]]
) -> tuple[np.ndarray, list[str] | None]:
    """The full matrix, and the names of its rows. If it has labels, it is put in the order of the assets.

    `names` are lists of the assets' names, and `others` are columns that may be.
    """
    sheet = Sheet(path, lambda cells: sum(bool(readings(cell)) for cell in cells[:50]))
    above, body = _split_off_top(sheet, _read_rows(sheet))
    first = min(_filled(row.cells)[0] for row in body)
    row_labels = _row_labels(body, first)
    first += row_labels is not None
    if words := _take_last_column(above, body, first + len(body)):
        if row_labels:
            warnings.warn(f"A basket has no use for column {first + len(body) + 1} of {sheet.name}.", stacklevel=2)
        row_labels = row_labels or words
    column_labels = _column_labels(sheet, above, len(body), row_labels, names + others)
    order = list(range(len(body)))
    if row_labels and column_labels and _counts(row_labels) == _counts(column_labels):
        order = _match(column_labels, row_labels, f"The rows of {sheet.name}", "its columns")
    matrix = _fill(sheet, body, first, order)
    labelled = [each for each in (row_labels, column_labels) if each]
    labels = next((each for each in labelled if not _counts(each)), None)
    if labels is None:
        # Numbers from 0 or 1 are labels only if the assets bear the same numbers.
        labels = next(iter(labelled), [])
        wanted = next((each for each in names + others if sorted(each) == sorted(labels)), None)
        if wanted is None:
            return matrix, None
        if wanted != labels and wanted not in names:
            warnings.warn(f"The numbers along {sheet.name} were matched with the assets' own.", stacklevel=2)
    elif (wanted := best_names(labels, names, others)) is None:
        if any(not readings(cell) for each in others for cell in each):
            warnings.warn(
                f"No column of the assets holds the labels of {sheet.name}, so its order is taken to be theirs.",
                stacklevel=2,
            )
        return matrix, labels
    order = _match(wanted, labels, f"The labels of {sheet.name}", "the assets")
    if spare := [label for index, label in enumerate(labels) if index not in order]:
        warnings.warn(f"{sheet.name} also has {', '.join(spare):.200}, which the basket does not hold.", stacklevel=2)
    return matrix[np.ix_(order, order)], wanted


def best_names(labels: list[str], names: list[list[str]], others: list[list[str]]) -> list[str] | None:
    """The list that shares most with the labels. One of `others` counts only if it shares any."""
    keys = {*map(label_key, labels)}

    def shared(each: list[str]) -> int:
        return len({*map(label_key, each)} & keys)

    return max([*names, *filter(shared, others)], key=shared, default=None)


def _read_rows(sheet: Sheet) -> list[Row]:
    rows: list[Row] = []
    for number, cells in sheet.rows():
        cells = ["" if cell.strip() in _BLANKS else cell.strip() for cell in cells]
        if filled := _filled(cells):
            rows.append(Row(number, cells[: filled[-1] + 1]))
        if len(rows) > MOST_ASSETS + _TITLE_ROWS or len(filled) > MOST_ASSETS + 1:
            raise InputError(f"{sheet.name} is too large; a basket from files has at most {MOST_ASSETS} assets.")
    return rows


def _filled(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if cell]


def _counts(labels: list[str]) -> bool:
    """Whether the labels only number the assets, from 0 or from 1."""
    return len(labels) > 1 and any(labels == [str(start + n) for n in range(len(labels))] for start in (0, 1))


def _split_off_top(sheet: Sheet, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The title and header, and the rows from the first that holds a correlation."""
    numbered = False
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if not numbered and (_counts(filled) or (len(filled) > 3 and _counts(filled[1:]))):
            numbered = True
        elif any(abs(value) <= 1 or value == 100 for cell in filled for value in readings(cell).values()):
            # A lower triangle with no diagonal starts with a row that holds only its label.
            last = [cell for cell in rows[index - 1].cells if cell]
            start = index - (index > 1 and len(last) < 3 and last[0] in rows[index - 2].cells)
            _refuse_footer(sheet, rows[:start], rows[-1])
            return rows[:start], rows[start:]
    raise InputError(f"{sheet.name} holds no correlations; give a square of numbers from -1 to 1.")


def _refuse_footer(sheet: Sheet, above: list[Row], last: Row) -> None:
    """An upper triangle with no diagonal ends with a bare label too, but that one is in the header."""
    if any(cell and cell in row.cells and not readings(cell) for row in above for cell in last.cells):
        return
    if not any(map(readings, last.cells)):
        raise InputError(f"{sheet.name}, row {last.number}, holds no correlations; delete it, or move it to the top.")
    if simplified(last.cells[_filled(last.cells)[0]]) in TOTALS:
        raise InputError(
            f"{sheet.name}, row {last.number}, looks like a row of totals; delete it, or rename the asset."
        )


def _take_last_column(above: list[Row], body: list[Row], column: int) -> list[str]:
    """Cut off a column of words just right of the square, and give its cells."""
    if max(len(row.cells) for row in body) != column + 1:
        return []
    words = ["".join(row.cells[column:]) for row in body]
    if any(map(readings, words)):
        return []
    for row in (*above[-1:], *body):
        del row.cells[column:]
    return words


def _row_labels(body: list[Row], column: int) -> list[str] | None:
    cells = [row.cells[column] for row in body]
    worded = sum(bool(cell) and not readings(cell) for cell in cells) > len(cells) / 2
    spare_column = max(len(row.cells) for row in body) - column > len(body)
    return cells if worded or (spare_column and all(cell.isdigit() for cell in cells)) else None


def _column_labels(
    sheet: Sheet, above: list[Row], size: int, row_labels: list[str] | None, names: list[list[str]]
) -> list[str] | None:
    known = {label_key(name) for each in (row_labels or [], *names) for name in each}
    for number, cells in reversed(above):
        labels = [cell for cell in cells if cell]
        familiar = sum(label_key(label) in known for label in labels)
        cornered = len(labels) == size + 1 and label_key(labels[0]) not in known
        if (len(labels) == size or cornered) and (familiar or number == above[-1].number):
            return labels[-size:]
        if familiar > 1:
            raise InputError(
                f"{sheet.name}, row {number}, labels {len(labels)} columns, but {size} rows follow; make it square."
            )
    return None


def _match(wanted: list[str], labels: list[str], whose: str, source: str) -> list[int]:
    """Where each wanted name is among the labels."""
    keys = [label_key(label) for label in labels]
    order: list[int] = []
    for name in wanted:
        if keys.count(label_key(name)) != 1 or keys.index(label_key(name)) in order:
            raise InputError(
                f"{whose} must name each of {source} once, but do not for {name!r}; they are {str(labels)[1:-1]:.200}."
            )
        order.append(keys.index(label_key(name)))
    return order


def _fill(sheet: Sheet, body: list[Row], first: int, order: list[int]) -> np.ndarray:
    """`order` gives the row that belongs to each column."""
    size = len(body)
    # An upper triangle may be typed flush left, so that each row starts at the diagonal.
    flush = all(len(row.cells) - first == size - index for index, row in enumerate(body)) and all(
        readings(row.cells[first]).get(".", 1) == 1 for row in body
    )
    cells = [(index, column) for index, row in enumerate(body) for column in _filled(row.cells) if column >= first]

    def place(cell: int) -> str:
        index, column = cells[cell]
        return sheet.place(body[index].number, column)

    texts = [body[index].cells[column] for index, column in cells]
    values = NumberReader(sheet.delimiter).read(pa.array(texts, pa.string()), place, most=1 + _ROUNDING)
    if (beyond := np.flatnonzero(np.abs(values) > 1 + _ROUNDING)).size:
        raise InputError(f"{place(beyond[0])}, is {texts[beyond[0]]!r}; give a number from -1 to 1, as 0.3 or 30%.")
    sources = np.full((size, size), -1)
    for cell, (index, column) in enumerate(cells):
        if column - first >= size:
            raise InputError(f"{place(cell)}, lies outside the square, as the matrix has {size} rows; make it square.")
        sources[index, order[column - first + index * flush]] = cell
    if size > 2 and np.flatnonzero(sources.diagonal() < 0).tolist() == [size - 1]:
        raise InputError(
            f"{sheet.name}, row {body[-1].number}, looks like a row of totals, as it alone has no 1 on the diagonal; "
            "delete it, or fill that in."
        )
    matrix = np.where(sources >= 0, values[sources], np.nan)
    _require_consistent(
        matrix, lambda row, column: f"{place(sources[row, column])}, is {texts[sources[row, column]]!r}"
    )
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    np.fill_diagonal(matrix, 1.0)
    for row, column in np.argwhere(np.isnan(matrix))[-1:]:
        place_of_gap = sheet.place(body[row].number, first + order.index(column))
        raise InputError(f"{place_of_gap}, is empty, and so is its mirror image; fill one, with 0 for no correlation.")
    return matrix


def _require_consistent(matrix: np.ndarray, describe: Callable[[int, int], str]) -> None:
    for index in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING)[:1]:
        raise InputError(
            f"{describe(index, index)}, on the diagonal; give a square of correlations, whose diagonal holds ones."
        )
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise InputError(
            f"{describe(row, column)}, but its mirror image, {describe(column, row)}; make them equal, or empty one."
        )
