"""The shards and the learner of one run, in this process or on Ray.

A worker group's methods return handles at once, and handles stand in for values in later calls. Only `fetch` waits.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import torch

from ats_ray._base.errors import InputError
from ats_ray._checks.spread import Spread, in_process
from ats_ray._networks.base import Network
from ats_ray._networks.weights import get_weights, set_weights
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Checkpoint, Progress, write_checkpoint
from ats_ray._storage.files import Files
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training.gauss_newton import GaussNewtonLearner
from ats_ray._training.gradient_descent import GradientLearner
from ats_ray._training.gradients import Gradients
from ats_ray._training.learner import Learner
from ats_ray._training.normal_equations import Assembler

T = TypeVar("T")
Handle = Any
Points = Any  # a handle to the pieces of a point set


class WorkerLost(Exception):
    """An actor or a node died. `WorkerGroup.recover` replaces it, and the run goes back to its last checkpoint."""


class WorkerGroup(Protocol):
    @property
    def shards(self) -> int: ...

    def start(self, weights: Handle) -> Points:
        """The first point set."""

    def sample(self, round_: int, points: Points, weights: Handle) -> Points:
        """The point set of this round, from that of the last."""

    def train(self, round_: int, points: Points) -> tuple[Handle, Handle]:
        """The weights after the round, and its report."""

    def fetch(self, handle: Handle) -> Any: ...

    def set_clock(self, seconds: Callable[[], float]) -> None:
        """Tell the learner, which `start` or `restore` has waited for, how long the run has taken."""

    def save(self, files: Files, progress: Progress, points: Points, weights: Sequence[Handle]) -> Handle:
        """Write a checkpoint with the learner as it will be after the calls made so far. Gives the seconds it took."""

    def restore(self, files: Files, name: str) -> tuple[Points, list[Handle]]:
        """Put the learner back to a checkpoint, and give its point set and weights."""

    def snapshot(self, job: SnapshotJob, points: Points) -> Handle: ...

    def spread(self, task: Callable[[Network, Any], T], weights: np.ndarray, parts: Sequence[Any]) -> list[T]:
        """task(network, part) for each part, dealt out among the shards."""

    def recover(self) -> None: ...

    def close(self) -> None: ...


class LocalWorkerGroup:
    """One shard and the learner in this process. A handle is the value itself."""

    shards = 0

    def __init__(self, plan: Plan) -> None:
        self._shard, self.learner = plan.shard(), make_learner(plan, local_device(plan.settings.device))

    def start(self, weights: Handle) -> Points:
        return [self._shard.start(range(self._shard.scheme.blocks), weights)]

    def sample(self, round_: int, points: Points, weights: Handle) -> Points:
        if not self.learner.may_step():  # the loop asks a round ahead
            return points
        return [self._shard.advance(round_, weights, points)]

    def train(self, round_: int, points: Points) -> tuple[Handle, Handle]:
        return self.learner.train(round_, points)

    def fetch(self, handle: Handle) -> Any:
        return handle

    def set_clock(self, seconds: Callable[[], float]) -> None:
        self.learner.set_clock(seconds())

    def save(self, files: Files, progress: Progress, points: Points, weights: Sequence[Handle]) -> Handle:
        return write_checkpoint(files, progress, Checkpoint(self.learner.state(), list(weights), points))

    def restore(self, files: Files, name: str) -> tuple[Points, list[Handle]]:
        checkpoint = Checkpoint.read(files, name)
        self.learner.restore(checkpoint.learner)
        return checkpoint.pieces, checkpoint.weights

    def snapshot(self, job: SnapshotJob, points: Points) -> Handle:
        return job.write(points)

    def spread(self, task: Callable[[Network, Any], T], weights: np.ndarray, parts: Sequence[Any]) -> list[T]:
        set_weights(self._shard.network, weights)
        return [task(self._shard.network, part) for part in parts]

    def recover(self) -> None:
        """Nothing here can die on its own."""

    def close(self) -> None:
        """Nothing here outlives its references."""


def spread_over(workers: WorkerGroup, network: Network) -> Spread:
    """Run a check's parts on the shards, with this network's weights."""
    weights = get_weights(network)

    def spread(task: Callable[[Network, Any], Any], parts: Sequence[Any]) -> list[Any]:
        try:
            return workers.spread(task, weights, parts)
        except WorkerLost:  # too little is left to be worth new actors
            return in_process(network)(task, parts)

    return spread


def make_learner(plan: Plan, device: str) -> Learner:
    return (GaussNewtonLearner if plan.settings.optimiser == "gauss-newton" else GradientLearner)(plan, device)


def make_assembler(plan: Plan, device: str) -> Assembler | Gradients:
    """What gives a shard's part of the learner's sums."""
    kind: Any = Assembler if plan.settings.optimiser == "gauss-newton" else Gradients
    return kind(plan, copy.deepcopy(plan.network).to(device), device)


def local_device(asked: str) -> str:
    if asked == "cuda" and not torch.cuda.is_available():
        raise InputError("device is cuda, but torch finds no GPU here; use device cpu or auto.")
    return "cuda" if asked != "cpu" and torch.cuda.is_available() else "cpu"
