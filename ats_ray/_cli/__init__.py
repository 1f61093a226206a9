"""The `ats-ray` command. Nothing here imports torch or Ray until a command needs it."""

import importlib
import pkgutil
import sys
import traceback
import warnings

import typer

from ats_ray._base.errors import InputError, RunError

app = typer.Typer(
    help="Solve high-dimensional PDEs with neural networks and adaptive trajectories sampling.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in pkgutil.iter_modules(__path__):  # a new command is one new file, which lists it in COMMANDS
    for _name, _command in getattr(importlib.import_module(f"{__name__}.{_module.name}"), "COMMANDS", {}).items():
        app.command(_name)(_command)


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
