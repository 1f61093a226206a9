"""What a submitted job runs on the cluster. It imports only the standard library until it knows that it can do more.

Its order is a file in the working directory, so no text of the user's goes through a shell or into the list of jobs.
"""

import base64
import io
import json
import os
import runpy
import signal
import sys
import time
import zipfile
from contextlib import redirect_stdout, suppress
from importlib.util import find_spec
from pathlib import Path

ORDER = "ats-ray-order.json"
RUNS = "~/ats-ray-runs"  # on the head node
RESULT_MARK, FOLDER_MARK, END_MARK = "ats-ray result: ", "ats-ray folder: ", "ats-ray end"
_NEEDED = ("cloudpickle", "numpy", "psutil", "pyarrow", "pydantic", "safetensors", "scipy", "torch", "typer")
_LEAST_PYTHON = (3, 11)
_MOST_CHECKPOINT_BYTES = 64 << 20
_OFFER_SECONDS = 1800  # for a fetch that was cut short


def main() -> None:
    order = json.loads(Path(ORDER).read_text())
    if "send" in order:
        _offer(Path(order["send"]).expanduser())
    else:
        _run(order["arguments"])


def _run(arguments: list[str]) -> None:
    if sys.version_info < _LEAST_PYTHON:
        sys.exit(f"Error: Version mismatch: the cluster has Python {sys.version.split()[0]}; use 3.11 or later there.")
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        sys.exit(f"Error: The cluster lacks {', '.join(missing)}; install ats-ray's dependencies on every node.")
    sys.argv, printed = ["ats-ray", *arguments], io.StringIO()
    try:
        with redirect_stdout(printed):
            runpy.run_module("ats_ray", run_name="__main__")
    finally:
        if printed.getvalue():
            print(f"\n{RESULT_MARK}{printed.getvalue().splitlines()[-1]}")


def _offer(folder: Path) -> None:
    """A job's log is the only way back that the Jobs API has. It is emptied when the reader stops this job."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        _send(folder)
        print(END_MARK, flush=True)
        time.sleep(_OFFER_SECONDS)
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            os.ftruncate(sys.stdout.fileno(), 0)


def _send(folder: Path) -> None:
    if not (folder / "settings.json").is_file():
        return
    files = [path for path in folder.rglob("[!.]*") if path.is_file()]
    checkpoints = [path for path in files if path.parent.name == "checkpoints"]
    if sum(path.stat().st_size for path in checkpoints) > _MOST_CHECKPOINT_BYTES:
        files = [path for path in files if path not in checkpoints]
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in files:
            archive.write(path, path.relative_to(folder))
    print(f"\n{FOLDER_MARK}{base64.b64encode(packed.getvalue()).decode()}")


if __name__ == "__main__":
    main()
