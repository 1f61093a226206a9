"""The worker group on Ray. The driver only passes references from one actor to the next."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ats_ray._base.errors import RunError
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Progress
from ats_ray._storage.code import pack
from ats_ray._storage.files import Files
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training.worker_group import Handle
from ats_ray.actors.actor_classes import LearnerActor
from ats_ray.actors.checkpointer import Checkpointer
from ats_ray.actors.failures import fetch
from ats_ray.actors.placement import living_nodes, place
from ats_ray.actors.shard_calls import ShardCalls
from ats_ray.actors.shards import RemotePoints, ShardPool, survives

T = TypeVar("T")
_START_SECONDS, _CROWDED_SECONDS = 600, 15


class RayWorkerGroup:
    def __init__(self, plan: Plan) -> None:
        settings, self._packed = plan.settings, ray.put(pack(plan))
        self._placement = place(settings.shards, plan.scheme.blocks, settings.device, settings.shard_gpus)
        self._start_learner(self._placement.learner_cpus)
        self.pool = ShardPool(plan.scheme, plan.network, 0, settings.shard_gpus)
        self._pending: dict[Any, Any] = {}  # shards that are not up yet, by the answer that will say they are
        self._depleted = False  # once something has been lost, one shard is enough to go on with
        self._checkpointer: Any = None
        self._request_shards()

    @property
    def checkpointer(self) -> Any:
        """Started on first use, so that its start does not delay the first step."""
        if self._checkpointer is None:
            here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
            self._checkpointer = ray.remote(Checkpointer).options(num_cpus=0, scheduling_strategy=here).remote()
        return self._checkpointer

    @property
    def shards(self) -> int:
        return self._placement.shards

    def start(self, weights: Handle) -> RemotePoints:
        self.wait_until_up()
        self.learner.restore.remote(None)
        return self.pool.start(weights)

    def sample(self, round_: int, points: RemotePoints, weights: Handle) -> RemotePoints:
        self._admit_ready_shards()
        return self.pool.sample(round_, points, weights)

    def train(self, round_: int, points: RemotePoints) -> tuple[Handle, Handle]:
        shards = ShardCalls(self.pool.actors, self._packed, points.pieces)
        weights, report = self.learner.train.options(num_returns=2).remote(round_, shards, *points.pieces)
        return weights, report

    def fetch(self, handle: Handle) -> Any:
        return fetch(handle) if isinstance(handle, ray.ObjectRef) else handle

    def set_clock(self, seconds: Callable[[], float]) -> None:
        self.learner.set_clock.remote(seconds())

    def save(self, files: Files, progress: Progress, points: RemotePoints, weights: Sequence[Handle]) -> Handle:
        return self.checkpointer.save.remote(files, *progress, self.learner.state.remote(), *weights, *points.pieces)

    def restore(self, files: Files, name: str) -> tuple[RemotePoints, list[Handle]]:
        vectors, pieces = fetch(self.checkpointer.open.remote(files, name))
        state, *parts = self.checkpointer.contents.options(num_returns=1 + vectors + 2 * pieces).remote()
        self.wait_until_up()
        fetch(self.learner.restore.remote(state))
        return RemotePoints(parts[vectors::2], parts[vectors + 1 :: 2]), parts[:vectors]

    def snapshot(self, job: SnapshotJob, points: RemotePoints) -> Handle:
        return self.checkpointer.snapshot.remote(job, *points.pieces)

    def spread(self, task: Callable[[Network, Any], T], weights: np.ndarray, parts: Sequence[Any]) -> list[T]:
        shared = ray.put(pack(task)), ray.put(weights)
        self.wait_until_up()
        pairs = zip(itertools.cycle(self.pool.actors), parts)
        return list(fetch([actor.run.remote(*shared, part) for actor, part in pairs]))

    def recover(self) -> None:
        """Replace what has died. The run goes on with the shards that are left, and new ones join as they come up."""
        self._depleted = True
        self.pool.drop_dead()
        for answer in _ready(list(self._pending)):
            if survives(actor := self._pending.pop(answer)):
                self.pool.actors.append(actor)
        if _ready([self._learner_answer]) and not survives(self.learner):
            self._start_learner(self._learner_cpus)
        self._request_shards()
        if self._checkpointer is not None and not survives(self._checkpointer):
            self._checkpointer = None

    def close(self) -> None:
        for actor in (*self.pool.actors, *self._pending.values(), self.learner, self._checkpointer):
            if actor is not None:
                ray.kill(actor)

    def wait_until_up(self) -> None:
        began, nodes = time.monotonic(), living_nodes()
        while True:
            self._admit_ready_shards()
            learner_is_up = bool(_ready([self._learner_answer]))
            if learner_is_up and len(self.pool.actors) >= (1 if self._depleted else self.shards):
                fetch(self._learner_answer)
                return
            waited = time.monotonic() - began
            if waited > _START_SECONDS:
                raise RunError(
                    f"The cluster had no room for the learner and {self.shards} shards within {_START_SECONDS} s; "
                    "resume when other jobs have ended, or with fewer shards."
                )
            awaited = [*self._pending, *([] if learner_is_up else [self._learner_answer])]
            if not ray.wait(awaited, timeout=1)[0]:
                self._depleted |= bool(nodes - living_nodes())
                if self._depleted and self._learner_cpus and waited > _CROWDED_SECONDS and not _has_free_cpu():
                    ray.kill(self.learner)
                    self._start_learner(cpus=0)  # on what is left of the cluster, it must share a CPU with a shard

    def _request_shards(self) -> None:
        """A shard that finds no room waits for it, which is also how an autoscaler learns of the need."""
        missing = self.shards - len(self.pool.actors) - len(self._pending)
        self._pending |= {actor.where.remote(): actor for actor in self.pool.create_actors(missing)}

    def _admit_ready_shards(self) -> None:
        for answer in _ready(list(self._pending)):
            self.pool.actors.append(self._pending.pop(answer))
            fetch(answer)

    def _start_learner(self, cpus: int) -> None:
        kind: Any = ray.remote(LearnerActor).options(num_cpus=cpus, num_gpus=self._placement.learner_gpus)
        self.learner = kind.remote(self._packed)
        self._learner_cpus = cpus
        self._learner_answer = self.learner.where.remote()


def _ready(answers: list[Any]) -> list[Any]:
    return ray.wait(answers, num_returns=len(answers), timeout=0)[0] if answers else []


def _has_free_cpu() -> bool:
    return bool(ray.available_resources().get("CPU", 0) >= 1)
