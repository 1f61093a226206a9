"""The version that every stored file carries."""

import pyarrow as pa
import pyarrow.parquet as pq

from ats_ray._base.errors import InputError

FORMAT_VERSION = 1


def require_known(version: object, what: str) -> None:
    if str(version) != str(FORMAT_VERSION):
        raise InputError(f"{what} has format version {version}, and we read {FORMAT_VERSION}; upgrade ats-ray.")


def parquet_bytes(table: pa.Table, **metadata: object) -> memoryview:
    notes = {name: str(value) for name, value in {"format_version": FORMAT_VERSION, **metadata}.items()}
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata(notes), sink, use_dictionary=False)
    return memoryview(sink.getvalue())
