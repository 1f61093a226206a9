"""Recipes: what fills the settings that the user left open, and which combinations make no sense."""

import math
from collections.abc import Callable
from typing import Any

from ats_ray._base import work
from ats_ray._base.errors import InputError, look_up, unknown
from ats_ray._base.settings import MOST_CANDIDATES, Options, Settings
from ats_ray._equations.operator import Operator
from ats_ray._losses import LOSSES
from ats_ray._planning.pilot import Scales
from ats_ray._planning.sampling_design import INDICATORS
from ats_ray._sampling.selections import SELECTIONS

_CHOICES = {
    "method": LOSSES,
    "sampler": ("ats", "plain", "rad"),
    "indicator": INDICATORS,
    "selection": SELECTIONS,
    "dflm_form": ("drifted", "girsanov"),
    "dflm_reward": ("rectangle", "trapezoid"),
    "dflm_target": ("free", "fixed"),
}
_ELLIPTIC_ONLY = ("dflm", "ind1", "ind2", "ind3", "ind4")
_PARABOLIC_ONLY = ("fbstd1", "fbstd2", "indf")
_MOST_EXACT_SOURCES = 4  # past this, an exact trace costs more than its lower noise repays
_BATCH = 256
_STEPS, _PATIENCE = 4500, 10  # the budget, and how many times more a run may take to meet a tolerance
_MANY_ASSETS = 6  # times the budget, at most, for early exercise
_USUAL_AXES, _MANY_AXES = 1000, 2.5  # past that many, points get fewer, and the budget grows by up to this
_OF_GRADIENT_DESCENT = {"network", "method", "learning_rate", "width", "depth", "batch", "round_steps", "time_step"}


def _default(operator: Operator, scales: Scales, given: dict[str, Any]) -> dict[str, Any]:
    """Gauss-Newton, unless a setting of gradient descent is given."""
    if given.keys() & _OF_GRADIENT_DESCENT:
        return _soap(operator, scales, given)
    usual = 1 if operator.exercise is None else min(max(operator.layout.axes / 8, 1), _MANY_ASSETS)
    vast = max(operator.dim / _USUAL_AXES, 1)
    usual *= min(math.sqrt(vast), _MANY_AXES)
    steps = given.get("steps", _STEPS * (_PATIENCE if "tolerance" in given else usual))
    if "time_limit" in given and "steps" not in given:
        steps = given["time_limit"] / work.STEP
    points = given.get("points", 2048 * min(max(round(4 * math.sqrt(steps / _STEPS) / vast), 1), 8))
    return _soap(operator, scales, given) | {
        "method": "pinn",
        "indicator": "indp",
        "points": points,
        "candidates": 2,
        "steps": math.ceil(steps),
        "may_end_early": "tolerance" in given or not given.keys() & {"steps", "time_limit"},
        "batch": points,
        "round_steps": 16,
        "boundary_points": max(points // 4, 1),
        "boundary_weight": 30.0,
        "optimiser": "gauss-newton",
        "network": "ansatz",
    }


def _soap(operator: Operator, scales: Scales, given: dict[str, Any]) -> dict[str, Any]:
    points, batch = given.get("points", 2048), given.get("batch", _BATCH)
    haste = min(max(math.sqrt(1000 / given.get("steps", 1000)), 1), 2.5)  # a short run has no time to creep
    return {
        "method": "pinn" if operator.sources <= _MOST_EXACT_SOURCES else "paired",
        "indicator": "paired",
        "selection": "proportional",
        "points": points,
        "candidates": 4,
        "steps": 4000 if operator.timed else 5000,
        "staleness": 1,
        "features": True,
        "width": 48,
        "depth": 3,
        "learning_rate": 2e-2 * haste,
        "batch": min(batch, points),
        "round_steps": max(32, math.ceil(points / batch)),
        "boundary_points": points,
        "boundary_weight": 1.0 if operator.region.follows_paths else 10.0,
        "time_step": scales.duration / 50 if operator.timed else scales.shortest * 1.5e-3,
        "dflm_target": "fixed",  # differentiating a noisy target penalises |∇u| too
        "optimiser": "soap",
        "schedule": "cosine",
        "network": "perceptron",
    }


def _paper(operator: Operator, scales: Scales, given: dict[str, Any]) -> dict[str, Any]:
    method = given.get("method", "fbstd1" if operator.timed else "dflm")
    points = given.get("points", 512 if operator.timed else 500)
    shared = {"method": method, "points": points, "batch": points, "round_steps": 1, "steps": 20_000, "staleness": 0}
    shared |= {"features": False, "boundary_weight": 1.0, "optimiser": "adam"}
    if operator.timed:
        return shared | {
            "indicator": "indp" if method in ("pinn", "paired") else "indf",
            "selection": "local",
            "candidates": 10,
            "boundary_points": points,
            "time_step": operator.horizon / 50,
            "network": "sine",
            "width": 256,
            "depth": 2,
            "learning_rate": 1e-3,
            "schedule": "staircase",
        }
    return shared | {
        "indicator": "ind2" if method == "dflm" else "indp",
        "selection": "global",
        "candidates": 20 if method == "dflm" else 10,
        "boundary_points": 300,
        "time_step": 5e-4,
        "network": "swish",
        "width": 60,
        "depth": 3,
        "learning_rate": 1e-2,
        "schedule": "exponential",
    }


RECIPES: dict[str, Callable[[Operator, Scales, dict[str, Any]], dict[str, Any]]] = {
    "default": _default,
    "soap": _soap,
    "paper": _paper,
}


def resolve(options: Options, operator: Operator, scales: Scales, network: str | None = None) -> Settings:
    """`network` is the kind, where the recipe may not choose it."""
    given = _spelt(options) | ({"network": network} if network else {})
    recipe = given.get("recipe", "default")
    values = {"recipe": recipe, "sampler": "ats", **look_up("recipe", recipe, RECIPES)(operator, scales, given)}
    if given.get("sampler") == "plain":
        values |= {"indicator": None, "selection": None, "candidates": 1}
    elif given.get("sampler") == "rad":
        values |= {"indicator": "indp", "selection": None}
    if "time_limit" in given:
        values["steps"] = None
    if network == "user":
        values |= {"features": False}
    values |= given
    if operator.timed:  # paths must land on the horizon
        values["time_step"] = operator.horizon / max(round(operator.horizon / values["time_step"]), 1)
    settings = Settings(**values)
    _refuse_nonsense(settings, given, operator)
    return settings


def _spelt(options: Options) -> dict[str, Any]:
    """The given options, with names such as Ind_P in the one spelling that we store."""
    given = options.given()
    for name, known in _CHOICES.items():
        if name in given:
            spelling = given[name].strip().lower().replace("_", "").replace("-", "")
            if spelling not in known:
                raise unknown(name, given[name], known)
            given[name] = spelling
    return given


def _refuse_nonsense(settings: Settings, given: dict[str, Any], operator: Operator) -> None:
    kind, wrong = ("parabolic", _ELLIPTIC_ONLY) if operator.timed else ("elliptic", _PARABOLIC_ONLY)
    reason = "steps to a domain's boundary" if operator.timed else "steps through time"
    for name, table in (("method", LOSSES), ("indicator", INDICATORS)):
        if (value := getattr(settings, name)) in wrong:
            others = ", ".join(other for other in table if other not in wrong)
            raise InputError(f"The {name} {value} {reason}, which no {kind} equation has; choose from {others}.")
    paper, stated = settings.recipe == "paper", [name for name in given if name.startswith("dflm_")]
    foreign = sorted(given.keys() & _OF_GRADIENT_DESCENT) or ["recipe"]
    faults = {
        f"Only the default solver knows early exercise, and {foreign[0]} asks for another; leave it out.": (
            operator.exercise is not None and settings.network != "ansatz"
        ),
        "The plain sampler scores and selects nothing; leave out indicator, selection and candidates, or use ats.": (
            settings.sampler == "plain" and (settings.indicator or settings.selection or settings.candidates > 1)
        ),
        "The rad sampler has its own rule of selection; leave out selection, or use ats.": (
            settings.sampler == "rad" and settings.selection
        ),
        "The paper's walkers follow paths, so rad has nothing to resample; use the default recipe.": (
            settings.sampler == "rad" and paper and operator.timed
        ),
        f"{''.join(stated[:1])} belongs to the method dflm, not {settings.method}; leave it out.": (
            stated and settings.method != "dflm"
        ),
        f"indicator_samples belongs to ind1 to ind4, not {settings.indicator}; leave it out.": (
            "indicator_samples" in given and settings.indicator not in _ELLIPTIC_ONLY
        ),
        "Only the default recipe's own network takes features; leave features out.": (
            settings.features and settings.network not in ("ansatz", "perceptron")
        ),
        f"batch is {settings.batch}, more than the {settings.points} points; lower it or raise points.": (
            settings.batch > settings.points
        ),
        f"points × candidates is past the limit of {MOST_CANDIDATES:,}; lower one of them.": (
            settings.points * settings.candidates > MOST_CANDIDATES
        ),
        "shards = 0 runs without Ray, so it cannot use an address or shard_gpus; leave out one or the other.": (
            settings.shards == 0 and (settings.address or settings.shard_gpus)
        ),
        "The Girsanov form divides the drift by σ, which has fewer columns than rows here; use the drifted form.": (
            (settings.indicator in ("ind3", "ind4") or settings.dflm_form == "girsanov")
            and operator.has_drift
            and operator.sources < operator.dim
        ),
    }
    for message, applies in faults.items():
        if applies:
            raise InputError(message)
    if settings.device not in ("auto", "cpu", "cuda"):
        raise unknown("device", settings.device, ("auto", "cpu", "cuda"))
