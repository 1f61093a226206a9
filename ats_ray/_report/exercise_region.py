"""A chart of where the network's rule says to exercise."""

import torch
from matplotlib.figure import FigureBase

from ats_ray._report.drawing import COLOURS
from ats_ray._report.probe import Caption, Probe

_POINTS = 3000


def exercise_region(probe: Probe, figure: FigureBase) -> Caption:
    operator, state, axes = probe.operator, probe.layout.state, figure.subplots()
    assert operator.exercise is not None
    rows = operator.region.interior(_POINTS, probe.noise, probe.run.description.scales.level).double()
    rows[:, state.stop :] = probe.middle[state.stop :]
    across, dates = rows[:, 0].clone(), operator.exercise.dates
    if dates is not None:
        rows[:, 0] = dates.nearest(across) if len(dates) else operator.horizon
        across = torch.lerp(rows[:, 0], across, 0.4)
    up, label = (rows[:, 1], "x") if probe.layout.axes == 1 else (operator.exercise.payoff(rows), "payoff")
    stops = probe.run.solution._stops(rows)
    for mask, name, shade in ((~stops, "wait", COLOURS[0]), (stops, "exercise", COLOURS[1])):
        axes.scatter(across[mask], up[mask], s=4, color=shade, label=name, linewidths=0, rasterized=True)
    axes.set(xlabel="t", ylabel=label)
    axes.legend(markerscale=3)
    spread = "" if dates is None else " Those of a date are spread sideways."
    return "Where to exercise", f"Fresh points, coloured by the network's rule.{spread}{probe.held}"
