"""Telling a dead machine from a fault in the user's code."""

from typing import Any

import ray
from ray.exceptions import ActorDiedError, RayError, RayTaskError

from ats_ray._base.errors import InputError, RunError
from ats_ray._training.worker_group import WorkerLost


def fetch(handle: Any, timeout: float | None = None) -> Any:
    """ray.get, raising WorkerLost for what a new actor can mend, and the user's own error for what it cannot."""
    try:
        return ray.get(handle, timeout=timeout)
    except RayError as error:
        cause: BaseException = error
        while isinstance(cause, RayTaskError):
            cause = cause.cause
        if isinstance(cause, InputError | RunError):
            raise type(cause)(*cause.args) from None
        if isinstance(cause, ActorDiedError) and cause.actor_init_failed:
            raise RunError(f"An actor could not start; are ats-ray and your imports on every node?\n{cause}") from None
        if isinstance(cause, RayError) and not isinstance(cause, TimeoutError):
            raise WorkerLost(" ".join(str(cause).split())[:1000]) from error
        raise  # Ray's error is an instance of the user's own, and prints its traceback
