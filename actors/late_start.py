"""A worker group that begins in this process, and moves to an embedded Ray once the run has proved long enough.

Results do not depend on where a round runs, so the move changes only the speed.
"""

import signal
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, TypeVar

import numpy as np

from ats_ray._base.errors import RunError
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Progress
from ats_ray._storage.files import Files
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training.worker_group import Handle, LocalWorkerGroup, Points

T = TypeVar("T")
# Seconds: that a run which may end early must have lasted, and that its budget must have left, to repay Ray's start.
_PROVED, _WORTHWHILE = 10.0, 25.0


class LateStart:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._stack = plan, ExitStack()
        self._workers: Any = LocalWorkerGroup(plan)
        self._starting: Any = None  # the group on Ray, until its actors are up
        self._seconds: Callable[[], float] = float
        self._first: tuple[float, float] | None = None  # the time and the share spent, after the first round here
        self._decided = False

    @property
    def shards(self) -> int:
        return int(self._workers.shards)

    def start(self, weights: Handle) -> Points:
        return self._workers.start(weights)

    def sample(self, round_: int, points: Points, weights: Handle) -> Points:
        return self._workers.sample(round_, self._placed(points), weights)

    def train(self, round_: int, points: Points) -> tuple[Handle, Handle]:
        if self._starting is not None and self._starting.is_up():
            self._starting.take_over(self._workers.learner.state())
            self._workers, self._starting = self._starting, None
            self._workers.set_clock(self._seconds)
        weights, report = self._workers.train(round_, self._placed(points))
        if not self._decided and self._is_worthwhile(report.spent):
            self._start_ray()
        return weights, report

    def fetch(self, handle: Handle) -> Any:
        return self._workers.fetch(handle)

    def set_clock(self, seconds: Callable[[], float]) -> None:
        self._seconds = seconds
        self._workers.set_clock(seconds)

    def save(self, files: Files, progress: Progress, points: Points, weights: Sequence[Handle]) -> Handle:
        return self._workers.save(files, progress, self._placed(points), weights)

    def restore(self, files: Files, name: str) -> tuple[Points, list[Handle]]:
        return self._workers.restore(files, name)

    def snapshot(self, job: SnapshotJob, points: Points) -> Handle:
        return self._workers.snapshot(job, self._placed(points))

    def spread(self, task: Callable[[Network, Any], T], weights: np.ndarray, parts: Sequence[Any]) -> list[T]:
        return self._workers.spread(task, weights, parts)

    def recover(self) -> None:
        """A group that dies as it starts is given up."""
        if self._starting is None:
            self._workers.recover()
        else:
            self._workers, self._starting = LocalWorkerGroup(self._plan), None
            self._stack.close()

    def close(self) -> None:
        self._stack.close()

    def _placed(self, points: Points) -> Points:
        return self._workers.put(points) if self.shards and isinstance(points, list) else points

    def _is_worthwhile(self, spent: float) -> bool:
        now = time.monotonic()
        self._first = self._first or (now, spent)
        lasted, gained = now - self._first[0], spent - self._first[1]
        long_enough = lasted > (_PROVED if self._plan.settings.may_end_early else 1.0)
        return long_enough and (1 - spent) * lasted > _WORTHWHILE * gained

    def _start_ray(self) -> None:
        from ats_ray.actors.cluster import connected
        from ats_ray.actors.ray_workers import RayWorkerGroup

        self._decided, ours = True, signal.getsignal(signal.SIGTERM)
        try:
            self._stack.enter_context(connected(None, 0))
            self._starting = self._stack.enter_context(closing(RayWorkerGroup(self._plan)))
        except RunError as error:
            warnings.warn(f"The run goes on in one process. {error}", RuntimeWarning, stacklevel=2)
        finally:
            if signal.getsignal(signal.SIGTERM) is not ours:  # Ray's handler would end the run without saving it
                signal.signal(signal.SIGTERM, ours)
