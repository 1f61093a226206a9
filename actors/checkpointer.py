"""The actor that reads and writes the run folder. It runs on the driver's node, so no shared disk is needed.

It imports no torch, and keeps point sets out of the driver.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ats_ray._base.point_sets import Piece
from ats_ray._storage.checkpoints import Checkpoint, Progress, write_checkpoint
from ats_ray._storage.files import Files
from ats_ray._storage.history import History
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray.actors.dealing import with_extent


class Checkpointer:
    def __init__(self) -> None:
        self._opened: Checkpoint | None = None

    def where(self) -> None:
        """Answers once the actor is up, and has written all that it was asked to."""

    def save(
        self, files: Files, round_: int, history: History, report: Any, learner: dict[str, np.ndarray], *parts: Any
    ) -> float:
        """`parts` are the recent weights and the pieces."""
        weights = [part for part in parts if not isinstance(part, Piece)]
        pieces = [part for part in parts if isinstance(part, Piece)]
        return write_checkpoint(files, Progress(round_, history, report), Checkpoint(learner, weights, pieces))

    def snapshot(self, job: SnapshotJob, *pieces: Piece) -> None:
        job.write(pieces)

    def open(self, files: Files, name: str) -> tuple[int, int]:
        """How many weight vectors and pieces `contents` will give."""
        self._opened = Checkpoint.read(files, name)
        return len(self._opened.weights), len(self._opened.pieces)

    def contents(self) -> Iterator[Any]:
        """The learner's state, each weight vector, then each piece and its extent."""
        checkpoint, self._opened = self._opened, None
        assert checkpoint is not None
        yield checkpoint.learner
        yield from checkpoint.weights
        for piece in checkpoint.pieces:
            yield from with_extent(piece)
