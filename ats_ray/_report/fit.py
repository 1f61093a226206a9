"""Charts of one run's network: along five paths, and on a slice."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.exact import exact_values
from ats_ray._equations.domains import cast_rays
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper
from ats_ray._report.drawing import COLOURS, INK, Chart, finish, new_figure
from ats_ray._report.runs import Run

_PATHS, _SAMPLE, _TIMES, _GRID = 5, 200, 48, 101
_EXACT = {"color": INK, "linestyle": (0, (3, 3)), "linewidth": 0.9}


class Fit:
    def __init__(self, run: Run) -> None:
        self._run, self._equation = run, run.solution.equation
        self._operator, self._noise = Operator(self._equation), Noise(1, Stream.TEST)
        self._known = self._equation.exact is not None
        self._dashes = " Dashes are the exact solution." if self._known else ""

    def charts(self) -> list[Chart]:
        if not self._operator.timed:
            return [self._along_chords(), self._on_a_plane() if self._operator.dim > 1 else self._on_the_line()]
        stepper = Stepper(self._operator)
        paths = stepper.simulate(_SAMPLE, _TIMES, self._noise, self._run.description.scales.level).double()
        # From a low end to a high one: five at random might all end where an option is worthless.
        ranked = paths[:, self._operator.terminal(x=paths[-1, :, 1:]).argsort(stable=True)]
        chosen = ranked[:, [int((rank + 0.5) / _PATHS * _SAMPLE) for rank in range(_PATHS)]]
        return [self._along_paths(chosen), self._across_paths(ranked, bool(stepper.proportional.all()))]

    def _along_paths(self, paths: Tensor) -> Chart:
        figure, axes = new_figure()
        for path, shade in zip(paths.unbind(1), COLOURS, strict=False):
            self._curve(axes, path[:, 0], path, color=shade)
            axes.plot(path[-1:, 0], self._operator.terminal(x=path[-1:, 1:]), "o", color=shade, fillstyle="none")
        axes.set(xlabel="t", ylabel="u")
        caption = f"The network along fresh paths. Each should end in its ring, the terminal value.{self._dashes}"
        return finish(figure, "Fit along five paths", caption)

    def _across_paths(self, paths: Tensor, prices: bool) -> Chart:
        """Through a typical point, since in many dimensions no path comes near the diagonal itself."""
        figure, axes = new_figure()
        spread = torch.tensor(self._run.description.scales.spread, dtype=torch.float64)
        first = 0 if self._operator.x0 is None else _TIMES // 4  # one starting point has no width at t = 0
        for step in range(first, _TIMES + 1, _TIMES // 4):
            point, means = paths[step, _SAMPLE // 2], paths[step, :, 1:].mean(1)
            along = torch.linspace(float(means.quantile(0.02)), float(means.quantile(0.98)), _GRID)
            direction = point[1:] if prices else spread
            x = point[1:] + (along - point[1:].mean())[:, None] * direction / direction.mean()
            points, shade = torch.cat([point[:1].expand(_GRID, 1), x], 1), colormaps["viridis"](0.85 * step / _TIMES)
            self._curve(axes, along, points, color=shade, label=f"t = {point[0]:.3g}")
        axes.set(xlabel="mean of x" if self._operator.dim > 1 else "x", ylabel="u")
        axes.legend()
        caption = f"All coordinates move together from a typical point, as far as paths go.{self._dashes}"
        return finish(figure, "A slice of the solution", caption)

    def _along_chords(self) -> Chart:
        figure, axes = new_figure()
        domain, through = self._operator.domain, self._operator.starts(_PATHS, self._noise)
        through[0] = self._anchor()
        directions, along = self._noise.normal(*through.shape), torch.linspace(0, 1, _GRID)
        chords = torch.stack([cast_rays(domain, through, sign * directions) for sign in (-1, 1)], 1)
        for ends, shade in zip(chords, COLOURS, strict=False):
            points = torch.lerp(ends[0], ends[1], along[:, None])
            inside = domain.contains(points)
            self._curve(axes, along, points.double(), inside, color=shade)
            data = self._operator.boundary(ends)
            given = data.target if data.neumann is None else data.target.masked_fill(data.neumann, torch.nan)
            axes.plot([0, 1], given, "o", color=shade, fillstyle="none")
        axes.set(xlabel="share of the way across", ylabel="u")
        caption = f"The network along straight paths across the domain. Rings are Dirichlet values.{self._dashes}"
        return finish(figure, "Fit along five paths", caption)

    def _on_the_line(self) -> Chart:
        figure, axes = new_figure()
        x = self._axis(0)[:, None]
        self._curve(axes, x[:, 0], x, self._operator.domain.contains(x.float()), color=COLOURS[0])
        axes.set(xlabel="x", ylabel="u")
        return finish(figure, "The solution", f"The network over the whole domain.{self._dashes}")

    def _on_a_plane(self) -> Chart:
        first, second = self._axis(0), self._axis(1)
        points = self._anchor().double().repeat(_GRID * _GRID, 1)
        points[:, :2] = torch.cartesian_prod(first, second)
        found, exact = self._values(points, self._operator.domain.contains(points.float()))
        panels: list[tuple[str, np.ndarray, dict[str, Any]]] = [("u", found, {"cmap": "viridis"})]
        if exact is not None:
            most = float(np.nan_to_num(np.abs(found - exact)).max()) or 1.0
            panels.append(("u − exact", found - exact, {"cmap": "RdBu_r", "vmin": -most, "vmax": most}))
        figure, grid = new_figure(ncols=len(panels), squeeze=False, sharey=True)
        for axes, (title, values, style) in zip(grid[0], panels, strict=True):
            mesh = axes.pcolormesh(
                first.numpy(), second.numpy(), values.reshape(_GRID, _GRID).T, rasterized=True, **style
            )
            figure.colorbar(mesh, ax=axes, location="top", label=title, aspect=25)
            alike = 1 / 3 < (first[-1] - first[0]) / (second[-1] - second[0]) < 3
            axes.set(xlabel="x1", aspect="equal" if alike else "auto")
            axes.grid(False)
        grid[0, 0].set(ylabel="x2")
        where = "The whole domain." if self._operator.dim == 2 else "The other coordinates are held at one inner point."
        return finish(figure, "A slice of the solution", where)

    def _anchor(self) -> Tensor:
        """The middle of the bounding box, or where the domain has a hole there, the nearest of a sample."""
        domain = self._operator.domain
        middle = torch.tensor(np.mean(domain.bounds, 0), dtype=torch.float32)
        points = torch.cat([middle[None], self._operator.starts(_SAMPLE, self._noise)])
        points = points[domain.contains(points)]
        return points[(points - middle).norm(dim=1).argmin()]

    def _axis(self, axis: int) -> Tensor:
        lower, upper = (float(corner[axis]) for corner in self._operator.domain.bounds)
        return torch.linspace(lower, upper, _GRID, dtype=torch.float64)

    def _curve(self, axes: Any, along: Tensor, points: Tensor, inside: Tensor | None = None, **style: Any) -> None:
        found, exact = self._values(points, inside)
        axes.plot(along, found, **style)
        if exact is not None:
            axes.plot(along, exact, **_EXACT)

    def _values(self, points: Tensor, inside: Tensor | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The network's and the exact values, with NaN outside the domain."""
        inside = torch.ones(len(points), dtype=torch.bool) if inside is None else inside
        found, exact = torch.full((2, len(points)), torch.nan, dtype=torch.float64)
        found[inside] = self._run.solution._values(points[inside])
        if self._known:
            exact[inside] = exact_values(self._equation, points[inside])
        return found.numpy(), exact.numpy() if self._known else None
