"""The working directory of a job: our package, and the files that the user's problem needs. Imports no torch."""

import ast
import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import ats_ray
from ats_ray._base.errors import InputError
from ats_ray.actors.job import ORDER

_MOST_BYTES = 95 << 20  # the dashboard refuses a request of 100 MiB
# The working directory comes first on a job's path, so a file with one of these names would hide the real module.
_RESERVED = {*sys.stdlib_module_names, "ats_ray", "numpy", "pyarrow", "ray", "torch"}


class Shipment:
    def __init__(self) -> None:
        self._files: dict[str, Path] = {}  # by their names on the cluster

    def add_problem(self, problem: str) -> str:
        """The problem's name on the cluster."""
        file, _, variable = (problem + ":" if problem.endswith(".py") else problem).rpartition(":")
        if not file.endswith(".py"):
            return problem
        path = Path(file).expanduser().resolve()
        if not path.is_file():
            raise InputError(f"There is no file {path}; give the path of a Python file, then a colon and a name in it.")
        name = f"problem_{path.name}" if path.stem in _RESERVED else path.name
        self._files[name] = path
        self._add_needs(path, path.parent)
        return f"./{name}:{variable}"

    def add_parameter(self, value: Any) -> Any:
        """The value on the cluster, where a file that it names has another path."""
        if isinstance(value, list):
            return [self.add_parameter(each) for each in value]
        if not _names_file(value, Path.cwd()):
            return value
        name = f"ats-ray-data/{len(self._files)}/{Path(value).name}"
        self._files[name] = Path(value).expanduser()
        return name

    def write(self, folder: Path, order: dict[str, Any]) -> None:
        sizes = {path: path.stat().st_size for path in self._files.values()}
        if sum(sizes.values()) > _MOST_BYTES:
            raise InputError(
                f"The problem's files, of which {max(sizes, key=sizes.__getitem__)} is the largest, pass the "
                f"{_MOST_BYTES >> 20} MiB that a job can carry; put large data where the cluster can read it."
            )
        copy = partial(shutil.copytree, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
        copy(Path(ats_ray.__file__).parent, folder / "ats_ray")
        copy(Path(__file__).parent, folder / "ats_ray" / "actors")  # which a checkout keeps at its top level
        for name, path in self._files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / name)
        (folder / ORDER).write_text(json.dumps(order))

    def _add_needs(self, module: Path, root: Path) -> None:
        for path in _needs(module, root):
            if (name := path.relative_to(root).as_posix()) not in self._files:
                self._files[name] = path
                if path.suffix == ".py":
                    self._add_needs(path, root)


def _needs(module: Path, root: Path) -> Iterator[Path]:
    """The modules under `root` that a module imports, and the files there that its strings name."""
    try:
        tree = ast.parse(module.read_bytes())
    except SyntaxError as error:
        raise InputError(f"{module}, line {error.lineno}, is not valid Python: {error.msg}.") from None
    imported: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            imported.add(node.module.partition(".")[0])
        elif isinstance(node, ast.Constant) and isinstance(text := node.value, str) and _stays_below(text):
            yield from (folder / text for folder in {root, module.parent} if _names_file(text, folder))
    for name in sorted(imported - _RESERVED):
        yield from root.glob(f"{name}.py")
        yield from root.glob(f"{name}/**/*.py")


def _stays_below(text: str) -> bool:
    return not text.startswith(("/", "~")) and ".." not in Path(text).parts


def _names_file(value: Any, folder: Path) -> bool:
    """A word with no suffix and no slash, such as `call`, is taken for a word even if a file has that name."""
    with suppress(OSError, RuntimeError, ValueError):  # not every text can be a path
        if isinstance(value, str) and (Path(value).suffix or "/" in value):
            return (folder / Path(value).expanduser()).is_file()
    return False
