"""A solution's values beside the rows of a file."""

import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import torch

from ats_ray._api.solution import Solution
from ats_ray._base.errors import AccuracyWarning
from ats_ray._tables.point_columns import Coordinates
from ats_ray._tables.points import read_points


def evaluated(solution: Solution, path: Path, gradient: bool) -> Iterator[pa.Table]:
    layout, labels = solution._layout, solution._description.problem.labels or []
    moving = layout.names[layout.state.start :]  # x1…xd, then the parameters
    added = ["u"] + [f"du_d{name}" for name in moving if gradient]
    names: list[str] = []
    rows, counts, firsts = 0, Counter[str](), dict[str, int]()
    for batch in read_points(path, Coordinates(layout.names, dict(zip(moving, labels, strict=False)))):
        points = torch.tensor(batch.points)
        results = [solution._values(points) if len(points) else points[:, 0]]
        results += solution._slopes(points).T[layout.state.start :] if gradient else []
        for reason, mask in solution._doubts(points).items():
            if doubtful := mask.nonzero()[:, 0].tolist():
                counts[reason] += len(doubtful)
                firsts.setdefault(reason, batch.rows[doubtful[0]])
        rows += len(points)
        names = names or _make_room(path, batch.table.column_names, added)
        yield pa.table([*batch.table.columns, *(result.detach().numpy() for result in results)], names=names)
    for reason, count in counts.items():
        message = f"{count} of {rows} points, the first in row {firsts[reason]}, {reason}; do not trust u there."
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _make_room(path: Path, own: list[str], added: list[str]) -> list[str]:
    """All the names. A column of the file that is named as one of ours is kept, under another name."""
    names, taken = [], {*own, *added}
    for name in own:
        if name in added:
            while name in taken:
                name += "_input"
            taken.add(name)
        names.append(name)
    if changed := [f"{old} as {new}" for old, new in zip(own, names, strict=True) if old != new]:
        warnings.warn(f"{path.name} has columns named as the results; kept {', '.join(changed):.200}.", stacklevel=2)
    return names + added
