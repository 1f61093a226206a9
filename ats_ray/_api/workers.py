"""Where work runs: in this process or on Ray, which is imported only when it is used."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from ats_ray._base.machine import usable_bytes
from ats_ray._checks.verification import Spread, in_process
from ats_ray._networks.base import Network
from ats_ray._planning.memory import require_memory
from ats_ray._planning.plan import Plan
from ats_ray._training.worker_group import LocalWorkerGroup, WorkerGroup


@contextmanager
def start_workers(plan: Plan) -> Iterator[WorkerGroup]:
    if plan.settings.shards == 0 or not (plan.settings.address or _ray_is_running() or "RAY_ADDRESS" in os.environ):
        require_memory(plan, usable_bytes(), "this machine")
    if plan.settings.shards == 0:
        yield LocalWorkerGroup(plan)
        return
    from ats_ray.actors.cluster import connected
    from ats_ray.actors.ray_workers import RayWorkerGroup

    with connected(plan.settings.address, plan.settings.shards or 0), closing(RayWorkerGroup(plan)) as workers:
        yield workers


def spreader(network: Network, shards: int | None, address: str | None) -> Spread:
    if shards == 0 or not (shards or address or _ray_is_running()):
        return in_process(network)
    from ats_ray.actors.checking import spread_over_cluster

    return partial(spread_over_cluster, network, shards, address)


def _ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()
