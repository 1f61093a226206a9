"""Where work runs: in this process or on Ray, which is imported only when it is used."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from ats_ray._checks.verification import Spread, in_process
from ats_ray._networks.base import Network
from ats_ray._planning.plan import Plan
from ats_ray._training.worker_group import LocalWorkerGroup, WorkerGroup


@contextmanager
def start_workers(plan: Plan) -> Iterator[WorkerGroup]:
    if plan.settings.shards == 0:
        yield LocalWorkerGroup(plan)
        return
    from ats_ray.actors.cluster import connected
    from ats_ray.actors.ray_workers import RayWorkerGroup

    with connected(plan.settings.address, plan.settings.shards or 0), closing(RayWorkerGroup(plan)) as workers:
        yield workers


def spreader(network: Network, shards: int | None, address: str | None) -> Spread:
    running = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    if shards == 0 or not (shards or address or running):
        return in_process(network)
    from ats_ray.actors.checking import spread_over_cluster

    return partial(spread_over_cluster, network, shards, address)
