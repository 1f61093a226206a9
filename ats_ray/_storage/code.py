"""The user's functions as bytes that another process can run, though it has none of the user's files."""

import io
import site
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import cloudpickle

import ats_ray
from ats_ray._base.errors import InputError


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Our classes go by their public names, so that moving one does not break a stored equation.
        if isinstance(obj, type) and obj.__module__.startswith("ats_ray.") and obj.__name__ in ats_ray.__all__:
            return getattr, (ats_ray, obj.__name__)
        return super().reducer_override(obj)


def pack(value: Any) -> bytes:
    """A pickle in which code from installed packages goes by name, and the user's own by value."""
    known = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _user_modules() if module.__name__ not in known]
    buffer = io.BytesIO()
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(buffer).dump(value)
    except Exception as error:
        raise InputError(
            f"Your functions cannot be saved or sent to a shard ({error}); keep open files, locks and the like out."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def unpack(data: bytes) -> Any:
    return cloudpickle.loads(data)


def _user_modules() -> list[types.ModuleType]:
    installed = (*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages())
    roots = tuple({str(Path(root)) + "/" for root in installed if root not in (sys.prefix, sys.base_prefix)})
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType
        and name == module.__name__
        and name.partition(".")[0] not in ("ats_ray", "__main__")
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(roots)
        and "-packages/" not in file
        and Path(file).is_absolute()  # last, since it is slow and there are thousands
    ]
