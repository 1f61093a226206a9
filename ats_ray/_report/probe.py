"""A run's network and its exact solution, drawn along lines and on planes. Rows are in the user's own time."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import FigureBase
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.exact import exact_values
from ats_ray._equations.operator import Operator
from ats_ray._report.drawing import COLOURS, INK
from ats_ray._report.runs import Run

Caption = tuple[str, str]  # a chart's title, and the sentence below it

GRID = 101
_EXACT = {"color": INK, "linestyle": (0, (3, 3)), "linewidth": 0.9}


class Probe:
    def __init__(self, run: Run) -> None:
        self.run, self.equation, self.layout = run, run.solution.equation, run.description.layout
        self.operator, self.noise = Operator(self.equation), Noise(1, Stream.TEST)
        self.middle = self.layout.flip(self.operator.region.middle())[0]
        self._known = self.equation.exact is not None
        self.dashes = " Dashes are the exact solution." if self._known else ""
        self.held = " Parameters are at mid-range." if self.layout.parameters else ""

    def line(self, through: Tensor, column: int, low: float, high: float) -> Tensor:
        rows = through.repeat(GRID, 1)
        rows[:, column] = torch.linspace(low, high, GRID, dtype=torch.float64)
        return rows

    def curve(self, axes: Any, along: Tensor, rows: Tensor, **style: Any) -> None:
        found, exact = self._values(rows)
        axes.plot(along, found, **{"color": COLOURS[0]} | style)
        if exact is not None:
            axes.plot(along, exact, **_EXACT)

    def plane(self, figure: FigureBase, through: Tensor, sides: dict[int, tuple[float, float]]) -> None:
        """u over the ranges of two columns, and its error beside it if that is known."""
        across, up = (torch.linspace(*side, GRID, dtype=torch.float64) for side in sides.values())
        rows = through.repeat(GRID * GRID, 1)
        rows[:, list(sides)] = torch.cartesian_prod(across, up)
        found, exact = self._values(rows)
        maps: list[tuple[str, np.ndarray, dict[str, Any]]] = [("u", found, {"cmap": "viridis"})]
        if exact is not None:
            most = float(np.nan_to_num(np.abs(found - exact)).max()) or 1.0
            maps.append(("u − exact", found - exact, {"cmap": "RdBu_r", "vmin": -most, "vmax": most}))
        names = [self.layout.names[column] for column in sides]
        alike = "t" not in names and 1 / 3 < (across[-1] - across[0]) / (up[-1] - up[0]) < 3
        grid = figure.subplots(ncols=len(maps), squeeze=False, sharey=True)[0]
        for axes, (title, values, style) in zip(grid, maps, strict=True):
            mesh = axes.pcolormesh(across.numpy(), up.numpy(), values.reshape(GRID, GRID).T, rasterized=True, **style)
            figure.colorbar(mesh, ax=axes, location="top", label=title, aspect=25)
            axes.set(xlabel=names[0], aspect="equal" if alike else "auto")
            axes.grid(False)
        grid[0].set(ylabel=names[1])

    def _values(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        """The network's and the exact values, with NaN outside the domain."""
        found, exact = torch.full((2, len(rows)), torch.nan, dtype=torch.float64)
        inside = torch.ones(len(rows), dtype=torch.bool)
        if self.equation.domain is not None:
            inside = self.equation.domain.contains(rows[:, self.layout.state].float())
        if inside.any():
            found[inside] = self.run.solution._values(rows[inside])
            if self._known:
                exact[inside] = exact_values(self.equation, self.layout.flip(rows[inside]))
        return found.numpy(), exact.numpy() if self._known else None
