"""Which shard gets which blocks, and which pieces of the last point set. Imports neither torch nor Ray."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from ats_ray._base.point_sets import Piece

T = TypeVar("T")
_UNEVEN = 1.25  # a smaller ratio of paces is noise


class Extent(NamedTuple):
    """All that others need to know of a piece: the half-open range of its slots, and how long it took to make."""

    low: int
    high: int
    seconds: float = 0.0


def with_extent(piece: Piece) -> tuple[Piece, Extent]:
    low, high = (int(piece.slots.min()), int(piece.slots.max()) + 1) if len(piece.slots) else (0, 0)
    return piece, Extent(low, high, piece.seconds)


def deal(blocks: int, paces: Sequence[float | None]) -> list[range]:
    """Consecutive blocks for each shard, so that all finish together. Each gets one at least, and so is timed again."""
    known = [pace for pace in paces if pace]
    speeds = [1.0] * len(paces)
    if known and max(known) > _UNEVEN * min(known):
        speeds = [1 / (pace or max(known)) for pace in paces]
    edges, total = [0], sum(speeds)
    for number, speed in enumerate(itertools.accumulate(speeds), start=1):
        edges.append(min(max(round(blocks * speed / total), edges[-1] + 1), blocks - len(paces) + number))
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def routes(slots: Sequence[range], pieces: Sequence[T], extents: Sequence[Extent]) -> list[list[T]]:
    """For each of some consecutive ranges of slots, the pieces that hold its walkers."""
    starts, stops, found = [each.start for each in slots], [each.stop for each in slots], [list[T]() for _ in slots]
    for piece, extent in zip(pieces, extents, strict=True):
        for route in found[bisect_right(stops, extent.low) : bisect_left(starts, extent.high)]:
            route.append(piece)
    return found
