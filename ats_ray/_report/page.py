"""One self-contained HTML page for a run, or for several side by side."""

import math
import os
from pathlib import Path
from typing import Any

from ats_ray._base.errors import InputError
from ats_ray._base.torch_state import own_process_state
from ats_ray._report.curves import progress_charts
from ats_ray._report.drawing import Chart, blank_figure, colour, finish, house_style, letter
from ats_ray._report.fit import Panel, fit_panels
from ats_ray._report.markup import Html, document, table, tag
from ats_ray._report.migration import migration_chart
from ats_ray._report.runs import Interval, Run
from ats_ray._tables.destination import whole_file

_MOST_INTERVALS = 20
_UNKNOWN = "–"


def write_report(runs: list[Run], out: str | os.PathLike[str] | None) -> Path:
    """By default the page goes in the folder of one local run, and otherwise here."""
    if out is not None and (Path(out).suffix.lower() not in (".html", ".htm") or "://" in os.fspath(out)):
        raise InputError(f"Cannot write {out}; give a local file whose name ends in .html.")
    files = runs[0].folder.files
    target = (
        Path(out).expanduser() if out else Path(files.root if files.local and len(runs) == 1 else "", "report.html")
    )
    with whole_file(target) as stream:
        stream.write(render(runs).encode(errors="replace"))
    return target


def render(runs: list[Run]) -> str:
    with house_style(), own_process_state():
        progress = progress_charts(runs)
        if len(runs) == 1:
            (run,) = runs
            title = run.description.problem.name
            return document(f"{title}: ats-ray report", tag("h1", title), *_account(run, 0, progress))
        title = f"{len(runs)} runs compared"
        sections = (
            tag("section", tag("h2", _named(run, index)), *_account(run, index, []), id=letter(index))
            for index, run in enumerate(runs)
        )
        overview = _comparison(runs), *_differences(runs), _charts(progress)
        return document(f"{title}: ats-ray report", tag("h1", title), *overview, *sections)


def _account(run: Run, index: int, progress: list[Chart]) -> list[Html]:
    notes, fit = _warnings(run), []
    if run.trained:
        try:
            fit = [_chart(panel) for panel in fit_panels(run)]
        except InputError as error:  # such as an equation that needs a package which is not installed here
            notes.append(f"The fit cannot be drawn. {error}")
    charts = [*progress[:2], *fit, *migration_chart(run, colour(index)), *progress[2:]]
    values = _inputs(run).items()
    return [
        tag("p", _subtitle(run), kind="quiet"),
        tag("div", *_tiles(run), kind="tiles"),
        *(tag("p", note, kind="warning") for note in notes),
        *_checked_points(run),
        _charts(charts),
        tag(
            "details",
            tag("summary", "Parameters and settings"),
            table(("name", "value"), ((name, _shown(value)) for name, value in values)),
            kind="card",
        ),
    ]


def _subtitle(run: Run) -> str:
    settings = run.description.settings
    method = f"method {settings.method}, sampler {settings.sampler}, seed {settings.seed}"
    return f"{run.name} · {run.kind} · {method} · {run.summary['status']}"


def _tiles(run: Run) -> list[Html]:
    tiles = []
    if run.value is not None:
        error = run.summary.get("value_error")
        note = "" if error is None else f"relative error {error:.1e}, against the exact value"
        tiles.append((f"The network's {run.value_name}", f"{run.value:.7g}", note))
    if (check := _main_interval(run)) is not None:
        if check.point is not None and run.value is None:
            tiles.append(("The network's u", f"{check.value:.7g}", f"at {run.place(check)}"))
        note = f"the network's value differs by {check.value - check.corrected:+.2g}"
        tiles.append(("Corrected value, 95% interval", _interval(check), note))
    elif "interior_rms" in run.residuals:
        tiles.append(("Residual", f"{run.residuals['interior_rms']:.2e}", "root mean square, at fresh points"))
    if run.estimated_error is not None:
        tiles.append(("Estimated error", f"{run.estimated_error:.1e}", "relative L2, found with no exact solution"))
    elif run.residuals:
        tiles.append(("Estimated error", "unknown", "the reason is below"))
    else:
        tiles.append(("Estimated error", "not checked", "ats-ray verify estimates it"))
    if run.relative_error is not None:
        tiles.append(("Relative L2 error", f"{run.relative_error:.2e}", "against the exact solution"))
    reached = f", to the tolerance of {run.description.settings.tolerance:g}" if run.summary.get("converged") else ""
    tiles.append(("Time", f"{run.seconds:,.1f} s", f"{run.summary['steps']:,} steps{reached}"))
    return [
        tag(
            "div",
            tag("p", name, kind="quiet"),
            tag("p", figure, kind="figure"),
            tag("p", note, kind="quiet"),
            kind="card",
        )
        for name, figure, note in tiles
    ]


def _warnings(run: Run) -> list[str]:
    status, notes = run.summary["status"], []
    if not run.trained:
        notes.append("This run has no trained weights yet, so there is no solution to show.")
    elif status != "finished":
        state = "has not finished" if status == "unfinished" else status
        notes.append(f"This run {state}: its network has had only {run.summary['steps']:,} steps.")
    if run.summary.get("converged") is False:
        notes.append(f"This run did not reach its tolerance of {run.description.settings.tolerance:g}.")
    if run.summary.get("collapsed_at_step") is not None:
        notes.append(f"The points collapsed at step {run.summary['collapsed_at_step']}, leaving a region untrained.")
    return notes + ([run.uncovered] if run.uncovered else [])


def _checked_points(run: Run) -> list[Html]:
    if run.intervals in ([], [_main_interval(run)]):
        return []
    shown = run.intervals[:_MOST_INTERVALS]
    rows = ((run.place(each), f"{each.value:.7g}", _interval(each)) for each in shown)
    title = "Checked points" + f" (the first {len(shown)} of {len(run.intervals)})" * (len(shown) < len(run.intervals))
    return [tag("div", tag("h3", title), table(("point", "network", "corrected, 95% interval"), rows), kind="card")]


def _comparison(runs: list[Run]) -> Html:
    header = "run", "problem", "status", "u at x0", "corrected, 95% interval", "estimated error", "relative error"
    rows = (
        (
            tag("a", _named(run, index), href=f"#{letter(index)}"),
            f"{run.description.problem.name}, d = {run.description.dim}",
            run.summary["status"],
            _UNKNOWN if run.value is None else f"{run.value:.7g}",
            _UNKNOWN if (check := _main_interval(run)) is None else _interval(check),
            _error(run.estimated_error),
            _error(run.relative_error),
            f"{run.summary['steps']:,}",
            f"{run.seconds:,.1f}",
        )
        for index, run in enumerate(runs)
    )
    return tag("div", table((*header, "steps", "seconds"), rows), kind="card")


def _differences(runs: list[Run]) -> list[Html]:
    inputs = [_inputs(run) for run in runs]
    values = {name: [each.get(name) for each in inputs] for own in inputs for name in own}
    rows = [(name, *map(_shown, row)) for name, row in values.items() if row.count(row[0]) < len(row)]
    if not rows:
        return []
    header = "", *(_key(index) for index in range(len(runs)))
    opened = {"open": ""} if len(rows) <= 8 else {}
    return [tag("details", tag("summary", "What differs"), table(header, rows), kind="card", **opened)]


def _inputs(run: Run) -> dict[str, Any]:
    """A page gets passed around, so it names no cluster."""
    settings = run.description.settings.model_dump(exclude={"address"}, exclude_none=True)
    return {f"set {name}": value for name, value in run.description.problem.parameters.items()} | settings


def _charts(charts: list[Chart]) -> Html:
    figures = (
        tag(
            "figure",
            tag("h3", chart.title),
            tag("img", src=chart.source, alt=f"Chart: {chart.title}"),
            tag("figcaption", chart.caption),
            kind="card wide" if chart.wide else "card",
        )
        for chart in charts
    )
    return tag("div", *figures, kind="charts")


def _key(index: int) -> Html:
    return tag("span", letter(index), kind="key", style=f"background: {colour(index)}")


def _named(run: Run, index: int) -> Html:
    return tag("span", _key(index), run.name)


def _main_interval(run: Run) -> Interval | None:
    return run.main_value if run.main_value in run.intervals else None


def _chart(panel: Panel) -> Chart:
    figure = blank_figure()
    return finish(figure, *panel(figure))


def _error(error: float | None) -> str:
    return _UNKNOWN if error is None else f"{error:.2e}"


def _interval(check: Interval) -> str:
    """To the second digit of the half-width."""
    if not math.isfinite(check.corrected):
        return _UNKNOWN
    if not 1e-8 < check.half_width < math.inf:
        return f"{check.corrected:.7g} ± {check.half_width:.2g}"
    places = max(1 - math.floor(math.log10(check.half_width)), 0)
    return f"{check.corrected:.{places}f} ± {check.half_width:.{places}f}"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        if value and all(isinstance(row, list) for row in value):
            return f"a {len(value)} × {len(value[0])} matrix"
        return ", ".join(map(_shown, value[:8])) + f", … ({len(value)} in all)" * (len(value) > 8)
    return _UNKNOWN if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
