"""Where work runs: in this process or on Ray, which is imported only when it is used."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from ats_ray._base.machine import usable_bytes, usable_cores
from ats_ray._checks.spread import Spread, in_process
from ats_ray._networks.base import Network
from ats_ray._planning.memory import require_memory
from ats_ray._planning.plan import Plan
from ats_ray._training.worker_group import LocalWorkerGroup, WorkerGroup, local_device
from ats_ray.actors.late_start import LateStart

_LARGE_ROUND = 100_000  # candidates


@contextmanager
def start_workers(plan: Plan) -> Iterator[tuple[WorkerGroup, float]]:
    """The workers, and the seconds for which they waited for room on a cluster."""
    settings = plan.settings
    alone = not (settings.address or _ray_is_running() or "RAY_ADDRESS" in os.environ)
    if settings.shards == 0 or alone:
        require_memory(plan, usable_bytes(), "this machine")
        local_device(settings.device)
    may_wait = alone and settings.shards is None and not settings.shard_gpus
    if settings.shards == 0 or (may_wait and usable_cores() == 1):
        yield LocalWorkerGroup(plan), 0.0
        return
    if may_wait and settings.points * settings.candidates < _LARGE_ROUND:
        with closing(LateStart(plan)) as late:
            yield late, 0.0
        return
    from ats_ray.actors.cluster import connected
    from ats_ray.actors.placement import runs_best_in_caller
    from ats_ray.actors.ray_workers import RayWorkerGroup

    with connected(settings.address, settings.shards or 0):
        if runs_best_in_caller(settings.shards, settings.device):
            require_memory(plan, usable_bytes(), "this machine")
            yield LocalWorkerGroup(plan), 0.0
            return
        with closing(RayWorkerGroup(plan)) as workers:
            workers.require_usable()
            yield workers, workers.queued_seconds


def spreader(network: Network, shards: int | None, address: str | None) -> Spread:
    if shards == 0 or not (shards or address or _ray_is_running()):
        return in_process(network)
    from ats_ray.actors.checking import spread_over_cluster

    return partial(spread_over_cluster, network, shards, address)


def _ray_is_running() -> bool:
    """Importing it again waits for another thread that has only begun to."""
    return "ray" in sys.modules and importlib.import_module("ray").is_initialized()
