"""How many shards a cluster gets, and what each actor asks it for."""

import threading
import warnings
from typing import Any, NamedTuple

import ray

from ats_ray._base.errors import InputError
from ats_ray.actors.cluster import is_embedded
from ats_ray.actors.internals import entrypoint_resources, has_node_groups, is_client, published_limits


class Placement(NamedTuple):
    shards: int
    learner_cpus: int
    learner_gpus: int


class Size(NamedTuple):
    cpus: int
    gpus: int

    @classmethod
    def of(cls, *resources: dict[str, float] | dict[str, int]) -> "Size":
        return cls(*(sum(int(each.get(kind, 0)) for each in resources) for kind in ("CPU", "GPU")))

    def room(self, shard_gpus: float, learner_cpus: int, learner_gpus: int) -> int:
        """The shards that fit beside the learner."""
        cpus = self.cpus - learner_cpus
        return min(cpus, (self.gpus - learner_gpus) * int(1 / shard_gpus + 1e-9)) if shard_gpus else cpus


class Held(NamedTuple):
    """What the caller has reserved, where it is itself a task, an actor, a Tune trial or a job."""

    cpus: float = 0
    gpus: float = 0
    lasting: bool = False  # a task gives its CPUs back while it waits, and nothing else does
    group: Any = None  # the placement group that it is confined to


def place(shards: int | None, blocks: int, device: str, shard_gpus: float, learner: bool = True) -> Placement:
    """By default, shards fill what is free now. What can never be placed is refused: Ray would wait for it forever."""
    nodes = [Size.of(node) for node in node_resources()]
    present, free = Size(*map(sum, zip(*nodes, strict=True))), free_size()
    learner_gpus = int(learner and (device == "cuda" or (device != "cpu" and free.gpus > 0)))
    count = shards or max(min(free.room(shard_gpus, learner, learner_gpus), blocks), 1)
    count = min(count, present.cpus) if is_embedded() else count  # another thread's run chose its size
    largest = present
    if count > present.room(shard_gpus, 0, learner_gpus) or (device == "cuda" and not present.gpus):
        grown = _largest(present)
        if grown is None:
            warnings.warn("The cluster is too small for this run; waiting for it to grow.", RuntimeWarning, 2)
            return Placement(count, int(learner), learner_gpus)
        largest = grown
    verb = "has" if largest == present else "can grow to"
    if device == "cuda" and not largest.gpus:
        raise InputError("device is cuda, but the cluster has no GPU; use device cpu or auto, or add a GPU node.")
    if count > (room := largest.room(shard_gpus, 0, learner_gpus)):
        spare = f"{largest.gpus - learner_gpus} GPUs to spare, at {shard_gpus:g} each"
        limit = f"{largest.cpus} CPUs" if room == largest.cpus else spare
        raise InputError(f"The cluster cannot place {count} shards, as it {verb} {limit}; ask for fewer, or add nodes.")
    # The learner shares a shard's CPU rather than wait for one more, and needs none where its GPU's node has none.
    no_cpu_by_gpu = learner_gpus and present.gpus and not any(node.cpus and node.gpus for node in nodes)
    return Placement(count, int(learner and count not in (largest.cpus, free.cpus) and not no_cpu_by_gpu), learner_gpus)


def held_by_caller() -> Held:
    if is_client():
        return Held()
    context, group = ray.get_runtime_context(), ray.util.get_current_placement_group()
    try:
        own, actor = context.get_assigned_resources(), context.get_actor_id() is not None
    except AssertionError:  # a driver
        own = entrypoint_resources()
        return Held(own.get("CPU", 0), own.get("GPU", 0), lasting=True)
    # A trial is an actor with a group to itself, while tasks share theirs.
    cpus = Size.of(*group.bundle_specs).cpus if group and actor else own.get("CPU", 0)
    lasting = actor or group is not None or threading.current_thread() is not threading.main_thread()
    return Held(cpus, own.get("GPU", 0), lasting, group)


def runs_best_in_caller(shards: int | None, device: str) -> bool:
    """Whether the caller holds a GPU, which no actor could use, or holds the only CPU that the run would get."""
    held = held_by_caller()
    if held.gpus and device != "cpu":
        return True
    return shards is None and device != "cuda" and 0 < held.cpus < 2 and bool(held.group or free_size().cpus < 2)


def free_size() -> Size:
    return Size.of(ray.available_resources())


def node_resources() -> list[dict[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _largest(present: Size) -> Size | None:
    """The size to which the cluster can grow, or None if it may grow and does not say how far."""
    if (published := published_limits()) is not None:
        return Size(*map(max, Size.of(published), present))
    return None if has_node_groups() else present
