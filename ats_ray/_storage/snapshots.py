"""Point sets saved for looking at. Imports neither torch nor Ray."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from ats_ray._base.layout import Layout
from ats_ray._base.point_sets import Piece, PointSet
from ats_ray._storage.files import Files
from ats_ray._storage.formats import parquet_bytes

_MOST_ROWS = 2048


@dataclass(frozen=True)
class SnapshotJob:
    files: Files
    round: int
    step: int
    dim: int
    timed: bool
    layout: Layout | None = None

    def write(self, pieces: Sequence[Piece]) -> None:
        points = PointSet(pieces)
        slots = points.thinned(_MOST_ROWS)
        layout = self.layout or Layout(self.dim, 1.0 if self.timed else None)
        columns = dict(zip(layout.names, layout.flip(points.walkers(slots)).T, strict=False))  # the traits are left out
        table = pa.table({"slot": slots, **columns, "weight": points.weights(slots)})
        self.files.write(
            f"points/round-{self.round:07d}.parquet", parquet_bytes(table, round=self.round, step=self.step)
        )
