"""The one training loop, with or without Ray.

Round r trains on the point set P(r), and turns the weights W(r) into W(r + 1). P(r + 1) is sampled from P(r) with
W(r + 1 − staleness), so with a staleness of one or more the shards and the learner work at the same time. The lag is
fixed, and never depends on who is faster: that is why a run can be repeated.
"""

import shlex
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ats_ray._base.errors import RunError, Stopped
from ats_ray._networks.weights import get_weights
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Progress, latest_checkpoint
from ats_ray._training.recorder import Recorder
from ats_ray._training.worker_group import Handle, Points, WorkerGroup, WorkerLost

_MOST_LOSSES = 5  # in a row, without getting any further
_CHECKPOINT_SHARE = 0.015  # of the run's time


class Outcome(NamedTuple):
    weights: np.ndarray
    status: str  # finished, stopped or failed
    fault: str | None = None


class _Round(NamedTuple):
    number: int
    points: Points
    weights: Handle
    report: Handle


class Loop:
    def __init__(self, plan: Plan, workers: WorkerGroup, recorder: Recorder, must_stop: Callable[[], bool]) -> None:
        self._plan, self._workers, self._recorder, self._must_stop = plan, workers, recorder, must_stop
        self._files, self._settings = recorder.folder.files, plan.settings
        self._interval = plan.settings.checkpoint_seconds

    def run(self) -> Outcome:
        furthest, losses = -1, 0
        while True:
            try:
                if losses:
                    self._workers.recover()
                return self._run_from_checkpoint()
            except WorkerLost as error:
                if self._must_stop():  # the signal may have reached Ray's processes too
                    raise Stopped(f"Stopped; go on with: ats-ray resume {shlex.quote(self._files.location)}") from None
                losses = losses + 1 if self._recorder.rounds <= furthest else 1
                furthest = max(furthest, self._recorder.rounds)
                if losses >= _MOST_LOSSES:
                    raise RunError(
                        f"The run lost an actor {losses} times without getting further; mend the cause, "
                        f"then resume {self._files.location}. {error}"
                    ) from error
                self._recorder.lost(str(error))
                self._interval /= 4  # so that a cluster which keeps losing nodes still gets on

    def _run_from_checkpoint(self) -> Outcome:
        workers, recorder, staleness = self._workers, self._recorder, self._settings.staleness
        number, points, weights = self._begin()
        saving: Handle = None
        saved_at, last = time.monotonic(), None
        while True:
            # One round stays queued behind the one in training, so the learner never waits for this process.
            # No more are, which bounds what the object store holds.
            stopping = self._must_stop()
            if stopping or time.monotonic() - saved_at > self._interval:
                self._adapt_interval(saving)
                saving = None
            if stopping or time.monotonic() - saved_at > self._interval:  # a slow checkpoint puts off the next
                progress = Progress(number, recorder.history, None if last is None else last.report)
                saving, saved_at = workers.save(self._files, progress, points, list(weights)), time.monotonic()
                recorder.keep_next()
            if stopping:
                return self._stop(last, weights[-1], saving)
            current = _Round(number, points, *workers.train(number, points))
            weights.append(current.weights)
            number += 1
            if self._settings.steps is None or number * self._settings.round_steps < self._settings.steps:
                points = workers.sample(number, points, weights[max(len(weights) - 1 - staleness, 0)])
            if last is not None and (outcome := self._review(last)) is not None:
                self._adapt_interval(saving)
                return outcome
            last = current

    def _begin(self) -> tuple[int, Points, deque[Handle]]:
        """The round to start at, its point set, and the latest weights that sampling will still ask for."""
        found = latest_checkpoint(self._files)
        self._recorder.rewind({} if found is None else found.history)
        if found is None:
            first = get_weights(self._plan.network)
            number, (points, weights) = 0, (self._workers.start(first), [first])
        else:
            number, (points, weights) = found.round, self._workers.restore(self._files, found.name)
        self._workers.set_clock(self._recorder.seconds)
        return number, points, deque(weights, maxlen=self._settings.staleness + 1)

    def _review(self, finished: _Round) -> Outcome | None:
        report = self._workers.fetch(finished.report)
        if report.fault is None:
            self._recorder.record(finished.number, report, self._workers, finished.points, finished.weights)
        if report.fault is None and report.spent < 1 and not self._recorder.converged:
            return None
        self._recorder.settle(self._workers)
        return Outcome(self._workers.fetch(finished.weights), "failed" if report.fault else "finished", report.fault)

    def _stop(self, last: _Round | None, weights: Handle, saving: Handle) -> Outcome:
        self._adapt_interval(saving)
        outcome = None if last is None else self._review(last)
        self._recorder.settle(self._workers)
        return outcome or Outcome(self._workers.fetch(weights), "stopped")

    def _adapt_interval(self, saving: Handle) -> None:
        """Wait for the last checkpoint, and space the next so that writing stays a small share of the run."""
        if saving is not None:
            seconds = self._workers.fetch(saving)
            self._recorder.checkpoint_seconds += seconds
            self._interval = max(
                min(2 * self._interval, self._settings.checkpoint_seconds), seconds / _CHECKPOINT_SHARE
            )
