"""The user's functions as bytes that another process can run, though it has none of the user's files."""

import io
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Callable
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import cloudpickle

import ats_ray
from ats_ray._base.errors import InputError

_registry = threading.RLock()  # cloudpickle has one list of modules for all threads


class Pickler(cloudpickle.Pickler):
    """Our public classes and functions go by their public names, so that moving one breaks no pickle."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | types.FunctionType) and is_ours(obj) and obj.__qualname__ in ats_ray.__all__:
            return getattr, (ats_ray, obj.__name__)
        return super().reducer_override(obj)


def pack(value: Any) -> bytes:
    """A pickle in which code from installed packages goes by name, and the user's own by value."""
    buffer = io.BytesIO()
    dump_by_value(Pickler(buffer).dump, value)
    return buffer.getvalue()


def unpack(data: bytes) -> Any:
    return cloudpickle.loads(data)


def dump_by_value(dump: Callable[[Any], None], value: Any) -> None:
    with _registry:
        known = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _user_modules() if module.__name__ not in known]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            dump(value)
        except Exception as error:
            raise InputError(
                f"Your functions cannot be saved or sent to a shard ({error}); keep open files, locks and the like out."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("ats_ray.")


def _user_modules() -> list[types.ModuleType]:
    installed = (*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages())
    roots = tuple({_plain(root).rstrip("/") + "/" for root in installed if root not in (sys.prefix, sys.base_prefix)})
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType
        and name == module.__name__
        and name.partition(".")[0] not in ("ats_ray", "__main__")
        and (file := _plain(str(vars(module).get("__file__")))).endswith(".py")
        and not file.startswith(roots)
        and "-packages/" not in file
        and (PurePosixPath(file).is_absolute() or PureWindowsPath(file).is_absolute())  # last, since it is slow
    ]


def _plain(path: str) -> str:
    """Windows spells one path with either slash, and in either case."""
    return path.replace("\\", "/").lower()
