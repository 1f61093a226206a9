"""What the right to exercise on the next date adds to the value V of letting that date pass.

    premium = E max(payoff − V, 0)

It is a ramp in the difference, smoothed over the time that is left to the date. So on a date u is max(payoff, V)
exactly, and the perceptron has only the smooth V to learn.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ats_ray._equations.exercise import Dates
from ats_ray._networks.deformation import Clock, Context, Deformation, DeformedPass, Units
from ats_ray._networks.formula import Affine, Formula, Layer
from ats_ray._networks.taylor import Taylor, join

PERIOD_INPUTS = 3


class Period(NamedTuple):
    """Where times lie among the dates."""

    clock: Clock  # runs out at the next date
    beyond: Taylor  # the share of the horizon that comes after it

    @classmethod
    def of(cls, t: Taylor, dates: Dates) -> "Period":
        ends = dates.next(t.value)
        beyond = Taylor(1 - ends / float(dates.ends[-1]), None if t.rate is None else torch.zeros_like(t.rate))
        return cls(Clock.of(t.without_noise() + -ends + dates.longest, dates.longest), beyond)

    def inputs(self) -> Taylor:
        root = Taylor(self.beyond.value.clamp(min=0).sqrt(), self.beyond.rate)
        return join([self.clock.left * 2.0 - 1.0, self.beyond * 3.0 - 1.5, root * 3.0 - 2.0])


class Premium(nn.Module):
    def __init__(self, payoff: Formula, inside: Formula | None) -> None:
        super().__init__()
        self.payoff = Deformation(payoff, 0, "payoff")
        self.walls = None if inside is None else Deformation(inside, 0, "payoff.walls", pinned=True)
        self.edge = Units("edge", 1, Layer("ramp", 0, [Affine({}, torch.zeros(1))]))
        self.edge.steered = True
        self.deformations = [each for each in (self.payoff, self.walls) if each is not None]
        self.heads = self.edge.heads + sum(each.heads for each in self.deformations)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.edge.shapes()) | {name: size for d in self.deformations for name, size in d.shapes().items()}

    def forward(self, waiting: Taylor, points: Taylor, heads: Taylor, context: Context, due: Tensor) -> Taylor:
        """`context` has the period's clock. `due` is an (n, 1) mask of the rows that have a premium."""
        values, used = [], self.edge.heads
        for each in self.deformations:
            deformed = DeformedPass(each, points, context)
            deformed.begin()
            values.append(deformed.finish(heads[used : (used := used + each.heads)])[0])
        premium, _ = self.edge.smoothed(values[0] - waiting, heads[: self.edge.heads], context)
        premium = premium if self.walls is None else premium * values[1]
        return premium * Taylor(due.to(premium.value), None if premium.rate is None else torch.zeros_like(premium.rate))
