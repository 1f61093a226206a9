"""The command `serve`, which starts the sampling service."""

import os
import signal
import threading
from typing import Annotated, Any

import typer

from ats_ray._base.errors import InputError
from ats_ray._service.limits import Limits

_DEFAULTS = Limits()


def _count(description: str) -> Any:
    return typer.Option(min=1, help=description)


def serve(
    host: Annotated[str, typer.Option(help="Any address but loopback needs ATS_RAY_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 8000,
    state: Annotated[str | None, typer.Option(metavar="DIR", help="Keep samplers here across restarts.")] = None,
    address: Annotated[str | None, typer.Option(help="The Ray cluster. Without it, an embedded Ray starts.")] = None,
    replicas: Annotated[int, _count("Processes that answer requests.")] = 1,
    idle_seconds: Annotated[float, typer.Option(help="A sampler unused this long expires.")] = _DEFAULTS.idle_seconds,
    max_samplers: Annotated[int, _count("The most samplers at once.")] = _DEFAULTS.samplers,
    max_values: Annotated[int, _count("The most points × candidates × dimension.")] = _DEFAULTS.values,
    max_body_bytes: Annotated[int, _count("The largest request.")] = _DEFAULTS.body_bytes,
    max_queue: Annotated[int, _count("The most requests that may wait.")] = _DEFAULTS.queue,
) -> None:
    """Run the sampling service until Ctrl-C. If ATS_RAY_TOKEN is set, clients must give it."""
    if not 0 < idle_seconds < float("inf"):
        raise InputError(f"--idle-seconds is {idle_seconds}; give a finite number above zero.")
    from ats_ray.actors.service import serving

    limits = Limits(
        body_bytes=max_body_bytes, values=max_values, samplers=max_samplers, queue=max_queue, idle_seconds=idle_seconds
    )
    token, stop = os.environ.get("ATS_RAY_TOKEN", "").strip(), threading.Event()
    with serving(host, port, token, limits, state, address, replicas) as sweep:
        for number in (signal.SIGINT, signal.SIGTERM):  # after Ray has set its own
            signal.signal(number, lambda *_: stop.set())
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        print(f"Serving at {url}; the API is described at {url}/docs", flush=True)
        while not stop.wait(min(idle_seconds / 4, 1.0)):
            sweep()


COMMANDS = {"serve": serve}
