"""The command `eval`, which adds u to a file of points."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from ats_ray._base.errors import InputError
from ats_ray._cli.flags import RunDir
from ats_ray._tables.destination import whole_file, whole_standard_output


def evaluate(
    run_dir: RunDir,
    points: Annotated[
        str, typer.Argument(help="A CSV, Parquet or .npy file with the columns t, x1…xd and any parameters.")
    ],
    gradient: Annotated[
        bool, typer.Option("--gradient", help="Add du_dx1…du_dxd, and du_dNAME for each parameter.")
    ] = False,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A .csv, .tsv, .parquet or .npy file, in place of standard output."),
    ] = None,
) -> None:
    """Add u to each row of a file of points."""
    from ats_ray._tables.writers import WRITERS

    source, target = Path(points).expanduser(), None if out in (None, "-") else Path(str(out)).expanduser()
    suffix = ".csv" if target is None else target.suffix.lower()
    if suffix not in WRITERS or "://" in (out or ""):
        raise InputError(f"Cannot write {out}; give a local file whose name ends in one of {', '.join(WRITERS)}.")

    from ats_ray._api.solution import load
    from ats_ray._base.torch_state import own_process_state
    from ats_ray._cli.evaluated_rows import evaluated
    from ats_ray._storage.folder import HISTORY

    folder = Path(run_dir.removeprefix("file://")).expanduser()
    inputs = [source, folder / HISTORY, *folder.glob("points/*")]
    destination = whole_standard_output() if target is None else whole_file(target, inputs)
    with destination as stream, own_process_state(), redirect_stdout(sys.stderr):  # the user's own network may print
        WRITERS[suffix](evaluated(load(run_dir), source, gradient), stream)


COMMANDS = {"eval": evaluate}
