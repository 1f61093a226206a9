"""A Sampler in a detached actor, which any job on the cluster finds by name."""

import weakref
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import ray
from torch import nn

from ats_ray._base.errors import InputError, RunError, unknown
from ats_ray._base.labels import in_row_order
from ats_ray._base.torch_state import use_one_thread
from ats_ray._base.values import as_array
from ats_ray._plugin.models import frozen_copy
from ats_ray._plugin.scores import nothing_asked
from ats_ray._storage.code import pack, unpack
from ats_ray._training.worker_group import WorkerLost
from ats_ray.actors.cluster import connected
from ats_ray.actors.failures import fetch

NAMESPACE = "ats-ray-samplers"


class SamplerActor:
    def __init__(self, packed: bytes) -> None:
        """`packed` holds what makes the Sampler, and its state."""
        use_one_thread()
        make, state = unpack(packed)
        self._sampler = make()
        self._sampler._adopt(state, "The shared sampler")

    def read(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def ask(self) -> tuple[int, np.ndarray]:
        return self._sampler.round, self._sampler.ask()

    def tell(self, round_: int, scores: np.ndarray) -> np.ndarray:
        if round_ != self._sampler.round:
            raise InputError(f"These scores are for round {round_}, which another job has ended; call ask again.")
        return self._sampler.tell(scores)

    def step(self, model: bytes) -> np.ndarray:
        return self._sampler.step(unpack(model))


class NamedSampler:
    """`ask`, `tell` and `step` as on a Sampler. Arrays come through the object store, and so are read-only."""

    def __init__(self, name: str, address: str | None, contents: tuple[Any, bytes] | None = None) -> None:
        if not (isinstance(name, str) and name):
            raise InputError(f"name is {name!r}; give some text.")
        self.name = name
        self._asked: int | None = None
        with ExitStack() as stack:
            # Never an embedded Ray, which would end with this job.
            stack.enter_context(connected("auto" if address in (None, "local") else address, 0))
            self._actor = _find(name) if contents is None else _create(name, pack(contents))
            self._call("read", "round")
            self._disconnect = weakref.finalize(self, stack.pop_all().close)

    @property
    def round(self) -> int:
        return int(self._call("read", "round"))

    @property
    def points(self) -> np.ndarray:
        return np.asarray(self._call("read", "points"))

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self._call("read", "weights"))

    @property
    def boundary(self) -> np.ndarray:
        return np.asarray(self._call("read", "boundary"))

    def ask(self) -> np.ndarray:
        self._asked, candidates = self._call("ask")
        return np.asarray(candidates)

    def tell(self, scores: Any) -> np.ndarray:
        if self._asked is None:
            raise nothing_asked()
        points = self._call("tell", self._asked, as_array("scores", in_row_order(scores)))
        self._asked = None
        return np.asarray(points)

    def step(self, model: nn.Module) -> np.ndarray:
        return np.asarray(self._call("step", pack(frozen_copy(model))))

    def delete(self) -> None:
        """End the sampler for every job, and free its name."""
        ray.kill(self._actor)

    def close(self) -> None:
        """Leave a cluster that was joined for this. The sampler lives on."""
        self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return fetch(getattr(self._actor, method).remote(*arguments))
        except WorkerLost as error:
            raise RunError(f"The sampler {self.name!r} was deleted or its node died; share it again.") from error


def _create(name: str, packed: bytes) -> Any:
    # It reserves no CPU, since it may idle for days. Nor does it restart: that would silently go back to round 0.
    kind = ray.remote(SamplerActor).options(name=name, namespace=NAMESPACE, lifetime="detached", num_cpus=0)
    try:
        return kind.remote(packed)
    except ValueError:
        raise InputError(f"A sampler named {name!r} exists; attach to it, delete it, or give another name.") from None


def _find(name: str) -> Any:
    try:
        return ray.get_actor(name, namespace=NAMESPACE)
    except ValueError:
        actors = ray.util.list_named_actors(all_namespaces=True)
        raise unknown("sampler", name, [each["name"] for each in actors if each["namespace"] == NAMESPACE]) from None
