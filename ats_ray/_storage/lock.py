"""One writer for a run folder."""

import json
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ats_ray._base.errors import InputError, RunError
from ats_ray._storage.files import DRAFTS, Files
from ats_ray._storage.formats import FORMAT_VERSION

_WRITERS = ".writers"
_BEAT_SECONDS, _SILENT_SECONDS = 1.0, 15.0


@contextmanager
def sole_writer(files: Files) -> Iterator[None]:
    with ExitStack() as stack:
        if not (files.local and _lock(files, stack)):
            stack.enter_context(_leased(files))
        if files.local:
            root = Path(files.root)
            for draft in (*root.glob(DRAFTS), *root.glob(f"[!.]*/{DRAFTS}")):  # left by a writer that was killed
                draft.unlink(missing_ok=True)
        yield


def _lock(files: Files, stack: ExitStack) -> bool:
    """The operating system frees the lock of a process that dies. False where it has none, as on some shared disks."""
    root = Path(files.root)
    try:
        root.mkdir(parents=True, exist_ok=True)
        marker = stack.enter_context((root / ".lock").open("ab"))
    except OSError as error:
        raise InputError(f"Cannot write to {files.location}: {error.strerror}; give another folder.") from None
    try:
        import fcntl

        fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise _taken(files) from None
    except (ImportError, OSError):
        return False
    stack.callback(fcntl.flock, marker, fcntl.LOCK_UN)  # closing would not free it while a forked child lives
    return True


@contextmanager
def _leased(files: Files) -> Iterator[None]:
    """Where there are no locks, each writer announces itself first and looks second, so no two miss each other.

    A writer beats while it lives. A silent one loses its lease file, and with it the right to change anything.
    Clocks are never compared.
    """
    own, done = f"{_WRITERS}/{uuid.uuid4().hex}", threading.Event()

    def beat() -> None:
        count = 0
        while not done.wait(_BEAT_SECONDS):
            count += 1
            with suppress(RunError):  # the run's own next write reports a fault that lasts
                files.write(f"{own}.beat", _note(count))

    heart = threading.Thread(target=beat, daemon=True)
    try:
        files.write(f"{own}.lease", _note(0))
    except RunError:
        raise InputError(f"Cannot write to {files.location}; check the bucket, and what your keys allow.") from None
    files.lease = f"{own}.lease"
    heart.start()
    try:
        _outlast(files, {f"{_WRITERS}/{name.partition('.')[0]}" for name in files.names(_WRITERS)} - {own})
        yield
    finally:
        done.set()
        heart.join()
        files.lease = None
        with suppress(RunError):  # a lease that is left behind lapses
            _dismiss(files, own)


def _outlast(files: Files, others: set[str]) -> None:
    """Wait until the other writers prove dead, or refuse if one proves alive."""
    first, deadline = _beats(files, others), time.monotonic() + _SILENT_SECONDS
    while others and time.monotonic() < deadline:
        time.sleep(_BEAT_SECONDS)
        if _beats(files, others) != first:
            raise _taken(files)
    for other in others:
        _dismiss(files, other)


def _beats(files: Files, writers: set[str]) -> dict[str, bytes]:
    beats = {}
    for writer in writers:
        with suppress(FileNotFoundError):
            beats[writer] = files.read(f"{writer}.beat")
    return beats


def _dismiss(files: Files, writer: str) -> None:
    files.delete(f"{writer}.lease")
    files.delete(f"{writer}.beat")


def _note(count: int) -> bytes:
    return json.dumps({"format_version": FORMAT_VERSION, "beats": count}).encode()


def _taken(files: Files) -> InputError:
    return InputError(f"Another run is writing to {files.location}; wait for it, or give another folder.")
