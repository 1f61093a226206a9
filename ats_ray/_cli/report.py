"""The command `report`, which writes an HTML page."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from ats_ray._base.errors import InputError

_MOST_RUNS = 20


def report(
    run_dirs: Annotated[list[str], typer.Argument(metavar="DIR...", help="Run folders, as paths or URIs.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="By default report.html, in the folder of one local run or else here."),
    ] = None,
) -> None:
    """Write one HTML page for a run, or comparing several."""
    if len(run_dirs) > _MOST_RUNS:
        raise InputError(f"A report compares at most {_MOST_RUNS} runs, and was given {len(run_dirs)}.")

    from ats_ray._api.solution import Solution
    from ats_ray._report.page import write_report
    from ats_ray._report.runs import Run
    from ats_ray._storage.folder import RunFolder

    with redirect_stdout(sys.stderr):  # the user's functions may print
        # Not `load`: the page itself says that a run is unfinished.
        target = write_report([Run(Solution(RunFolder(location))) for location in run_dirs], out)
    print(target)


COMMANDS = {"report": report}
