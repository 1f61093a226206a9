"""The commands `run`, `resume` and `problems`."""

import inspect
import json
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from ats_ray._base.errors import RunError, Stopped
from ats_ray._base.settings import MAY_CHANGE_ON_RESUME, parse_options
from ats_ray._cli.flags import AsJson, Out, Parameters, Problem, RunDir, parse_parameters, with_settings
from ats_ray._cli.run_file import read_request
from ats_ray._report.summary import Line, as_text, summary_lines


def problems(as_json: AsJson = False) -> None:
    """List the built-in problems and their parameters."""
    from ats_ray._problems import PROBLEMS, defaults

    listed = {
        name: {"about": (inspect.getdoc(function) or "").splitlines()[0], "parameters": defaults(function)}
        for name, function in PROBLEMS.items()
    }
    if as_json:
        print(json.dumps(listed))
        return
    for name, function in PROBLEMS.items():
        about, *notes = filter(None, (inspect.getdoc(function) or "").splitlines())
        values = "  ".join(
            key if value is None else f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in defaults(function).items()
        )
        print(f"{name:18}{about}", *textwrap.wrap(values, 100), *notes, sep=f"\n{'':18}")


@with_settings()
def run(
    problem: Problem,
    parameters: Parameters = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="If --out already holds this run, go on with it.")] = False,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Solve a problem."""
    began, request = time.monotonic(), read_request(problem, parse_parameters(parameters), settings, out)

    def solve() -> Any:
        from ats_ray._api.runs import start_run
        from ats_ray._problems.sources import find_equation

        equation = find_equation(request.problem, request.parameters)
        return start_run(equation, request.options, request.out, None, True, began, resume=resume)

    _report(solve, as_json)


@with_settings(MAY_CHANGE_ON_RESUME)
def resume(run_dir: RunDir, as_json: AsJson = False, **settings: Any) -> None:
    """Go on with a stopped run."""
    began, options = time.monotonic(), parse_options(settings)

    def solve() -> Any:
        from ats_ray._api.runs import continue_run
        from ats_ray._storage.folder import RunFolder

        return continue_run(RunFolder(run_dir), None, options, True, began)

    _report(solve, as_json)


def _report(solve: Callable[[], Any], as_json: bool) -> None:
    try:
        with redirect_stdout(sys.stderr):  # whatever the user's functions or Ray print must not spoil the result
            solution = solve()
            text = json.dumps(solution.summary) if as_json else _describe(solution)
    except KeyboardInterrupt as stop:
        raise RunError(str(stop) if isinstance(stop, Stopped) else "Interrupted.") from None
    print(text)


def _describe(solution: Any) -> str:
    from ats_ray._report.overview import overview_lines
    from ats_ray._report.runs import Run

    return describe_result(solution.summary, overview_lines(Run(solution)))


def describe_result(summary: dict[str, Any], lines: Sequence[Line] = ()) -> str:
    """Without `lines`, from the summary alone."""
    effort = "{steps} steps in {seconds:.1f} s, of which {train_seconds:.1f} s training".format(**summary)
    return "\n".join([effort, *as_text([*(lines or summary_lines(summary)), ("saved in", summary["run_dir"])])])


COMMANDS = {"problems": problems, "run": run, "resume": resume}
