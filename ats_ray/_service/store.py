"""Where the service's samplers are kept, apart from the replicas that work on them. Imports neither torch nor Ray."""

import time
from typing import NamedTuple

from ats_ray._base.errors import InputError
from ats_ray._plugin.state import decode
from ats_ray._service.limits import Limits
from ats_ray._service.wire import Refusal
from ats_ray._storage.files import Files

_SUFFIX = ".safetensors"


class Record(NamedTuple):
    birth: str  # tells apart samplers that have had the same name
    spec: str
    round: int
    told: str  # a digest of the scores that ended the round before
    data: bytes  # the encoded state, whose note repeats the fields above


class Store:
    """Each method may be repeated. A change reaches the state folder before it is seen or acknowledged."""

    def __init__(self, limits: Limits, files: Files | None) -> None:
        self._limits, self._files = limits, files
        self._records = {} if files is None else read_records(files)
        self._used = dict.fromkeys(self._records, time.monotonic())

    def create(self, name: str, record: Record, former_spec: str = "") -> Record:
        self.sweep()
        if name not in self._records:
            if len(self._records) >= self._limits.samplers:
                raise Refusal(429, f"The service has its limit of {self._limits.samplers} samplers; delete one.")
            self._keep(name, record)
        if (found := self.read(name)).spec not in (record.spec, former_spec):
            raise Refusal(409, f"The sampler {name} exists with other settings; delete it, or give another name.")
        return found

    def read(self, name: str) -> Record:
        if name not in self._records:
            raise Refusal(404, f"There is no sampler {name}; it may have expired, so create it again.")
        self._used[name] = time.monotonic()
        return self._records[name]

    def advance(self, name: str, record: Record) -> None:
        """Of two tells that race for a round, the first wins."""
        current = self.read(name)
        if current.birth == record.birth and current.round == record.round - 1:
            self._keep(name, record)
        elif (current.birth, current.round, current.told) != (record.birth, record.round, record.told):
            raise stale(record.round - 1, current.round)

    def delete(self, name: str) -> None:
        self.read(name)
        if self._files is not None:
            self._files.delete(name + _SUFFIX)
        del self._records[name], self._used[name]

    def sweep(self) -> int:
        """Forget idle samplers, and count the rest."""
        oldest = time.monotonic() - self._limits.idle_seconds
        for name in [name for name, used in self._used.items() if used < oldest]:
            self.delete(name)
        return len(self._records)

    def _keep(self, name: str, record: Record) -> None:
        if self._files is not None:
            self._files.write(name + _SUFFIX, record.data)
        self._records[name], self._used[name] = record, time.monotonic()


def read_records(files: Files) -> dict[str, Record]:
    records = {}
    for name in (name for name in files.names() if name.endswith(_SUFFIX)):
        data, what = files.read(name), f"{name} in {files.location}"
        state, note = decode(data, what)
        if "spec" not in note:
            raise InputError(f"{what} is not the service's; move it, or give another state folder.")
        records[name.removesuffix(_SUFFIX)] = Record(note["birth"], note["spec"], state.round, note["told"], data)
    return records


def stale(given: int, current: int) -> Refusal:
    return Refusal(409, f"These scores are for round {given}, but the sampler is in round {current}; ask again.")
