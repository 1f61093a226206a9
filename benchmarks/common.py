"""What the benchmarks share: results as Parquet, and tables to read."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


class Results:
    """A benchmark's rows, saved after each one, so that a second start skips what is done."""

    def __init__(self, name: str) -> None:
        self._path = RESULTS / f"{name}.parquet"

    @property
    def rows(self) -> list[Row]:
        return pq.read_table(self._path).to_pylist() if self._path.exists() else []

    def where(self, **key: Any) -> list[Row]:
        return [row for row in self.rows if all(row.get(name) == value for name, value in key.items())]

    def add(self, **row: Any) -> None:
        print(row, flush=True)
        RESULTS.mkdir(exist_ok=True)
        with FileLock(self._path.with_suffix(".lock")):  # several processes may fill one table
            rows, draft = [*self.rows, row], self._path.with_suffix(".part")
            names = dict.fromkeys(name for each in rows for name in each)
            pq.write_table(pa.table({name: [each.get(name) for each in rows] for name in names}), draft)
            draft.replace(self._path)


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="ats-ray-benchmark-")


def run_command(*arguments: Any, out: str | None = None, watch_memory: bool = False) -> Row:
    """The summary of a whole `ats-ray run`, with the time from start to exit. Without `out`, its folder is not kept.

    Memory is the peak of the proportional set sizes, summed over the command and all that it starts, so pages of the
    object store count once. It needs Linux.
    """
    with scratch_folder() as folder, ThreadPoolExecutor(1) as pool:
        command = [sys.executable, "-m", "ats_ray", "run", *map(str, arguments), "--out", out or folder, "--json"]
        began, peak = time.monotonic(), 0
        run = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=RESULTS.parent)
        streams = pool.submit(run.communicate)
        while not wait([streams], timeout=1 if watch_memory else None).done:
            peak = max(peak, _memory_of(run))
        seconds, (printed, errors) = time.monotonic() - began, streams.result()
    if run.returncode:
        raise SystemExit(errors)
    return json.loads(printed) | {"wall_seconds": seconds, "gigabytes": peak / 1e9}


def _memory_of(root: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def median(rows: Iterable[Row], name: str) -> float:
    values = [row[name] for row in rows if row.get(name) is not None]
    return statistics.median(values) if values else float("nan")


def median_and_range(rows: Sequence[Row], name: str) -> str:
    values = [row[name] for row in rows]
    return f"{median(rows, name):.1e} ({min(values):.1e} to {max(values):.1e})" if rows else "not run"


def print_table(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""
    print()
    for line in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(map(str, line)) + " |")
