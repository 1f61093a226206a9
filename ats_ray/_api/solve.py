"""`solve` and `resume`: from an equation to a run folder and a Solution."""

import os
import time
from typing import Any

from torch import nn

from ats_ray._api.runs import continue_run, start_run
from ats_ray._api.solution import Solution
from ats_ray._base.settings import parse_options
from ats_ray._equations.definitions import Equation
from ats_ray._problems.sources import find_equation
from ats_ray._storage.folder import RunFolder


def solve(
    equation: Equation | str,
    *,
    out: str | os.PathLike[str] | None = None,
    network: nn.Module | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Solution:
    """Train a network on an equation, or on the built-in problem or `file.py:name` of that name.

    out: the run folder, as a path or URI; by default a new one under runs/.
    network: your own torch module in place of ours. It maps rows of (t, x1…xd) or (x1…xd) to u.
    progress: show progress on standard error; by default, only on a terminal.
    settings: the flags of `ats-ray run`, such as seed, steps, time_limit, shards and address.
    """
    began, options = time.monotonic(), parse_options(settings)
    found = find_equation(equation, {}) if isinstance(equation, str) else equation
    return start_run(found, options, out, network, progress, began)


def resume(
    run_dir: str | os.PathLike[str], equation: Equation | None = None, *, progress: bool | None = None, **settings: Any
) -> Solution:
    """Go on with a stopped run. Only shards, address, device, shard_gpus and checkpoint_seconds may change.

    An `equation` is used in place of the stored one, and must be the same.
    """
    return continue_run(RunFolder(run_dir), equation, parse_options(settings), progress, time.monotonic())
