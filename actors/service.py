"""The sampling service on Ray Serve: replicas that work, and one actor that keeps the samplers."""

import importlib.util
import socket
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayActorError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ats_ray._base.errors import InputError, RunError
from ats_ray._service.limits import Limits, is_loopback, token_digest
from ats_ray._service.store import Store, read_records
from ats_ray._service.wire import Refusal
from ats_ray._storage.files import Files
from ats_ray._storage.lock import sole_writer
from ats_ray.actors.cluster import connected

_NAMESPACE = "ats-ray-service"
_AT_ONCE = 4  # requests in a replica
_REQUEST_SECONDS = 120


@contextmanager
def serving(
    host: str, port: int, token: str | None, limits: Limits, state: str | None, address: str | None, replicas: int
) -> Iterator[Callable[[], object]]:
    """Runs the service, and gives a function to call now and then, which expires idle samplers."""
    if not (token or is_loopback(host)):
        raise InputError(f"Others could reach the service at {host}; set ATS_RAY_TOKEN, or leave out --host.")
    if not all(map(importlib.util.find_spec, ("fastapi", "uvicorn"))):
        raise InputError("The service needs Ray Serve; install it with pip install 'ray[serve]'.")
    from ray import serve

    _require_free(host, port)
    files, store_name = None if state is None else Files(state), uuid.uuid4().hex
    with ExitStack() as stack:
        if files is not None:
            stack.enter_context(sole_writer(files))
            read_records(files)  # a damaged file is refused before anything starts
        stack.enter_context(connected(address, replicas))
        _require_room(replicas)
        # The store runs on this node, so the state folder needs no shared disk.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        lasting = {"max_restarts": -1, "max_task_retries": -1, "num_cpus": 0, "scheduling_strategy": here}
        lasting["enable_task_events"] = False  # or Ray's head would keep a record of every request
        store: Any = ray.remote(Store).options(name=store_name, namespace=_NAMESPACE, **lasting).remote(limits, files)
        stack.callback(ray.kill, store)
        stack.callback(serve.shutdown)
        quiet = {"log_level": "ERROR", "enable_access_log": False}
        options = {"host": host, "port": port, "request_timeout_s": _REQUEST_SECONDS}
        serve.start(proxy_location="HeadOnly", http_options=options, logging_config=quiet)
        deployment = _deployment(store_name, limits, token_digest(token) if token else None).options(
            num_replicas=replicas, max_ongoing_requests=_AT_ONCE, max_queued_requests=limits.queue, logging_config=quiet
        )
        serve.run(deployment.bind(), name="ats-ray")
        yield store.sweep.remote


def _deployment(store_name: str, limits: Limits, digest: str | None) -> Any:
    from ray import serve

    def application() -> Any:
        """Runs in each replica, so only replicas import torch."""
        from ats_ray._base.torch_state import use_one_thread
        from ats_ray._service.app import build_app
        from ats_ray._service.handlers import Handlers

        use_one_thread()
        return build_app(Handlers(partial(_call, ray.get_actor(store_name, _NAMESPACE)), limits), limits, digest)

    return serve.deployment(
        serve.ingress(application)(),
        name="Samplers",
        ray_actor_options={"num_cpus": 1},
        health_check_period_s=1.0,
        graceful_shutdown_wait_loop_s=0.1,
    )


def _call(store: Any, method: str, *arguments: Any) -> Any:
    try:
        return ray.get(getattr(store, method).remote(*arguments))
    except RayTaskError as error:
        if isinstance(error.cause, Refusal | RunError):
            raise error.cause from None
        raise
    except RayActorError as error:
        raise RunError("The service's store is away; try again.") from error


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(f"Cannot listen on {host}:{port} ({error.strerror}); give another host or port.") from None


def _require_room(replicas: int) -> None:
    # A running Serve keeps its own host, which may be open to others, and stopping would end its applications.
    if any(actor["namespace"] == "serve" for actor in ray.util.list_named_actors(all_namespaces=True)):
        raise InputError("Ray Serve already runs on this cluster; shut it down, or leave out --address.")
    if replicas > (cpus := int(ray.cluster_resources().get("CPU", 0))):
        raise InputError(f"The cluster cannot place {replicas} replicas, as it has {cpus} CPUs; ask for fewer.")
