"""A solution's values beside the rows of a file."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import torch

from ats_ray._api.solution import Solution
from ats_ray._base.errors import AccuracyWarning
from ats_ray._tables.point_columns import Coordinates
from ats_ray._tables.points import read_points


def evaluated(solution: Solution, path: Path, gradient: bool) -> Iterator[pa.Table]:
    description = solution._description
    axes = [f"x{axis + 1}" for axis in range(description.dim)]
    added = ["u"] + [f"du_d{axis}" for axis in axes if gradient]
    names: list[str] = []
    rows = far = first_far = 0
    labels = dict(zip(axes, description.problem.labels or [], strict=False))
    for batch in read_points(path, Coordinates(axes if description.horizon is None else ["t", *axes], labels)):
        points = torch.tensor(batch.points)
        results = [solution._values(points) if len(points) else points[:, 0]]
        results += solution._gradients(points).T if gradient else []
        distant = solution._far(points).nonzero()[:, 0].tolist()
        first_far = first_far or (batch.rows[distant[0]] if distant else 0)
        rows, far = rows + len(points), far + len(distant)
        names = names or _make_room(path, batch.table.column_names, added)
        yield pa.table([*batch.table.columns, *(result.detach().numpy() for result in results)], names=names)
    if far:
        warnings.warn(
            f"{far} of {rows} points, the first in row {first_far}, lie far from where the network was trained; "
            "do not trust u there.",
            AccuracyWarning,
            stacklevel=2,
        )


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
