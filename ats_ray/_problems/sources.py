"""Finding the equation that a name stands for: a built-in problem, or `file.py:name`."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isfunction
from pathlib import Path
from typing import Any

from ats_ray._base.errors import InputError, unknown
from ats_ray._equations.definitions import Elliptic, Equation, Parabolic
from ats_ray._problems import PROBLEMS, Origin, call_with_parameters, note_origin, problem


def find_equation(name: str, parameters: dict[str, Any]) -> Equation:
    """`name` in a file is an equation, or a function of the parameters that returns one."""
    file, _, variable = (name + ":" if name.endswith(".py") else name).rpartition(":")
    if not file.endswith(".py"):
        if name not in PROBLEMS and Path(name).suffix:
            raise InputError(f"Cannot run {name}; give a built-in problem's name, file.py:name, or a .toml run file.")
        return problem(name, **parameters)
    return _from_file(Path(file).expanduser().resolve(), variable, parameters)


def reload_equation(origin: Origin) -> Equation | None:
    """The equation as its file has it today, if it came from a file that is still there."""
    if origin.file is None or not Path(origin.file).is_file():
        return None
    return _from_file(Path(origin.file), origin.name, origin.parameters)


def _from_file(path: Path, variable: str, parameters: dict[str, Any]) -> Equation:
    if not path.is_file():
        raise InputError(f"There is no file {path}; give the path of a Python file, then a colon and a name in it.")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours, as a script can
    with _blaming(path):
        names = runpy.run_path(str(path), run_name="ats_ray_problem_file")
    equations = [key for key, value in names.items() if isinstance(value, Parabolic | Elliptic)]
    functions = [key for key, value in names.items() if isfunction(value) and value.__module__ == names["__name__"]]
    if not variable and len(equations) != 1:
        choices = ", ".join(equations + functions) or "nothing"
        raise InputError(f"Name the equation to solve, as {path.name}:name; the file defines {choices}.")
    variable = variable or equations[0]
    if variable not in names:
        raise unknown(f"name in {path.name}", variable, equations + functions)
    found = names[variable]
    if callable(found):
        with _blaming(path):
            found = call_with_parameters(variable, found, parameters)
    elif parameters:
        raise InputError(f"{variable} is not a function, so it has no parameters; make it one, or set none.")
    if not isinstance(found, Parabolic | Elliptic):
        raise InputError(
            f"{variable} in {path.name} gives a {type(found).__name__}; make it a Parabolic or an Elliptic."
        )
    return note_origin(found, Origin(name=variable, file=str(path), parameters=parameters))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """A fault in the user's file is bad input, and is named by its line."""
    try:
        yield
    except SyntaxError as error:
        where = f"{error.filename}, line {error.lineno}," if error.lineno else path
        raise InputError(f"{where} is not valid Python: {error.msg}.") from None
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if not lines and isinstance(error, InputError):
            raise
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path.name}{f', line {lines[-1]}' if lines else ''}: {cause}") from error
