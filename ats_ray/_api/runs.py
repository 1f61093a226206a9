"""Starting a run in a new folder, and going on with one that stopped."""

import os

from torch import nn

from ats_ray._api.solution import Solution
from ats_ray._api.workers import start_workers
from ats_ray._base.errors import InputError
from ats_ray._base.settings import MAY_CHANGE_ON_RESUME, Options
from ats_ray._base.torch_state import own_process_state
from ats_ray._checks.exact import TestSet
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._networks.restore import describe_network
from ats_ray._planning.pilot import run_pilot
from ats_ray._planning.plan import Plan, assemble, make_plan
from ats_ray._problems import origin_of
from ats_ray._problems.sources import reload_equation
from ats_ray._storage.fingerprint import fingerprint
from ats_ray._storage.folder import Description, RunFolder
from ats_ray._storage.formats import EQUATION, FIRST_WEIGHTS, MODULE, RESULT, SETTINGS
from ats_ray._storage.lock import sole_writer
from ats_ray._storage.pickles import to_stored
from ats_ray._training.session import train


def start_run(
    equation: Equation,
    options: Options,
    out: str | os.PathLike[str] | None,
    module: nn.Module | None,
    progress: bool | None,
    began: float,
    resume: bool = False,
) -> Solution:
    """With `resume`, a folder that already holds this run is gone on with."""
    if module is not None and not (isinstance(module, nn.Module) and list(module.parameters())):
        raise InputError(f"network is {module!r:.60}; give a torch module that has parameters.")
    folder = None if out is None else RunFolder(out)
    if resume and folder is None:
        raise InputError("--resume goes on with the run in --out; give that folder.")
    if folder is not None:
        if resume and folder.files.exists(SETTINGS):
            return continue_run(folder, equation, options, progress, began)
        folder.require_empty()
    with own_process_state():
        plan, origin = make_plan(equation, options, module), origin_of(equation)
        operator, network, tests = plan.operator, plan.network, _test_set(equation, plan)
        code = {} if origin.built_in else {EQUATION: to_stored(equation)}
        code |= {} if module is None else {MODULE: to_stored(module)}
        description = Description(
            problem=origin,
            dim=operator.layout.axes,
            horizon=operator.layout.horizon,
            x0=None if operator.x0 is None else operator.x0.tolist(),
            fingerprint=fingerprint(operator, plan.scales),
            settings=plan.settings,
            scales=plan.scales,
            network=describe_network(network),
            forwards=operator.layout.forwards,
            walls=operator.walls is not None,
            parameters=operator.layout.parameters,
        )
        # The workers come first, so that a request which the cluster refuses leaves no folder behind.
        with start_workers(plan) as (workers, queued):
            folder = folder or RunFolder.fresh(origin.name)
            with sole_writer(folder.files):
                folder.require_empty()
                for name, data in code.items():
                    folder.files.write(name, data)
                folder.write_network(network, 0, FIRST_WEIGHTS)
                folder.write_network(network, 0)
                folder.write_json(SETTINGS, description.model_dump(mode="json"))
                train(plan, workers, folder, equation, tests, progress, began + queued)
    return Solution(folder)


def continue_run(
    folder: RunFolder, equation: Equation | None, options: Options, progress: bool | None, began: float
) -> Solution:
    description, changes = folder.description, options.given()
    for name, value in changes.items():
        if name not in MAY_CHANGE_ON_RESUME and value != getattr(description.settings, name):
            raise InputError(f"{name} cannot change when a run is resumed; leave it out, or start a new run.")
    with sole_writer(folder.files), own_process_state():
        equation = folder.require_same(equation or reload_equation(description.problem) or folder.equation)
        folder.equation, operator = equation, Operator(equation)
        if (folder.read_result() or {}).get("status") != "finished":
            # The cluster of the first attempt may be gone, so its address is never assumed.
            kept = {"address": None} | ({"shard_gpus": 0.0} if changes.get("shards") == 0 else {})
            kept |= {"shards": None} if "address" in changes and description.settings.shards == 0 else {}
            settings = description.settings.model_copy(update=kept | changes)
            pilot = run_pilot(operator, settings.seed)._replace(scales=description.scales)
            plan = assemble(operator, settings, pilot, folder.read_network(FIRST_WEIGHTS)[0])
            with start_workers(plan) as (workers, queued):
                folder.files.delete(RESULT)
                train(plan, workers, folder, equation, _test_set(equation, plan), progress, began + queued)
    return Solution(folder)


def _test_set(equation: Equation, plan: Plan) -> TestSet | None:
    return None if equation.exact is None else TestSet(equation, plan.operator, plan.scales.level)
