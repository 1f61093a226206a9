"""A point set as it travels: one piece from each shard, in plain numpy so that the object store shares it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Piece(NamedTuple):
    slots: np.ndarray  # where each walker stands in the whole set
    walkers: np.ndarray
    weights: np.ndarray
    boundary: np.ndarray  # pieces hold consecutive boundary points
    effective_size: float = float("nan")  # how many parents, with equal numbers of children, would be as diverse
    seconds: float = 0.0


class PointSet:
    """Rows by slot, read in place from the pieces. It may be limited to a range of slots."""

    def __init__(self, pieces: Sequence[Piece], slots: range | None = None) -> None:
        self.pieces = pieces
        self.slots = range(sum(len(piece.slots) for piece in pieces)) if slots is None else slots
        self._owner, self._row = np.full(len(self.slots), -1, np.int32), np.zeros(len(self.slots), np.int32)
        for number, piece in enumerate(pieces):
            rows = np.flatnonzero((piece.slots >= self.slots.start) & (piece.slots < self.slots.stop))
            places = piece.slots[rows] - self.slots.start
            self._owner[places], self._row[places] = number, rows
        self._boundary_starts = np.cumsum([0, *(len(piece.boundary) for piece in pieces)])
        self.boundary_size = int(self._boundary_starts[-1])

    @property
    def mean_weight(self) -> float:
        """Of an even sample of the slots."""
        return float(self.weights(self.thinned(4096)).mean())

    @property
    def effective_size(self) -> float:
        """Of all the pieces together. In a checkpoint of format 1, each holds this very figure."""
        sizes = [(len(piece.slots), piece.effective_size) for piece in self.pieces if len(piece.slots)]
        if not all(0 < size <= count for count, size in sizes):
            return sizes[0][1]
        return len(self.slots) ** 2 / sum(round(count**2 / size) for count, size in sizes)

    def walkers(self, slots: np.ndarray) -> np.ndarray:
        return self._take("walkers", self._owner[slots - self.slots.start], self._row[slots - self.slots.start])

    def weights(self, slots: np.ndarray) -> np.ndarray:
        return self._take("weights", self._owner[slots - self.slots.start], self._row[slots - self.slots.start])

    def boundary(self, slots: np.ndarray) -> np.ndarray:
        owner = np.searchsorted(self._boundary_starts, slots, side="right") - 1
        return self._take("boundary", owner, slots - self._boundary_starts[owner])

    def thinned(self, most: int) -> np.ndarray:
        """At most `most` slots, spread evenly, in pairs of an even and an odd one."""
        if len(self.slots) <= most:
            return np.arange(self.slots.start, self.slots.stop)
        even = 2 * np.linspace(0, len(self.slots) // 2 - 1, most // 2).astype(np.int64)
        return self.slots.start + np.stack([even, even + 1], 1).ravel()

    def _take(self, field: str, owner: np.ndarray, rows: np.ndarray) -> np.ndarray:
        numbers = np.flatnonzero(np.bincount(owner)).tolist()
        arrays = [getattr(self.pieces[number], field) for number in numbers]
        if len(arrays) == 1:
            return arrays[0].take(rows, axis=0)
        taken = np.empty((len(rows), *arrays[0].shape[1:]), arrays[0].dtype)
        for number, array in zip(numbers, arrays, strict=True):
            here = owner == number
            taken[here] = array[rows[here]]
        return taken
