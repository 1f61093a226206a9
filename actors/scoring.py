"""Shard actors that score a caller's model for a Sampler."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ray
from torch import nn

from ats_ray._base.errors import RunError
from ats_ray._networks.base import UserNetwork
from ats_ray._plugin.state import State
from ats_ray._sampling.parts import Scheme
from ats_ray._storage.code import pack, unpack
from ats_ray._training.worker_group import WorkerLost
from ats_ray.actors.cluster import connected
from ats_ray.actors.dealing import Extent
from ats_ray.actors.failures import fetch
from ats_ray.actors.reservation import Reservation
from ats_ray.actors.shards import RemotePoints, ShardPool

_ATTEMPTS = 3


class ScoringShards:
    def __init__(self, scheme: Scheme, reservation: Reservation) -> None:
        self.shards = ShardPool(scheme, UserNetwork(nn.Identity()), reservation.shard)
        self._count = reservation.placement.shards
        self._install = pack(_install)

    def step(self, state: State, model: nn.Module) -> State:
        """The whole module travels each round, so its buffers and its dtype arrive too."""
        module, points = ray.put(pack(model)), RemotePoints([ray.put(state.piece)], [Extent(0, len(state.walkers))])
        for _ in range(_ATTEMPTS):
            self.shards.actors += self.shards.create_missing(self._count)
            try:
                fetch([actor.run.remote(self._install, None, module) for actor, _ in self.shards.shares()])
                return State.of(state.round + 1, fetch(self.shards.sample(state.round + 1, points, None).pieces))
            except WorkerLost as error:
                lost = error
                self.shards.drop_dead()
        raise RunError(f"Shards died {_ATTEMPTS} times in one round; check the cluster's memory and nodes. {lost}")


@contextmanager
def scoring_shards(scheme: Scheme, count: int, address: str | None) -> Iterator[ScoringShards]:
    with connected(address, count):
        reservation = Reservation(count, scheme.blocks, "cpu", 0.0, learner=False)
        with ExitStack() as stack:
            stack.callback(reservation.release)
            pool = ScoringShards(scheme, reservation)
            stack.callback(lambda: pool.shards.close() if ray.is_initialized() else None)
            yield pool


def _install(network: Any, module: bytes) -> None:
    network.module = unpack(module)
