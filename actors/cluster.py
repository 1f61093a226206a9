"""Getting a Ray: the caller's own, one at an address, or an embedded one that keeps to this machine."""

import atexit
import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import ray
from ray._private import ray_constants
from ray._private.node import Node
from ray._private.services import canonicalize_bootstrap_address
from ray.exceptions import AuthenticationError

from ats_ray._base.errors import InputError, RunError

ANSWER_SECONDS = 8  # for a cluster to show that it is there
_FEW_CORES, _PRESTARTS = 4, ("enable_worker_prestart", "prestart_worker_first_driver")
_TOKEN = secrets.token_hex(32)  # Ray reads a token once in a process's life, so all embedded clusters share this one


class _Connection:
    """The Ray that we started or joined. It is let go when its last user is done."""

    lock, users, resources = threading.RLock(), 0, ExitStack()


@contextmanager
def connected(address: str | None, shards: int) -> Iterator[None]:
    """A Ray that the caller has started is used and left running. An embedded one has room for `shards`."""
    with _Connection.lock:
        ours = bool(_Connection.users) or not ray.is_initialized()
        if ours and not _Connection.users:
            address = address or os.environ.get("RAY_ADDRESS")
            _Connection.resources.enter_context(_embedded(shards) if address in (None, "local") else _joined(address))
            # One death fails every call that is queued behind it. We report the first, and Ray would print the rest.
            _Connection.resources.enter_context(_variables({"RAY_IGNORE_UNHANDLED_ERRORS": "1"}))
        _Connection.users += ours
    try:
        yield
    finally:
        with _Connection.lock:
            _Connection.users -= ours
            if ours and not _Connection.users:
                _Connection.resources.close()


atexit.register(_Connection.resources.close)


def token_refused(address: str | None) -> RunError:
    return RunError(
        f"The token for the Ray cluster at {address} is wrong or missing; put the cluster's in RAY_AUTH_TOKEN, "
        "or set RAY_AUTH_MODE=disabled if it has none."
    )


@contextmanager
def _joined(address: str | None) -> Iterator[None]:
    if address and "://" in address:
        raise InputError(
            f"The address {address} is not a cluster's own; give HOST:6379 or auto, or use ats-ray submit."
        )
    try:
        _require_answer(canonicalize_bootstrap_address(address or "auto") or "")
        ray.init(address=address, logging_level=logging.ERROR)
    except AuthenticationError:
        raise token_refused(address) from None
    except ValueError:
        raise InputError(f"The address {address} cannot be read; give HOST:6379 or auto.") from None
    except (OSError, RuntimeError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        mismatch = "Version mismatch" in cause
        fix = (
            "install the cluster's versions here" if mismatch else "check the address, and run this on one of its nodes"
        )
        raise RunError(f"Cannot join the Ray cluster at {address} ({cause}); {fix}.") from None
    try:
        yield
    finally:
        ray.shutdown()


def _require_answer(address: str) -> None:
    """ray.init would go on trying for many minutes."""
    import grpc
    from ray._private.grpc_utils import init_grpc_channel

    host, _, port = address.rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), ANSWER_SECONDS).close()
    with init_grpc_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        try:
            grpc.channel_ready_future(channel).result(ANSWER_SECONDS)
        except grpc.FutureTimeoutError:
            raise ConnectionError("what listens there does not answer as a Ray head does") from None


@contextmanager
def _embedded(shards: int) -> Iterator[None]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if shards > 16 * cores:
        raise InputError(f"{shards} shards are far too many for this machine's {cores} cores; ask for fewer.")
    if shards > cores:
        warnings.warn(f"{shards} shards will share this machine's {cores} cores.", RuntimeWarning, stacklevel=2)
    with ExitStack() as stack:
        home = Path(tempfile.mkdtemp(prefix="ats-ray-home-"))
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        started: list[psutil.Process] = []
        stack.callback(_wait_for, started)
        before = set(psutil.Process().children())
        stack.callback(ray.shutdown)
        with private_surroundings(home), _without_idle_services(), _explained_start():
            ray.init(
                address="local",
                num_cpus=max(cores, shards + 1, 2),
                include_dashboard=False,
                # Ray would start a worker for each CPU, and on a large machine most of them would stay idle.
                _system_config={} if cores <= _FEW_CORES else dict.fromkeys(_PRESTARTS, False),
                logging_level=logging.ERROR,
            )
        roots = set(psutil.Process().children()) - before
        stack.callback(lambda: started.extend(_with_descendants(roots)))
        yield


@contextmanager
def _explained_start() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Ray raises this bare class when its processes are slow to come up
        cause = " ".join(str(error).split()).rstrip(".")[:300]
        raise RunError(f"The embedded Ray did not start ({cause}); try again, or use shards = 0.") from error


@contextmanager
def private_surroundings(home: Path) -> Iterator[None]:
    """What Ray's processes inherit.

    A head node takes the machine's outward address unless told that it is alone. It also asks cloud metadata
    addresses where it runs, unless its home holds a bootstrap file; that file must not go into the user's own home.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    changes = {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_worker_niceness": "0",  # at Ray's own 15, any other program starves the training
    }
    if not any(name in os.environ for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH")):
        own = Path.home() / ".ray" / "auth_token"
        changes["RAY_AUTH_TOKEN"] = own.read_text().strip() if own.is_file() else _TOKEN
    clustered = ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False  # Ray read the variable when it was imported
    try:
        with _variables(changes):
            yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = clustered


@contextmanager
def _without_idle_services() -> Iterator[None]:
    """ray.init has no switch for an autoscaler with nothing to scale, nor for the dashboard's process, which it starts
    and waits for even with the dashboard off."""
    with ExitStack() as stack:
        for name in ("start_monitor", "start_api_server"):
            if hasattr(Node, name):
                stack.callback(setattr, Node, name, getattr(Node, name))
                setattr(Node, name, lambda *_, **__: None)
        yield


@contextmanager
def _variables(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _with_descendants(roots: set[psutil.Process]) -> list[psutil.Process]:
    found = list(roots)
    for root in roots:
        with suppress(psutil.Error):
            found += root.children(recursive=True)
    return found


def _wait_for(processes: list[psutil.Process]) -> None:
    """Workers and agents notice only after a while that their node has gone. These are all ours."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs([process for process in processes if _runs(process)], timeout=0.5)


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
