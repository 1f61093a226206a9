"""A trained network, as the user meets it."""

import copy
import os
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from ats_ray._api.workers import spreader
from ats_ray._base.errors import AccuracyWarning, InputError, RunError
from ats_ray._base.settings import parse_options
from ats_ray._base.torch_state import own_process_state
from ats_ray._base.values import as_array, as_count
from ats_ray._checks.result import Verification
from ats_ray._checks.verification import check, default_points, require_inside
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._storage.folder import VERIFY, RunFolder

_CHUNK = 4096
_PATHS, _ELLIPTIC_PATHS = 32_768, 4096
_FAR, _FAR_ALONG_ONE_AXIS = 4.0, 12.0  # in standard deviations of the training points


class Solution:
    """u and its gradient at any points. `solve` and `load` make one.

    Call it as `solution(t, x)` for a parabolic equation, or `solution(x)` for an elliptic one. `x` is (n, d), or (d,)
    for one point; `t` is (n,) or one number. Torch in gives torch out; numpy or lists give numpy. The network is
    evaluated in float64.
    """

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._description = folder, folder.description
        network, self._steps = folder.read_network()
        self._network = network.double().requires_grad_(False).eval()
        self._result, self._timed = folder.read_result(), self._description.horizon is not None
        self._centre, self._spread = (
            torch.tensor(values, dtype=torch.float64)
            for values in (self._description.scales.centre, self._description.scales.spread)
        )

    def __call__(self, *arguments: Any) -> Any:
        points, restore = self._points(arguments)
        return restore(self._values(points))

    def gradient(self, *arguments: Any) -> Any:
        """∇u in x, in the equation's own units, with the shape of `x`."""
        points, restore = self._points(arguments)
        return restore(self._gradients(points))

    def verify(
        self,
        x: Any = None,
        *,
        t: Any = None,
        paths: int | None = None,
        seed: int = 0,
        shards: int | None = None,
        address: str | None = None,
    ) -> Verification:
        """A corrected value and a 95% interval, by Monte Carlo, with no exact solution. It is saved as verify.json.

        x, t: the points to check; by default x0 or the middle of the domain, at t = 0.
        paths: from each point.
        shards, address: spread the paths over Ray. With neither, they go to a Ray that is running, or else stay here.
        """
        options, timed = parse_options({"seed": seed, "shards": shards, "address": address}), self._timed
        if t is not None and not timed:
            raise InputError("An elliptic equation has no time; leave t out.")
        with own_process_state():
            operator = Operator(self.equation)
            x = operator.space(default_points(operator))[0] if x is None else x
            points, restore = self._points((0.0 if t is None else t, x) if timed else (x,))
            points = points.detach()[0] if restore(points[:, 0]).ndim == 0 else points.detach()
            require_inside(operator, torch.atleast_2d(points))
            network, count = copy.deepcopy(self._network).float(), _PATHS if timed else _ELLIPTIC_PATHS
            count = count if paths is None else as_count("paths", paths, least=32)
            spread = spreader(network, options.shards, options.address)
            found = check(operator, network, self._description.scales, points, count, options.seed or 0, spread)
        with suppress(RunError):  # a folder that may only be read can still be checked
            self._folder.write_json(VERIFY, found.as_dict())
        return found

    @property
    def value(self) -> float:
        """u(0, x0), for a parabolic equation with one starting point."""
        if self._description.x0 is None:
            call = "solution(x)" if self._description.horizon is None else "solution(0, x)"
            raise InputError(f"This equation has no single starting point, so no one value; call {call}.")
        return float(self(0.0, self._description.x0))

    @property
    def relative_error(self) -> float | None:
        """The final relative L2 error on fresh points, where the equation has an exact solution."""
        return self.summary.get("relative_error")

    @property
    def estimated_error(self) -> float | None:
        """The relative L2 error over the trained region, found with no exact solution. None where we cannot know."""
        return self.summary.get("estimated_error")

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

    def __repr__(self) -> str:
        return f"Solution({self._description.problem.name}, d={self._description.dim}, {self._steps} steps)"

    def _values(self, points: Tensor) -> Tensor:
        return torch.cat([self._network(chunk) for chunk in points.split(_CHUNK)])

    def _gradients(self, points: Tensor) -> Tensor:
        if not len(points):
            return points[:, -self._description.dim :]
        chunks = [self._network.value_and_gradient(chunk)[1] for chunk in points.detach().split(_CHUNK)]
        return torch.cat(chunks)[:, -self._description.dim :]

    def _far(self, points: Tensor) -> Tensor:
        """A mask of the points that lie far from all that the network was trained on."""
        offsets = (points[:, -self._description.dim :] - self._centre) / self._spread
        far = (offsets.square().mean(1) > _FAR**2) | (offsets.abs().amax(1) > _FAR_ALONG_ONE_AXIS)
        if (horizon := self._description.horizon) is not None:
            far |= (points[:, 0] / horizon - 0.5).abs() > 0.5 + 1e-6
        return far

    def _points(self, arguments: tuple[Any, ...]) -> tuple[Tensor, Any]:
        """Rows for the network, and a function that gives results the form in which x came."""
        timed, dim = self._timed, self._description.dim
        if len(arguments) != 1 + timed:
            form = "(t, x), since its equation is parabolic" if timed else "(x), since its equation is elliptic"
            raise InputError(f"This solution was given {len(arguments)} arguments; give {form}.")
        given = arguments[-1]
        x = _as_tensor("x", given)
        single = x.ndim == 0 or (x.ndim == 1 and len(x) == dim)
        if x.ndim < 2 and (single or dim == 1):
            x = x.reshape(-1, 1 if x.ndim == 0 else dim)
        if x.ndim != 2 or x.shape[1] != dim:
            raise InputError(f"x has shape {tuple(x.shape)}; give shape (n, {dim}), or ({dim},) for one point.")
        if timed:
            t = _as_tensor("t", arguments[0])
            if t.numel() != 1 and not (t.shape in ((len(x),), (len(x), 1)) or (single and t.ndim == 1)):
                raise InputError(f"t has shape {tuple(t.shape)}; give one number, or one for each of {len(x)} points.")
            single, rows = single and t.numel() == 1, t.numel() if single else len(x)
            x = torch.cat([t.reshape(-1, 1).expand(rows, 1), x.expand(rows, -1)], 1)
        if far := int(self._far(x.detach()).sum()):
            message = f"{far} of {len(x)} points lie far from where the network was trained; do not trust u there."
            warnings.warn(message, AccuracyWarning, stacklevel=3)

        def restore(result: Tensor) -> Any:
            result = result[0] if single else result
            if not isinstance(given, Tensor):
                return result.detach().numpy()[()]
            return result.to(given.device, given.dtype if given.is_floating_point() else torch.get_default_dtype())

        return x, restore


def load(run_dir: str | os.PathLike[str]) -> Solution:
    """The solution in a run folder, which may be a path or a URI. A folder can hold code: load only what you trust."""
    solution = Solution(RunFolder(run_dir))
    if solution._steps == 0:
        raise InputError(f"The run in {solution.run_dir} has no trained weights yet; resume it.")
    if (status := solution.summary["status"]) != "finished":
        message = f"The run in {solution.run_dir} is {status}: its network has had only {solution._steps} steps."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return solution


def _as_tensor(name: str, values: Any) -> Tensor:
    """A tensor keeps its graph, so that a solution can stand inside the user's own autograd."""
    array: np.ndarray = as_array(name, values)
    return values.to("cpu", torch.float64) if isinstance(values, Tensor) else torch.from_numpy(array)
