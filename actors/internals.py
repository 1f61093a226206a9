"""All that we ask of Ray beyond its public names. Each has a fallback, for a later Ray that has moved it."""

import functools
import importlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import ray

P = ParamSpec("P")
T = TypeVar("T")


def _or_else(fallback: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def guard(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def guarded(*arguments: P.args, **options: P.kwargs) -> T:
            try:
                return function(*arguments, **options)
            except (ImportError, AttributeError, TypeError):
                return fallback

        return guarded

    return guard


@_or_else(False)
def is_client() -> bool:
    """Whether the caller joined with ray://, so that this process is on none of the cluster's nodes."""
    from ray.util.client import ray as client

    return bool(client.is_connected())


@_or_else(None)
def head_address(address: str) -> str | None:
    """HOST:PORT, also for `auto`."""
    from ray._private.services import canonicalize_bootstrap_address

    return canonicalize_bootstrap_address(address) or ""


@_or_else(True)
def answers_as_a_head(address: str, seconds: float) -> bool:
    import grpc
    from ray._private.grpc_utils import init_grpc_channel

    with init_grpc_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        with suppress(grpc.FutureTimeoutError):
            grpc.channel_ready_future(channel).result(seconds)
            return True
        return False


@_or_else(None)
def published_limits() -> dict[str, int] | None:
    """The resources to which an autoscaler says that the cluster can grow."""
    from ray._private.state import state

    return None if is_client() else state.get_max_resources_from_cluster_config()


@_or_else(False)
def has_node_groups() -> bool:
    """KubeRay and Ray's cluster launcher name each node's group, but keep the groups' limits to themselves."""
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    return any(node.node_type_name for node in internal_kv_get_gcs_client().get_all_node_info(timeout=30).values())


@_or_else({})
def entrypoint_resources() -> dict[str, float]:
    """What the submitted job that runs this process has reserved for it."""
    from ray.experimental.internal_kv import _internal_kv_get

    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("metadata", {}).get("job_submission_id")
    record = json.loads((job and _internal_kv_get(f"_ray_internal_job_info_{job}", namespace="job")) or "{}")
    return {"CPU": record.get("entrypoint_num_cpus") or 0, "GPU": record.get("entrypoint_num_gpus") or 0}


@_or_else({})
def token_headers() -> dict[str, str]:
    from ray._private.authentication.http_token_authentication import get_auth_headers_if_auth_enabled

    return get_auth_headers_if_auth_enabled({})


@contextmanager
def on_loopback() -> Iterator[None]:
    """Ray read the variable that says so when it was imported."""
    with _replaced("ray_constants", ENABLE_RAY_CLUSTER=False):
        yield


@contextmanager
def bare_start() -> Iterator[None]:
    """Leave out what ray.init has no switch for, and an embedded Ray has no use for.

    Those are an autoscaler; the dashboard's process, which it starts and waits for even with the dashboard off; and
    under `uv run`, a copy of the working directory and a new environment for the workers.
    """
    with (
        _replaced("node.Node", start_monitor=_nothing, start_api_server=_nothing),
        _replaced("ray_constants", RAY_ENABLE_UV_RUN_RUNTIME_ENV=False),
    ):
        yield


@contextmanager
def _replaced(place: str, **values: Any) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):
            module, _, inner = place.partition(".")
            owner: Any = importlib.import_module(f"{ray.__name__}._private.{module}")
            owner = getattr(owner, inner) if inner else owner
            for name in filter(functools.partial(hasattr, owner), values):
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, values[name])
        yield


def _nothing(*_: Any, **__: Any) -> None:
    pass
