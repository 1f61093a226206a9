"""The command `report`, which writes an HTML page."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from ats_ray._base.errors import InputError
from ats_ray._tables.destination import whole_file

_MOST_RUNS = 20
_PAGE = "report.html"


def report(
    run_dirs: Annotated[list[str], typer.Argument(metavar="DIR...", help="Run folders, as paths or URIs.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help=f"By default {_PAGE}: in the folder of one local run, and otherwise here."),
    ] = None,
) -> None:
    """Write one HTML page for a run, or comparing several."""
    if len(run_dirs) > _MOST_RUNS:
        raise InputError(f"A report compares at most {_MOST_RUNS} runs, and was given {len(run_dirs)}.")
    if out is not None and (Path(out).suffix.lower() not in (".html", ".htm") or "://" in out):
        raise InputError(f"Cannot write {out}; give a local file whose name ends in .html.")

    from ats_ray._report.page import render
    from ats_ray._report.runs import Run

    with redirect_stdout(sys.stderr):  # the user's functions may print
        runs = [Run(location) for location in run_dirs]
        files = runs[0].folder.files
        target = Path(out).expanduser() if out else Path(files.root if files.local and len(runs) == 1 else "", _PAGE)
        with whole_file(target) as stream:
            stream.write(render(runs).encode(errors="replace"))
    print(target)


COMMANDS = {"report": report}
