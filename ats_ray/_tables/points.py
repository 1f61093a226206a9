"""Points from a CSV, Parquet or .npy file, a batch at a time."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ats_ray._base.errors import InputError
from ats_ray._tables.numbers import NumberReader
from ats_ray._tables.point_columns import Coordinates, Found
from ats_ray._tables.sheet import Row, Sheet
from ats_ray._tables.units import CURRENCIES, UNCONVERTED, YEARLY, join_row_of_units, scaled

_BATCH_CELLS, _BATCH_CHARACTERS = 200_000, 8_000_000
_PARQUET_ROWS = 8192  # text makes the size of a row unknown, so they are read few at a time


class Batch(NamedTuple):
    """`table` has every column of the file, with the coordinates as numbers under their usual names."""

    table: pa.Table
    points: np.ndarray
    rows: list[int] | range  # their numbers in the file


def read_points(path: Path, coordinates: Coordinates) -> Iterator[Batch]:
    """At least one batch, which is empty if the file has no rows. The content decides the format, not the name."""
    count, sums, last = 0, np.zeros(len(coordinates.names)), None
    for batch in _from_any_format(path, coordinates):
        count, sums = count + len(batch.points), sums + batch.points.sum(0)
        last = (batch.rows[-1], batch.points[-1]) if len(batch.points) else last
        yield batch
    if last and count > 3 and np.count_nonzero(last[1]) > 1 and np.allclose(sums, 2 * last[1], 1e-4, 0):
        message = f"{path.name}, row {last[0]}, looks like a row of totals, and was evaluated as a point."
        warnings.warn(message, stacklevel=2)


def _from_any_format(path: Path, coordinates: Coordinates) -> Iterator[Batch]:
    try:
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(6)
            if start.startswith(b"PAR1"):
                return (yield from _from_parquet(path, coordinates))
            if start == b"\x93NUMPY":
                return (yield from _from_npy(path, coordinates))
        yield from _from_text(path, coordinates)
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {str(getattr(error, 'strerror', None) or error).rstrip('.')}.") from None


def _from_text(path: Path, coordinates: Coordinates) -> Iterator[Batch]:
    sheet = Sheet(path, coordinates.count_in)
    if not sheet.best_score:
        raise InputError(f"{path.name} has no header that names its columns; give it one with {coordinates}.")
    header, rows = sheet.table()
    header, rows = join_row_of_units(header, rows, coordinates.columns_in(header), CURRENCIES | YEARLY | UNCONVERTED)
    found = coordinates.find(f"{path.name}, row {sheet.best_row.number},", header)
    columns, reader = [each.column for each in found], NumberReader(sheet.delimiter)

    def place(numbers: list[int], index: int) -> str:
        column = columns[index % len(columns)]
        return sheet.place(numbers[index // len(columns)], column, header[column])

    for numbers, cells in _grouped(rows):
        grid = np.arange(len(cells)).reshape(-1, len(header))
        points = reader.read(cells.take(grid[:, columns].ravel()), partial(place, numbers)).reshape(-1, len(columns))
        table = pa.table([cells.take(indices) for indices in grid.T], names=header)
        yield _batch(table, points, found, numbers)


def _grouped(rows: Iterator[Row]) -> Iterator[tuple[list[int], pa.Array]]:
    """Rows' numbers, and their cells end to end: keeping a list for each row would busy the garbage collector."""
    numbers: list[int] = []
    cells: list[str] = []
    size = 0
    for number, row in rows:
        if size > _BATCH_CHARACTERS or len(cells) >= _BATCH_CELLS:
            yield numbers, pa.array(cells, pa.string())
            numbers, cells, size = [], [], 0
        numbers.append(number)
        cells += row
        size += len("".join(row))
    yield numbers, pa.array(cells, pa.string())


def _from_parquet(path: Path, coordinates: Coordinates) -> Iterator[Batch]:
    with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        schema = file.schema_arrow.remove_metadata()
        rows = min(max(_BATCH_CELLS // max(len(schema), 1), 1), _PARQUET_ROWS)
        tables = (pa.Table.from_batches([batch]) for batch in file.iter_batches(rows, use_threads=False))
        yield from _from_tables(path, tables if file.metadata.num_rows else iter([schema.empty_table()]), coordinates)


def _from_npy(path: Path, coordinates: Coordinates) -> Iterator[Batch]:
    width = len(coordinates.names)

    def mapped() -> np.ndarray:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        flat = array.ndim == 1 and not array.dtype.names and width in (1, len(array))
        return array.reshape(-1, width) if flat else array

    whole = mapped()
    names = list(whole.dtype.names or coordinates.names)
    if whole.shape[1:] != (() if whole.dtype.names else (len(names),)) or not whole.ndim:
        raise InputError(f"{path.name} has shape {whole.shape}; give shape (n, {width}), for {coordinates}.")

    def tables(rows: int) -> Iterator[pa.Table]:
        for start in range(0, max(len(whole), 1), rows):
            # Mapped afresh each time: pages that have been read would otherwise stay in our memory.
            part = mapped()[start : start + rows].astype(whole.dtype.newbyteorder("="))
            yield pa.table([part[name] for name in names] if whole.dtype.names else list(part.T), names=names)

    yield from _from_tables(path, tables(max(_BATCH_CELLS // len(names), 1)), coordinates)


def _from_tables(path: Path, tables: Iterator[pa.Table], coordinates: Coordinates) -> Iterator[Batch]:
    reader, done = NumberReader(), 0
    found: list[Found] = []

    def place(column: str, index: int) -> str:
        return f"{path.name}, row {done + index + 1}, column {column}"

    for table in tables:
        names = table.column_names
        found = found or coordinates.find(path.name, names)
        values = [
            _numbers(table.column(each).combine_chunks(), reader, partial(place, names[each])) for each, _, _ in found
        ]
        yield _batch(table, np.stack(values, 1), found, range(done + 1, done + len(table) + 1))
        done += len(table)


def _numbers(cells: pa.Array, reader: NumberReader, place: Callable[[int], str]) -> np.ndarray:
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if np.isfinite(values).all():
            return values
    return reader.read(cells.cast(pa.string()), place)


def _batch(table: pa.Table, points: np.ndarray, found: list[Found], rows: list[int] | range) -> Batch:
    arrays, names, points = table.columns, table.column_names, points.copy()
    for values, (column, name, power) in zip(points.T, found, strict=True):
        if power:
            values[:] = scaled(values, arrays[column].cast(pa.string()).to_pylist(), power)
        arrays[column], names[column] = pa.array(values), name
    return Batch(pa.table(arrays, names=names), points, rows)
