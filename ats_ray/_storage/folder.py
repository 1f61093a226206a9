"""A run folder. docs/run-folder.md describes its files."""

import json
import os
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.torch
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError

from ats_ray._base.errors import InputError, RunError
from ats_ray._base.layout import Layout
from ats_ray._base.settings import Settings
from ats_ray._base.torch_state import own_process_state
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._networks.restore import restore_network
from ats_ray._planning.pilot import Scales
from ats_ray._problems import Origin, problem
from ats_ray._problems.sources import reload_equation
from ats_ray._storage.bytecode import PYTHON
from ats_ray._storage.files import Files, HeldFiles
from ats_ray._storage.fingerprint import fingerprint, same_fingerprint
from ats_ray._storage.first_release import solution_files
from ats_ray._storage.formats import (
    EQUATION,
    FOLDER_VERSION,
    FORMAT_VERSION,
    HISTORY,
    MODULE,
    RESULT,
    SETTINGS,
    VERIFY,
    WEIGHTS,
    parquet_bytes,
    require_known,
)
from ats_ray._storage.formats import FIRST_WEIGHTS as FIRST_WEIGHTS
from ats_ray._storage.history import WHOLE_COLUMNS, History
from ats_ray._storage.keys import scrubbed, without_secrets
from ats_ray._storage.pickles import OtherPython, Unpickled, from_stored, is_from_first_release, to_stored

_HELD = (SETTINGS, WEIGHTS, RESULT, EQUATION, MODULE, HISTORY, VERIFY)  # what a pickled Solution takes along


class Description(BaseModel):
    """settings.json"""

    format_version: int = FOLDER_VERSION
    problem: Origin
    dim: int
    horizon: float | None
    x0: list[float] | None
    fingerprint: list[float]
    settings: Settings
    scales: Scales
    network: dict[str, Any]
    forwards: bool = False  # from initial values
    walls: bool = False
    parameters: dict[str, tuple[float, float]] = {}

    @property
    def layout(self) -> Layout:
        return Layout(self.dim, self.horizon, self.forwards, self.parameters)


class RunFolder:
    def __init__(self, location: str | os.PathLike[str] | Files, equation: Equation | None = None) -> None:
        """An `equation` is used in place of the stored one."""
        self.files = location if isinstance(location, Files) else Files(location)
        self._seen: dict[str, bytes] = {}  # as they were read; the folder may move on, or go
        if equation is not None:
            self.equation = self.require_same(equation)

    def state(self) -> dict[str, Any]:
        """The run as plain data with no key in it, for pickling."""
        files = dict(self._seen)
        for name in _HELD:
            with suppress(OSError):
                files[name] = files.get(name) or self.files.read(name)
        for name in (EQUATION, MODULE):
            if name in files and is_from_first_release(files[name]):  # which may hold keys
                data = files.pop(name)
                with suppress(InputError):
                    files[name] = to_stored(self._code(name, data).value)
        if "equation" in vars(self) and EQUATION not in files and not self.description.problem.built_in:
            files[EQUATION] = to_stored(self.equation)
        location = self.files.location if self.files.local else self.files.location.partition("?")[0]
        return {"format_version": FOLDER_VERSION, "location": location, "files": files}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "RunFolder":
        """The folder itself where it is on this disk and unchanged, or else a copy in memory."""
        if "format_version" in state:
            require_known(state["format_version"], "A pickled Solution", FOLDER_VERSION)
            location, files = state["location"], state["files"]
        else:
            location, files = solution_files(state, to_stored)
        copy = cls(HeldFiles(without_secrets(location), files))
        with suppress(InputError, RunError, OSError):
            if "://" not in location and (folder := cls(location))._identity() == copy._identity():
                return folder
        return copy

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
        require_known(stored.get("format_version"), f"The run in {self.files.location}", FOLDER_VERSION)
        try:
            return Description(**stored)
        except ValidationError as error:
            first = error.errors()[0]
            field = ".".join(map(str, first["loc"]))
            if first["type"] == "extra_forbidden":
                raise InputError(f"The run in {self.files.location} has a newer {field}; upgrade ats-ray.") from None
            raise self._damaged(SETTINGS, f"{field}: {first['msg']}") from None

    @cached_property
    def equation(self) -> Equation:
        origin = self.description.problem
        if origin.built_in:
            return problem(origin.name, **origin.parameters)
        try:
            equation, recompiled = self._code(EQUATION, self._read(EQUATION))
            return self.require_same(equation) if recompiled else equation
        except InputError:
            with suppress(InputError):
                if (equation := reload_equation(origin)) is not None:
                    return self.require_same(equation)
            raise

    def require_same(self, equation: Equation) -> Equation:
        """The equation, refused unless it is the one that this run solves."""
        description = self.description
        with own_process_state():
            operator = Operator(equation)
            if operator.layout.names != description.layout.names or not same_fingerprint(
                fingerprint(operator, description.scales), description.fingerprint
            ):
                raise InputError(
                    f"The equation has changed since the run in {self.files.location} began; "
                    "put it back as it was, or start a new run."
                )
        return equation

    def read_network(self, name: str = WEIGHTS) -> tuple[Network, int]:
        """The network, and the number of steps for which it was trained."""
        description, data = self.description, self._read(name)
        try:
            tensors = safetensors.torch.load(data)
            notes = _notes(data)
            require_known(notes["format_version"], name)
            network = restore_network(
                description.network,
                tensors,
                lambda: Operator(self.equation),
                lambda: self._code(MODULE, self._read(MODULE)).value,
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
        self._seen.pop(name, None)
        self.files.write(name, json.dumps({"format_version": FORMAT_VERSION, **scrubbed(content)}, indent=1).encode())

    def _identity(self) -> tuple[Description, Any]:
        return self.description, _notes(self._read(WEIGHTS))["step"]

    def _read(self, name: str) -> bytes:
        try:
            data = self.files.read(name)
        except OSError as error:
            raise self._damaged(name, "it is missing" if isinstance(error, FileNotFoundError) else error) from None
        if name in (SETTINGS, WEIGHTS, RESULT):
            self._seen[name] = data
        return data

    def _json(self, name: str) -> dict[str, Any]:
        data = self._read(name)
        try:
            return dict(json.loads(data))
        except (ValueError, TypeError) as error:
            raise self._damaged(name, error) from None

    def _parquet(self, name: str) -> pa.Table:
        try:
            # A thread of Arrow's that lets go of Python's bytes while Python exits would abort the process.
            return pq.ParquetFile(pa.BufferReader(self._read(name)), pre_buffer=False).read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(name, error) from None

    def _code(self, name: str, data: bytes) -> Unpickled:
        other_way = ", or give the equation again, as in load(run_dir, equation)" if name == EQUATION else ""
        refusal = f"{name} in {self.files.location} holds code for {{python}}, and this is {PYTHON}; use that one"
        try:
            return from_stored(data, f"{refusal}{other_way}.")
        except OtherPython as error:
            raise InputError(str(error)) from None
        except Exception as error:
            raise InputError(
                f"Cannot restore {name} in {self.files.location} ({error!r}); "
                "use the Python version and the packages that the run used."
            ) from error

    def _damaged(self, name: str, cause: object) -> InputError:
        return InputError(f"Cannot read {name} in {self.files.location} ({cause}); restore it from a copy.")


def _notes(weights: bytes) -> dict[str, str]:
    """The metadata of a safetensors file, which the library reads only from a path."""
    return dict(json.loads(weights[8 : 8 + int.from_bytes(weights[:8], "little")])["__metadata__"])
