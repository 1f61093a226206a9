"""A Ray of our own, which keeps to this machine and leaves nothing running."""

import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil
import ray

from ats_ray._base.errors import InputError, RunError
from ats_ray._base.machine import usable_cores
from ats_ray.actors.internals import bare_start, on_loopback

_FEW_CORES, _PRESTARTS = 4, ("enable_worker_prestart", "prestart_worker_first_driver")
_TOKEN = secrets.token_hex(32)  # Ray reads a token once in a process's life, so all embedded clusters share this one
_BOOTSTRAP = "ray_bootstrap_config.yaml"
_MOST_FOLDER_BYTES = 33  # a socket's path has 103 on a Mac and 107 on Linux, and Ray adds 70 to its folder's
_SHORT_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")


@contextmanager
def embedded(shards: int) -> Iterator[None]:
    cores = usable_cores()
    if shards > 16 * cores:
        raise InputError(f"{shards} shards are far too many for this machine's {cores} cores; ask for fewer.")
    if shards > cores:
        warnings.warn(f"{shards} shards will share this machine's {cores} cores.", RuntimeWarning, stacklevel=2)
    with ExitStack() as stack:
        home, folder = _scratch("ats-ray-home-", _temporary_root(), stack), _ray_folder(stack)
        start = partial(
            ray.init,
            address="local",
            num_cpus=max(cores, shards + 1, 2),
            # Ray would count any GPU, though torch may have no CUDA for it. The service loads no torch, and needs none.
            num_gpus=sys.modules["torch"].cuda.device_count() if "torch" in sys.modules else 0,
            include_dashboard=False,
            # Ray would start a worker for each CPU, and on a large machine most of them would stay idle.
            _system_config={} if cores <= _FEW_CORES else dict.fromkeys(_PRESTARTS, False),
            _temp_dir=folder,
            logging_level=logging.ERROR,
        )
        # Ray's processes die with the thread that starts them, which may end while other threads still use them.
        keeper = stack.enter_context(ThreadPoolExecutor(1, "ats-ray-embedded"))
        started: list[psutil.Process] = []
        stack.callback(_wait_for, started)
        before = set(psutil.Process().children())
        stack.callback(ray.shutdown)
        with private_surroundings(home), bare_start(), _explained_start():
            start() if threading.current_thread() is threading.main_thread() else keeper.submit(start).result()
        roots = {child for child in set(psutil.Process().children()) - before if _is_rays(child)}
        stack.callback(lambda: started.extend(_with_descendants(roots)))
        yield


@contextmanager
def private_surroundings(home: Path) -> Iterator[None]:
    """What Ray's processes inherit.

    A head node takes the machine's outward address unless told that it is alone. It also asks cloud metadata
    addresses where it runs, unless its home holds a bootstrap file; that file must not go into the user's own home.
    So they get another home, with links to all that is in the user's, such as the keys in ~/.aws.
    """
    (home / _BOOTSTRAP).write_text("{}\n")
    changes = {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_worker_niceness": "0",  # at Ray's own 15, any other program starves the training
    }
    token = _TOKEN
    with suppress(OSError, RuntimeError):  # a batch job's user may have no home
        for entry in Path.home().iterdir():
            if entry.name not in (_BOOTSTRAP, ".ray"):
                (home / entry.name).symlink_to(entry)
    with suppress(OSError, RuntimeError):
        token = (Path.home() / ".ray" / "auth_token").read_text().strip()
    if not any(name in os.environ for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH")):
        changes["RAY_AUTH_TOKEN"] = token
    with on_loopback(), variables(changes):
        yield


@contextmanager
def variables(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _temporary_root() -> str:
    """The user's temporary folder, unless Ray's sockets cannot lie in it."""
    own = tempfile.gettempdir()
    usable = [root for root in (own, *_SHORT_FOLDERS) if _suits_sockets(f"{root}/ray") and os.access(root, os.W_OK)]
    return usable[0] if usable and os.name == "posix" else own


def _ray_folder(stack: ExitStack) -> str | None:
    """None leaves it to RAY_TMPDIR. Ray's usual folder keeps its logs; one that we must make is removed."""
    if "RAY_TMPDIR" in os.environ or os.name != "posix":
        return None
    usual = Path(_temporary_root(), "ray")
    if usual.exists() and not os.access(usual, os.W_OK):  # another user's
        return str(_scratch("ray-", _SHORT_FOLDERS[0], stack))
    return str(usual)


def _suits_sockets(folder: str) -> bool:
    return len(folder) <= _MOST_FOLDER_BYTES and folder.isascii() and " " not in folder


def _scratch(prefix: str, root: str, stack: ExitStack) -> Path:
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=root))
    stack.callback(shutil.rmtree, folder, ignore_errors=True)  # which follows no link
    return folder


@contextmanager
def _explained_start() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Ray raises this bare class when its processes are slow to come up
        cause = " ".join(str(error).split()).rstrip(".")[:300]
        odd = not _suits_sockets(f"{os.environ.get('RAY_TMPDIR', _temporary_root())}/ray")
        fix = "set RAY_TMPDIR to a short path of plain letters" if odd else "try again"
        raise RunError(f"The embedded Ray did not start ({cause}); {fix}, or use shards = 0.") from error


def _is_rays(process: psutil.Process) -> bool:
    """Another thread may have started a program of the user's meanwhile."""
    try:
        return any(str(Path(ray.__file__).parent) in word for word in process.cmdline())
    except psutil.Error:
        return False


def _with_descendants(roots: set[psutil.Process]) -> list[psutil.Process]:
    found = list(roots)
    for root in roots:
        with suppress(psutil.Error):
            found += root.children(recursive=True)
    return found


def _wait_for(processes: list[psutil.Process]) -> None:
    """Workers and agents notice only after a while that their node has gone. These are all ours."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs([process for process in processes if _runs(process)], timeout=0.5)


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
