"""Reading the pickles of 0.1.0, which name private classes that have since moved or changed.

Those stand only inside a Solution that an equation captured. They are read as plain data, from which the files of that
Solution's run are made again.
"""

import functools
import json
from collections.abc import Callable
from typing import Any

import safetensors.torch
from torch import nn

import ats_ray
from ats_ray._storage.formats import EQUATION, MODULE, RESULT, SETTINGS, WEIGHTS


class _Data:
    """An object's arguments and attributes, with none of its behaviour."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> "_Data":
        data = super().__new__(cls)
        data.arguments = arguments
        return data

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = dict(state.get("__dict__", state))  # pydantic keeps its fields one level down


class _Tensors(nn.Module):
    """A network's tensors, under their names."""


def find_moved(module: str, name: str) -> Any:
    if name.partition(".")[0] in ats_ray.__all__:
        return functools.reduce(getattr, name.split("."), ats_ray)
    return _Tensors if module.startswith("ats_ray._networks.") else _Data


def solution_files(state: dict[str, Any], store: Callable[[Any], bytes]) -> tuple[str, dict[str, bytes]]:
    """The location and the files of a run, from the attributes of its Solution. `store` pickles code."""
    folder, network, version = state["_folder"], state["_network"], {"format_version": 1}
    tensors = {name: tensor.clone().contiguous() for name, tensor in network.state_dict().items()}
    files = {
        SETTINGS: json.dumps(state["_description"], default=vars).encode(),
        WEIGHTS: safetensors.torch.save(tensors, {"format_version": "1", "step": str(state["_steps"])}),
    }
    if state["_result"] is not None:
        files[RESULT] = json.dumps(version | state["_result"] | {"run_dir": None}).encode()
    if hasattr(folder, "equation") and not state["_description"].problem.built_in:
        files[EQUATION] = store(folder.equation)
    if hasattr(network, "module"):
        files[MODULE] = store(network.module)
    return folder.files.arguments[0], files
