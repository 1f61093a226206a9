"""A pool of shard actors, and the calls that make up one round of sampling."""

from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from ats_ray._networks.base import Network
from ats_ray._sampling.parts import Scheme
from ats_ray._storage.code import pack
from ats_ray.actors.actor_classes import ShardActor

_PING_SECONDS = 600  # an answer waits behind the rounds that are already queued, which can be long


class RemotePoints(NamedTuple):
    """References to a point set's pieces, and to the range of slots that each one spans."""

    pieces: list[Any]
    extents: list[Any]

    @classmethod
    def of(cls, pairs: list[Any]) -> "RemotePoints":
        return cls([piece for piece, _ in pairs], [extent for _, extent in pairs])


class ShardPool:
    def __init__(self, scheme: Scheme, network: Network, count: int, gpus: float = 0.0) -> None:
        self.scheme, self.actors = scheme, list[Any]()
        self._packed, self._gpus = ray.put(pack((scheme, network))), gpus
        self.resize(count)

    def resize(self, count: int) -> None:
        while len(self.actors) > count:
            ray.kill(self.actors.pop())
        self.actors += self.create_actors(count - len(self.actors))

    def create_actors(self, count: int) -> list[Any]:
        """New actors, not yet in the pool."""
        kind = ray.remote(ShardActor).options(num_cpus=1, num_gpus=self._gpus, scheduling_strategy="SPREAD")
        return [kind.remote(self._packed) for _ in range(count)]

    def drop_dead(self) -> None:
        self.actors = [actor for actor in self.actors if survives(actor)]

    def shares(self) -> list[tuple[Any, range]]:
        """Each actor that has work, with its blocks."""
        count = min(len(self.actors), self.scheme.blocks)
        return [(actor, self.scheme.share(number, count)) for number, actor in enumerate(self.actors[:count])]

    def start(self, weights: Any) -> RemotePoints:
        calls = [actor.start.options(num_returns=2).remote(blocks, weights) for actor, blocks in self.shares()]
        return RemotePoints.of(calls)

    def sample(self, round_: int, points: RemotePoints, weights: Any) -> RemotePoints:
        if len(shares := self.shares()) == 1:
            return RemotePoints.of(
                [shares[0][0].advance.options(num_returns=2).remote(round_, weights, *points.pieces)]
            )
        fitness = [
            actor.propose.remote(blocks, round_, weights, points.pieces, *points.extents) for actor, blocks in shares
        ]
        return self.collect(round_, points, weights, self.actors[0].choose.remote(round_, *fitness))

    def collect(self, round_: int, points: RemotePoints, weights: Any, choice: Any) -> RemotePoints:
        arguments = round_, weights, choice, points.pieces, *points.extents
        calls = [actor.collect.options(num_returns=2).remote(blocks, *arguments) for actor, blocks in self.shares()]
        return RemotePoints.of(calls)


def survives(actor: Any) -> bool:
    """Whether the actor answers. One that does not is killed, so that it cannot come back."""
    try:
        ray.get(actor.where.remote(), timeout=_PING_SECONDS)
    except RayError:
        ray.kill(actor)
        return False
    return True
