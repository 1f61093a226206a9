"""Disks with no locks, and stores that empty a file when it is opened."""

import errno
import fcntl
import subprocess
import sys
from pathlib import Path

import pytest
from pyarrow import fs

import ats_ray as ats
from ats_ray._storage import lock
from ats_ray._storage.files import Files

KILLED_WRITER = """
import errno, fcntl, os
from ats_ray._storage import files, lock
def flock(*_): raise OSError(errno.ENOSYS, "no locks")
fcntl.flock = flock
with lock.sole_writer(files.Files("run")):
    os._exit(0)
"""


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_killed_writer_lapses_and_a_living_one_does_not(number, monkeypatch):
    def flock(*_):
        raise OSError(number, "no locks")

    subprocess.run([sys.executable, "-c", KILLED_WRITER], check=True)
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.01)
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.05)
    with lock.sole_writer(first := Files("run")):
        monkeypatch.setattr(lock, "_SILENT_SECONDS", 60)
        with pytest.raises(ats.InputError, match="Another run"), lock.sole_writer(Files("run")):
            pytest.fail("two writers")
        first.write("note", b"mine")
    assert not list(Path("run/.writers").iterdir())


class Unrenaming(fs.SubTreeFileSystem):
    def move(self, source, target):
        raise NotImplementedError


@pytest.mark.parametrize("kind", [fs.SubTreeFileSystem, Unrenaming])
def test_a_write_that_fails_leaves_the_old_file_where_opening_would_empty_it(kind, tmp_path):
    files = Files("mock:///run")
    files._system = kind(str(tmp_path), fs.LocalFileSystem())
    files.root = "run"
    files.write("points/a", b"first")
    files.write("points/a", b"sec", b"ond")
    with pytest.raises(TypeError):
        files.write("points/a", b"third", None)
    assert [(path.name, path.read_bytes()) for path in (tmp_path / "run" / "points").iterdir()] == [("a", b"second")]
