"""Charts of a network that was trained along paths."""

from collections.abc import Callable

import torch
from matplotlib import colormaps
from matplotlib.figure import FigureBase

from ats_ray._report.drawing import COLOURS
from ats_ray._report.probe import GRID, Caption, Probe

_PATHS, _SAMPLE, _TIMES = 5, 200, 48


class AlongPaths:
    def __init__(self, probe: Probe) -> None:
        self._probe, operator = probe, probe.operator
        paths = operator.stepper.simulate(_SAMPLE, _TIMES, probe.noise, probe.run.description.scales.level).double()
        # From a low end to a high one: five at random might all end where an option is worthless.
        self._ends, order = operator.terminal(x=paths[-1, :, 1:]).sort(stable=True)
        self._paths = probe.layout.flip(paths[:, order])

    def panels(self) -> list[Callable[[FigureBase], Caption]]:
        return [self._five_paths, self._slice]

    def _five_paths(self, figure: FigureBase) -> Caption:
        axes, probe = figure.subplots(), self._probe
        for rank, shade in enumerate(COLOURS[:_PATHS]):
            path = self._paths[:, chosen := int((rank + 0.5) / _PATHS * _SAMPLE)]
            probe.curve(axes, path[:, 0], path, color=shade)
            axes.plot(path[-1, 0], self._ends[chosen], "o", color=shade, fillstyle="none")
        axes.set(xlabel="t", ylabel="u")
        given = "initial" if probe.layout.forwards else "terminal"
        caption = f"The network along fresh paths. Each should meet its ring, the {given} value.{probe.dashes}"
        return "Fit along five paths", caption

    def _slice(self, figure: FigureBase) -> Caption:
        """Through a typical point, since in many dimensions no path comes near the diagonal itself."""
        axes, probe, state = figure.subplots(), self._probe, self._probe.layout.state
        spread = torch.tensor(probe.run.description.scales.spread[: probe.layout.axes], dtype=torch.float64)
        prices = bool(probe.operator.stepper.proportional[..., : probe.layout.axes].all())
        one_start = bool((self._paths[0, :, state] == self._paths[0, 0, state]).all())  # which has no width
        for step in range(_TIMES // 4 if one_start else 0, _TIMES + 1, _TIMES // 4):
            point, means = self._paths[step, _SAMPLE // 2], self._paths[step, :, state].mean(1)
            along = torch.linspace(float(means.quantile(0.02)), float(means.quantile(0.98)), GRID)
            direction, rows = point[state] if prices else spread, probe.middle.repeat(GRID, 1)
            rows[:, 0] = point[0]
            rows[:, state] = point[state] + (along - point[state].mean())[:, None] * direction / direction.mean()
            shade = colormaps["viridis"](0.85 * step / _TIMES)
            probe.curve(axes, along, rows, color=shade, label=f"t = {abs(point[0].round(decimals=6)):.3g}")
        axes.set(xlabel="mean of x" if probe.layout.axes > 1 else "x", ylabel="u")
        axes.legend()
        caption = f"All coordinates move together from a typical point, as far as paths go.{probe.held}{probe.dashes}"
        return "A slice of the solution", caption
