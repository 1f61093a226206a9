"""The kinds of parameter that the built-in problems take, and how the user may write them."""

import os
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import Field

from ats_ray._base.errors import InputError, unknown
from ats_ray._base.labels import by_label
from ats_ray._base.settings import Options
from ats_ray._tables.numbers import readings

MOST_DIMENSIONS = 10_000

Dimension = Annotated[int, Field(ge=1, le=MOST_DIMENSIONS)]
Positive = Annotated[float, Field(gt=0)]


def plain_value(name: str, value: Any) -> Any:
    """The value as JSON can store it, with numbers in place of text such as 20%."""
    value = by_label(name, value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [each if type(each) is float else plain_value(name, each) for each in value]
    if isinstance(value, bool):  # pydantic would take it for 0 or 1
        raise InputError(f"The parameter {name} is {str(value).lower()}; it should not be true or false.")
    if isinstance(value, str):
        # Commas part a list only of percentages: 1,5 may be one number, and is left to be refused.
        parts = value.split(",") if value.count("%") > value.count(",") else [value] * ("," not in value)
        numbers = [readings(part).get(".") for part in parts]
        if numbers and None not in numbers:
            return numbers if len(numbers) > 1 else numbers[0]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def unknown_parameter(problem: str, name: str, known: Iterable[str]) -> InputError:
    if name in (*Options.model_fields, "out"):
        return InputError(
            f"{name} is a setting of the run, not a parameter of {problem}; "
            f"give it as --{name.replace('_', '-')}, to solve(), or above [set] in a run file."
        )
    return unknown(f"parameter of {problem}", name, known)
