"""Shard actors that score a caller's model for a Sampler."""

from collections.abc import Iterator
from contextlib import contextmanager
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
from ats_ray.actors.failures import fetch
from ats_ray.actors.placement import place
from ats_ray.actors.shards import RemotePoints, ShardPool

_ATTEMPTS = 3


class ScoringShards:
    def __init__(self, scheme: Scheme, count: int) -> None:
        self.shards, self._count = ShardPool(scheme, UserNetwork(nn.Identity()), count), count
        self._install = pack(_install)

    def step(self, state: State, model: nn.Module) -> State:
        """The whole module travels each round, so its buffers and its dtype arrive too."""
        module, points = ray.put(pack(model)), RemotePoints([ray.put(state.piece)], [(0, len(state.walkers))])
        for _ in range(_ATTEMPTS):
            try:
                fetch([actor.run.remote(self._install, None, module) for actor, _ in self.shards.shares()])
                return State.of(state.round + 1, fetch(self.shards.sample(state.round + 1, points, None).pieces))
            except WorkerLost as error:
                lost = error
                self.shards.drop_dead()
                self.shards.resize(self._count)
        raise RunError(f"Shards died {_ATTEMPTS} times in one round; check the cluster's memory and nodes. {lost}")


@contextmanager
def scoring_shards(scheme: Scheme, count: int, address: str | None) -> Iterator[ScoringShards]:
    with connected(address, count):
        pool = ScoringShards(scheme, place(count, scheme.blocks, "cpu", 0.0, learner=False).shards)
        try:
            yield pool
        finally:
            if ray.is_initialized():
                pool.shards.resize(0)


def _install(network: Any, module: bytes) -> None:
    network.module = unpack(module)
