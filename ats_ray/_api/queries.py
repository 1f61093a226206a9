"""The arguments of a call to a solution, turned into rows, and results turned back into the form that they came in."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError, unknown
from ats_ray._base.labels import Labels, by_label, label_order, labels_of
from ats_ray._base.layout import Layout
from ats_ray._base.values import as_array


class Query:
    """`rows` are float64, in the user's own time, and keep the graph of any tensor among the arguments."""

    def __init__(self, layout: Layout, labels: Labels, arguments: Sequence[Any], parameters: Mapping[str, Any]) -> None:
        table: Any = arguments[-1] if arguments and hasattr(arguments[-1], "columns") else None
        held = {name: np.asarray(table[name]) for name in labels_of(table) or () if name in ("t", *layout.parameters)}
        if layout.timed and len(arguments) == 1 and "t" in held:
            arguments = held["t"], table
        if len(arguments) != 1 + layout.timed:
            form = "(t, x), since its equation is parabolic" if layout.timed else "(x), since its equation is elliptic"
            by_name = f", and {', '.join(layout.parameters)} by keyword" if layout.parameters else ""
            raise InputError(f"This solution was given {len(arguments)} arguments; give {form}{by_name}.")
        parameters = {name: held[name] for name in layout.parameters if name in held} | dict(parameters)
        _require_all(layout, parameters)
        given, d = arguments[-1], layout.axes
        self._tensors = [each for each in (given, *parameters.values()) if isinstance(each, Tensor)]
        self._order = None
        if table is not None or d > 1:  # in one dimension, a Series is n points
            self._order = label_order("x", labels_of(given), labels, d)
            if self._order is None and held:
                given = np.asarray(table)[:, [name not in held for name in labels_of(table) or ()]]
            given = by_label("x", given, labels, d)
        x = _as_tensor("x", given)
        self.single = x.ndim == 0 or (x.ndim == 1 and len(x) == d)
        if x.ndim < 2 and (self.single or d == 1):
            x = x.reshape(-1, 1 if x.ndim == 0 else d)
        if x.ndim != 2 or x.shape[1] != d:
            raise InputError(f"x has shape {tuple(x.shape)}; give shape (n, {d}), or ({d},) for one point.")
        named = ({"t": arguments[0]} if layout.timed else {}) | {name: parameters[name] for name in layout.parameters}
        columns, n = {name: _as_tensor(name, values) for name, values in named.items()}, len(x)
        for name, column in columns.items():
            if column.ndim == 0 or (column.numel() == 1 and (name == "t" or not self.single)):
                continue
            if self.single:
                self.single, n = False, len(column)
            if column.shape not in ((n,), (n, 1)):
                raise InputError(
                    f"{name} has shape {tuple(column.shape)}; give one number, or one for each of {n} points."
                )
        others = [column.reshape(-1, 1).expand(n, 1) for column in columns.values()]
        self.rows = torch.cat([*others[: layout.timed], x.expand(n, -1), *others[layout.timed :]], 1)
        self.differentiates_parameters = any(columns[name].requires_grad for name in layout.parameters)

    def answer(self, result: Tensor) -> Any:
        """A value for each row, or a gradient, as a tensor if x or a parameter was one."""
        if result.ndim == 2 and self._order is not None:
            result = result[:, np.argsort(self._order)]
        result = result[0] if self.single else result
        if not self._tensors:
            return result.detach().numpy()[()]
        if result.dtype == torch.bool:
            return result.to(self._tensors[0].device)
        dtype = reduce(torch.promote_types, (each.dtype for each in self._tensors))
        return result.to(self._tensors[0].device, dtype if dtype.is_floating_point else torch.get_default_dtype())


def require_known(layout: Layout, name: str) -> None:
    if not layout.parameters:
        raise InputError(f"Unknown parameter {name!r}; this equation has none, and t and x go by position.")
    if name not in layout.parameters:
        raise unknown("parameter", name, layout.parameters)


def _require_all(layout: Layout, given: Mapping[str, Any]) -> None:
    for name in given:
        require_known(layout, name)
    for name, (low, high) in layout.parameters.items():
        if name not in given:
            raise InputError(f"The parameter {name} is missing; give it a value from {low:g} to {high:g}, by its name.")


def _as_tensor(name: str, values: Any) -> Tensor:
    """A tensor keeps its graph, so that a solution can stand inside the user's own autograd."""
    array = as_array(name, values)
    return values.to("cpu", torch.float64) if isinstance(values, Tensor) else torch.from_numpy(array)
