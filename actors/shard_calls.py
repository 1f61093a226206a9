"""The learner's own calls to the shards, for their part of the normal equations. The driver sees none of them."""

from collections.abc import Callable, Sequence
from typing import Any

import ray

from ats_ray._training.normal_equations import Partial, Request


class ShardCalls:
    """Lives for one round. `plan` and `pieces` are references, which only the shards resolve."""

    def __init__(self, actors: Sequence[Any], plan: Any, pieces: Sequence[Any]) -> None:
        self._actors, self._plan, self._pieces = list(actors), plan, list(pieces)
        self._asked: dict[Any, Any] = {}  # shards, by the answer that will say they are free
        self._free: list[Any] = []

    def gather(self, most: int, patience: float) -> int:
        self._asked |= {actor.where.remote(): actor for actor in self._actors if actor not in self._asked.values()}
        wanted = min(most, len(self._asked))
        answered = ray.wait(list(self._asked), num_returns=wanted, timeout=patience)[0] if wanted else []
        ray.get(answered)  # a shard that has died answers with its error
        self._free = sorted((self._asked.pop(answer) for answer in answered), key=self._actors.index)
        return len(self._free)

    def ask(self, request: Request, shares: Sequence[range]) -> Callable[[], list[Partial]]:
        shared = ray.put(request) if len(shares) > 1 else request
        pieces = [] if request.trial else self._pieces
        pairs = zip(self._free, shares, strict=True)
        answers = [actor.assemble.remote([self._plan], shared, share, *pieces) for actor, share in pairs]
        return lambda: list(ray.get(answers))
