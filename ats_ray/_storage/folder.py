"""A run folder. docs/run-folder.md describes its files."""

import json
import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.torch
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError

from ats_ray._base.errors import InputError
from ats_ray._base.settings import Settings
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._networks.restore import restore_network
from ats_ray._planning.pilot import Scales
from ats_ray._problems import Origin, problem
from ats_ray._storage.code import unpack
from ats_ray._storage.files import Files
from ats_ray._storage.formats import FORMAT_VERSION, parquet_bytes, require_known
from ats_ray._storage.history import WHOLE_COLUMNS, History

SETTINGS, RESULT, WEIGHTS, HISTORY = "settings.json", "result.json", "model.safetensors", "history.parquet"
EQUATION, MODULE, VERIFY = "equation.pickle", "network.pickle", "verify.json"
FIRST_WEIGHTS = "start.safetensors"  # where a run starts again if it has no checkpoint to go back to


class Description(BaseModel):
    """settings.json"""

    format_version: int = FORMAT_VERSION
    problem: Origin
    dim: int
    horizon: float | None
    x0: list[float] | None
    fingerprint: list[float]
    settings: Settings
    scales: Scales
    network: dict[str, Any]


class RunFolder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.files = Files(location)

    @classmethod
    def fresh(cls, name: str) -> "RunFolder":
        """A new folder under runs/."""
        stem = f"{''.join(c if c.isalnum() else '-' for c in name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        for number in range(1, 10_000):
            path = Path("runs", stem if number == 1 else f"{stem}-{number}")
            try:
                path.mkdir(parents=True)
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(f"Cannot make {path}: {error.strerror}; give another folder with out.") from None
            return cls(path)
        raise InputError("runs/ has too many runs from this second; give a folder with out.")

    def require_empty(self) -> None:
        files = self.files
        if files.local and Path(files.root).is_file():
            raise InputError(f"{files.location} is a file; give a new or empty folder.")
        if files.names():
            fix = "give another folder, or resume it" if files.exists(SETTINGS) else "give a new or empty folder"
            raise InputError(f"{files.location} is not empty, and a run never overwrites; {fix}.")

    @cached_property
    def description(self) -> Description:
        if not self.files.exists(SETTINGS):
            raise InputError(f"{self.files.location} holds no {SETTINGS}; give the folder of a run.")
        stored = self._json(SETTINGS)
        require_known(stored.get("format_version"), f"The run in {self.files.location}")
        try:
            return Description(**stored)
        except ValidationError as error:
            first = error.errors()[0]
            raise self._damaged(SETTINGS, f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None

    @cached_property
    def equation(self) -> Equation:
        origin = self.description.problem
        return problem(origin.name, **origin.parameters) if origin.built_in else self._code(EQUATION)

    def read_network(self, name: str = WEIGHTS) -> tuple[Network, int]:
        """The network, and the number of steps for which it was trained."""
        description, data = self.description, self._read(name)
        try:
            tensors = safetensors.torch.load(data)
            notes = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]
            require_known(notes["format_version"], name)
            network = restore_network(
                description.network, tensors, lambda: Operator(self.equation), lambda: self._code(MODULE)
            )
        except (SafetensorError, KeyError, RuntimeError) as error:
            raise self._damaged(name, error) from None
        return network, int(notes["step"])

    def write_network(self, network: Network, step: int, name: str = WEIGHTS) -> None:
        tensors = {key: tensor.detach().clone().contiguous() for key, tensor in network.state_dict().items()}
        notes = {"format_version": str(FORMAT_VERSION), "step": str(step)}
        self.files.write(name, safetensors.torch.save(tensors, notes))

    def read_history(self) -> pa.Table:
        return self._parquet(HISTORY) if self.files.exists(HISTORY) else pa.table({})

    def write_history(self, history: History) -> None:
        columns = {name: np.array(values, int if name in WHOLE_COLUMNS else float) for name, values in history.items()}
        table = pa.table({name: pa.array(column, mask=np.isnan(column)) for name, column in sorted(columns.items())})
        self.files.write(HISTORY, parquet_bytes(table))

    def read_snapshots(self) -> dict[int, pa.Table]:
        """The saved point sets, by step."""
        tables = [self._parquet(f"points/{name}") for name in self.files.names("points")]
        return {int(table.schema.metadata[b"step"]): table for table in tables}

    def read_result(self) -> dict[str, Any] | None:
        """None while the run goes on, or if it was killed."""
        if not self.files.exists(RESULT):
            return None
        result = self._json(RESULT)
        require_known(result.pop("format_version", None), RESULT)
        return result | {"run_dir": self.files.location}

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        self.files.write(name, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1).encode())

    def _read(self, name: str) -> bytes:
        try:
            return self.files.read(name)
        except OSError as error:
            raise self._damaged(name, "it is missing" if isinstance(error, FileNotFoundError) else error) from None

    def _json(self, name: str) -> dict[str, Any]:
        data = self._read(name)
        try:
            return dict(json.loads(data))
        except (ValueError, TypeError) as error:
            raise self._damaged(name, error) from None

    def _parquet(self, name: str) -> pa.Table:
        try:
            return pq.ParquetFile(pa.BufferReader(self._read(name))).read()
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(name, error) from None

    def _code(self, name: str) -> Any:
        data = self._read(name)
        try:
            return unpack(data)
        except Exception as error:
            raise InputError(
                f"Cannot restore {name} in {self.files.location} ({error!r}); "
                "use the Python version and the packages that the run used."
            ) from error

    def _damaged(self, name: str, cause: object) -> InputError:
        return InputError(f"Cannot read {name} in {self.files.location} ({cause}); restore it from a copy.")
