"""Charts of a network that was trained over a whole domain."""

from collections.abc import Callable

import torch
from matplotlib import colormaps
from matplotlib.figure import FigureBase

from ats_ray._equations.domains import cast_rays
from ats_ray._report.drawing import COLOURS
from ats_ray._report.probe import GRID, Caption, Probe

_CURVES = 5


class InADomain:
    def __init__(self, probe: Probe) -> None:
        assert probe.equation.domain is not None
        self._probe, self._layout, self._domain = probe, probe.layout, probe.equation.domain
        self._first = probe.layout.state.start  # the column of x1
        self._sides = [(float(low), float(high)) for low, high in zip(*self._domain.bounds, strict=True)]

    def panels(self) -> list[Callable[[FigureBase], Caption]]:
        if self._layout.timed:
            return [self._at_five_times, self._plane if self._layout.axes > 1 else self._space_and_time]
        return [self._chords, self._plane if self._layout.axes > 1 else self._line]

    def _chords(self, figure: FigureBase) -> Caption:
        axes, probe, state = figure.subplots(), self._probe, self._layout.state
        through = probe.noise.tensor(self._domain.sample(_CURVES, probe.noise.rng))
        through[0] = probe.middle[state]
        directions, along = probe.noise.normal(*through.shape), torch.linspace(0, 1, GRID, dtype=torch.float64)
        chords = torch.stack([cast_rays(self._domain, through, sign * directions) for sign in (-1, 1)], 1).double()
        for ends, shade in zip(chords, COLOURS, strict=False):
            rows = probe.middle.repeat(GRID, 1)
            rows[:, state] = torch.lerp(ends[0], ends[1], along[:, None])
            probe.curve(axes, along, rows, color=shade)
            data = probe.operator.boundary(rows[[0, -1]])
            axes.plot([0, 1], data.target.masked_fill(~data.fixed, torch.nan), "o", color=shade, fillstyle="none")
        axes.set(xlabel="share of the way across", ylabel="u")
        caption = "The network along straight paths across the domain. Rings are Dirichlet values."
        return "Fit along five paths", caption + probe.held + probe.dashes

    def _line(self, figure: FigureBase) -> Caption:
        axes, probe = figure.subplots(), self._probe
        rows = probe.line(probe.middle, 0, *self._sides[0])
        probe.curve(axes, rows[:, 0], rows)
        axes.set(xlabel="x", ylabel="u")
        return "The solution", f"The network over the whole domain.{probe.held}{probe.dashes}"

    def _at_five_times(self, figure: FigureBase) -> Caption:
        axes, probe = figure.subplots(), self._probe
        for share in torch.linspace(0, 1, _CURVES).tolist():
            rows = probe.line(probe.middle, self._first, *self._sides[0])
            rows[:, 0] = t = share * probe.operator.horizon
            probe.curve(
                axes, rows[:, self._first], rows, color=colormaps["viridis"](0.85 * share), label=f"t = {t:.3g}"
            )
        axes.set(xlabel="x1", ylabel="u")
        axes.legend()
        return "The solution at five times", self._where(1) + probe.dashes

    def _space_and_time(self, figure: FigureBase) -> Caption:
        self._probe.plane(figure, self._probe.middle, {0: (0.0, self._probe.operator.horizon), 1: self._sides[0]})
        return "The solution in space and time", self._where(1)

    def _plane(self, figure: FigureBase) -> Caption:
        middle = self._probe.middle
        self._probe.plane(figure, middle, dict(enumerate(self._sides[:2], self._first)))
        return "A slice of the solution", f"At t = {middle[0]:g}. " * self._layout.timed + self._where(2)

    def _where(self, shown: int) -> str:
        whole = self._layout.axes == shown
        return (
            "The whole domain." if whole else "The other coordinates are held at one inner point."
        ) + self._probe.held
