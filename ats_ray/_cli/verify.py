"""The command `verify`, which checks a saved solution."""

import json
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from ats_ray._base.errors import InputError
from ats_ray._cli.flags import AsJson, RunDir, parse_parameters
from ats_ray._report.summary import as_text, estimate_line


def verify(
    run_dir: RunDir,
    at: Annotated[
        list[str] | None, typer.Option(metavar="X1,X2,…", help="A point to check; may be repeated. By default x0.")
    ] = None,
    time: Annotated[
        float | None, typer.Option(help="The time of those points; by default 0, or the horizon from initial values.")
    ] = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A trained parameter's value; by default, mid-range."),
    ] = None,
    paths: Annotated[int | None, typer.Option(help="Paths from each point.")] = None,
    seed: Annotated[int, typer.Option(help="The source of the paths' randomness.")] = 0,
    shards: Annotated[int | None, typer.Option(help="Spread the paths over this many Ray workers.")] = None,
    address: Annotated[str | None, typer.Option(help="The Ray cluster to spread them over.")] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a solution's error, with no exact solution."""
    from ats_ray._api.solution import load
    from ats_ray._problems.parameters import plain_value

    points = [_point(text) for text in at or []]
    with redirect_stdout(sys.stderr):
        x = None if not points else points[0] if len(points) == 1 else points
        solution = load(run_dir)
        given = {name: plain_value(name, value) for name, value in parse_parameters(parameters).items()}
        middle = {name: (low + high) / 2 for name, (low, high) in solution._layout.parameters.items()}
        found = solution.verify(
            x, t=time, parameters=middle | given, paths=paths, seed=seed, shards=shards, address=address
        ).as_dict()
    print(json.dumps(found) if as_json else _describe(found))


def _point(text: str) -> list[float]:
    try:
        return [float(number) for number in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(f"--at {text} is not a point; give its coordinates with commas, such as 0.5,0.25.") from None


def _describe(found: dict[str, Any]) -> str:
    values, corrected, widths = (
        found[name] if isinstance(found[name], list) else [found[name]] for name in ("value", "corrected", "half_width")
    )
    lines = [f"network {value:.8g}" for value in values]
    if found["corrected"] is not None:
        rows = zip(lines, corrected, widths, strict=True)
        lines = [f"{line}  corrected {value:.8g} ± {width:.2g} (95%)" for line, value, width in rows]
    lines.append("residuals: " + "  ".join(f"{name} {value:.2g}" for name, value in found["residuals"].items()))
    lines += as_text([estimate_line(found)])
    return "\n".join([*lines, found["uncovered"] or ""]).strip()


COMMANDS = {"verify": verify}
