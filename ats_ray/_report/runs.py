"""What a report says of a run, read from its folder."""

import json
from typing import Any, NamedTuple

import numpy as np
import torch

from ats_ray._api.solution import Solution
from ats_ray._base.errors import InputError
from ats_ray._storage.folder import VERIFY, RunFolder

_SAME_VALUE = 1e-3  # of the size of u: a check evaluates the network in float32


class Interval(NamedTuple):
    value: float
    corrected: float
    half_width: float
    point: list[float] | None  # None stands for the starting point


class Check(NamedTuple):
    intervals: list[Interval]
    uncovered: str | None
    residuals: dict[str, float]


class Run:
    def __init__(self, location: str) -> None:
        self.folder = RunFolder(location)
        self.description = self.folder.description
        self.solution = Solution(self.folder)  # not `load`: the page itself says that a run is unfinished
        self.summary = self.solution.summary
        self.name = self.folder.files.location.rstrip("/").rpartition("/")[2]
        self.trained = self.solution._steps > 0
        self.value = self.solution.value if self.trained and self.description.x0 is not None else None
        self._history = self.solution.history
        self.intervals, self.uncovered, self.residuals = self._read_checks()

    def column(self, name: str) -> np.ndarray:
        """A value for each round, with NaN where there is none."""
        if name not in self._history.column_names:
            return np.full(len(self._history), np.nan)
        return self._history[name].to_numpy().astype(float)

    @property
    def relative_error(self) -> float | None:
        """The final one, or the latest of an unfinished run."""
        errors = self.column("relative_error")
        latest = errors[np.isfinite(errors)][-1:].tolist() or [None]
        return self.summary.get("relative_error", latest[0])

    @property
    def seconds(self) -> float:
        return self.summary.get("seconds", float(self.column("seconds").max(initial=0.0)))

    @property
    def times(self) -> list[float]:
        """Seconds of start-up, training, waiting for points, and all that came after the last round."""
        training, waiting = (float(np.nansum(self.column(name))) for name in ("train_seconds", "wait_seconds"))
        looping = float(self.column("seconds").max(initial=0.0))
        return [max(looping - training - waiting, 0.0), training, waiting, max(self.seconds - looping, 0.0)]

    def _read_checks(self) -> Check:
        """The latest check, and the closing one too if the latest was of other points."""
        closing = self._check(self.summary)
        if not self.folder.files.exists(VERIFY):
            return closing
        try:
            latest = self._check(json.loads(self.folder.files.read(VERIFY)))
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"Cannot read {VERIFY} in {self.folder.files.location} ({error}); verify again.") from None
        kept = closing.intervals if all(each.point for each in latest.intervals) else []
        uncovered = latest.uncovered or (closing.uncovered if kept else None)
        return Check(kept + latest.intervals, uncovered, latest.residuals)

    def _check(self, stored: dict[str, Any]) -> Check:
        """Empty if it is of other weights, as one from before the run was resumed is."""
        x0 = self.description.x0
        start = None if x0 is None else [0.0, *x0]
        where = stored.get("points", start)
        if stored.get("value") is None or where is None:
            return Check([], stored.get("uncovered"), {})
        points, values = np.array(where, float, ndmin=2), np.array(stored["value"], float, ndmin=1)
        found = self.solution._values(torch.from_numpy(points)).numpy()
        if not np.allclose(found, values, 1e-5, _SAME_VALUE * self.description.scales.size):
            return Check([], None, {})
        intervals = []
        if stored.get("corrected") is not None:
            ranges = (np.array(stored[name], float, ndmin=1).tolist() for name in ("corrected", "half_width"))
            places = [None if start and np.allclose(point, start, 1e-6, 0) else point for point in points.tolist()]
            intervals = [Interval(*row) for row in zip(values.tolist(), *ranges, places, strict=True)]
        return Check(intervals, stored.get("uncovered"), stored.get("residuals", {}))
