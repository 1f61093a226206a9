"""What a command is asked to run: a problem or a TOML run file, with the flags laid over it. Imports no torch."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ats_ray._base.errors import InputError, unknown
from ats_ray._base.settings import Options, parse_options
from ats_ray._tables.text import read_lines

_KEYS = ("problem", "out", "set", *Options.model_fields)
_MOST_CHARACTERS = 10_000_000
_PYTHON_FILE = re.compile(r".*\.py(:\w*)?")
_MISTAKES = {  # what a line that is not TOML may hold, and the fix
    r"[“”‘’]": "use straight quotation marks",
    r'=\s*".*\\': "write a path with / or in single quotation marks",
    r"=\s*[+-]?\d+,\d": "write a number with a decimal point and no thousands separator",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[+-]?\.\d": "write a zero before the decimal point",
    r"""=\s*([^\s\d"'\[{+-]|.*%)""": "put text and percentages in quotation marks",
    r"^[^=]*:": "write key = value",
}


class Request(NamedTuple):
    problem: str  # a built-in name, or file.py:name
    parameters: dict[str, Any]
    options: Options
    out: str | None


def read_request(problem: str, parameters: dict[str, Any], settings: dict[str, Any], out: str | None) -> Request:
    """Flags win over the run file. Files that a run file names are found beside it."""
    flags = {name: value for name, value in settings.items() if value is not None}
    if not problem.lower().endswith(".toml"):
        return Request(problem, parameters, parse_options(flags), out)
    path = Path(problem).expanduser()
    stored = _read(path)
    name, stored_out, own = stored.pop("problem").strip(), stored.pop("out", None), stored.pop("set", {})
    own = _respelt(path, own, lambda key: key)
    if _PYTHON_FILE.fullmatch(name):
        name = str(path.parent / Path(name).expanduser())
    else:  # a built-in problem's parameters are all in lower case
        own, parameters = _respelt(path, own, str.lower), {key.lower(): value for key, value in parameters.items()}
    own = {key: _beside(path, value) for key, value in own.items()}
    try:
        parse_options(stored)
    except InputError as error:
        raise InputError(f"In {path.name}, {error}") from None
    if "steps" in flags or "time_limit" in flags:  # a budget on the command line replaces the file's
        stored = {key: value for key, value in stored.items() if key not in ("steps", "time_limit")}
    return Request(name, own | parameters, parse_options(stored | flags), out or stored_out)


def _read(path: Path) -> dict[str, Any]:
    stored = _respelt(path, _parse(path), str.lower)
    for key, value in stored.items():
        if key not in _KEYS:
            raise _unknown_key(path, key, value, stored.get("problem"))
    if "problem" not in stored:
        raise InputError(f'The run file {path} names no problem; start it with a line such as problem = "basket".')
    for key in ("problem", "out"):
        if key in stored and not (isinstance(stored[key], str) and stored[key].strip()):
            raise InputError(f"In {path.name}, {key} is {stored[key]!r:.60}; give a name in quotation marks.")
    if not isinstance(stored.get("set", {}), dict):
        raise InputError(f"In {path.name}, set is not a table; write [set], and a line such as dim = 50 below it.")
    return stored


def _parse(path: Path) -> dict[str, Any]:
    lines, size = [], 0
    for line in read_lines(path):
        lines.append(_with_plain_spaces(line.rstrip("\r\n")))
        if (size := size + len(line)) > _MOST_CHARACTERS:
            raise InputError(f"The run file {path} has over {_MOST_CHARACTERS:,} characters; is it the right file?")
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except (ValueError, RecursionError) as error:
        message = f"The run file {path} is not valid TOML: {error}."
        if where := re.search(r"at line (\d+)", str(error)):
            line = lines[int(where[1]) - 1].strip()
            fix = next((f"; {fix}" for sign, fix in _MISTAKES.items() if re.search(sign, line)), "")
            message += f" The line is `{line:.100}`{fix}."
        raise InputError(message) from None


def _with_plain_spaces(line: str) -> str:
    """Text pasted from a web page has no-break spaces. Those before the first quotation mark are only spacing."""
    return re.sub(r"""^[^"']*""", lambda start: start[0].replace("\xa0", " "), line)


def _respelt(path: Path, table: dict[str, Any], case: Callable[[str], str]) -> dict[str, Any]:
    spellings: dict[str, str] = {}
    for written in table:
        key = re.sub(r"[-\s]", "_", case(written.strip()))
        if key in spellings:
            raise InputError(f"{path.name} has both {spellings[key]} and {written}, which are the same key; keep one.")
        spellings[key] = written
    return {key: table[written] for key, written in spellings.items()}


def _unknown_key(path: Path, key: str, value: Any, problem: Any) -> InputError:
    if isinstance(value, dict):
        return InputError(
            f"Unknown table [{key}] in {path.name}; put settings at the top, and the problem's parameters under [set]."
        )
    from ats_ray._problems import PROBLEMS, defaults  # loads torch, so only now that the file is refused anyway

    parameters = [*defaults(PROBLEMS[problem]), "assets"] if isinstance(problem, str) and problem in PROBLEMS else []
    if key in parameters:
        return InputError(f"In {path.name}, {key} is a parameter of {problem}; move it below a line [set].")
    error = unknown(f"key in {path.name}", key, [*_KEYS, *parameters])
    return InputError(f"{error} A problem's parameters go below a line [set].")


def _beside(run_file: Path, value: Any) -> Any:
    """A CSV file is never looked for elsewhere: one of the same name in the working folder would be the wrong one."""
    if not (isinstance(value, str) and re.search(r"\.[A-Za-z]\w*$", value)) or "://" in value:
        return value
    path = run_file.parent / Path(value.replace("\\", "/")).expanduser()
    return str(path) if path.suffix.lower() in (".csv", ".tsv") or path.is_file() else value
