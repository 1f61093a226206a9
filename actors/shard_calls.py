"""The learner's own calls to the shards, for their part of its sums. The driver sees none of them."""

from collections.abc import Callable, Sequence
from typing import Any

import ray

from ats_ray._training.sums import Partial


class ShardCalls:
    """Lives for one round. `plan` and `pieces` are references, which only the shards resolve."""

    def __init__(self, actors: Sequence[Any], plan: Any, pieces: Sequence[Any]) -> None:
        self._actors, self._plan, self._pieces = list(actors), plan, list(pieces)
        self._asked: dict[Any, Any] = {}  # shards, by the answer that will say they are free
        self._free: list[Any] = []
        self._informed: set[Any] = set()  # those that hold this round's pieces

    def gather(self, most: int, patience: float) -> int:
        unasked = [actor for actor in self._actors if actor not in self._asked.values()]
        self._asked |= {actor.where.remote(): actor for actor in unasked}
        wanted = min(most, len(self._asked))
        answered = ray.wait(list(self._asked), num_returns=wanted, timeout=patience)[0] if wanted else []
        ray.get(answered)  # a shard that has died answers with its error
        self._free = sorted((self._asked.pop(answer) for answer in answered), key=self._actors.index)
        return len(self._free)

    def ask(self, request: Any, shares: dict[int, range]) -> Callable[[float | None], dict[int, Partial]]:
        shared, numbers = ray.put(request) if len(shares) > 1 else request, {}
        for number, share in shares.items():
            actor = self._free[number]
            context = [] if actor in self._informed else [[self._plan], *self._pieces]
            numbers[answer := actor.assemble.remote(shared, share, *context)] = number
            self._informed.add(actor)
            self._asked = {last: each for last, each in self._asked.items() if each != actor} | {answer: actor}

        def wait(seconds: float | None) -> dict[int, Partial]:
            done = ray.wait(list(numbers), num_returns=len(numbers), timeout=seconds)[0]
            return dict(zip(map(numbers.get, done), ray.get(done), strict=True))  # type: ignore[arg-type]

        return wait

    def close(self) -> None:
        for actor in self._informed:
            actor.forget.remote()
