"""A training session: the loop with signal handling and progress, then the result and its check."""

import copy
import math
import shlex
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ats_ray._base.errors import AccuracyWarning, RunError, Stopped
from ats_ray._checks.closing import closing_check
from ats_ray._checks.exact import TestSet, exact_values, region_points
from ats_ray._checks.spread import Spread
from ats_ray._equations.definitions import Equation
from ats_ray._networks.base import Network
from ats_ray._networks.weights import set_weights
from ats_ray._planning.plan import Plan
from ats_ray._storage.checkpoints import delete_checkpoints
from ats_ray._storage.folder import RunFolder
from ats_ray._storage.formats import FIRST_WEIGHTS, RESULT, VERIFY
from ats_ray._training import tolerance
from ats_ray._training.loop import Loop
from ats_ray._training.progress import show_progress
from ats_ray._training.recorder import Recorder
from ats_ray._training.worker_group import WorkerGroup, spread_over


def train(
    plan: Plan,
    workers: WorkerGroup,
    folder: RunFolder,
    equation: Equation,
    tests: TestSet | None,
    progress: bool | None,
    began: float,
) -> None:
    """Run the loop to its end, and leave the outcome in the folder."""
    region = region_points(plan.operator, plan.scales.level, equation)
    with _stop_signals() as must_stop:
        with show_progress(progress, estimated=tests is None) as watcher:
            recorder = Recorder(plan, folder, tests, region, watcher, began)
            outcome = Loop(plan, workers, recorder, must_stop).run()
        network, history = copy.deepcopy(plan.network), recorder.history
        set_weights(network, outcome.weights)
        result: dict[str, Any] = {
            "status": outcome.status,
            "steps": int(history["step"][-1]) if history else 0,
            "train_seconds": math.fsum(history.get("train_seconds", ())),
            "checkpoint_seconds": recorder.checkpoint_seconds,
            "shards": workers.shards,
            "recoveries": recorder.losses,
            "collapsed_at_step": recorder.collapsed_at,
            **_figures(plan, network, equation, tests),
        }
        folder.write_network(network, result["steps"])
        folder.write_history(history)
        folder.write_json(RESULT, result | {"seconds": recorder.seconds()})
    if outcome.status == "finished":
        result |= _check(plan, network, result["steps"], spread_over(workers, network), region, folder)
        folder.write_json(RESULT, result | {"seconds": recorder.seconds()})
    location = folder.files.location
    if outcome.status == "stopped":
        raise Stopped(
            f"Stopped and saved at step {result['steps']}; go on with: ats-ray resume {shlex.quote(location)}"
        )
    if outcome.status == "failed":
        raise RunError(
            f"{outcome.fault}; the last good weights, of step {result['steps']}, are in {location}. "
            "Check that your functions are finite wherever points can go, or lower learning_rate."
        )
    delete_checkpoints(folder.files, keep=[])
    folder.files.delete(FIRST_WEIGHTS)


def _check(
    plan: Plan, network: Network, steps: int, spread: Spread, region: Tensor, folder: RunFolder
) -> dict[str, Any]:
    """The closing check's part of the summary. A tolerance needs the estimate even where the check is not wanted."""
    figures: dict[str, Any] = {}
    if plan.settings.verify is not False:
        found, figures = closing_check(plan, network, steps, spread, region, tolerance.effort_after(steps))
        folder.write_json(VERIFY, found.as_dict())
    if (wanted := plan.settings.tolerance) is None:
        return figures
    if not figures:
        estimate = tolerance.estimate_now(plan, network, steps, spread, region)
        figures = {"estimated_error": estimate.error, "uncovered": estimate.reason}
    error = figures["estimated_error"]
    if error is None or error > wanted:
        reached = "its error cannot be estimated" if error is None else f"its estimated error is {error:.1e}"
        ended = "Training stalled" if plan.settings.steps and steps < plan.settings.steps else "The budget ran out"
        fix = "more points or another seed" if ended == "Training stalled" else "more steps or a longer time_limit"
        message = f"The run did not meet the tolerance of {wanted:g}: {reached}. {ended}; try {fix}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return figures | {"converged": error is not None and error <= wanted}


def _figures(plan: Plan, network: Network, equation: Equation, tests: TestSet | None) -> dict[str, float]:
    figures = {} if tests is None else {"relative_error": tests.relative_error(network)}
    if plan.operator.x0 is not None:
        start = torch.tensor([[0.0, *plan.operator.x0]], dtype=torch.float64)
        figures["value"] = float(copy.deepcopy(network).double()(start))
        if tests is not None and (exact := float(exact_values(equation, start))):
            figures["value_error"] = abs(figures["value"] / exact - 1)
    return {name: figure for name, figure in figures.items() if math.isfinite(figure)}


@contextmanager
def _stop_signals() -> Iterator[Callable[[], bool]]:
    """Ctrl-C and SIGTERM ask the loop to save and stop. A second one does not wait."""
    asked = threading.Event()

    def ask(number: int, frame: Any) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, ask) or signal.SIG_DFL)
        yield asked.is_set
