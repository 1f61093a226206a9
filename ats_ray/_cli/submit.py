"""`submit` and `fetch`."""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ats_ray._base.errors import InputError, RunError
from ats_ray._base.settings import MAY_CHANGE_ON_RESUME, Options, parse_options
from ats_ray._cli.flags import AsJson, Parameters, Problem, parse_parameters, with_settings
from ats_ray._cli.run import describe_result
from ats_ray._cli.run_file import read_request

if TYPE_CHECKING:
    from ats_ray.actors.submission import Jobs

Address = Annotated[str, typer.Option(metavar="URL", help="The cluster's dashboard, such as http://HOST:8265.")]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="A folder here that the run is copied to at its end, or a URI that it writes to."),
]


@with_settings([name for name in Options.model_fields if name != "address"])
def submit(
    problem: Problem,
    address: Address,
    parameters: Parameters = None,
    out: Out = None,
    detach: Annotated[bool, typer.Option("--detach", help="Return at once; `fetch` gets the result later.")] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with a run: PROBLEM is its job's name, or its folder's URI.")
    ] = False,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Solve a problem as a Ray job, on a cluster that has only Ray and our dependencies."""
    from ats_ray._storage.keys import without_secrets
    from ats_ray.actors.job import RUNS
    from ats_ray.actors.shipment import Shipment
    from ats_ray.actors.submission import Jobs, new_job_name

    job, shipment = new_job_name(), Shipment()
    if resume:
        flags = _resume_flags(parameters, settings)
    else:
        request = read_request(problem, parse_parameters(parameters), settings, out)
        values = {name: shipment.add_parameter(value) for name, value in request.parameters.items()}
        flags = [f"--set={name}={json.dumps(value, default=str)}" for name, value in values.items()]
        flags += _flags(request.options)
        problem, out = shipment.add_problem(request.problem), request.out
    if not _is_uri(out):
        _require_empty(out)
    jobs = Jobs(address)
    if resume:
        folder = problem if _is_uri(problem) else jobs.notes(problem)["folder"]
        arguments = ["resume", *flags, "--json", "--", folder]
    else:
        folder = out if out and _is_uri(out) else f"{RUNS}/{job}"
        arguments = ["run", *flags, "--json", f"--out={folder}", "--", problem]
    jobs.start(job, shipment, {"arguments": arguments}, {"folder": without_secrets(folder)})
    out = None if _is_uri(folder) else out
    later = _fetch_command(jobs, job, out)
    if detach:
        print(json.dumps({"job": job}) if as_json else f"Submitted {job}; get its result with: {later}")
    else:
        print(f"Submitted {job}. It goes on if you leave; come back with: {later}", file=sys.stderr)
        _finish(jobs, job, out, as_json)


def fetch(
    job: Annotated[str, typer.Argument(help="The name that `submit` printed.")],
    address: Address,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Where to copy the run; by default runs/JOB.")] = None,
    as_json: AsJson = False,
) -> None:
    """Wait for a submitted run, show its log, and copy its folder here."""
    from ats_ray.actors.submission import Jobs

    _require_empty(out)
    _finish(Jobs(address), job, out, as_json)


def _finish(jobs: "Jobs", job: str, out: str | None, as_json: bool) -> None:
    from ats_ray._storage.files import Files
    from ats_ray.actors.submission import failure_of, save_folder

    folder = jobs.notes(job)["folder"]
    if _is_uri(folder) and out:
        raise InputError(f"The job {job} writes to {folder}, which every command can read; leave out --out.")
    try:
        details, result = jobs.follow(job)
        started = result is not None or details.driver_exit_code not in (2, 127)
        if started and not _is_uri(folder) and (contents := jobs.download(folder)):
            files = Files(out or _unused(Path("runs", job)))
            _require_empty(files.location)
            save_folder(contents, files)
            folder = files.location
            if result is None:
                print(f"What the run had saved is copied to {folder}.", file=sys.stderr)
    except KeyboardInterrupt:
        raise RunError(f"Left {job} to go on; come back with: {_fetch_command(jobs, job, out)}") from None
    if result is None:
        raise failure_of(details)
    result |= {"run_dir": folder, "job": job}
    print(json.dumps(result) if as_json else describe_result(result))


def _flags(options: Options) -> list[str]:
    """A run file's address is left out: a job joins the cluster that it runs on."""
    given = {name.replace("_", "-"): value for name, value in options.given().items() if name != "address"}
    return [
        f"--{'' if value else 'no-'}{name}" if isinstance(value, bool) else f"--{name}={value}"
        for name, value in given.items()
    ]


def _resume_flags(parameters: list[str] | None, settings: dict[str, Any]) -> list[str]:
    options = parse_options(settings)
    if fixed := [name for name in options.given() if name not in MAY_CHANGE_ON_RESUME] + ["--set"] * bool(parameters):
        raise InputError(f"{fixed[0]} cannot change when a run is resumed; leave it out, or start a new run.")
    return _flags(options)


def _fetch_command(jobs: "Jobs", job: str, out: str | None) -> str:
    return shlex.join(["ats-ray", "fetch", job, "--address", jobs.address, *(["--out", out] if out else [])])


def _is_uri(location: str | None) -> bool:
    return "://" in (location or "")


def _require_empty(out: str | None) -> None:
    from ats_ray._storage.files import Files

    if out is not None and (Path(out).expanduser().is_file() or Files(out).names()):
        raise InputError(f"{Files(out).location} is not empty, and a run never overwrites; give a new or empty folder.")


def _unused(path: Path) -> Path:
    return _unused(path.with_name(f"{path.name}-again")) if path.exists() else path


COMMANDS = {"submit": submit, "fetch": fetch}
