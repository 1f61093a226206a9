"""A basket's parameters as the user gives them, turned into the plain numbers that a run stores."""

import inspect
import warnings
from pathlib import Path
from typing import Any

from ats_ray._base.errors import InputError
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._problems.basket import RANGES, basket
from ats_ray._problems.parameters import unknown_parameter
from ats_ray._tables.assets import read_assets
from ats_ray._tables.correlations import read_correlations
from ats_ray._tables.numbers import readings

_SINGULAR = {
    "spots": "spot",
    "volatilities": "volatility",
    "dividends": "dividend",
    "weights": "weight",
    "correlations": "correlation",
}


def resolve(given: dict[str, Any]) -> dict[str, Any]:
    parameters = _under_usual_names(given)
    for choice in ("option", "payoff"):
        if isinstance(parameters.get(choice), str):
            parameters[choice] = parameters[choice].strip().lower()
    names: list[list[str]] = []
    count = None
    if (file := parameters.pop("assets", None)) is not None:
        if not isinstance(file, str):
            raise InputError(f"assets is {file!r:.60}; give the name of a CSV file, or set dim for a number of assets.")
        required = [name for name in ("spot", "volatility") if name not in parameters]
        names, columns = read_assets(Path(file).expanduser(), required, RANGES)
        count = len(next(iter(columns.values())))
        if parameters.get("dim") not in (None, count):
            raise InputError(f"dim is {parameters['dim']!r}, but {file} has {count} assets; leave dim out.")
        if replaced := sorted(columns.keys() & parameters.keys()):
            warnings.warn(f"The {' and '.join(replaced)} that you set is used, not that in {file}.", stacklevel=3)
        parameters = {**columns, **parameters, "dim": count}
    if isinstance(file := parameters.get("correlation"), str) and not readings(file):  # 0,3 is refused as a number
        parameters["correlation"] = _read_matrix(Path(file).expanduser(), names, count)
    return parameters


def _under_usual_names(given: dict[str, Any]) -> dict[str, Any]:
    for plural, singular in _SINGULAR.items():
        if plural in given and singular in given:
            raise InputError(f"{singular} and {plural} are the same parameter; give one of them.")
    parameters = {_SINGULAR.get(name, name): value for name, value in given.items()}
    known = [*inspect.signature(basket).parameters, "assets"]
    for name in parameters:
        if name not in known:
            raise unknown_parameter("basket", name, known)
    return parameters


def _read_matrix(path: Path, names: list[list[str]], count: int | None) -> list[list[float]]:
    matrix = read_correlations(path, names)
    if count not in (None, len(matrix)):
        raise InputError(f"{path.name} has correlations for {len(matrix)} assets, but the basket has {count}.")
    try:
        correlation_factor(matrix, None)
    except InputError as error:
        raise InputError(f"In {path.name}, {error}") from None
    return matrix.tolist()
