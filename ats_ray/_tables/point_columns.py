"""Which columns of a file of points hold the coordinates, and in which unit."""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from ats_ray._base.errors import InputError
from ats_ray._tables.sheet import simplified
from ats_ray._tables.units import CURRENCIES, YEARLY, parse_header

_HARMLESS = CURRENCIES | YEARLY


class Found(NamedTuple):
    column: int
    name: str
    power: int  # of ten, that its numbers are multiplied by


class _Heading(NamedTuple):
    key: str
    power: int = 0
    convertible: bool = True


class Coordinates:
    """The columns that a solution needs. `labels` gives some of them a second name, such as an asset's for x1."""

    def __init__(self, names: list[str], labels: Mapping[str, str] | None = None) -> None:
        self.names, self._labels = names, labels or {}
        self._keys = {simplified(name) for name in (*names, *self._labels.values())} - {""}

    def __str__(self) -> str:
        names = self.names
        return ", ".join(names if len(names) < 6 else [*names[:3], "…", names[-1]])

    def count_in(self, cells: list[str]) -> int:
        """Rates a row as a header. One label counts for nothing, since a row of data may hold an asset's name."""
        keys = {self._heading(cell).key for cell in cells if not cell.lstrip("+-").replace(".", "").isdigit()}
        keys = (keys | {*cells}) & self._keys
        return len(keys) if len(keys) > 1 or keys & {*map(simplified, self.names)} else 0

    def columns_in(self, header: list[str]) -> list[int]:
        return [column for column, cell in enumerate(header) if self._heading(cell).key in self._keys]

    def find(self, source: str, header: list[str]) -> list[Found]:
        headings, places = [self._heading(cell) for cell in header], dict[str, list[int]]()
        for column, heading in enumerate(headings):
            places.setdefault(heading.key, []).append(column)
        found: dict[int, Found] = {}
        for usual in self.names:
            name = usual if simplified(usual) in places else self._labels.get(usual, usual)
            columns = [column for column in places.get(simplified(name), []) if column not in found]
            if not columns:
                wanted = usual if name == usual else f"{usual} or {name}"
                raise InputError(
                    f"{source} has no column {wanted}; this solution needs {self}, "
                    f"and the columns are {', '.join(header):.200}."
                )
            # `T` beside `t` is a maturity or a temperature, and the exact name wins.
            exact = [column for column in columns if header[column] == name]
            usable = exact or [column for column in columns if headings[column].convertible]
            if not usable:
                raise InputError(
                    f"{source} has a column {header[columns[0]]!r:.60}, whose unit is not converted; "
                    f"give it in the equation's own unit, under the header {name}."
                )
            if len(usable) > 1:
                raise InputError(
                    f"{source} has {name} in both column {usable[0] + 1} and column {usable[1] + 1}; rename one."
                )
            found[usable[0]] = Found(usable[0], name, headings[usable[0]].power)
        if spare := [key for key in places.keys() - self._keys if re.fullmatch(r"x\d+", key)]:
            message = f"{source} has a column {min(spare)}, which is only passed through: u takes {self}."
            warnings.warn(message, stacklevel=2)
        return list(found.values())

    def _heading(self, cell: str) -> _Heading:
        if (key := simplified(cell)) in self._keys and cell.isascii() and "%" not in cell:
            return _Heading(key)
        words, notes, powers = parse_header(cell)
        bare = simplified(re.split(r"[(\[]", cell)[0])
        for name in (bare, "".join(words), "".join(word for word in words if word not in _HARMLESS)):
            if name in self._keys:
                return _Heading(name, min(powers, default=0), _HARMLESS.issuperset(notes) and len(powers) < 2)
        return _Heading(key)
