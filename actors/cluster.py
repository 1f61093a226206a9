"""Getting a Ray: the caller's own, one at an address, or an embedded one that keeps to this machine."""

import atexit
import logging
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import ray
from ray.exceptions import AuthenticationError

from ats_ray._base.errors import InputError, RunError
from ats_ray._storage.keys import without_secrets
from ats_ray.actors.embedded import embedded, variables
from ats_ray.actors.embedded import private_surroundings as private_surroundings
from ats_ray.actors.internals import answers_as_a_head, head_address

ANSWER_SECONDS = 8  # for a cluster to show that it is there


class _Connection:
    """The Ray that we started or joined. It is let go when its last user is done."""

    lock, users, resources, embedded = threading.RLock(), 0, ExitStack(), False


@contextmanager
def connected(address: str | None, shards: int) -> Iterator[None]:
    """A Ray that the caller has started is used and left running. An embedded one has room for `shards`."""
    with _Connection.lock:
        ours = bool(_Connection.users) or not ray.is_initialized()
        if ours and not _Connection.users:
            address = address or os.environ.get("RAY_ADDRESS")
            _Connection.embedded = address in (None, "local")
            _Connection.resources.enter_context(embedded(shards) if _Connection.embedded else _joined(address))
            # One death fails every call that is queued behind it. We report the first, and Ray would print the rest.
            _Connection.resources.enter_context(variables({"RAY_IGNORE_UNHANDLED_ERRORS": "1"}))
        _Connection.users += ours
    try:
        yield
    finally:
        with _Connection.lock:
            _Connection.users -= ours
            if ours and not _Connection.users:
                _Connection.resources.close()


atexit.register(_Connection.resources.close)


def is_embedded() -> bool:
    return bool(_Connection.users) and _Connection.embedded


def token_refused(address: str | None) -> RunError:
    return RunError(
        f"The token for the Ray cluster at {address} is wrong or missing; put the cluster's in RAY_AUTH_TOKEN, "
        "or set RAY_AUTH_MODE=disabled if it has none."
    )


@contextmanager
def _joined(address: str | None) -> Iterator[None]:
    if address and "://" in address:
        raise InputError(
            f"The address {without_secrets(address)} is not a cluster's own; "
            "give HOST:6379 or auto, or use ats-ray submit."
        )
    try:
        if (head := head_address(address or "auto")) is not None:
            _require_answer(head)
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
    host, _, port = address.rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), ANSWER_SECONDS).close()
    if not answers_as_a_head(address, ANSWER_SECONDS):
        raise ConnectionError("what listens there does not answer as a Ray head does")
