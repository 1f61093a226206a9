"""What a run keeps as it goes: its history, errors against an exact solution, snapshots and the latest weights."""

import copy
import math
import time
import warnings
from collections.abc import Callable

from torch import Tensor

from ats_ray._base.errors import AccuracyWarning
from ats_ray._checks.exact import TestSet
from ats_ray._networks.weights import set_weights
from ats_ray._planning.plan import Plan
from ats_ray._storage.folder import RunFolder
from ats_ray._storage.history import History, Report, append_round
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training import tolerance
from ats_ray._training.worker_group import Handle, Points, WorkerGroup, spread_over

_ERROR_CHECKS, _SNAPSHOTS = 50, 5  # over the whole budget
_GLANCE_SECONDS, _GLANCE_SHARE = 5.0, 0.04
_COLLAPSED_SPREAD = 0.25

Watcher = Callable[[Report, float | None], None]  # told each report, and the latest error if one is known


class Recorder:
    def __init__(
        self,
        plan: Plan,
        folder: RunFolder,
        tests: TestSet | None,
        region: Tensor,
        watcher: Watcher | None,
        began: float,
    ) -> None:
        """`region` has the points over which errors count. `began` is the time.monotonic() of this process's start."""
        self.converged, self._region = False, region
        self.folder, self.history = folder, History()
        self.losses, self.checkpoint_seconds = 0, 0.0
        self.collapsed_at: int | None = None
        self._plan, self._tests, self._watcher, self._began = plan, tests, watcher, began
        self._network, self._resumed = copy.deepcopy(plan.network), False
        self._keep, self._next_glance = False, time.monotonic() + _GLANCE_SECONDS
        self._error: float | None = None
        self._writing: list[Handle] = []

    @property
    def rounds(self) -> int:
        return len(self.history.get("round", ()))

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def rewind(self, history: History) -> None:
        """Go on from a checkpoint's history. The time of an earlier process counts towards the budget."""
        self.history, self._writing = history, []
        self._pad_estimates()
        if not self._resumed and history:
            self._began -= history["seconds"][-1]
        self._resumed = True

    def keep_next(self) -> None:
        """Write the weights and history after the next report, so that the folder loads even if we are killed."""
        self._keep = True

    def lost(self, cause: str) -> None:
        self.losses += 1
        warnings.warn(f"Going back to the last checkpoint. {cause}", RuntimeWarning, stacklevel=2)

    def record(self, number: int, report: Report, workers: WorkerGroup, points: Points, weights: Handle) -> None:
        before = self.history["spent"][-1] if self.rounds else -1.0

        def passed(parts: int) -> bool:
            return math.floor(min(report.spent, 1) * parts) > math.floor(before * parts)

        error = None
        if self._keep or (self._tests is not None and passed(_ERROR_CHECKS)):
            set_weights(self._network, workers.fetch(weights))
            if self._tests is not None:
                self._error = error = self._tests.relative_error(self._network, quick=True)
        append_round(self.history, number, report, error)
        self._watch_tolerance(report, workers, weights)
        if passed(_SNAPSHOTS):
            self.settle(workers)
            job = SnapshotJob(
                self.folder.files,
                number,
                report.step,
                self._plan.operator.dim,
                self._plan.operator.timed,
                self._plan.operator.layout,
            )
            self._writing.append(workers.snapshot(job, points))
        if self._keep:
            self._keep = False
            self.folder.write_network(self._network, report.step)
            self.folder.write_history(self.history)
        self._notice_collapse(report)
        if self._watcher is not None:
            self._glance(report, workers, weights)
            self._watcher(report, self._error)

    def settle(self, workers: WorkerGroup) -> None:
        """Wait for what is being written."""
        while self._writing:
            workers.fetch(self._writing.pop())

    def _watch_tolerance(self, report: Report, workers: WorkerGroup, weights: Handle) -> None:
        self._pad_estimates()
        if (wanted := self._plan.settings.tolerance) is None or report.spent >= 1:
            return
        if tolerance.is_due(self.history, wanted):
            set_weights(self._network, workers.fetch(weights))
            spread = spread_over(workers, self._network)
            found = tolerance.estimate_now(self._plan, self._network, report.step, spread, self._region)
            self.history[tolerance.COLUMN][-1] = math.inf if found.error is None else found.error
            self.converged = found.upper is not None and found.upper <= wanted
            self._error = found.error if self._tests is None else self._error

    def _glance(self, report: Report, workers: WorkerGroup, weights: Handle) -> None:
        """A rough estimate for whoever watches, as often as a small share of the time allows."""
        unknown = self._tests is None and self._plan.settings.tolerance is None
        if unknown and report.spent < 1 and (began := time.monotonic()) > self._next_glance:
            set_weights(self._network, workers.fetch(weights))
            self._error = tolerance.glance(self._plan, self._network, self._region)
            self._next_glance = time.monotonic() + max((time.monotonic() - began) / _GLANCE_SHARE, _GLANCE_SECONDS)

    def _pad_estimates(self) -> None:
        if self._plan.settings.tolerance is not None and self.rounds:
            column = self.history.setdefault(tolerance.COLUMN, [])
            column += [math.nan] * (self.rounds - len(column))

    def _notice_collapse(self, report: Report) -> None:
        settings = self._plan.settings
        in_slices = settings.recipe == "paper" and self._plan.operator.timed  # those all start again from one point
        if self.collapsed_at is None and report.spread < _COLLAPSED_SPREAD and not in_slices and settings.points >= 32:
            self.collapsed_at = report.step
            warnings.warn(
                f"The points collapsed at step {report.step}: their spread is {report.spread:.2f} of the domain's, "
                "so the rest of it is not being trained. The selection `proportional` prevents this.",
                AccuracyWarning,
                stacklevel=2,
            )
