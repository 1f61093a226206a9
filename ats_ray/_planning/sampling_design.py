"""Putting a run's sampler together from its settings."""

from collections.abc import Callable

import torch

from ats_ray._base.errors import InputError
from ats_ray._base.settings import Settings
from ats_ray._equations.operator import Operator
from ats_ray._losses.bellman import Bellman
from ats_ray._planning.pilot import Scales
from ats_ray._sampling.climb import Climb, Uniform
from ats_ray._sampling.fixed_steps import BellmanSteps, BrownianSteps, TimeSlices
from ats_ray._sampling.indicators import EmpiricalGap, PairedDifferences, ResidualSize, TemporalDifference
from ats_ray._sampling.parts import Indicator, Process, Scheme
from ats_ray._sampling.paths import FreshPaths, Paths
from ats_ray._sampling.selections import SELECTIONS, Central, select_rad

_BELLMAN_FORMS = {"ind1": (False, False), "ind2": (False, True), "ind3": (True, False), "ind4": (True, True)}
_PROBE_STEP = 1e-3  # of the time over which u changes


def _paired(operator: Operator, settings: Settings, scales: Scales) -> Indicator:
    return PairedDifferences(operator, _PROBE_STEP * scales.shortest)


def _empirical(operator: Operator, settings: Settings, scales: Scales) -> Indicator:
    reuse = _follows_paper(settings) and settings.indicator_samples == 1
    return EmpiricalGap(_bellman(operator, settings), settings.indicator_samples, reuse)


def _residual(operator: Operator, settings: Settings, scales: Scales) -> Indicator:
    return ResidualSize(operator)


def _temporal(operator: Operator, settings: Settings, scales: Scales) -> Indicator:
    return TemporalDifference(operator, settings.time_step, _follows_paper(settings))


INDICATORS: dict[str, Callable[[Operator, Settings, Scales], Indicator]] = {
    "paired": _paired,
    **dict.fromkeys(_BELLMAN_FORMS, _empirical),
    "indp": _residual,
    "indf": _temporal,
}


def build_scheme(operator: Operator, settings: Settings, scales: Scales, summits: torch.Tensor | None = None) -> Scheme:
    _refuse_steps_through_walls(operator, settings)
    indicator = None if settings.indicator is None else INDICATORS[settings.indicator](operator, settings, scales)
    selection = Central(select_rad) if settings.sampler == "rad" else SELECTIONS[settings.selection or "local"]
    process = (
        _paths(operator, settings, scales) if operator.region.follows_paths else _walk(operator, settings, summits)
    )
    sizes = settings.points, settings.candidates, settings.boundary_points
    return Scheme(process, indicator, selection, *sizes, settings.seed)


def _paths(operator: Operator, settings: Settings, scales: Scales) -> Process:
    if settings.recipe == "paper":
        return TimeSlices(operator, settings.time_step)
    return (FreshPaths if settings.sampler == "rad" else Paths)(operator.stepper, torch.tensor(scales.spread))


def _walk(operator: Operator, settings: Settings, summits: torch.Tensor | None) -> Process:
    if settings.sampler != "ats":
        return Uniform(operator.region.cover)
    if settings.recipe != "paper":
        return Climb(operator.region.cover, summits)
    if settings.indicator in _BELLMAN_FORMS:
        return BellmanSteps(_bellman(operator, settings), drag_back=settings.method == "dflm")
    return BrownianSteps(operator.region.cover, settings.time_step)


def _refuse_steps_through_walls(operator: Operator, settings: Settings) -> None:
    steps = settings.recipe == "paper" or settings.method.startswith("fbstd") or settings.indicator == "indf"
    if steps and operator.timed and operator.walls is not None:
        raise InputError(
            "The paper's recipe, FBSTD and indf take steps in time that know no walls, and this equation has some; "
            "leave out recipe, method and indicator."
        )


def _bellman(operator: Operator, settings: Settings) -> Bellman:
    return Bellman(operator, settings.time_step, *_BELLMAN_FORMS[settings.indicator or ""])


def _follows_paper(settings: Settings) -> bool:
    return settings.recipe == "paper" and settings.sampler == "ats"
