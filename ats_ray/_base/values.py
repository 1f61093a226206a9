"""Numbers and arrays from the user or a file, on their way in."""

import math
import numbers
from typing import Any, TypeVar

import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.labels import Labels, by_label

T = TypeVar("T")


def as_array(name: str, values: Any) -> np.ndarray:
    """A finite float64 copy of a number, list, array, tensor, Series or data frame."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in rows of equal length, but is {values!r:.60}.") from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} has a non-finite value{where}; give finite numbers.")
    return array


def as_vector(name: str, values: Any, labels: Labels = None) -> np.ndarray:
    """A number for each dimension. Those of a Series, or of a table of one row, are put in the order of `labels`."""
    array = np.atleast_1d(as_array(name, by_label(name, values, labels)))
    array = array[0] if hasattr(values, "columns") and len(array) == 1 else array
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}; give a flat list with one number for each dimension.")
    return array


def as_positive(name: str, value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number above zero.")
    return float(value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
    return int(value)


def under(named: dict[str, T], prefix: str) -> dict[str, T]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}
