"""How many shards a cluster gets, and what each actor asks it for."""

import warnings
from typing import NamedTuple

import ray
from ray._private.state import state
from ray.experimental.internal_kv import internal_kv_get_gcs_client

from ats_ray._base.errors import InputError


class Placement(NamedTuple):
    shards: int
    learner_cpus: int
    learner_gpus: int


class _Size(NamedTuple):
    cpus: int
    gpus: int

    @classmethod
    def of(cls, *resources: dict[str, float] | dict[str, int]) -> "_Size":
        return cls(*(sum(int(each.get(kind, 0)) for each in resources) for kind in ("CPU", "GPU")))

    def room(self, shard_gpus: float, learner_cpus: int, learner_gpus: int) -> int:
        """The shards that fit beside the learner."""
        cpus = self.cpus - learner_cpus
        return min(cpus, (self.gpus - learner_gpus) * int(1 / shard_gpus + 1e-9)) if shard_gpus else cpus


def place(shards: int | None, blocks: int, device: str, shard_gpus: float, learner: bool = True) -> Placement:
    """By default, shards fill what is free now. What can never be placed is refused: Ray would wait for it forever."""
    present, free = _present(), _Size.of(ray.available_resources())
    learner_gpus = int(learner and (device == "cuda" or (device != "cpu" and present.gpus > 0)))
    count = shards or max(min(free.room(shard_gpus, learner, learner_gpus), blocks), 1)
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
    return Placement(count, int(learner and count < largest.cpus), learner_gpus)


def living_nodes() -> set[str]:
    return {node["NodeID"] for node in ray.nodes() if node["Alive"]}


def _present() -> _Size:
    return _Size.of(*(node["Resources"] for node in ray.nodes() if node["Alive"]))


def _largest(present: _Size) -> _Size | None:
    """The size to which the cluster can grow, or None if it may grow and does not say how far."""
    if (published := state.get_max_resources_from_cluster_config()) is not None:
        return _Size(*map(max, _Size.of(published), present))
    # KubeRay and Ray's cluster launcher name each node's group, but keep the groups' limits to themselves.
    nodes = internal_kv_get_gcs_client().get_all_node_info(timeout=30).values()
    return None if any(node.node_type_name for node in nodes) else present
