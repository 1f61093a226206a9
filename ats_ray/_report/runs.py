"""What a report says of a run, read from its folder."""

import json
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._equations.definitions import Equation
from ats_ray._storage.folder import VERIFY, RunFolder

_SAME_VALUE = 1e-3  # of the size of u: a check evaluates the network in float32


class Solved(Protocol):
    """What a report needs of a Solution."""

    _folder: RunFolder
    _steps: int

    @property
    def summary(self) -> dict[str, Any]: ...
    @property
    def history(self) -> pa.Table: ...
    @property
    def equation(self) -> Equation: ...
    @property
    def value(self) -> float: ...
    def _values(self, rows: Tensor) -> Tensor: ...
    def _stops(self, rows: Tensor) -> Tensor: ...


class Interval(NamedTuple):
    value: float
    corrected: float  # NaN where a point was checked, but has no interval
    half_width: float
    point: list[float] | None  # None stands for the starting point


class Check(NamedTuple):
    values: list[Interval]
    uncovered: str | None
    residuals: dict[str, float]
    estimated_error: float | None = None


class Run:
    def __init__(self, solution: Solved) -> None:
        self.solution, self.folder, self.summary = solution, solution._folder, solution.summary
        self.description = self.folder.description
        self.name = self.folder.files.location.rstrip("/").rpartition("/")[2]
        self.trained = solution._steps > 0
        self.value = solution.value if self.trained and self.description.x0 is not None else None
        self.value_name = "u(T, x0)" if self.description.forwards else "u(0, x0)"
        self._history = solution.history
        self._values, self.uncovered, self.residuals, self.estimated_error = self._read_checks()
        self.intervals = [each for each in self._values if not math.isnan(each.corrected)]

    @property
    def kind(self) -> str:
        horizon = self.description.horizon
        return f"{'elliptic' if horizon is None else f'parabolic to t = {horizon:g}'}, d = {self.description.dim}"

    @property
    def main_value(self) -> Interval | None:
        """The check of the starting point, or where there is no such point, of the only one."""
        if self.value is not None:
            return next((each for each in self._values if each.point is None), None)
        return self._values[0] if len(self._values) == 1 else None

    def place(self, check: Interval) -> str:
        layout = self.description.layout
        if check.point is None:
            return f"t = {layout.flip_time(0.0):g}, x0"
        x = ", ".join(f"{value:.4g}" for value in check.point[layout.state][:4]) + ", …" * (layout.axes > 4)
        held = zip(layout.parameters, check.point[layout.state.stop :], strict=True)
        parts = [*[f"t = {check.point[0]:.4g}"] * layout.timed, f"x = ({x})"]
        return ", ".join([*parts, *(f"{name} = {value:.4g}" for name, value in held)])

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
        if not latest.values:
            return closing
        kept = closing.values if all(each.point for each in latest.values) else []
        checked = any(not math.isnan(each.corrected) for each in kept)
        uncovered = latest.uncovered or (closing.uncovered if checked else None)
        estimate = closing.estimated_error if latest.estimated_error is None else latest.estimated_error
        return Check(kept + latest.values, uncovered, latest.residuals, estimate)

    def _check(self, stored: dict[str, Any]) -> Check:
        """Empty if it is of other weights, as one from before the run was resumed is."""
        x0, layout = self.description.x0, self.description.layout
        start = None if x0 is None else [layout.flip_time(0.0), *x0]
        where, estimate = stored.get("points", start), stored.get("estimated_error")
        if stored.get("value") is None or where is None:
            return Check([], stored.get("uncovered"), {}, estimate)
        points, values = np.array(where, float, ndmin=2), np.array(stored["value"], float, ndmin=1)
        found = self.solution._values(torch.from_numpy(points)).numpy()
        if not np.allclose(found, values, 1e-5, _SAME_VALUE * self.description.scales.size):
            return Check([], None, {})
        ranges = (np.array(stored.get(name), float) for name in ("corrected", "half_width"))  # None becomes NaN
        columns = (np.broadcast_to(each, values.shape).tolist() for each in (values, *ranges))
        places = [None if start and np.allclose(point, start, 1e-6, 0) else point for point in points.tolist()]
        checked = [Interval(*row) for row in zip(*columns, places, strict=True)]
        return Check(checked, stored.get("uncovered"), stored.get("residuals", {}), estimate)
