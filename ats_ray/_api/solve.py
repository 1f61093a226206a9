"""The entry points `solve` and `resume`, which train a network and return a Solution."""

import os
import time
from typing import Any

from torch import nn

from ats_ray._api.runs import continue_run, start_run
from ats_ray._api.solution import Solution
from ats_ray._base.errors import refuse_unknown_keywords
from ats_ray._base.settings import Options, parse_options
from ats_ray._equations.definitions import Equation
from ats_ray._problems.sources import find_equation
from ats_ray._storage.folder import RunFolder


@refuse_unknown_keywords("setting")
def solve(
    equation: Equation | str,
    *,
    out: str | os.PathLike[str] | None = None,
    network: nn.Module | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    steps: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    verify: bool | None = None,
    shards: int | None = None,
    address: str | None = None,
    device: str | None = None,
    recipe: str | None = None,
    method: str | None = None,
    sampler: str | None = None,
    indicator: str | None = None,
    selection: str | None = None,
    points: int | None = None,
    candidates: int | None = None,
    staleness: int | None = None,
    shard_gpus: float | None = None,
    checkpoint_seconds: float | None = None,
    features: bool | None = None,
    width: int | None = None,
    depth: int | None = None,
    learning_rate: float | None = None,
    batch: int | None = None,
    round_steps: int | None = None,
    boundary_points: int | None = None,
    boundary_weight: float | None = None,
    time_step: float | None = None,
    indicator_samples: int | None = None,
    dflm_samples: int | None = None,
    dflm_form: str | None = None,
    dflm_reward: str | None = None,
    dflm_target: str | None = None,
) -> Solution:
    """Solve a partial differential equation by training a neural network.

    Only the equation is needed. A setting that is left as None is chosen to suit it.

    Args:
        equation: A `Parabolic` or an `Elliptic`, the name of a built-in problem, or "file.py:name".
        out: The run folder, as a path or URI; by default a new one under runs/.
        network: Your own torch module in place of ours. It maps rows of (t, x1…xd) or (x1…xd) to u.
        progress: Show progress on standard error; by default, only on a terminal or in a notebook.
        tolerance: Train until the estimated relative error is below this. `steps` and `time_limit` are then upper
            bounds.
        steps: The budget in optimiser steps.
        time_limit: The budget in seconds, start-up included.
        seed: The source of all randomness; by default 0.
        verify: End with a check that estimates the error, as is the default.
        shards: Sampler actors. 0 runs in one process. By default a run moves to Ray once it proves long enough.
        address: The Ray cluster. Without it, yours if you have called `ray.init`, or else an embedded one.
        device: The learner's device: auto, cpu or cuda.
        recipe: default: our best settings. soap: gradient descent. paper: the paper's.
        method: The loss: paired, pinn, dflm, fbstd1 or fbstd2.
        sampler: ats: adaptive trajectories. plain: no adaptivity. rad: resampling by residual.
        indicator: What scores candidates: paired, ind1, ind2, ind3, ind4, indp or indf.
        selection: How candidates are chosen: proportional, global or local.
        points: I, the size of the point set.
        candidates: J, the candidates for each point.
        staleness: Rounds by which the shards' weights lag the learner's.
        shard_gpus: GPUs for each shard, such as 0.25.
        checkpoint_seconds: The least time between checkpoints.
        features: Give the network summaries of x beside x itself.
        width: Units in a layer.
        depth: Hidden layers, or residual blocks in the paper's network.
        learning_rate: The peak learning rate.
        batch: Points in an optimiser step.
        round_steps: Optimiser steps on each point set.
        boundary_points: S, the boundary or terminal points in a point set.
        boundary_weight: λ, the weight of the boundary or terminal loss.
        time_step: Δt of DFLM, FBSTD, the paper's walkers and ind1 to ind4.
        indicator_samples: J3, the steps that ind1 to ind4 average.
        dflm_samples: J1, the steps that DFLM averages.
        dflm_form: drifted or girsanov.
        dflm_reward: rectangle or trapezoid.
        dflm_target: free: differentiate the empirical value. fixed: hold it still.

    Returns:
        The solution, which is also saved in `out`. Its `estimated_error` says how far to trust it.

    Raises:
        InputError: The equation or a setting cannot be used. The message names the fix.
        RunError: Training could not go on. The last good weights are in the run folder.
        KeyboardInterrupt: The run was stopped, and saved first. `resume` goes on with it.
    """
    began, options = time.monotonic(), _options(locals())
    found = find_equation(equation, {}) if isinstance(equation, str) else equation
    return start_run(found, options, out, network, progress, began)


def resume(
    run_dir: str | os.PathLike[str],
    equation: Equation | None = None,
    *,
    progress: bool | None = None,
    shards: int | None = None,
    address: str | None = None,
    device: str | None = None,
    shard_gpus: float | None = None,
    checkpoint_seconds: float | None = None,
    **unchanged: Any,
) -> Solution:
    """Continue a stopped run from its last checkpoint. A finished run is only loaded.

    Args:
        run_dir: The run folder, as a path or URI. It can hold code: resume only what you trust.
        equation: Used in place of the stored equation, and must be the same.
        progress: Show progress on standard error; by default, only on a terminal or in a notebook.
        shards: Sampler actors. 0 runs in one process, without Ray.
        address: The Ray cluster. Without it, yours if you have called `ray.init`, or else an embedded one.
        device: The learner's device: auto, cpu or cuda.
        shard_gpus: GPUs for each shard, such as 0.25.
        checkpoint_seconds: The least time between checkpoints.
        **unchanged: Any other setting of `solve`, with the value that the run began with.

    Returns:
        The solution, as `solve` would have returned it.

    Raises:
        InputError: The folder holds no run, or the equation or a fixed setting has changed.
        RunError: Training could not go on. The last good weights are in the run folder.
    """
    began, options = time.monotonic(), _options(locals(), **unchanged)
    return continue_run(RunFolder(run_dir), equation, options, progress, began)


def _options(arguments: dict[str, Any], /, **others: Any) -> Options:
    return parse_options({name: value for name, value in arguments.items() if name in Options.model_fields} | others)
