"""A pool of shard actors, and the calls that make up one round of sampling."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from ats_ray._networks.base import Network
from ats_ray._sampling.parts import Scheme
from ats_ray._storage.code import pack
from ats_ray.actors.actor_classes import ShardActor
from ats_ray.actors.dealing import deal
from ats_ray.actors.failures import fetch

_PING_SECONDS = 600  # an answer waits behind the rounds that are already queued, which can be long


class RemotePoints(NamedTuple):
    """References to a point set's pieces, and to the range of slots that each one spans."""

    pieces: list[Any]
    extents: list[Any]

    @classmethod
    def of(cls, pairs: list[Any]) -> "RemotePoints":
        return cls([piece for piece, _ in pairs], [extent for _, extent in pairs])


class ShardPool:
    def __init__(self, scheme: Scheme, network: Network, options: Callable[[int], dict[str, Any]]) -> None:
        """`options` gives the resources and the place of the shard with that number."""
        self.scheme, self.actors = scheme, list[Any]()
        self._packed, self._options = ray.put(pack((scheme, network))), options
        self._numbered: dict[int, Any] = {}  # every actor that is not known to be dead
        self._paces: dict[Any, float] = {}  # seconds a block
        self._unread: deque[tuple[list[tuple[Any, range]], list[Any]]] = deque(maxlen=4)  # shares, and their extents

    def create_missing(self, count: int) -> list[Any]:
        """New actors for the numbers below `count` that have none. They are not yet in the pool."""
        kind, missing = ray.remote(ShardActor), [number for number in range(count) if number not in self._numbered]
        self._numbered |= {number: kind.options(**self._options(number)).remote(self._packed) for number in missing}
        return [self._numbered[number] for number in missing]

    def drop_dead(self, others: Sequence[Any] = ()) -> None:
        """`others` have answered, if only with an error, and join the pool if they live."""
        dead = [actor for actor in (*self.actors, *others) if not survives(actor)]
        self.actors = [actor for actor in (*self.actors, *others) if actor not in dead]
        self._numbered = {number: actor for number, actor in self._numbered.items() if actor not in dead}
        self._unread.clear()

    def close(self) -> None:
        self.actors = []
        while self._numbered:
            ray.kill(self._numbered.popitem()[1])

    def shares(self) -> list[tuple[Any, range]]:
        """Each actor that has work, with its blocks. How they are dealt changes no result."""
        actors = self.actors[: self.scheme.blocks]
        return list(zip(actors, deal(self.scheme.blocks, [self._paces.get(actor) for actor in actors]), strict=True))

    def start(self, weights: Any) -> RemotePoints:
        calls = [actor.start.options(num_returns=2).remote(blocks, weights) for actor, blocks in self.shares()]
        return RemotePoints.of(calls)

    def sample(self, round_: int, points: RemotePoints, weights: Any) -> RemotePoints:
        """Two calls name every shard's part, and the rest name a few, so a round's cost grows as the shards do."""
        self._read_paces()
        if len(shares := self.shares()) == 1:
            return RemotePoints.of(
                [shares[0][0].advance.options(num_returns=2).remote(round_, weights, *points.pieces)]
            )
        fastest = max(shares, key=lambda share: len(share[1]))[0]
        route = fastest.route.options(num_returns=len(shares))
        routes = route.remote([blocks for _, blocks in shares], points.pieces, *points.extents)
        work = [
            (actor, route, *actor.propose.options(num_returns=2).remote(blocks, round_, weights, route))
            for (actor, blocks), route in zip(shares, routes, strict=True)
        ]
        verdicts = fastest.decide.options(num_returns=len(shares)).remote(round_, *(summary for *_, summary in work))
        points = RemotePoints.of(
            [
                actor.collect.options(num_returns=2).remote(offer, weights, verdict, route)
                for (actor, route, offer, _), verdict in zip(work, verdicts, strict=True)
            ]
        )
        self._unread.append((shares, points.extents))
        return points

    def _read_paces(self) -> None:
        """From the rounds that have ended. It never waits."""
        while self._unread and len(ready(self._unread[0][1])) == len(self._unread[0][1]):
            shares, extents = self._unread.popleft()
            for (actor, blocks), extent in zip(shares, fetch(extents), strict=True):
                pace = extent.seconds / len(blocks)
                self._paces[actor] = (self._paces.get(actor, pace) + pace) / 2


def ready(answers: list[Any]) -> list[Any]:
    return ray.wait(answers, num_returns=len(answers), timeout=0)[0] if answers else []


def survives(actor: Any) -> bool:
    """Whether the actor answers. One that does not is killed, so that it cannot come back."""
    try:
        ray.get(actor.where.remote(), timeout=_PING_SECONDS)
    except RayError:
        ray.kill(actor)
        return False
    return True
