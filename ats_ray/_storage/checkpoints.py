"""Checkpoints: all that a run needs to go on exactly as it would have. Imports neither torch nor Ray.

Each is a safetensors file of the learner, the recent weights and the point set, and a small one beside it with the
history and the first one's checksum. The small one is written last, and so marks the checkpoint as complete.
"""

import json
import time
import warnings
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from ats_ray._base.point_sets import Piece
from ats_ray._base.values import under
from ats_ray._storage.files import Files
from ats_ray._storage.formats import FORMAT_VERSION, require_known
from ats_ray._storage.history import History, append_round

FOLDER = "checkpoints"
_STATE, _INDEX = ".state.safetensors", ".index.safetensors"
_KEPT = 2
_KINDS = {"f": "F", "i": "I", "u": "U"}  # numpy's letters, and safetensors'


class Progress(NamedTuple):
    """The round that comes next, and the history before it. The last round's report may not be in it yet."""

    round: int
    history: History
    report: Any = None  # a Report, or a handle to one


class Found(NamedTuple):
    name: str
    round: int
    history: History


class Checkpoint(NamedTuple):
    learner: dict[str, np.ndarray]
    weights: list[np.ndarray]
    pieces: list[Piece]

    @classmethod
    def read(cls, files: Files, name: str) -> "Checkpoint":
        arrays = load(files.read(f"{FOLDER}/{name}{_STATE}"))
        weights, pieces = under(arrays, "weights."), list[Piece]()
        while fields := under(arrays, f"piece.{len(pieces)}."):
            pieces.append(Piece(**{key: value if value.ndim else float(value) for key, value in fields.items()}))  # type: ignore[arg-type]
        return cls(under(arrays, "learner."), [weights[str(age)] for age in range(len(weights))], pieces)


def write_checkpoint(files: Files, progress: Progress, checkpoint: Checkpoint) -> float:
    """Returns the seconds that it took."""
    began, history = time.perf_counter(), {name: list(column) for name, column in progress.history.items()}
    if progress.report is not None:
        if progress.report.fault is not None or progress.report.spent >= 1:
            return 0.0  # the run is over, and has no next round
        append_round(history, progress.round - 1, progress.report, None)
    arrays = {f"learner.{name}": array for name, array in checkpoint.learner.items()}
    arrays |= {f"weights.{age}": weights for age, weights in enumerate(checkpoint.weights)}
    for number, piece in enumerate(checkpoint.pieces):
        arrays |= {f"piece.{number}.{name}": np.asarray(value) for name, value in piece._asdict().items()}
    state, name = _in_place(arrays), f"round-{progress.round:07d}"
    index = {f"history.{column}": np.array(values, np.float64) for column, values in history.items()}
    index["header"] = np.array([FORMAT_VERSION, progress.round, _running_checksum(state)])
    index["checksum"] = np.array([_checksum(index)])
    files.write(f"{FOLDER}/{name}{_STATE}", *state)
    files.write(f"{FOLDER}/{name}{_INDEX}", save(index, {"format_version": str(FORMAT_VERSION)}))
    delete_checkpoints(files, keep=[other for other in _names(files) if other <= name][-_KEPT:])
    return time.perf_counter() - began


def latest_checkpoint(files: Files) -> Found | None:
    """The newest one that is whole."""
    for name in reversed(_names(files)):
        try:
            index = load(files.read(f"{FOLDER}/{name}{_INDEX}"))
            whole = index.pop("checksum")[0] == _checksum(index)
            version, round_, checksum = index["header"].tolist()
            whole = whole and checksum == _running_checksum(files.blocks(f"{FOLDER}/{name}{_STATE}"))
        except (SafetensorError, KeyError, ValueError, FileNotFoundError):
            whole = False
        if whole:
            require_known(version, f"The checkpoint {name}")
            return Found(name, round_, {key: values.tolist() for key, values in under(index, "history.").items()})
        warnings.warn(f"The checkpoint {name} is damaged; going back to the one before.", RuntimeWarning, stacklevel=2)
    return None


def delete_checkpoints(files: Files, keep: list[str]) -> None:
    for name in files.names(FOLDER):
        if name.partition(".")[0] not in keep:
            files.delete(f"{FOLDER}/{name}")


def _names(files: Files) -> list[str]:
    return [name.removesuffix(_INDEX) for name in files.names(FOLDER) if name.endswith(_INDEX)]


def _in_place(arrays: dict[str, np.ndarray]) -> list[bytes | memoryview]:
    """The parts of a safetensors file. The library's own `save` would hold two more copies of a large point set."""
    header: dict[str, Any] = {"__metadata__": {"format_version": str(FORMAT_VERSION)}}
    parts, offset = list[bytes | memoryview](), 0
    for name, array in sorted(arrays.items(), key=lambda item: -item[1].itemsize):  # keeps each one aligned
        dtype = f"{_KINDS[array.dtype.kind]}{8 * array.itemsize}"
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": [offset, offset + array.nbytes]}
        parts.append(array.ravel().view(np.uint8).data)
        offset += array.nbytes
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    return [len(text).to_bytes(8, "little") + text, *parts]


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    return zlib.crc32(b"".join(name.encode() + arrays[name].tobytes() for name in sorted(arrays)))


def _running_checksum(blocks: Iterable[bytes | memoryview]) -> int:
    checksum = 0
    for block in blocks:
        checksum = zlib.crc32(block, checksum)
    return checksum
