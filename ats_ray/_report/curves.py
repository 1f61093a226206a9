"""Charts of how training went, with every run on the same axes."""

from typing import Any

import numpy as np

from ats_ray._report.drawing import COLOURS, WHOLE, Chart, colour, finish, letter, new_figure
from ats_ray._report.runs import Run

_MOST_POINTS = 400  # of a curve
_PHASES = {
    "start-up": "#94a3b8",
    "training": "#2563eb",
    "waiting for points": "#f59e0b",
    "closing check and saving": "#059669",
}


def progress_charts(runs: list[Run]) -> list[Chart]:
    if not any(run.column("step").size for run in runs):
        return []
    known = any(np.isfinite(run.column(name)).any() for run in runs for name in ("relative_error", "estimated_error"))
    return [_errors(runs) if known else _spreads(runs), _losses(runs), _times(runs)]


def _errors(runs: list[Run]) -> Chart:
    figure, axes = new_figure()
    exact = _draw(axes, runs, "seconds", "relative_error")
    pale = {"label": None, "alpha": 0.4} if exact else {}
    estimated = _draw(axes, runs, "seconds", "estimated_error", "log", **pale)
    axes.set(xlabel="seconds", ylabel="relative L2 error")
    caption = (
        "Against the exact solution, at points that training never sees." + " The paler line is estimated." * estimated
    )
    return finish(figure, "Error", caption if exact else "As estimated during training, with no exact solution.")


def _spreads(runs: list[Run]) -> Chart:
    figure, axes = new_figure()
    _draw(axes, runs, "step", "spread", scale="linear")
    axes.set(xlabel="step", ylabel="spread", ylim=(0, 1.1 * max(axes.get_ylim()[1], 1)))
    caption = (
        "With no exact solution there is no error curve. A spread far below 1 leaves part of the region untrained."
    )
    return finish(figure, "Spread of the points", caption)


def _losses(runs: list[Run]) -> Chart:
    figure, axes = new_figure()
    _draw(axes, runs, "step", "interior_loss")
    edge = _draw(axes, runs, "step", "boundary_loss", label=None, alpha=0.4, linewidth=1.0)
    axes.set(xlabel="step", ylabel="loss")
    pale = ", and in a paler line the boundary or terminal loss" if edge else ""
    return finish(figure, "Loss", f"The interior loss{pale}. A small loss does not prove a small error.")


def _times(runs: list[Run]) -> Chart:
    figure, axes = new_figure(WHOLE, 0.95 + 0.3 * len(runs))
    times, rows = np.array([run.times for run in runs]), np.arange(len(runs))
    for seconds, ends, (phase, shade) in zip(times.T, times.cumsum(1).T, _PHASES.items(), strict=True):
        bars = axes.barh(rows, seconds, 0.7, ends - seconds, color=shade, label=phase)
        labels = [f"{each:.3g} s" if each > 0.05 * times.sum(1).max() else "" for each in seconds]
        axes.bar_label(bars, labels, label_type="center", color="white", fontweight="bold")
    axes.set_yticks(rows, [letter(row) if len(runs) > 1 else "" for row in range(len(runs))])
    axes.set(xlabel="seconds", ylim=(len(runs) - 0.5, -0.5))
    axes.tick_params(left=False)
    axes.grid(False, axis="y")
    figure.legend(loc="outside upper left", ncols=len(_PHASES))
    caption = "As the learner saw it. Shards sample while it trains, so only the sampling that it waited for shows."
    return finish(figure, "Where the time went", caption)


def _draw(axes: Any, runs: list[Run], along: str, name: str, scale: str = "log", **style: Any) -> bool:
    """Whether any run had something to draw."""
    drawn = False
    for index, run in enumerate(runs):
        x, y = run.column(along), run.column(name)
        kept = np.flatnonzero(np.isfinite(y) & (y > 0))
        if kept.size:
            groups = np.array_split(kept, min(len(kept), _MOST_POINTS))
            own = {"label": letter(index), "marker": "." if len(kept) < 10 else None} | style
            line = "-" if index < len(COLOURS) else "--"
            axes.plot(*np.array([(x[each].mean(), y[each].mean()) for each in groups]).T, line, c=colour(index), **own)
            drawn = True
    if drawn:
        axes.set_yscale(scale)
        if len(runs) > 1 and "label" not in style:
            axes.legend(ncols=min(len(runs), 5))
    return drawn
