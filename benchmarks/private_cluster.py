"""A Ray of several nodes that keeps to this machine, and ways to kill its parts. The fault tests use it too."""

import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ray
from ray._private.state import actors
from ray.cluster_utils import Cluster

from ats_ray.actors.cluster import private_surroundings

# Ray's own settings are slower to notice a dead node.
QUICK_CHECKS = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "health_check_failure_threshold": 5}


@contextmanager
def private_cluster(*worker_cpus: int) -> Iterator[Cluster]:
    """A head with no CPUs, which this process joins, and workers. Commands started meanwhile inherit the token."""
    with tempfile.TemporaryDirectory() as home, private_surroundings(Path(home)):
        cluster = Cluster()
        try:
            cluster.add_node(num_cpus=0, include_dashboard=False, _system_config=QUICK_CHECKS)
            for cpus in worker_cpus:
                cluster.add_node(num_cpus=cpus)
            ray.init(address=cluster.address, logging_level="error", log_to_driver=False)
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()


def living(kind: str) -> list[dict[str, Any]]:
    """Ray's records of the living actors of a class: ShardActor, LearnerActor or Checkpointer."""
    return [actor for actor in actors(actor_state_name="ALIVE").values() if actor["ActorClassName"] == kind]


def kill_actor(actor: dict[str, Any]) -> None:
    with suppress(ProcessLookupError):
        os.kill(actor["Pid"], signal.SIGKILL)


def kill_node_of(actor: dict[str, Any], cluster: Cluster) -> None:
    """With no warning, as when a machine is pre-empted."""
    node = next(node for node in cluster.worker_nodes if node.node_id == actor["Address"]["NodeID"])
    cluster.remove_node(node, allow_graceful=False)
