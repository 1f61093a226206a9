"""The one place where a user's function is called, and where what it returns is checked."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.labels import Labels, by_label, in_row_order, is_labelled, label_order, labels_of
from ats_ray._base.layout import Layout
from ats_ray._base.values import as_array

Kind = Literal["scalar", "vector", "diffusion", "mask"]
Placement = tuple[torch.device, torch.dtype]

_EXPECTED = {"scalar": "(n,)", "mask": "(n,)", "vector": "(n, d)", "diffusion": "(n, d) or (n, d, m)"}
_BROADCAST = (
    "x and grad are (n, d), while t, u and parameters are (n,): "
    "write t[:, None] to combine t with x, or x[:, 0] for one coordinate."
)
_VALUES = "max and min along an axis give values and indices: write .values after them, or use amax and amin."
_BATCHES = "It is called on n points at once: use torch.sin for math.sin, torch.where for if, and & for and."
# Words of torch's own messages, and the mistake that each betrays.
_HINTS = {
    "must match the size of tensor": _BROADCAST,
    "could not be broadcast": _BROADCAST,
    "torch.return_types": _VALUES,
    "Boolean value of Tensor": _BATCHES,
    "one element tensors": _BATCHES,
    "cannot be converted to Scalar": _BATCHES,
}


class Checked:
    """A function or constant that always answers with a tensor of the right shape, type and device.

    `signatures` lists the argument names that the function may take, the usual form first. With a `layout`, it is
    called with our time, and with parameters as the last columns of x and grad; the user's function sees neither.
    """

    def __init__(
        self,
        name: str,
        function: Any,
        kind: Kind,
        *signatures: Sequence[str],
        layout: Layout | None = None,
        labels: Labels = None,
    ) -> None:
        self.name, self.kind, self._layout, self._labels = name, kind, layout, labels
        self.constant = not callable(function)
        self.arguments: Sequence[str] = ()
        self.parameters: Sequence[str] = ()  # those that it names
        if self.constant:
            self.function: Any = torch.from_numpy(as_array(name, function))
        else:
            self.function = function
            self.arguments, self.parameters = _signature(
                name, function, signatures, layout.parameters if layout else ()
            )
        self._placements: dict[Placement, Placement] = {}

    def __call__(self, **given: Any) -> Tensor:
        given = self._as_written(given)
        x = given["x"]
        result = self.function if self.constant else self._evaluate(given)
        if not isinstance(result, Tensor | tuple) and is_labelled(result):
            result = self._unlabelled(result, x.shape[1])
        if not isinstance(result, Tensor | np.ndarray | np.generic | int | float):
            hint = f" {_VALUES}" if hasattr(result, "indices") else ""
            found = type(result).__name__
            raise InputError(f"{self.name} returned a {found}; return a {_EXPECTED[self.kind]} tensor.{hint}")
        result = torch.as_tensor(result, dtype=torch.bool if self.kind == "mask" else x.dtype, device=x.device)
        return self._shaped(result, *x.shape)

    def finite(self, **given: Any) -> Tensor:
        """The result, refused if any of it is NaN or infinite."""
        result, n = self(**given), len(given["x"])
        if not result.isfinite().all():
            by_row = result.ndim > 0 and len(result) == n
            row = int((~result.isfinite()).reshape(n, -1).any(-1).nonzero()[0]) if by_row else 0
            seen = self._as_written(given)
            time = f"t = {float(seen['t'][row]):.4g}, " if "t" in self.arguments else ""
            others = "".join(f", {name} = {float(seen[name][row]):.4g}" for name in self.parameters)
            raise InputError(
                f"{self.name} is not finite at {time}x = {spell(seen['x'][row])}{others}; "
                "make it finite wherever points can go."
            )
        return result

    def require_separate_rows(self, **given: Tensor) -> None:
        """Refuse a function whose answer at one point depends on the other points, or on their order."""
        if self.constant or len(given["x"]) < 4:
            return
        try:
            mixes = self._mixes_rows(given)
        except Exception:  # these are batches that it was never meant for, and any true fault shows in earnest calls
            return
        if mixes:
            raise InputError(
                f"{self.name} mixes rows: its answer at one point depends on the other points of the batch. "
                "Give each sum, mean, max or norm its axis, as in x.sum(1), and write x[:, 0] for a coordinate."
            )

    def _mixes_rows(self, given: dict[str, Tensor]) -> bool:
        d = self._as_written(given)["x"].shape[1]

        def at(rows: Tensor, scale: float = 1.0) -> Tensor:
            rows = rows[: len(rows) - (len(rows) == d)]  # or a constant (d,) would look like one value a row
            result = self(**{name: value[rows] * scale for name, value in given.items()}).detach().double()
            return result if len(result) == len(rows) else result.expand(len(rows), -1)

        whole, nudged = (at(torch.arange(len(given["x"])), scale) for scale in (1.0, 1 - 4e-6))
        # What a tiny nudge changes is the function's own noise: rounding where it cancels, or Monte Carlo.
        size, noise = (float(each.nan_to_num(0.0, 0.0, 0.0).abs().max()) for each in (whole, nudged - whole))
        n, slack = len(whole), 1e-3 * size + 10 * noise
        for rows in (torch.arange(n).flip(0) // 2, torch.full((n + 3,), n - 1), torch.full((3,), 1)):
            part = at(rows)
            if not torch.isclose(part, whole[rows[: len(part)]], rtol=0, atol=slack, equal_nan=True).all():
                return True
        return False

    def _as_written(self, given: dict[str, Any]) -> dict[str, Any]:
        layout = self._layout
        if layout is None or not (layout.forwards or layout.parameters):
            return given
        seen = given | dict(zip(layout.parameters, given["x"][:, layout.axes :].unbind(1), strict=True))
        seen |= {name: given[name][:, : layout.axes] for name in ("x", "grad") if name in given}
        return seen | ({"t": layout.flip_time(given["t"])} if "t" in given else {})

    def _evaluate(self, given: dict[str, Tensor]) -> Any:
        """The function may hold arrays of either precision, on any device. Its arguments go to where it works."""
        here = given["x"].device, given["x"].dtype
        try:
            return self._call(given, self._placements.get(here, here))
        except (RuntimeError, TypeError, ValueError, AttributeError) as error:
            for placement in _alternatives(here, str(error)):
                try:
                    result = self._call(given, placement)
                except (RuntimeError, TypeError):
                    continue
                self._placements[here] = placement
                return result
            for words, hint in _HINTS.items():
                if words in str(error):
                    raise InputError(f"{self.name} failed: {str(error).rstrip('.')}. {hint}") from error
            raise

    def _call(self, given: dict[str, Tensor], placement: Placement) -> Any:
        def placed(name: str) -> Tensor:
            value = given[name]
            return value if (value.device, value.dtype) == placement else value.to(*placement)

        return self.function(*map(placed, self.arguments), **{name: placed(name) for name in self.parameters})

    def _unlabelled(self, result: Any, d: int) -> np.ndarray:
        if self.kind in ("scalar", "mask") or (np.ndim(result) == 1 and labels_of(result) is None):
            return in_row_order(result)
        if np.ndim(result) == 1:
            return np.array(by_label(self.name, result, self._labels, d))
        return in_row_order(result)[:, label_order(self.name, labels_of(result), self._labels, d) or slice(None)]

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
            return result.reshape(n, shape[1] if len(shape) == 2 else 1).expand(n, d)
        elif self.kind == "diffusion" and len(shape) == 3 and shape[:2] == (n, d):
            return result
        if self.constant:
            forms = {"vector": f"a number, shape ({d},)", "diffusion": f"a number, shape ({d},) or ({d}, m)"}
            raise InputError(f"{self.name} has shape {shape}; give {forms.get(self.kind, 'a number')}, or a function.")
        hints = {
            (): "Give each sum, mean, max or norm its axis, as in x.sum(1).",
            (n,): "For the same value on every axis, write value[:, None].",
            (n, d): "Pick a coordinate, as in x[:, 0], or reduce over them, as in .sum(1).",
            (d, n): "Stack coordinates along axis 1, as in torch.stack([a, b], 1).",
            (n, n): _BROADCAST,
        }
        raise InputError(
            f"{self.name} returned shape {shape} for n = {n} points in d = {d} dimensions; "
            f"return shape {_EXPECTED[self.kind]}. {hints.get(shape, '')}".rstrip()
        )


def spell(x: Tensor) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{value:.4g}" for value in x[:6].tolist()) + (", …)" if len(x) > 6 else ")")


def _alternatives(here: Placement, message: str) -> list[Placement]:
    if not any(word in message for word in ("dtype", "scalar type", "device")):
        return []
    device, dtype = here
    devices = [device, torch.device("cpu"), *[torch.device("cuda")] * torch.cuda.is_available()]
    dtypes = [dtype, torch.float64 if dtype == torch.float32 else torch.float32]
    return [(where, kind) for where in dict.fromkeys(devices) for kind in dtypes][1:]


def _signature(
    name: str, function: Callable[..., Any], signatures: Sequence[Sequence[str]], parameters: Collection[str]
) -> tuple[Sequence[str], Sequence[str]]:
    """The arguments that the function takes by position, and the parameters that it takes by name."""
    try:
        whole = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except (TypeError, ValueError):  # built-in functions do not say
        return signatures[0], ()
    takes_all = any(each.kind is each.VAR_KEYWORD for each in whole.parameters.values())
    named = [each for each in parameters if takes_all or each in whole.parameters]
    signature = whole.replace(parameters=[each for each in whole.parameters.values() if each.name not in named])
    own = [each.name for each in signature.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
    try:
        whole.bind_partial(*own, **dict.fromkeys(named))
    except TypeError:
        raise InputError(f"{name} takes the arguments {whole}; put the parameters after the others.") from None
    if (named and not own) or any(sorted(own) == sorted(each) for each in signatures):  # (x, t) means what it says
        return own, named
    for arguments in signatures:
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        # A parameter that is misspelt, or was never declared, must not be taken for x or u.
        renamed = [mine for mine, theirs in zip(own, arguments, strict=False) if mine != theirs and mine[0] != "_"]
        if not (set(renamed) & set(arguments) or (renamed and parameters and arguments is not signatures[0])):
            return arguments, named
    forms = " or ".join(f"({', '.join(arguments)})" for arguments in signatures)
    more = f", then any of the parameters {', '.join(parameters)}" if parameters else ""
    raise InputError(f"{name} takes the arguments {whole}; make it a function of {forms}{more}.")
