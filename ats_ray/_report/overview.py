"""A run in a few lines, as the command line prints it and as a notebook shows it. Imports no matplotlib."""

import math

import numpy as np

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.torch_state import own_process_state
from ats_ray._equations.operator import Operator
from ats_ray._report.markup import Html, table, tag
from ats_ray._report.runs import Run
from ats_ray._report.summary import Line, summary_lines

_SAMPLE, _HISTORY_ROWS = 2000, 12
_HISTORY = ("step", "seconds", "interior_loss", "boundary_loss", "estimated_error", "relative_error")


def overview_lines(run: Run) -> list[Line]:
    known = {"estimated_error": run.estimated_error, "uncovered": run.uncovered}
    return summary_lines(run.summary | known, [] if run.value is not None else _region(run), run.value_name)


def overview_html(run: Run) -> Html:
    """A fragment with no style sheet, which would spread to the rest of a notebook."""
    left, summary = {"style": "text-align: left"}, run.summary
    lines = [*overview_lines(run), ("saved in", summary["run_dir"])]
    rows = (tag("tr", tag("th", label, **left), tag("td", text, **left)) for label, text in lines)
    about = f": {run.kind}, {summary['status']} after {summary['steps']:,} steps and {run.seconds:,.1f} s"
    return tag("div", tag("p", tag("b", run.description.problem.name), about), tag("table", *rows), *_history(run))


def _region(run: Run) -> list[Line]:
    lines = []
    if run.trained:
        with own_process_state():
            operator = Operator(run.solution.equation)
            rows = operator.region.interior(_SAMPLE, Noise(1, Stream.TEST), run.description.scales.level)
            values = run.solution._values(operator.layout.flip(rows.double()))
        lines.append(("u", f"from {values.min():.4g} to {values.max():.4g} in a sample of the trained region"))
    if (check := run.main_value) is not None:
        lines.append(("u", f"{check.value:.8g} at {run.place(check)}"))
        if math.isfinite(check.corrected):
            lines.append(("corrected", f"{check.corrected:.8g} ± {check.half_width:.2g} (95%)"))
    return lines


def _history(run: Run) -> list[Html]:
    columns = {name: values for name in _HISTORY if np.isfinite(values := run.column(name)).any()}
    if not (count := len(run.column("step"))):
        return []
    shown = np.unique(np.linspace(0, count - 1, _HISTORY_ROWS).round().astype(int))
    rows = ([_cell(name, values[row]) for name, values in columns.items()] for row in shown)
    title = tag("summary", f"History ({len(shown)} of {count} rounds)")
    return [tag("details", title, table((name.replace("_", " ") for name in columns), rows))]


def _cell(name: str, value: float) -> str:
    return format(value, {"step": ",.0f", "seconds": ".1f"}.get(name, ".2e")) if math.isfinite(value) else ""
