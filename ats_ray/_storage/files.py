"""The files of a run folder, on a local disk or any pyarrow file system. Imports neither torch nor Ray."""

import functools
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyarrow import ArrowException, fs

from ats_ray._base.errors import InputError, RunError
from ats_ray._storage.keys import remember_secrets
from ats_ray._storage.keys import without_secrets as without_secrets

DRAFTS = ".*.????????.part"
_STORE_VARIABLES = ("AWS_", "AZURE_", "GOOGLE_")
_WHOLE_UPLOADS = ("s3", "gcs")  # where an object appears only once its upload is complete
_with_secrets: dict[str, str] = {}  # so that the location of a folder opens it again in this process


class Files:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        if "://" in text:
            self._uri = _with_secrets.get(text, text)
            remember_secrets(self._uri)
            try:
                self._system, self.root = fs.FileSystem.from_uri(self._uri)
            except (ArrowException, OSError) as error:
                cause = without_secrets(str(error))
                raise InputError(f"Cannot open {without_secrets(text)} ({cause}); check the URI.") from None
        else:
            self._system, self.root = fs.LocalFileSystem(), Path(text).expanduser().resolve().as_posix()
        self.local = isinstance(self._system, fs.LocalFileSystem)
        self.location = self.root if self.local else without_secrets(text)
        self.lease: str | None = None  # a file without which nothing may be changed
        if not self.local:
            _with_secrets[self.location] = self._uri

    def __reduce__(self) -> tuple[Any, ...]:
        """An actor has its node's environment, which may lack the driver's keys."""
        if self.local:
            return Files, (self.root,)
        variables = tuple(item for item in os.environ.items() if item[0].startswith(_STORE_VARIABLES))
        return _reopen, (self._uri, variables, self.lease)

    def exists(self, name: str = "") -> bool:
        with self._reaching():
            return bool(self._system.get_file_info(self._path(name)).type != fs.FileType.NotFound)

    def names(self, folder: str = "") -> list[str]:
        """The sorted names in a subfolder, without the leavings of a write that was cut short."""
        with self._reaching():
            found = self._system.get_file_info(fs.FileSelector(self._path(folder), allow_not_found=True))
        return sorted(info.base_name for info in found if not info.base_name.startswith("."))

    def read(self, name: str) -> bytes:
        with self._system.open_input_stream(self._path(name), compression=None) as stream:
            return bytes(stream.read())

    def blocks(self, name: str) -> Iterator[bytes]:
        with self._system.open_input_stream(self._path(name), compression=None) as stream:
            while block := stream.read(8 << 20):
                yield block

    def write(self, name: str, *parts: bytes | memoryview) -> None:
        """All of it or nothing: a reader never sees half a file, and a failure leaves the old one."""
        self._require_lease()
        try:
            if self.local:
                _replace(Path(self._path(name)), parts)
            elif self._system.type_name in _WHOLE_UPLOADS:
                self._upload(self._path(name), parts)
            else:
                self._upload_and_rename(self._path(name), parts)
        except OSError as error:
            raise RunError(
                f"Cannot write {name} in {self.location}: {without_secrets(str(error.strerror or error))}. "
                "What was saved before is intact; make room or mend access, then resume."
            ) from None

    def delete(self, name: str) -> None:
        if self.exists(name):
            self._require_lease()
            with self._reaching():
                self._system.delete_file(self._path(name))

    def _upload(self, path: str, parts: Iterable[bytes | memoryview]) -> None:
        with self._system.open_output_stream(path, compression=None) as stream:
            for part in parts:
                stream.write(part)

    def _upload_and_rename(self, path: str, parts: Iterable[bytes | memoryview]) -> None:
        """On Azure and HDFS, opening a file for writing empties it."""
        folder, _, name = path.rpartition("/")
        draft = f"{folder}/{_draft_name(name)}"
        self._system.create_dir(folder)
        try:
            self._upload(draft, parts)
            try:
                self._system.move(draft, path)
            except NotImplementedError:  # Azure's flat containers cannot rename, but their copies appear whole
                self._system.copy_file(draft, path)
        finally:
            with suppress(OSError):
                self._system.delete_file(draft)

    def _require_lease(self) -> None:
        if self.lease is not None and not self.exists(self.lease):
            raise RunError(f"Another run took over {self.location} while this one was silent; let that one finish.")

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (ArrowException, OSError) as error:
            fix = "check the path and its permissions" if self.local else "check the URI and the keys"
            raise RunError(f"Cannot reach {self.location} ({without_secrets(str(error))}); {fix}.") from None

    def _path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}" if name else self.root


class HeldFiles(Files):
    """A folder that exists only in memory. It can be read, and not changed."""

    def __init__(self, location: str, contents: dict[str, bytes]) -> None:
        self.location, self.root, self.local, self._contents = location, location, False, contents

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldFiles, (self.location, self._contents)

    def exists(self, name: str = "") -> bool:
        return name in ("", *self._contents)

    def names(self, folder: str = "") -> list[str]:
        return [] if folder else sorted(self._contents)

    def read(self, name: str) -> bytes:
        if name not in self._contents:
            raise FileNotFoundError(name)
        return self._contents[name]

    def _require_lease(self) -> None:
        raise RunError(f"This is a pickled copy of the run in {self.location}; load that folder to change it.")


@functools.cache
def _reopen(uri: str, variables: tuple[tuple[str, str], ...], lease: str | None) -> Files:
    os.environ.update(variables)
    files = Files(uri)
    files.lease = lease
    return files


def _draft_name(name: str) -> str:
    return f".{name}.{uuid.uuid4().hex[:8]}.part"


def _replace(path: Path, parts: Iterable[bytes | memoryview]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(_draft_name(path.name))
    try:
        with draft.open("wb") as stream:
            stream.writelines(parts)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
