"""Charts of one run's network, which suit its kind of equation."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import FigureBase

from ats_ray._report.along_paths import AlongPaths
from ats_ray._report.exercise_region import exercise_region
from ats_ray._report.in_a_domain import InADomain
from ats_ray._report.probe import Caption, Probe
from ats_ray._report.runs import Run

Panel = Callable[[FigureBase], Caption]  # draws in the figure that it is given

_MOST_PARAMETERS = 3


def fit_panels(run: Run) -> list[Panel]:
    probe = Probe(run)
    view = AlongPaths(probe) if probe.operator.region.follows_paths else InADomain(probe)
    stopping = [partial(exercise_region, probe)] * (probe.operator.exercise is not None)
    return [*view.panels(), *stopping, *[partial(_against_parameters, probe)] * bool(probe.layout.parameters)]


def _against_parameters(probe: Probe, figure: FigureBase) -> Caption:
    shown = list(probe.layout.parameters.items())[:_MOST_PARAMETERS]
    grid = figure.subplots(ncols=len(shown), sharey=True, squeeze=False)[0]
    for axes, (name, (low, high)) in zip(grid, shown, strict=True):
        rows = probe.line(probe.middle, column := probe.layout.names.index(name), low, high)
        probe.curve(axes, rows[:, column], rows)
        axes.set_xlabel(name, parse_math=False)
    grid[0].set(ylabel="u")
    return "Against the parameters", f"At the middle of the region, with the others at mid-range.{probe.dashes}"
