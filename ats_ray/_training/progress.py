"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ats_ray._storage.history import Report
from ats_ray._training.recorder import Watcher

_LINES = 10


@contextmanager
def show_progress(wanted: bool | None, estimated: bool) -> Iterator[Watcher | None]:
    """`estimated`: the errors that it will be told are not true ones."""

    def describe(report: Report, error: float | None) -> str:
        line = f"step {report.step}  {report.seconds:.0f} s  loss {report.interior_loss + report.boundary_loss:.1e}"
        return line if error is None else f"{line}  {'estimated error' if estimated else 'error'} {error:.1e}"

    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted is False or not (wanted or terminal or "ipykernel" in sys.modules):
        yield None
    elif terminal:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = BarColumn(bar_width=20), TaskProgressColumn(), TextColumn("{task.description}")
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
            task = bar.add_task("starting", total=1.0)
            yield lambda report, error: bar.update(task, completed=report.spent, description=describe(report, error))
    else:
        shown = -1

        def print_line(report: Report, error: float | None) -> None:
            nonlocal shown
            if (reached := int(min(report.spent, 1) * _LINES)) > shown:
                shown = reached
                print(f"{min(report.spent, 1):4.0%}  {describe(report, error)}", file=sys.stderr, flush=True)

        yield print_line
