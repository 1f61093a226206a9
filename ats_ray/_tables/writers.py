"""Tables written a batch at a time, as CSV, Parquet or .npy."""

import csv
import io
import json
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ats_ray._base.errors import InputError

_ROW_GROUP_BYTES = 32 << 20  # the footer has an entry for each group, and stays in memory
_FORMULA = r"^(?:[\t\r]|[\s\p{Z}]*[=+\-@＝＋－＠])"
_SIGNED_NUMBER = r"^ *[+-][$€£¥]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)? ?[%€]? *$"

Writer = Callable[[Iterator[pa.Table], IO[bytes]], None]  # there is always a first table, and all have its columns


def write_csv(tables: Iterator[pa.Table], stream: IO[bytes], delimiter: str = ",") -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    for number, table in enumerate(tables):
        if number == 0:
            header = io.StringIO()
            csv.writer(header, delimiter=delimiter).writerow(_inert(pa.array(table.column_names)).to_pylist())
            stream.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        cells = pa.table([_cells(column.combine_chunks()) for column in table.columns], names=table.column_names)
        pyarrow.csv.write_csv(cells, stream, options)


def write_parquet(tables: Iterator[pa.Table], stream: IO[bytes]) -> None:
    first = next(tables)
    held, size = [], 0
    with pq.ParquetWriter(stream, first.schema, use_dictionary=False) as writer:
        for table in chain([first], tables):
            held.append(table)
            if (size := size + table.nbytes) > _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                held, size = [], 0
        if held:
            writer.write_table(pa.concat_tables(held))


def write_npy(tables: Iterator[pa.Table], stream: IO[bytes]) -> None:
    first, rows = next(tables), 0
    for field in first.schema:
        if not pa.types.is_floating(field.type):
            raise InputError(f"A .npy file cannot keep the column {field.name!r}; write .csv or .parquet.")

    def write_header() -> None:  # numpy pads it, so that the count of rows can grow in place
        stream.seek(0)
        header = {"descr": "<f8", "fortran_order": False, "shape": (rows, first.num_columns)}
        np.lib.format.write_array_header_1_0(stream, header)

    write_header()
    for table in chain([first], tables):
        stream.write(np.stack([column.to_numpy() for column in table.columns], 1).astype("<f8").tobytes())
        rows += len(table)
    write_header()


WRITERS: dict[str, Writer] = {
    ".csv": write_csv,
    ".tsv": partial(write_csv, delimiter="\t"),
    ".parquet": write_parquet,
    ".npy": write_npy,
}


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column
    try:
        return _inert(column.cast(pa.string()))
    except pa.ArrowException:  # lists, records and bytes
        values = column.to_pylist()
        texts = [None if value is None else json.dumps(value, default=str, ensure_ascii=False) for value in values]
        return _inert(pa.array(texts, pa.string()))


def _inert(texts: pa.Array) -> pa.Array:
    """An apostrophe goes before text that a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _SIGNED_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)
