"""The `ats-ray` command. Nothing here imports torch or Ray until a command needs it."""

import importlib
import sys
import traceback
import warnings
from typing import Annotated

import typer

from ats_ray import __version__
from ats_ray._base.errors import InputError, RunError
from ats_ray._cli.grouped_help import GroupedCommand

app = typer.Typer(
    help="Solve high-dimensional PDEs with neural networks and adaptive trajectories sampling.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in ("run", "verify", "evaluate", "report", "submit", "serve"):  # in the order of --help
    for _name, _command in importlib.import_module(f"{__name__}.{_module}").COMMANDS.items():
        app.command(_name, cls=GroupedCommand)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ats-ray {__version__}")
        raise typer.Exit


@app.callback()
def _common_flags(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit status: 0 done, 2 bad input, 1 any other failure."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="ats-ray")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception:
        traceback.print_exc()
        sys.exit(1)
