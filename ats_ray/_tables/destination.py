"""Where a command's output goes. It appears whole or not at all."""

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ats_ray._base.errors import InputError, RunError


@contextmanager
def whole_file(path: Path, inputs: Iterable[Path] = ()) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete, unless that is one of the `inputs`."""
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is not an ordinary file; give the name of a file to write.")
        if target.exists() and any(each.exists() and target.samefile(each) for each in inputs):
            raise InputError(f"Writing {path} would overwrite an input; give another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        stream = draft.open("xb")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}; give another name.") from None
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def whole_standard_output() -> Iterator[IO[bytes]]:
    """Held in a temporary file until it is complete, so that a bad row never leaves a table that looks finished."""
    with tempfile.TemporaryFile() as held:
        yield held
        held.seek(0)
        sys.stdout.flush()
        shutil.copyfileobj(held, sys.stdout.buffer)
        sys.stdout.buffer.flush()
