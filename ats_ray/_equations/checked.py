"""The one place where a user's function is called, and where what it returns is checked."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_array

Kind = Literal["scalar", "vector", "diffusion", "mask"]
_EXPECTED = {"scalar": "(n,)", "mask": "(n,)", "vector": "(n, d)", "diffusion": "(n, d) or (n, d, m)"}


class Checked:
    """A function or constant that always answers with a tensor of the right shape, type and device.

    `signatures` lists the argument names that the function may take, the usual form first.
    """

    def __init__(self, name: str, function: Any, kind: Kind, *signatures: Sequence[str]) -> None:
        self.name, self.kind = name, kind
        self.constant = not callable(function)
        if self.constant:
            self.function: Any = torch.from_numpy(as_array(name, function))
            self.arguments: Sequence[str] = ()
        else:
            self.function, self.arguments = function, _signature(name, function, signatures)
        self._needs: torch.dtype | None = None

    def __call__(self, **given: Any) -> Tensor:
        x = given["x"]
        result = self.function if self.constant else self._evaluate([given[name] for name in self.arguments], x.dtype)
        if not isinstance(result, Tensor | np.ndarray | np.number | int | float):
            raise InputError(f"{self.name} returned a {type(result).__name__}; return a {_EXPECTED[self.kind]} tensor.")
        result = torch.as_tensor(result, dtype=torch.bool if self.kind == "mask" else x.dtype, device=x.device)
        return self._shaped(result, *x.shape)

    def finite(self, **given: Any) -> Tensor:
        """The result, refused if any of it is NaN or infinite."""
        result, x = self(**given), given["x"]
        if not result.isfinite().all():
            by_row = result.ndim > 0 and len(result) == len(x)
            row = int((~result.isfinite()).reshape(len(x), -1).any(-1).nonzero()[0]) if by_row else 0
            time = f"t = {float(given['t'][row]):.4g}, " if "t" in self.arguments else ""
            where = ", ".join(f"{value:.4g}" for value in x[row, :4].tolist()) + (", …" if x.shape[1] > 4 else "")
            raise InputError(
                f"{self.name} is not finite at {time}x = ({where}); make it finite wherever points can go."
            )
        return result

    def _evaluate(self, arguments: list[Tensor], dtype: torch.dtype) -> Any:
        if self._needs is not None:
            return self.function(*(argument.to(self._needs) for argument in arguments))
        try:
            return self.function(*arguments)
        except RuntimeError as error:
            # Matrix products refuse mixed precision, and the user's constants may be in either.
            if not any(word in str(error) for word in ("dtype", "scalar type")):
                raise
        other = torch.float64 if dtype == torch.float32 else torch.float32
        result = self.function(*(argument.to(other) for argument in arguments))
        self._needs = other
        return result

    def _shaped(self, result: Tensor, n: int, d: int) -> Tensor:
        shape = tuple(result.shape)
        if self.kind in ("scalar", "mask"):
            if shape in ((n,), (n, 1)) and not self.constant:
                return result.reshape(n)
            if shape == () and (self.constant or not result.requires_grad):
                return result.expand(n)
        elif shape in ((), (d,)):
            return result.expand(d)
        elif self.constant:
            if self.kind == "diffusion" and len(shape) == 2 and shape[0] == d:
                return result
        elif shape in ((n, d), (n, 1)) or (shape == (n,) and d == 1):
            return result.reshape(n, -1).expand(n, d)
        elif self.kind == "diffusion" and len(shape) == 3 and shape[:2] == (n, d):
            return result
        if self.constant:
            forms = {"vector": f"a number, shape ({d},)", "diffusion": f"a number, shape ({d},) or ({d}, m)"}
            raise InputError(f"{self.name} has shape {shape}; give {forms.get(self.kind, 'a number')}, or a function.")
        raise InputError(
            f"{self.name} returned shape {shape} for n = {n} points in d = {d} dimensions; "
            f"return shape {_EXPECTED[self.kind]}."
        )


def _signature(name: str, function: Callable[..., Any], signatures: Sequence[Sequence[str]]) -> Sequence[str]:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # built-in functions do not say
        return signatures[0]
    for arguments in signatures:
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return arguments
    forms = " or ".join(f"({', '.join(arguments)})" for arguments in signatures)
    raise InputError(f"{name} takes the arguments {signature}; make it a function of {forms}.")
