"""The right to stop early and take a payoff, as the numerics see it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.checked import Checked
from ats_ray._equations.definitions import SAME_TIME, Exercise
from ats_ray._equations.dynamics import Dynamics
from ats_ray._equations.regions import Region

_POINTS = 1024


class Dates:
    """The dates before the horizon. They cut it into periods, each of which includes the date at its end."""

    def __init__(self, dates: Sequence[float], horizon: float) -> None:
        self._slack = SAME_TIME * horizon
        self.ends = torch.tensor([*(t for t in dates if t < horizon - 4 * self._slack), horizon], dtype=torch.float64)
        self.longest = float(self.ends.diff(prepend=self.ends.new_zeros(1)).max())

    def __len__(self) -> int:
        return len(self.ends) - 1

    def next(self, t: Tensor) -> Tensor:
        """The end of each time's period."""
        ends = self.ends.to(t)
        return ends[torch.bucketize(t.detach() - self._slack, ends[:-1])]

    def nearest(self, t: Tensor) -> Tensor:
        dates = self.ends[:-1].to(t)
        return dates[torch.bucketize(t.contiguous(), (dates[1:] + dates[:-1]) / 2)]

    def include(self, t: Tensor) -> Tensor:
        """A mask of the times that are dates, or the horizon."""
        return self.next(t) - t <= self._slack

    def just_after(self, points: Tensor) -> Tensor:
        """Rows on dates, moved into the next period."""
        return torch.cat([points[:, :1] + 2.5 * self._slack, points[:, 1:]], 1)


class Right:
    """With no `dates`, it can be used at any time."""

    def __init__(self, terms: Dynamics, exercise: Exercise, terminal: Checked) -> None:
        self._terms, self.terminal = terms, terminal
        self.dates = None if exercise.dates is None else Dates(exercise.dates, terms.horizon)
        self.function = terminal
        if exercise.payoff is not None:
            self.function = terms.wrap("The exercise payoff", exercise.payoff, "scalar", ("t", "x"), ("x",))
        self.never_negative = False  # waiting is worth at least nothing

    def payoff(self, points: Tensor) -> Tensor:
        return self.function(**self._terms.place(points))

    def may_pay(self, payoff: Tensor) -> Tensor:
        """A mask of the payoffs that can be worth stopping for."""
        return payoff > 0 if self.never_negative else torch.ones_like(payoff, dtype=torch.bool)

    def inspect(self, region: Region) -> None:
        """Try the payoff, and let `terminal` take in the last chance to exercise."""
        terms, given, noise = self._terms, self.terminal, Noise(0, Stream.PILOT)
        points = region.interior(_POINTS, noise)
        ends = terms.rows(terms.horizon, x := terms.space(points))
        self.function.finite(**terms.place(points[:11]))
        self.function.require_separate_rows(**terms.place(points[:64]))
        self.function.finite(**terms.place(points))
        last, values = self.function.finite(**terms.place(ends)), given.finite(x=x)
        if (last - values > 1e-6 * values.abs().max()).any():
            self.terminal = Checked(
                "terminal", lambda x: given(x=x).maximum(self.payoff(terms.rows(terms.horizon, x))), "scalar", ("x",)
            )
        parts = [values.maximum(last), terms.source(points, torch.zeros_like(last), None)]
        if terms.walls is not None:
            edge = region.boundary(_POINTS, noise)
            parts.append(terms.walls.data(edge[edge[:, 0] < terms.horizon]).target)
        self.never_negative = all(bool((part >= 0).all()) for part in parts)
