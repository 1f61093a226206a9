"""The names of a run folder's files, and the version that every stored file carries."""

import pyarrow as pa
import pyarrow.parquet as pq

from ats_ray._base.errors import InputError

FORMAT_VERSION = 1
FOLDER_VERSION = 2  # of settings.json, which is read first, and so speaks for the pickles and the kinds of network
SETTINGS, RESULT, WEIGHTS, HISTORY = "settings.json", "result.json", "model.safetensors", "history.parquet"
EQUATION, MODULE, VERIFY = "equation.pickle", "network.pickle", "verify.json"
FIRST_WEIGHTS = "start.safetensors"  # where a run starts again if it has no checkpoint to go back to


def require_known(version: object, what: str, newest: int = FORMAT_VERSION) -> None:
    if str(version) not in map(str, range(1, newest + 1)):
        raise InputError(f"{what} has format version {version}, and we read up to {newest}; upgrade ats-ray.")


def parquet_bytes(table: pa.Table, **metadata: object) -> memoryview:
    notes = {name: str(value) for name, value in {"format_version": FORMAT_VERSION, **metadata}.items()}
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata(notes), sink, use_dictionary=False)
    return memoryview(sink.getvalue())
