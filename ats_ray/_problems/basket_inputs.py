"""A basket's parameters as the user gives them, turned into the plain numbers that a run stores."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.labels import by_label, coordinate_labels, is_labelled, labels_of, row_labels_of, square_by_label
from ats_ray._base.values import as_array
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._problems.basket import RANGES, basket
from ats_ray._problems.parameters import plain_value, unknown_parameter
from ats_ray._tables.assets import Assets, read_assets
from ats_ray._tables.correlations import best_names, read_correlations
from ats_ray._tables.numbers import readings
from ats_ray._tables.sheet import Frame

_SINGULAR = {
    "spots": "spot",
    "volatilities": "volatility",
    "dividends": "dividend",
    "weights": "weight",
    "correlations": "correlation",
}
_OF_EACH_ASSET = ("spot", "volatility", "dividend", "weight")


def resolve(given: dict[str, Any]) -> tuple[dict[str, Any], list[str] | None]:
    """The plain parameters, and the assets' names if they have any."""
    parameters = _under_usual_names(given)
    parameters = {name: value if is_labelled(value) else plain_value(name, value) for name, value in parameters.items()}
    for choice in ("option", "payoff"):
        if isinstance(parameters.get(choice), str):
            parameters[choice] = parameters[choice].strip().lower()
    assets = _take_assets(parameters)
    names, others = ([], {}) if assets is None else (assets.names, assets.others)
    used: list[list[str]] = []  # the lists of names that something was matched with
    for name in _OF_EACH_ASSET:
        if name in parameters and is_labelled(series := parameters[name]):
            series = series.squeeze(axis=1) if hasattr(series, "iloc") and series.shape[1:] == (1,) else series
            own = coordinate_labels(series)
            wanted = own and best_names(own, names, list(others.values()))
            parameters[name] = by_label(name, series, wanted)
            used += [wanted] if wanted else []
            names = names or ([wanted or own] if own else [])
    count = None if assets is None else parameters["dim"]
    if is_labelled(matrix := parameters.get("correlation")):
        own = row_labels_of(matrix) or labels_of(matrix)
        wanted = own and best_names(own, names, list(others.values()))
        parameters["correlation"] = as_array("correlation", square_by_label("correlation", matrix, wanted))
        used += [each for each in [wanted or own] if each]
    elif isinstance(matrix, str) and not readings(matrix):  # 0,3 is refused as a number
        parameters["correlation"], order = _read_matrix(Path(matrix).expanduser(), names, list(others.values()), count)
        used += [order] if order else []
    if assets is not None and (unused := [title for title, cells in others.items() if cells not in used]):
        warnings.warn(f"A basket has no use for column {', '.join(unused)} of {assets.source}.", stacklevel=3)
    labels = next((each for each in names + used if all(each)), None)
    return {name: plain_value(name, value) for name, value in parameters.items()}, labels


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


def _take_assets(parameters: dict[str, Any]) -> Assets | None:
    """Put the columns of the table of assets in its place."""
    if (table := parameters.pop("assets", None)) is None:
        return None
    if not (isinstance(table, str) or hasattr(table, "columns")):
        raise InputError(
            f"assets is {table!r:.60}; give the name of a CSV file or a DataFrame, or set dim for a number of assets."
        )
    required = [name for name in ("spot", "volatility") if name not in parameters]
    source = Path(table).expanduser() if isinstance(table, str) else Frame("the table of assets", table)
    assets = read_assets(source, required, RANGES, parameters.get("dim"))
    count = len(next(iter(assets.columns.values())))
    if parameters.get("dim") not in (None, count):
        raise InputError(f"dim is {parameters['dim']!r}, but {assets.source} has {count} assets; leave dim out.")
    if replaced := sorted(assets.columns.keys() & parameters.keys()):
        warnings.warn(f"The {' and '.join(replaced)} that you set is used, not that in {assets.source}.", stacklevel=4)
    parameters.update({**assets.columns, **parameters, "dim": count})
    return assets


def _read_matrix(
    path: Path, names: list[list[str]], others: list[list[str]], count: int | None
) -> tuple[np.ndarray, list[str] | None]:
    matrix, order = read_correlations(path, names, others)
    if count not in (None, len(matrix)):
        raise InputError(f"{path.name} has correlations for {len(matrix)} assets, but the basket has {count}.")
    try:
        correlation_factor(matrix, None)
    except InputError as error:
        raise InputError(f"In {path.name}, {error}") from None
    return matrix, order
