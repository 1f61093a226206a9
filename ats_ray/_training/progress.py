"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ats_ray._training.learner import Report
from ats_ray._training.recorder import Watcher

_LINES = 10


@contextmanager
def show_progress(wanted: bool | None) -> Iterator[Watcher]:
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted is False or not (wanted or terminal or "ipykernel" in sys.modules):
        yield lambda report, error: None
    elif terminal:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = BarColumn(bar_width=20), TaskProgressColumn(), TextColumn("{task.description}")
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
            task = bar.add_task("starting", total=1.0)
            yield lambda report, error: bar.update(task, completed=report.spent, description=_line(report, error))
    else:
        shown = -1

        def print_line(report: Report, error: float | None) -> None:
            nonlocal shown
            if (reached := int(min(report.spent, 1) * _LINES)) > shown:
                shown = reached
                print(f"{min(report.spent, 1):4.0%}  {_line(report, error)}", file=sys.stderr, flush=True)

        yield print_line


def _line(report: Report, error: float | None) -> str:
    line = f"step {report.step}  {report.seconds:.0f} s  loss {report.interior_loss + report.boundary_loss:.1e}"
    return line if error is None else f"{line}  error {error:.1e}"
