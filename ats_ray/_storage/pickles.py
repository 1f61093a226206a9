"""The pickles of a run folder, which must outlast this process, this release and this Python.

Each is a plain pickle, then a mark, then JSON: the Python that wrote it, and the source of its functions.
"""

import io
import json
import os
import pickle
import types
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from pyarrow import fs

from ats_ray._storage import bytecode
from ats_ray._storage.code import Pickler, dump_by_value, is_ours
from ats_ray._storage.first_release import find_moved
from ats_ray._storage.keys import SECRET_NAME, scrubbed, scrubbed_pickle

_MARK = b"\n# ats-ray "


class OtherPython(Exception):
    """A pickle holds bytecode of another Python, and no source."""


class Unpickled(NamedTuple):
    value: Any
    recompiled: bool  # from another Python; a function that had no source raises InputError when it is called


def to_stored(value: Any) -> bytes:
    buffer = io.BytesIO()
    pickler = _LastingPickler(buffer)
    dump_by_value(pickler.dump, value)
    whole = buffer.getvalue()
    if (data := scrubbed_pickle(whole)) != whole:
        warnings.warn(
            "Your functions hold a key or token, which is not stored with them; "
            "to use them from the run folder, let them read it from the environment.",
            RuntimeWarning,
            stacklevel=2,
        )
    return data + _MARK + json.dumps({"python": bytecode.PYTHON, "sources": scrubbed(pickler.sources)}).encode()


def from_stored(data: bytes, refusal: str) -> Unpickled:
    """`refusal` is the message of a function that this Python cannot run. It may name the {python} that wrote it."""
    notes = _notes(data)
    return Unpickled(_Unpickler(data, notes, refusal).load(), notes is not None and notes["python"] != bytecode.PYTHON)


def is_from_first_release(data: bytes) -> bool:
    return _notes(data) is None


def _notes(data: bytes) -> dict[str, Any] | None:
    # A pickle ends in a full stop. One with no notes may still hold the mark, in the files of a Solution.
    return json.loads(data.rpartition(_MARK)[2]) if data.endswith(b"}") and _MARK in data else None


class _LastingPickler(Pickler):
    """It names nothing private of ours, holds no key that it can do without, and needs no GPU."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.sources: dict[str, str | None] = {}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.CodeType):
            reduced = self.dispatch_table[types.CodeType](obj)
            name, source = bytecode.label(reduced[1]), bytecode.source_of(obj)
            self.sources[name] = source if self.sources.get(name, source) == source else None
            return reduced
        if isinstance(obj, types.MethodType) and is_ours(obj.__func__) and not obj.__name__.startswith("_"):
            return getattr, (obj.__self__, obj.__name__)
        if isinstance(obj, torch.Tensor) and obj.device.type != "cpu":
            here = obj.detach().cpu().requires_grad_(obj.requires_grad)
            here = torch.nn.Parameter(here, obj.requires_grad) if isinstance(obj, torch.nn.Parameter) else here
            return here.__reduce_ex__(self.proto)
        if obj is os.environ:
            return getattr, (os, "environ")
        if isinstance(obj, fs.S3FileSystem | fs.GcsFileSystem):
            make, (options,) = obj.__reduce__()
            return make, ({name: each for name, each in options.items() if not SECRET_NAME.search(name)},)
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented and isinstance(obj, types.FunctionType) and is_ours(obj):
            return self._dynamic_function_reduce(obj)
        return reduced


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, notes: dict[str, Any] | None, refusal: str) -> None:
        super().__init__(io.BytesIO(data))
        self._notes, self._refusal = notes, refusal

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("torch.storage", "_load_from_bytes"):
            return _storage_on_cpu
        if self._notes is None and module.startswith("ats_ray._"):
            return find_moved(module, name)
        found = super().find_class(module, name)
        return partial(self._builtin_type, found) if name == "_builtin_type" else found  # cloudpickle's way to CodeType

    def _builtin_type(self, look_up: Any, name: str) -> Any:
        return (lambda *fields: self._code(fields)) if name == "CodeType" else look_up(name)

    def _code(self, fields: Sequence[Any]) -> types.CodeType:
        notes = self._notes
        if notes is not None and notes["python"] != bytecode.PYTHON:
            refusal = self._refusal.replace("{python}", f"Python {notes['python']}")
            return bytecode.recompiled(fields, notes["sources"].get(bytecode.label(fields)), refusal)
        if notes is None and not bytecode.is_native(fields):
            raise OtherPython(self._refusal.replace("{python}", "another version of Python"))
        return types.CodeType(*fields)


def _storage_on_cpu(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=False)
