"""A trained network, as the user meets it."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import torch
from torch import Tensor

from ats_ray._api.queries import Query, require_known
from ats_ray._api.workers import spreader
from ats_ray._base.errors import AccuracyWarning, InputError, RunError
from ats_ray._base.settings import parse_options
from ats_ray._base.torch_state import on_cpu, own_process_state
from ats_ray._base.values import as_count
from ats_ray._checks.exact import region_points
from ats_ray._checks.misses import Misses, in_float64
from ats_ray._checks.result import Verification
from ats_ray._checks.stopping import should_stop
from ats_ray._checks.verification import check, require_inside
from ats_ray._equations.definitions import Equation
from ats_ray._equations.domains import Domain
from ats_ray._equations.operator import Operator
from ats_ray._equations.slopes import slope
from ats_ray._report.overview import overview_html
from ats_ray._report.runs import Run
from ats_ray._storage.folder import VERIFY, RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 4096
_FAR, _FAR_ALONG_ONE_AXIS = 4.0, 12.0  # in standard deviations of the training points


class Solution:
    """u and its gradient at any points. `solve` and `load` make one.

    Call it as `solution(t, x)` for a parabolic equation, or `solution(x)` for an elliptic one. `x` is (n, d), or (d,)
    for one point; `t` is (n,) or one number, and so is each of the equation's parameters, given by keyword. Torch in
    gives torch out, with its graph; numpy or lists give numpy. The network is evaluated in float64.
    """

    @on_cpu()
    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._description = folder, folder.description
        network, self._steps = folder.read_network()
        self._network = network.double().requires_grad_(False).eval()
        self._result, self._layout = folder.read_result(), self._description.layout
        self._verified_error: float | None = None  # from the latest `verify`
        self._centre, self._spread = (
            torch.tensor(values, dtype=torch.float64)
            for values in (self._description.scales.centre, self._description.scales.spread)
        )

    def __getstate__(self) -> dict[str, Any]:
        """The files of its run, so that a pickle holds no key and names no private class."""
        return self._folder.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solution.__init__(self, RunFolder.from_state(state))

    def __call__(self, /, *arguments: Any, **parameters: Any) -> Any:
        with on_cpu():
            query = self._query(arguments, parameters)
            return query.answer(self._values(query.rows))

    def gradient(self, /, *arguments: Any, **parameters: Any) -> Any:
        """∇u in x, in the equation's own units, with the shape of `x`."""
        with on_cpu():
            query = self._query(arguments, parameters)
            return query.answer(self._slopes(query.rows, query.differentiates_parameters)[:, self._layout.state])

    def sensitivity(self, name: str, /, *arguments: Any, **parameters: Any) -> Any:
        """The derivative of u in the parameter `name`, such as an option's vega. The rest is as in a call."""
        require_known(self._layout, name)
        with on_cpu():
            query = self._query(arguments, parameters)
            slopes = self._slopes(query.rows, query.differentiates_parameters)
            return query.answer(slopes[:, self._layout.names.index(name)])

    def should_exercise(self, /, *arguments: Any, **parameters: Any) -> Any:
        """Whether to exercise at these times and points, by the rule that `verify` follows. False between dates."""
        with own_process_state():
            query = self._query(arguments, parameters)
            return query.answer(self._stops(query.rows.detach()))

    def verify(
        self,
        x: Any = None,
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        paths: int | None = None,
        seed: int = 0,
        shards: int | None = None,
        address: str | None = None,
    ) -> Verification:
        """A corrected value, a 95% interval and the estimated error, with no exact solution; saved as verify.json.

        x: the points to check; by default x0 or the middle of the domain.
        t: their times; by default 0, or the horizon for an equation with initial values.
        parameters: a value for each of the equation's; by default, the middle of each range.
        paths: from each point; by default 32,768, or fewer in a domain or for a stiff equation.
        shards, address: spread the paths over Ray. With neither, they go to a Ray that is running, or else stay here.
        """
        options, layout = parse_options({"seed": seed, "shards": shards, "address": address}), self._layout
        if t is not None and not layout.timed:
            raise InputError("An elliptic equation has no time; leave t out.")
        if parameters is not None and not hasattr(parameters, "keys"):
            raise InputError(f"parameters is {parameters!r:.60}; give a dict with a value for each name.")
        with own_process_state():
            operator, scales = Operator(self.equation), self._description.scales
            middle = layout.flip(operator.region.middle())[0]
            held = getattr(x, "columns", ())  # a table of points may hold their times and parameters too
            if parameters is None:
                parameters = dict(zip(layout.parameters, middle[layout.state.stop :], strict=True))
                parameters = {name: value for name, value in parameters.items() if name not in held}
            times = [middle[0] if t is None else t] * (layout.timed and (t is not None or "t" not in held))
            query = self._query([*times, middle[layout.state] if x is None else x], parameters, warn=False)
            points = layout.flip(query.rows.detach())
            require_inside(operator, points)
            self._warn(query.rows.detach(), 3)
            count = None if paths is None else as_count("paths", paths, least=32)
            spread = spreader(self._network, options.shards, options.address)
            points, region = points[0] if query.single else points, region_points(operator, scales.level, self.equation)
            found = check(operator, self._network, scales, points, count, options.seed or 0, spread, region=region)
        self._verified_error = found.estimated_error
        with suppress(RunError):  # a folder that may only be read can still be checked
            self._folder.write_json(VERIFY, found.as_dict())
        return found

    @property
    def value(self) -> float:
        """u(0, x0), for a parabolic equation with one starting point. From initial values, u(horizon, x0)."""
        layout = self._layout
        if self._description.x0 is None:
            given = ["t" if layout.forwards else "0"] * layout.timed + [
                "x",
                *(f"{name}=…" for name in layout.parameters),
            ]
            cause = "parameters" if layout.parameters else "no single starting point"
            raise InputError(f"This equation has {cause}, so no one value; call solution({', '.join(given)}).")
        return float(self(layout.flip_time(0.0), self._description.x0))

    @property
    def relative_error(self) -> float | None:
        """The final relative L2 error on fresh points, where the equation has an exact solution."""
        return self.summary.get("relative_error")

    @property
    def estimated_error(self) -> float | None:
        """The relative L2 error over the trained region, found with no exact solution. None where we cannot know."""
        return self.summary.get("estimated_error") if self._verified_error is None else self._verified_error

    @property
    def summary(self) -> dict[str, Any]:
        """What `ats-ray run --json` prints."""
        return dict(self._result or {"status": "unfinished", "steps": self._steps, "run_dir": self.run_dir})

    @property
    def history(self) -> pa.Table:
        """A row for each round."""
        return self._folder.read_history()

    @property
    def equation(self) -> Equation:
        return self._folder.equation

    @property
    def run_dir(self) -> str:
        return self._folder.files.location

    def plot(self) -> "Figure":
        """A matplotlib figure of u: along paths, or over the domain, with the exact solution if there is one."""
        from ats_ray._report.plot import plot  # matplotlib is slow to import

        return plot(Run(self))

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the run's report as one HTML page, by default in its folder, and return the page's path."""
        from ats_ray._report.page import write_report

        return write_report([Run(self)], path)

    def _repr_html_(self) -> str | None:
        try:
            return str(overview_html(Run(self)))
        except (InputError, RunError, OSError):  # its folder has gone, and the plain form will do
            return None

    def __repr__(self) -> str:
        return f"Solution({self._description.problem.name}, d={self._description.dim}, {self._steps} steps)"

    # Rows below are as the user sees them: t runs the user's way, and the parameters come last.

    def _values(self, rows: Tensor) -> Tensor:
        return torch.cat([self._network(chunk) for chunk in self._layout.flip(rows).split(_CHUNK)])

    def _gradients(self, rows: Tensor) -> Tensor:
        return self._slopes(rows)[:, self._layout.state]

    def _slopes(self, rows: Tensor, keep_graph: bool = False) -> Tensor:
        """The derivatives in each column. That in time, if any, is in ours."""
        if not len(rows):
            return rows
        if keep_graph and rows.requires_grad:
            return slope(self._values(rows), rows)
        chunks = self._layout.flip(rows.detach()).split(_CHUNK)
        return torch.cat([self._network.value_and_gradient(chunk)[1] for chunk in chunks])

    @torch.no_grad()
    def _stops(self, rows: Tensor) -> Tensor:
        if self._misses.operator.exercise is None:
            raise InputError("This equation has no early exercise; give it exercise=Exercise(...), and solve again.")
        return torch.cat([should_stop(self._misses, chunk) for chunk in rows.split(_CHUNK)])

    @cached_property
    def _misses(self) -> Misses:
        return Misses(Operator(self.equation), in_float64(self._network))

    def _far(self, rows: Tensor) -> Tensor:
        """A mask of the rows at which u is not to be trusted."""
        return torch.stack(list(self._doubts(rows).values())).any(0)

    def _doubts(self, rows: Tensor) -> dict[str, Tensor]:
        """Each reason not to trust u, and a mask of the rows to which it applies."""
        layout, x = self._layout, rows[:, self._layout.state]
        offsets = (x - self._centre[: layout.axes]) / self._spread[: layout.axes]
        far = (offsets.square().mean(1) > _FAR**2) | (offsets.abs().amax(1) > _FAR_ALONG_ONE_AXIS)
        if layout.horizon is not None:
            far |= (rows[:, 0] / layout.horizon - 0.5).abs() > 0.5 + 1e-6
        doubts = {"lie far from where the network was trained": far}
        if self._walled is not None:
            outside = ~self._walled.contains(x.float())
            outside[outside.clone()] = self._walled._nearest(x[outside])[0].abs() > 1e-5 * self._walled._size
            doubts["lie outside the domain"] = outside & ~far
        for (name, (low, high)), values in zip(layout.parameters.items(), rows.T[layout.state.stop :], strict=True):
            slack = 1e-6 * max(abs(low), abs(high))
            outside = (values < low - slack) | (values > high + slack)
            doubts[f"have {name} outside its trained range of {low:g} to {high:g}"] = outside
        return doubts

    @cached_property
    def _walled(self) -> Domain | None:
        """The domain of an equation in time. Past a barrier, the network's value is no price."""
        if self._description.walls and self._layout.timed:
            with suppress(InputError):  # values do not wait on code that this Python cannot run
                return self.equation.domain
        return None

    def _query(self, arguments: Any, parameters: Mapping[str, Any], warn: bool = True) -> Query:
        query = Query(self._layout, self._description.problem.labels, arguments, parameters)
        if warn:
            self._warn(query.rows.detach(), 4)
        return query

    def _warn(self, rows: Tensor, level: int) -> None:
        for reason, mask in self._doubts(rows).items():
            if count := int(mask.sum()):
                message = f"{count} of {len(rows)} points {reason}; do not trust u there."
                warnings.warn(message, AccuracyWarning, stacklevel=level)


def load(run_dir: str | os.PathLike[str], equation: Equation | None = None) -> Solution:
    """The solution in a run folder, which may be a path or a URI. A folder can hold code: load only what you trust.

    equation: used in place of the stored one, which another Python may be unable to run. It must be the same.
    """
    solution = Solution(RunFolder(run_dir, equation))
    if solution._steps == 0:
        raise InputError(f"The run in {solution.run_dir} has no trained weights yet; resume it.")
    if (status := solution.summary["status"]) != "finished":
        message = f"The run in {solution.run_dir} is {status}: its network has had only {solution._steps} steps."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return solution
