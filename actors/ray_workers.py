"""The worker group on Ray. The driver only passes references from one actor to the next."""

import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ats_ray._base.errors import InputError, RunError
from ats_ray._base.point_sets import Piece
from ats_ray._networks.base import Network
from ats_ray._planning.memory import require_memory
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import Progress
from ats_ray._storage.code import pack
from ats_ray._storage.files import Files
from ats_ray._storage.snapshots import SnapshotJob
from ats_ray._training.worker_group import Handle
from ats_ray.actors.actor_classes import LearnerActor
from ats_ray.actors.checkpointer import Checkpointer
from ats_ray.actors.cluster import is_embedded
from ats_ray.actors.dealing import with_extent
from ats_ray.actors.failures import fetch
from ats_ray.actors.internals import is_client
from ats_ray.actors.placement import free_size, node_resources
from ats_ray.actors.reservation import Reservation
from ats_ray.actors.shard_calls import ShardCalls
from ats_ray.actors.shards import RemotePoints, ShardPool, ready, survives

T = TypeVar("T")
_START_SECONDS, _CROWDED_SECONDS = 600, 15
_FEW_CORES, _HEAVY = 4, 1.5  # candidates scored for each point trained on


def _on_every_core(plan: Plan) -> int | None:
    """On a small machine, a learner that would mostly wait for points shares its core with one more shard."""
    settings = plan.settings
    heavy = settings.points * settings.candidates > _HEAVY * settings.round_steps * settings.batch
    if heavy and is_embedded() and not settings.shard_gpus and 0 < (cores := free_size().cpus) <= _FEW_CORES:
        return min(cores, plan.scheme.blocks)
    return None


class RayWorkerGroup:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._packed = plan, ray.put(pack(plan))
        self._reservation = self._reserve(plan.settings.shards or _on_every_core(plan), plan.scheme.blocks)
        self.shards, self.queued_seconds = self._reservation.placement.shards, self._reservation.waited
        self.pool = ShardPool(plan.scheme, plan.network, lambda number: self._reservation.shard(number))
        self._pending: dict[Any, Any] = {}  # shards that are not up yet, by the answer that will say they are
        self._depleted = False  # once something has been lost, one shard is enough to go on with
        self._checkpointer: Any = None
        self.learner: Any = None
        self._start_learner()
        self._request_shards()

    def require_usable(self) -> None:
        """Refuse what the nodes cannot do, though Ray has found room for it."""
        largest = max(node.get("memory", 0) + node.get("object_store_memory", 0) for node in node_resources())
        if not is_embedded():
            require_memory(self._plan, largest, "the cluster's largest node", shared=False)
        if self._plan.settings.device == "cuda" and fetch(self._learner_answer)["device"] != "cuda":
            raise InputError("device is cuda, but torch on the GPU's node has no CUDA; install it, or use device cpu.")

    @property
    def checkpointer(self) -> Any:
        """Started on first use, so that its start does not delay the first step."""
        if self._checkpointer is None:
            here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
            self._checkpointer = ray.remote(Checkpointer).options(num_cpus=0, scheduling_strategy=here).remote()
        return self._checkpointer

    def is_up(self) -> bool:
        """It never waits."""
        self._admit_ready_shards()
        return bool(ready([self._learner_answer])) and len(self.pool.actors) >= self.shards

    def take_over(self, state: dict[str, np.ndarray]) -> None:
        """Go on from another learner's state."""
        fetch(self.learner.restore.remote(state))

    def put(self, pieces: Sequence[Piece]) -> RemotePoints:
        return RemotePoints.of([list(map(ray.put, with_extent(piece))) for piece in pieces])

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
        return self._write("save", files, *progress, self.learner.state.remote(), *weights, *points.pieces)

    def restore(self, files: Files, name: str) -> tuple[RemotePoints, list[Handle]]:
        if is_client():
            vectors, _ = (reader := Checkpointer()).open(files, name)
            state, *parts = map(ray.put, reader.contents())
        else:
            vectors, pieces = fetch(self.checkpointer.open.remote(files, name))
            state, *parts = self.checkpointer.contents.options(num_returns=1 + vectors + 2 * pieces).remote()
        self.wait_until_up()
        fetch(self.learner.restore.remote(state))
        return RemotePoints(parts[vectors::2], parts[vectors + 1 :: 2]), parts[:vectors]

    def snapshot(self, job: SnapshotJob, points: RemotePoints) -> Handle:
        return self._write("snapshot", job, *points.pieces)

    def spread(self, task: Callable[[Network, Any], T], weights: np.ndarray, parts: Sequence[Any]) -> list[T]:
        shared = ray.put(pack(task)), ray.put(weights)
        self.wait_until_up()
        pairs = zip(itertools.cycle(self.pool.actors), parts)
        return list(fetch([actor.run.remote(*shared, part) for actor, part in pairs]))

    def recover(self) -> None:
        """Replace what has died. The run goes on with the shards that are left, and new ones join as they come up."""
        self._depleted = True
        self.pool.drop_dead([self._pending.pop(answer) for answer in ready(list(self._pending))])
        if ready([self._learner_answer]) and not survives(self.learner):
            self._start_learner()
        self._request_shards()
        if self._checkpointer is not None and not survives(self._checkpointer):
            self._checkpointer = None

    def close(self) -> None:
        if self._checkpointer is not None:
            ray.kill(self._checkpointer)
        self._release()

    def wait_until_up(self) -> None:
        began = time.monotonic()
        while True:
            self._admit_ready_shards()
            learner_is_up = bool(ready([self._learner_answer]))
            if learner_is_up and len(self.pool.actors) >= (1 if self._depleted else self.shards):
                fetch(self._learner_answer)
                return
            waited = time.monotonic() - began
            if waited > _START_SECONDS:
                raise RunError(f"The learner and its shards did not start within {_START_SECONDS} s; resume the run.")
            awaited = [*self._pending, *([] if learner_is_up else [self._learner_answer])]
            if not ray.wait(awaited, timeout=1)[0] and not self._reservation.is_whole():
                self._depleted = True
                if waited > _CROWDED_SECONDS:
                    self._move_into_what_is_left()
                    began = time.monotonic()

    def _move_into_what_is_left(self) -> None:
        """A node has died with no other to stand in for it. Shards that do not fit now join if room appears."""
        self._release()
        self._reservation = self._reserve(None, self.shards)
        self._start_learner()
        self._request_shards()

    def _reserve(self, shards: int | None, most: int) -> Reservation:
        return Reservation(shards, most, self._plan.settings.device, self._plan.settings.shard_gpus)

    def _release(self) -> None:
        self.pool.close()
        self._pending.clear()
        ray.kill(self.learner)
        self._reservation.release()

    def _write(self, method: str, *arguments: Any) -> Handle:
        """Under ray://, no actor can run on this machine, whose disk holds the folder."""
        if is_client():
            return getattr(Checkpointer(), method)(*map(self.fetch, arguments))
        return getattr(self.checkpointer, method).remote(*arguments)

    def _request_shards(self) -> None:
        self._pending |= {actor.where.remote(): actor for actor in self.pool.create_missing(self.shards)}

    def _admit_ready_shards(self) -> None:
        for answer in ready(list(self._pending)):
            self.pool.actors.append(self._pending.pop(answer))
            if (found := fetch(answer))["gpus"] and found["device"] != "cuda":
                warnings.warn("A shard holds a GPU, but torch there has no CUDA; it uses the CPU.", RuntimeWarning, 2)

    def _start_learner(self) -> None:
        self.learner = ray.remote(LearnerActor).options(**self._reservation.learner()).remote(self._packed)
        self._learner_answer = self.learner.where.remote()
