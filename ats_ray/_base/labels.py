"""Series and data frames, put in order by their labels. They are known by their attributes: pandas is not imported."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from ats_ray._base.errors import InputError

Labels = Sequence[str] | None  # the names of the coordinates, where the user gave them any


def label_key(label: object) -> str:
    """Labels that differ only in case or spacing are the same."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def is_labelled(values: Any) -> bool:
    """Whether this is a Series, or a table of pandas, polars or Arrow."""
    return hasattr(values, "columns") or _index(values) is not None


def labels_of(values: Any) -> list[str] | None:
    """A table's columns or a Series' index. None for anything else, and where they only count from 0."""
    columns = getattr(values, "column_names", None) if hasattr(values, "schema") else None
    if not isinstance(columns, list):
        columns = getattr(values, "columns", None)
    return _named(_index(values) if columns is None else columns)


def row_labels_of(table: Any) -> list[str] | None:
    return _named(_index(table))


def coordinate_labels(values: Any) -> list[str] | None:
    """The names that a point such as x0 gives to the coordinates. x1…xd are theirs already."""
    labels = labels_of(values)
    return None if labels is None or all(map(_is_numbered, labels)) else labels


def label_order(name: str, given: Labels, labels: Labels, dim: int | None = None) -> list[int] | None:
    """Where each coordinate is among the `given` labels. None if they say nothing, so that position decides.

    A coordinate is found by its own label, or as x1…xd. Other labels are passed over.
    """
    if given is None:
        return None
    keys, count = [label_key(label) for label in given], len(labels) if labels else dim
    numbered = [f"x{axis + 1}" for axis in range(count or sum(map(_is_numbered, keys)))]
    if labels and ({*map(label_key, labels)} & {*keys} or "x1" not in keys):
        return find_labels(name, given, labels)
    # x0, x1, … count from zero, and so say no more than their order once they are sorted.
    if "x0" in keys and numbered[-1] not in keys:
        numbered = ["x0", *numbered[:-1]]
    return find_labels(name, given, numbered) if {*numbered} & {*keys} else None


def find_labels(name: str, given: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each wanted label is among those given. One that is missing or there twice is refused."""
    exact = len({*map(label_key, wanted)}) < len(wanted)  # s beside S
    key, places = str if exact else label_key, dict[str, list[int]]()
    for place, label in enumerate(given):
        places.setdefault(key(label), []).append(place)
    if list(given) == list(wanted):
        return list(range(len(given)))
    for label in wanted:
        if (count := len(places.get(key(label), []))) != 1:
            raise InputError(
                f"{name} has {'no label' if not count else 'more than one label'} {label!r}, among "
                f"{', '.join(given):.200}; label it with {', '.join(wanted):.200}, or give a plain array in that order."
            )
    return [places[key(label)][0] for label in wanted]


def by_label(name: str, values: Any, labels: Labels = None, dim: int | None = None) -> Any:
    """A Series, or a table's columns, as an array in the order of the coordinates. Anything else is left as it is."""
    if not is_labelled(values):
        return values
    order, array = label_order(name, labels_of(values), labels, dim), np.asarray(values)
    return array if order is None else array[..., order]


def rows_by_label(name: str, table: Any, labels: Labels = None) -> Any:
    """A table with a row for each coordinate, such as a (d, m) diffusion, as an array in their order."""
    if not is_labelled(table):
        return table
    order, array = label_order(name, row_labels_of(table), labels), np.asarray(table)
    return array if order is None else array[order]


def square_by_label(name: str, table: Any, labels: Labels = None) -> Any:
    """A labelled matrix as an array, with rows and columns both in the order of the coordinates."""
    if not is_labelled(table) or (array := np.asarray(table)).ndim != 2:
        return table
    rows, columns = row_labels_of(table), labels_of(table)
    if rows and columns:
        array = array[:, find_labels(f"The header of {name}", columns, rows)]
    if array.shape[0] != array.shape[1]:
        return array
    order = label_order(name, rows or columns, labels)
    return array if order is None else array[np.ix_(order, order)]


def in_row_order(values: Any) -> Any:
    """An answer for each of n rows as an array. If pandas has shuffled the rows 0…n−1, its index puts them back."""
    if not is_labelled(values):
        return values
    array, index = np.asarray(values), np.asarray(_index(values))
    if index.dtype.kind in "iu" and np.array_equal(np.sort(index), np.arange(len(array))):
        return array[np.argsort(index)]
    return array.copy()


def _index(values: Any) -> Any:
    index = getattr(values, "index", None)
    return None if callable(index) else index  # a list has a method of that name


def _named(labels: Any) -> list[str] | None:
    names = [] if labels is None else [str(label) for label in labels]
    return None if names in ([str(n) for n in range(len(names))], [f"column_{n}" for n in range(len(names))]) else names


def _is_numbered(label: str) -> bool:
    return bool(re.fullmatch(r"x\d+", label_key(label)))
