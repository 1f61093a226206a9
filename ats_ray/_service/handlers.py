"""A replica's work on samplers. It keeps only a cache, so any replica can take over from any other."""

import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.settings import parse_options
from ats_ray._plugin.rounds import Rounds
from ats_ray._plugin.scores import as_scores
from ats_ray._plugin.state import State, decode, encode
from ats_ray._sampling.shard import Shard
from ats_ray._service.limits import Limits
from ats_ray._service.schemas import SamplerSpec, Summary
from ats_ray._service.store import Record, stale
from ats_ray._service.wire import Offer, Refusal, Rows

_MOST_CACHED_VALUES = 64_000_000


class Handlers:
    def __init__(self, store: Callable[..., Any], limits: Limits) -> None:
        """store(method, *arguments) calls the one Store."""
        self.store, self._limits, self._lock = store, limits, threading.Lock()
        self._askers: dict[str, tuple[tuple[str, int], Shard, int]] = {}  # by name: its round, shard and size

    def create(self, spec: SamplerSpec) -> Summary:
        if spec.points * spec.candidates * spec.domain.build().dim > self._limits.values:
            raise InputError(
                f"points × candidates × dimension is past the limit of {self._limits.values:,}; lower one."
            )
        name, text = spec.name or uuid.uuid4().hex, spec.model_dump_json(exclude={"name"})
        record = _record(uuid.uuid4().hex, text, "", _rounds(text).start())
        # Format 1 wrote out the default selection of its day, and a client that names none must still find those.
        former = spec.model_copy(update={"selection": spec.selection or "proportional"}).model_dump_json(
            exclude={"name"}
        )
        return _summary(name, self.store("create", name, record, former))

    def describe(self, name: str) -> Summary:
        return _summary(name, self.store("read", name))

    def ask(self, name: str, as_json: bool) -> Offer:
        record, rounds, state = self._open(name)
        self._require_room(rounds.count * rounds.width, as_json)

        def blocks() -> Iterator[np.ndarray]:
            made, shard = rounds.ask(state)
            yield from made
            with self._lock:
                self._askers.pop(name, None)
                self._askers[name] = (record.birth, record.round), shard, rounds.count * rounds.width
                while sum(size for _, _, size in self._askers.values()) > _MOST_CACHED_VALUES:
                    del self._askers[next(iter(self._askers))]

        return Offer(state.round, rounds.count, rounds.width, blocks())

    def tell(self, name: str, round_: int, values: np.ndarray, as_json: bool) -> Rows:
        record, rounds, state = self._open(name)
        self._require_room(rounds.size * rounds.width, as_json)
        scores = as_scores(values, rounds.count)
        told = hashlib.sha256(scores.data).hexdigest()
        if round_ == state.round:
            state = rounds.tell(state, scores, self._take_asker(name, record))
            self.store("advance", name, _record(record.birth, record.spec, told, state))
        elif (round_ + 1, told) != (record.round, record.told):  # anything but the last tell, repeated
            raise stale(round_, state.round)
        return Rows(state.round, rounds.shown(state.training_rows), state.relative_weights)

    def points(self, name: str, as_json: bool) -> Rows:
        _, rounds, state = self._open(name)
        self._require_room(rounds.size * rounds.width, as_json)
        return Rows(state.round, rounds.shown(state.training_rows), state.relative_weights)

    def delete(self, name: str) -> None:
        with self._lock:
            self._askers.pop(name, None)
        self.store("delete", name)

    def _open(self, name: str) -> tuple[Record, Rounds, State]:
        record = self.store("read", name)
        return record, _rounds(record.spec), decode(record.data, name)[0]

    def _take_asker(self, name: str, record: Record) -> Shard | None:
        with self._lock:
            key, shard, _ = self._askers.pop(name, (None, None, 0))
        return shard if key == (record.birth, record.round) else None

    def _require_room(self, values: int, as_json: bool) -> None:
        if as_json and values > self._limits.json_values:
            raise Refusal(413, f"The reply is past JSON's limit of {self._limits.json_values:,} numbers; accept Arrow.")


@lru_cache(maxsize=256)
def _rounds(text: str) -> Rounds:
    spec = SamplerSpec.model_validate_json(text)
    return Rounds(spec.domain.build(), parse_options(spec.model_dump(exclude={"name", "domain"})))


def _record(birth: str, spec: str, told: str, state: State) -> Record:
    return Record(birth, spec, state.round, told, encode(state, {"birth": birth, "spec": spec, "told": told}))


def _summary(name: str, record: Record) -> Summary:
    rounds = _rounds(record.spec)
    sizes = {"points": rounds.size, "candidates": rounds.candidates, "dimension": rounds.width}
    return Summary(name=name, round=record.round, **sizes)
