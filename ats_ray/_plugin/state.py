"""A sampler between rounds, and its stored form: safetensors with a JSON note. Imports neither torch nor Ray."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from ats_ray._base.errors import InputError
from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._plugin.cover import Cover, Tally
from ats_ray._storage.formats import require_known

_FORMAT_VERSION = 2  # 1 has no cover
_OF_THE_COVER = ("points", "weights", "movable")


class State(NamedTuple):
    """With the seed, this fixes the next round's candidates. Rows are in the order of their slots.

    Training is on the `cover`, or where there is none, on the walkers themselves.
    """

    round: int
    walkers: np.ndarray
    weights: np.ndarray
    boundary: np.ndarray
    cover: Cover | None = None

    @classmethod
    def of(cls, round_: int, pieces: Sequence[Piece]) -> "State":
        points = PointSet(pieces)
        slots, edges = np.arange(len(points.slots)), [piece.boundary for piece in pieces]
        return cls(round_, points.walkers(slots), points.weights(slots), np.concatenate(edges))

    @property
    def piece(self) -> Piece:
        return Piece(np.arange(len(self.walkers)), self.walkers, self.weights, self.boundary)

    @property
    def training_rows(self) -> np.ndarray:
        return self.walkers if self.cover is None else self.cover.points

    @property
    def relative_weights(self) -> np.ndarray:
        weights = self.weights if self.cover is None else self.cover.weights
        return np.asarray(weights / weights.mean())


def join_blocks(blocks: Iterable[np.ndarray], rows: int, width: int) -> np.ndarray:
    """Each block is copied as it comes, so its memory serves the next."""
    joined, done = np.empty((rows, width), np.float32), 0
    for block in blocks:
        joined[done : done + len(block)] = block
        done += len(block)
    if done != rows:
        raise EOFError(f"Only {done} of {rows} rows came.")
    return joined


def encode(state: State, note: dict[str, Any]) -> bytes:
    header = {"format_version": _FORMAT_VERSION, "round": state.round, "note": note}
    arrays = {"walkers": state.walkers, "weights": state.weights, "boundary": state.boundary}
    if state.cover is not None:
        header["tally"] = state.cover.tally._asdict()
        arrays |= {f"cover.{name}": np.ascontiguousarray(getattr(state.cover, name)) for name in _OF_THE_COVER}
    return safetensors.numpy.save(arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def decode(data: bytes, what: str) -> tuple[State, dict[str, Any]]:
    try:
        arrays = safetensors.numpy.load(data)
        header = json.loads(arrays["header"].tobytes())
        require_known(header["format_version"], what, _FORMAT_VERSION)
        state = State(header["round"], arrays["walkers"], arrays["weights"], arrays["boundary"])
        if "tally" in header:
            parts = {name: arrays[f"cover.{name}"] for name in _OF_THE_COVER}
            state = state._replace(cover=Cover(**parts, tally=Tally(**header["tally"])))
        return state, header["note"]
    except (SafetensorError, KeyError, json.JSONDecodeError, UnicodeDecodeError):
        raise InputError(f"{what} is damaged or is not a sampler's state; give a file that save wrote.") from None
