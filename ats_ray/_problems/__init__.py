"""The built-in problems. Each is a function of its parameters, written with the classes that a user has."""

import inspect
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ats_ray._base.errors import InputError, look_up
from ats_ray._equations.definitions import Equation
from ats_ray._problems import basket, basket_inputs, nonlinear, paper, peak
from ats_ray._problems.parameters import plain_value, unknown_parameter

PROBLEMS: dict[str, Callable[..., Equation]] = {
    "black-scholes": paper.black_scholes,
    "quadratic-growth": paper.quadratic_growth,
    "sector": paper.sector,
    "poisson": paper.poisson,
    "peak": peak.peak,
    "basket": basket.basket,
    "hjb": nonlinear.hjb,
    "allen-cahn": nonlinear.allen_cahn,
    "default-risk": nonlinear.default_risk,
    "different-rates": nonlinear.different_rates,
}
# These turn files and other spellings into plain numbers, so that a saved run needs none of the user's files.
_RESOLVERS: dict[str, Callable[[dict[str, Any]], tuple[dict[str, Any], list[str] | None]]] = {
    "basket": basket_inputs.resolve
}


class Origin(BaseModel):
    """Where an equation came from: a built-in's name, `file.py:name`, or just a label."""

    name: str
    built_in: bool = False
    file: str | None = None
    parameters: dict[str, Any] = {}
    labels: list[str] | None = None  # the user's names for x1…xd, such as those of a basket's assets


_origins: "weakref.WeakKeyDictionary[Equation, Origin]" = weakref.WeakKeyDictionary()


def problem(name: str, /, **parameters: Any) -> Equation:
    """A built-in problem, such as `problem("black-scholes", dim=50)`. `ats-ray problems` lists them."""
    name = str(name).strip().lower()
    function = look_up("problem", name, PROBLEMS)
    plain, labels = _RESOLVERS.get(name, _plain)(_respelt(parameters, str.lower))
    equation = call_with_parameters(name, function, plain)
    # Defaults are stored too, so that a later change to one cannot alter a saved run.
    stored = defaults(function) | plain
    stored |= {"dim": equation.dim} if "dim" in stored else {}
    return note_origin(equation, Origin(name=name, built_in=True, parameters=stored, labels=labels))


def _plain(parameters: dict[str, Any]) -> tuple[dict[str, Any], list[str] | None]:
    return {key: plain_value(key, value) for key, value in parameters.items()}, None


def call_with_parameters(name: str, function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Call a function, with each value checked against its annotation if it has one."""
    known = inspect.signature(function).parameters
    by_lower_case = {key.lower(): key for key in known}
    parameters = _respelt(parameters, lambda key: key if key in known else by_lower_case.get(key.lower(), key))
    for key in parameters:
        if key not in known and not any(each.kind is each.VAR_KEYWORD for each in known.values()):
            raise unknown_parameter(name, key, known)
    for key, each in known.items():
        if key in parameters:
            parameters[key] = _checked(name, key, parameters[key], _annotation(function, each))
        elif each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            raise InputError(f"{name} needs the parameter {key}; set it.")
    return function(**parameters)


def _respelt(parameters: dict[str, Any], spell: Callable[[str], str]) -> dict[str, Any]:
    keys = [spell(key) for key in parameters]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"The parameter {twice[0]} is given twice, in different cases; give it once.")
    return dict(zip(keys, parameters.values(), strict=True))


def _annotation(function: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """Where the user wrote none, a default that is a number asks for a number."""
    if isinstance(parameter.annotation, str):
        with suppress(NameError, TypeError):
            return get_type_hints(function, include_extras=True).get(parameter.name, Any)
    elif parameter.annotation is not parameter.empty:
        return parameter.annotation
    return float | int | list if type(parameter.default) in (int, float) else Any


def _checked(name: str, key: str, value: Any, annotation: Any) -> Any:
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    try:
        return TypeAdapter(tuple[annotation], config=config).validate_python((value,))[0]
    except ValidationError as error:
        # Of a union's complaints, the deepest is about the form that the user meant.
        fault = max(error.errors(), key=lambda each: len(each["loc"]))
        reason = fault["msg"].replace("Input should", "it should").partition(", unable to")[0]
        verb = "is" if fault["input"] is value else "holds"
        raise InputError(f"The parameter {key} of {name} {verb} {fault['input']!r:.60}; {reason}.") from None


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    return {key: parameter.default for key, parameter in inspect.signature(function).parameters.items()}


def note_origin(equation: Equation, origin: Origin) -> Equation:
    _origins[equation] = origin
    return equation


def origin_of(equation: Equation) -> Origin:
    origin = _origins.get(equation) or Origin(name=type(equation).__name__.lower())
    return origin.model_copy(update={"labels": origin.labels or getattr(equation, "labels", None)})
