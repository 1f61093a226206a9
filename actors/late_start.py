"""A worker group that begins in this process, and moves to an embedded Ray once the run has proved long enough.

Results do not depend on where a round runs, so the move changes only the speed.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import Any, TypeVar

import numpy as np

from ats_ray._base.errors import RunError
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Progress
from ats_ray._storage.files import Files
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training.worker_group import Handle, LocalWorkerGroup, Points, WorkerLost

T = TypeVar("T")
# Seconds: that a run which may end early must have lasted, and that its budget must have left, to repay Ray's start.
_PROVED, _WORTHWHILE = 6.0, 20.0


class LateStart:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._stack = plan, ExitStack()
        self._workers: Any = LocalWorkerGroup(plan)
        self._starter = ThreadPoolExecutor(1, "ats-ray-start")
        self._starting: Future[Any] | None = None  # the group on Ray, until its actors are up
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
        self._move_if_ready()
        weights, report = self._workers.train(round_, self._placed(points))
        if not self._decided and self._is_worthwhile(report.spent):
            self._decided, self._starting = True, self._starter.submit(self._start_ray)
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
        self._workers.recover()

    def close(self) -> None:
        self._starter.shutdown()
        self._stack.close()

    def _placed(self, points: Points) -> Points:
        return self._workers.put(points) if self.shards and isinstance(points, list) else points

    def _is_worthwhile(self, spent: float) -> bool:
        now = time.monotonic()
        self._first = self._first or (now, spent)
        lasted, gained = now - self._first[0], spent - self._first[1]
        long_enough = lasted > (_PROVED if self._plan.settings.may_end_early else 1.0)
        return long_enough and (1 - spent) * lasted > _WORTHWHILE * gained

    def _start_ray(self) -> Any:
        """On a thread of its own, so that training goes on and Ray leaves our signal handlers alone."""
        from ats_ray.actors.cluster import connected
        from ats_ray.actors.ray_workers import RayWorkerGroup

        self._stack.enter_context(connected(None, 0))
        return self._stack.enter_context(closing(RayWorkerGroup(self._plan)))

    def _move_if_ready(self) -> None:
        if self._starting is None or not self._starting.done():
            return
        try:
            if not (group := self._starting.result()).is_up():
                return
            group.take_over(self._workers.learner.state())
            group.set_clock(self._seconds)
            self._workers = group
        except (RunError, WorkerLost) as error:
            warnings.warn(f"The run goes on in one process. {error}", RuntimeWarning, stacklevel=2)
        self._starting = None
