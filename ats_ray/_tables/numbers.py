"""Numbers as people and spreadsheets write them: 1,234.5, 1.234,5, 20%, (0.3), $100."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ats_ray._base.errors import InputError

_EVIDENCE = 5000  # cells of a batch that are searched for the decimal mark
_DRESSING = re.compile(r"""^'|^="|"$|[$€£¥₹]|[\u200b-\u200f\ufeff]""")
_SIGNS = str.maketrans("−–’", "--'")


def _form(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{fraction})?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?", re.ASCII)


_FORMS = {".": _form(".", ","), ",": _form(",", r"\.")}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it. Empty if it is not a number."""
    text = _DRESSING.sub("", unicodedata.normalize("NFKC", cell).strip()).translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    shift, text = -2 * text.endswith("%"), re.sub(r"^([+-]) +", r"\1", text.removesuffix("%").strip())
    found = {}
    for mark, form in _FORMS.items():
        if form.fullmatch(text):
            digits = re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
            found[mark] = float(Decimal(digits).scaleb(shift))  # so that 7% is exactly what 0.07 is
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


class NumberReader:
    """Reads one file's numbers. Whether 1,234 has a fraction is settled by the file's other cells, or refused."""

    def __init__(self, delimiter: str = ",") -> None:
        self._marks: set[str] = set()
        self._groups = False  # whether the file is known to separate thousands
        self._usual = set() if delimiter == ";" else {"."}

    def read(self, cells: pa.Array, place: Callable[[int], str], most: float = math.inf) -> np.ndarray:
        """Finite numbers. `place` names a cell, by its index, for an error. No cell is meant to exceed `most`."""
        if not self._marks:
            self._learn(cells[:_EVIDENCE].to_pylist())
        if (values := self._read_plain(cells)) is not None:
            return values
        texts = cells.to_pylist()
        self._learn(texts)
        return np.array([self._read_one(text or "", index, place, most) for index, text in enumerate(texts)], float)

    def _learn(self, cells: Iterable[str | None]) -> None:
        for cell in cells:
            if cell and ("," in cell or "." in cell) and len(found := readings(cell)) == 1:
                self._marks.update(found)
                self._groups |= cell.count(",") + cell.count(".") > 1

    def _read_plain(self, cells: pa.Array) -> np.ndarray | None:
        """The quick way, for cells that hold nothing but a number."""
        if self._marks == {","} and not pc.any(pc.match_substring(cells, ".")).as_py():
            cells = pc.replace_substring(cells, ",", ".")
        elif (self._marks or self._usual) != {"."}:
            return None
        with suppress(pa.ArrowInvalid):
            values = pc.utf8_trim_whitespace(cells).cast(pa.float64()).to_numpy(zero_copy_only=False)
            if np.isfinite(values).all():
                return values
        return None

    def _read_one(self, cell: str, index: int, place: Callable[[int], str], most: float) -> float:
        found = readings(cell)
        found = {mark: value for mark, value in found.items() if abs(value) <= most} or found
        if len(values := set(found.values())) == 1:
            return values.pop()
        if not found:
            raise InputError(
                f"{place(index)}, is {f'{cell!r:.60}' if cell.strip() else 'empty'}; give a finite number."
            )
        marks = self._marks or (set() if "," in cell else self._usual)
        if len(marks) != 1:
            small, large = sorted(values, key=abs)
            raise InputError(
                f"{place(index)}, is {cell!r}, which could be {small:g} or {large:g}; "
                "save the file with one decimal mark and no thousands separator, or add a zero to the fraction."
            )
        (mark,) = marks
        if mark not in cell and not self._groups:
            self._groups = True
            warnings.warn(
                f"{place(index)}, is {cell!r}, and was read as {found[mark]:g}, "
                f"since the file's other numbers have {mark!r} as their decimal mark.",
                stacklevel=2,
            )
        return found[mark]
