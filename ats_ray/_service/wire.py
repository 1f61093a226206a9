"""What crosses HTTP: numbers, as Arrow IPC or JSON. Imports neither torch nor Ray."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ats_ray._base.errors import InputError
from ats_ray._plugin.state import join_blocks

ARROW = "application/vnd.apache.arrow.stream"
JSON = "application/json"
ROUND_HEADER = "Sampler-Round"
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
SIGNS = {"difference": "-", "union": "|", "intersection": "&"}
_CHUNK_BYTES = 1 << 20
_END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"


class Refusal(Exception):
    """A request that the service turns down, as (status, message)."""


class Offer(NamedTuple):
    """Blocks of rows. Each is sent while the next is made."""

    round: int
    rows: int
    width: int
    blocks: Iterable[np.ndarray]


class Rows(NamedTuple):
    """Candidates, or points with their weights."""

    round: int
    points: np.ndarray
    weights: np.ndarray | None = None


def write_candidates(candidates: Offer) -> Iterator[bytes]:
    schema = pa.schema({"point": pa.list_(pa.float32(), candidates.width)}, _notes(candidates.round, candidates.rows))
    parts = [schema.serialize()]
    for block in candidates.blocks:
        parts.append(pa.record_batch([_as_lists(block)], schema=schema).serialize())
        if sum(part.size for part in parts) >= _CHUNK_BYTES:
            yield b"".join(parts)
            parts.clear()
    yield b"".join([*parts, _END_OF_STREAM])


def write_points(rows: Rows) -> bytes:
    columns = {"point": _as_lists(rows.points), "weight": rows.weights}
    return _stream(pa.record_batch(columns, metadata=_notes(rows.round, len(rows.points))))


def read_rows(source: Any) -> Rows:
    """From an open file, such as a reply that is still arriving."""
    reader, weights = pa.ipc.open_stream(source), []
    notes, width = reader.schema.metadata, reader.schema.field("point").type.list_size

    def blocks() -> Iterator[np.ndarray]:
        for batch in reader:
            if "weight" in batch.schema.names:
                weights.append(batch["weight"].to_numpy())
            yield batch["point"].values.to_numpy().reshape(-1, width)

    points = join_blocks(blocks(), int(notes[b"rows"]), width)
    return Rows(int(notes[b"round"]), points, np.concatenate(weights) if weights else None)


def write_scores(scores: np.ndarray) -> bytes:
    return _stream(pa.record_batch({"score": scores}))


def read_scores(data: bytes) -> np.ndarray:
    """Nulls become NaN, which is refused later."""
    try:
        _require_plain(data)
        table = pa.ipc.open_stream(data).read_all()
        table.validate(full=True)
    except (pa.ArrowException, OSError, EOFError):
        raise InputError("The body is not an Arrow IPC stream; send one, or JSON with its Content-Type.") from None
    kind = table.schema.types[0] if table.schema.names == ["score"] else pa.null()
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        raise InputError("The Arrow table has the wrong columns; send one column of numbers, named score.")
    return np.asarray(table["score"].to_numpy(), np.float64)


def _require_plain(data: bytes) -> None:
    """A compressed batch states its own size, so a small body could unpack to any amount of memory."""
    for message in pa.ipc.MessageReader.open_stream(data):
        if message.type != "schema" and _is_compressed(message):
            raise InputError("The Arrow stream is compressed or encoded; send the scores as they are.")


def _is_compressed(message: pa.Message) -> bool:
    """pyarrow does not say, so this reads the flatbuffer: Message.header is field 2, and its compression field 3."""
    if message.type != "record batch":
        return True
    metadata = message.metadata.to_pybytes()

    def number(at: int, size: int, signed: bool = False) -> int:
        return int.from_bytes(metadata[at : at + size], "little", signed=signed)

    def field(table: int, index: int) -> int:
        offsets = table - number(table, 4, signed=True)
        return number(offsets + 4 + 2 * index, 2) if 4 + 2 * index < number(offsets, 2) else 0

    header = number(0, 4) + field(number(0, 4), 2)
    return bool(field(header + number(header, 4), 3))


def _as_lists(rows: np.ndarray) -> pa.Array:
    """One fixed-size list a point, so that neither end has to transpose."""
    return pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])


def _notes(round_: int, rows: int) -> dict[str, str]:
    return {"round": str(round_), "rows": str(rows)}


def _stream(batch: pa.RecordBatch) -> bytes:
    return b"".join([batch.schema.serialize(), batch.serialize(), _END_OF_STREAM])
