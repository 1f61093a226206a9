"""The one place where a user's text file is opened and decoded."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import Any

from ats_ray._base.errors import InputError

_LONGEST_LINE = 4_000_000
_MARKS = {  # UTF-32's come first, as one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {b"PK\x03\x04": "a workbook or a zip archive", b"\xd0\xcf\x11\xe0": "a workbook", b"PAR1": "a Parquet file"}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}


def read_lines(path: Path) -> Generator[str, None, None]:
    """The lines with their endings, whatever the encoding. The file is read once, so it may be a pipe."""
    try:
        with path.open("rb") as file:
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            encoding = _encoding(path, stream.peek(64)[:64])
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            with io.TextIOWrapper(stream, encoding, errors, newline="") as text:
                yield from _mended(path, text)
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _encoding(path: Path, start: bytes) -> str:
    for mark, kind in _NOT_TEXT.items():
        if start.startswith(mark):
            raise InputError(f"{path.name} is {kind}, not text; save it as text, such as CSV.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and not min(even, odd):  # UTF-16 with no mark
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def _mended(path: Path, text: io.TextIOWrapper) -> Generator[str, None, None]:
    warned = False
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), start=1):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{path.name}, line {number}, has over {_LONGEST_LINE:,} characters; is it the right file?"
            )
        if "\0" in line:
            raise InputError(f"{path.name}, line {number}, holds a zero byte, so it is not text; is it the right file?")
        if not line.isascii():
            line = line.lstrip("\ufeff")  # files that were joined have a mark in the middle too
            if _UNDECODED.search(line):
                line = line.translate(_WINDOWS_1252)
                if not warned:
                    warned = True
                    warnings.warn(
                        f"{path.name}, line {number}, is not UTF-8, and was read as Windows-1252. "
                        "If its text comes out wrong, save the file as UTF-8.",
                        stacklevel=2,
                    )
        if line != "\x1a":  # the end-of-file mark of DOS
            yield line
