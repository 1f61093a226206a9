"""A check's paths on a cluster, for a solution that has no worker group any more."""

from collections.abc import Callable, Sequence
from typing import Any

import ray

from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.base import Network
from ats_ray._storage.code import pack, unpack
from ats_ray.actors.cluster import connected
from ats_ray.actors.failures import fetch
from ats_ray.actors.placement import held_by_caller, place


def spread_over_cluster(
    network: Network,
    shards: int | None,
    address: str | None,
    walks: Callable[[Network, Any], Any],
    parts: Sequence[Any],
) -> list[Any]:
    with connected(address, shards or 0):
        count = place(shards, len(parts), "cpu", 0.0, learner=False).shards
        held = held_by_caller()
        cpus = 0 if held.cpus and held.lasting else 1  # a cluster full of such callers would never have one free
        packed = ray.put(pack((walks, network)))
        task = ray.remote(_walk).options(num_cpus=cpus, scheduling_strategy="SPREAD")
        dealt = fetch([task.remote(packed, parts[number::count]) for number in range(count)])
    return [dealt[number % count][number // count] for number in range(len(parts))]


def _walk(packed: bytes, parts: Sequence[Any]) -> list[Any]:
    use_one_thread()
    walks, network = unpack(packed)
    return [walks(network, part) for part in parts]
