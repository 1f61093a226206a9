"""The network's rule for early exercise, and paths that bound the true value from both sides.

Along a path, Itô's formula gives the network's martingale M exactly. The discounted payoff of stopping, less M, is

    u(start) + ∫ D·residual dt + Σ D·(jumps of u on dates) + D·(payoff − u).

Its mean under any rule is a lower bound, and the mean of its maximum over all times is an upper bound (Rogers 2002;
Haugh and Kogan 2004). Neither needs the network to be good. Noise in the integral only raises the upper one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ats_ray._checks.misses import Misses
from ats_ray._checks.walks import REFINEMENT, Part, Samples, Walk, Walks
from ats_ray._equations.definitions import SAME_TIME
from ats_ray._losses.least_squares import PROMPT

_TIMES = 256  # on which paths may stop, where the right can be used at any time
_PAUSE = 1 / 200  # of the horizon: the wait with which the rule then compares the payoff
_CLOSE = 0.05  # of the payoff; further above it than this, u alone decides
_GRID_GAP = 1.5  # an error like 1/√n equals its own fall from n/4 times to n
_MOST_STEPS, _VALUE_COST = 2048, 0.3


def should_stop(misses: Misses, points: Tensor) -> Tensor:
    """A mask of the rows at which the holder may exercise, and the network says to."""
    operator, right = misses.operator, misses.operator.exercise
    assert right is not None
    last, payoff = points[:, 0] >= operator.horizon * (1 - SAME_TIME), right.payoff(points)
    stops = right.may_pay(payoff) & (True if right.dates is None else right.dates.include(points[:, 0]))
    ends = payoff >= operator.terminal(x=operator.space(points)) - 1e-6 * payoff.abs()
    rows = (stops & ~last).nonzero()[:, 0]
    if len(rows):
        waiting = misses.network(points[rows] if right.dates is None else right.dates.just_after(points[rows]))
        stops[rows] = _beats_waiting(misses, points[rows], payoff[rows], waiting)
    return stops & (ends | ~last)


def _beats_waiting(misses: Misses, points: Tensor, payoff: Tensor, waiting: Tensor) -> Tensor:
    """At any time, u is the payoff wherever one should stop. What tells is that a short wait would lose."""
    operator, gain = misses.operator, payoff - waiting
    close = (gain.abs() <= _CLOSE * payoff.abs().clamp(min=waiting.abs().mean() * (payoff == 0))).nonzero()[:, 0]
    if operator.exercise is not None and operator.exercise.dates is None and len(close):
        pause = (operator.horizon - points[close, 0]).clamp(max=_PAUSE * operator.horizon)
        gain[close] -= pause * misses.inside(points[close])[0]
    return gain >= 0


@dataclass(frozen=True)
class StoppedWalks(Walks):
    """Samples of the rule's value less the network's. With `dual`, each has the upper bound's slack beside it."""

    dual: bool = False

    @cached_property
    def times(self) -> list[float]:
        """Those at which a path may stop."""
        assert self.operator.exercise is not None
        if (dates := self.operator.exercise.dates) is not None:
            return dates.ends.tolist()
        return [self.operator.horizon * number / _TIMES for number in range(_TIMES + 1)]

    @cached_property
    def cells(self) -> int:
        """In each period. A cell is two steps, with a chance of a residual between them."""
        steps = min(self.operator.horizon / self.survey.step, _MOST_STEPS)
        return math.ceil(max(self.residuals, steps / 2) / len(self.times))

    @cached_property
    def stride(self) -> int:
        return max(self.cells * len(self.times) // self.residuals, 1)

    @property
    def cost(self) -> float:
        """Of a path, in residuals."""
        each = self.cells * (1 / self.stride + 2 * self.survey.step_cost) + _VALUE_COST * (1 + self.dual)
        return each * len(self.times)

    def path_cost(self, steps: float) -> float:
        return self.cost * max(steps / (2 * self.cells * len(self.times)), 0.2)

    def walk(self, misses: Misses, part: Part, joined: int) -> Samples:
        return _StoppedWalk(self, misses, part, joined).run()


class _StoppedWalk(Walk):
    walks: StoppedWalks

    def run(self) -> Samples:
        walks, right, times = self.walks, self.operator.exercise, self.walks.times
        assert right is not None
        self._clock, self._turn = self.points[:, 0].clone(), self.noise.rng.integers(walks.stride, size=self.n)
        self._ruled = torch.full_like(self._clock, torch.nan)  # what the rule got, once it has stopped
        self._best = torch.full((2, self.n), -math.inf, dtype=torch.float64)  # over all the times, and every fourth
        for number, time in enumerate(times):
            begun = self._clock <= time if right.dates is None else right.dates.next(self._clock) <= time
            if right.dates is None and not number:  # a path may stop where it starts, between two times
                self._decide(self.alive, on_coarse_grid=True)
            elif begun.any():
                self._advance(number, begun)
                if number < len(times) - 1:
                    self._decide(begun[self.alive].nonzero()[:, 0], right.dates is not None or not number % 4)
        self._end(torch.ones_like(self.alive, dtype=torch.bool), self.at_horizon)
        for each in (self.inside, self.on_walls, self.at_horizon):
            each.flush()
        held = self.total[0]
        lower, (fine, coarse) = torch.where(self._ruled.isnan(), held, self._ruled), self._best.maximum(self.total[1])
        slack, nothing = (fine + _GRID_GAP * (fine - coarse) - lower) * walks.dual, torch.zeros_like(held)
        figures = lower, nothing, self.weight, nothing, self.steps, self.duration, slack
        return Samples(*(each.numpy() for each in figures))

    def _residuals(self, points: Tensor) -> Tensor:
        """For the lower bound, and for the upper, which holds with any larger one.

        Raising it where one should stop leaves next to nothing to change between the times of the grid.
        """
        residual, right = self.misses.inside(points)[0], self.operator.exercise
        if right is None or right.dates is not None or not self.walks.dual:
            return residual.expand(2, -1)
        gain = (right.payoff(points) - self.misses.network(points)) / (PROMPT * self.operator.horizon)
        return torch.stack([residual, residual.maximum(gain.clamp(max=0))])

    def _advance(self, number: int, begun: Tensor) -> None:
        """To the next time. Steps crowd towards a kink there, whose residual grows as it sharpens."""
        walks, end, cells = self.walks, self.walks.times[number], self.walks.cells
        smooth = self.operator.exercise.dates is None and end < self.operator.horizon  # type: ignore[union-attr]
        left, power = (end - self._clock).clamp(min=0) * begun, 1 if smooth else 2
        for cell in range(cells):
            to_go = 1 - (cell + torch.from_numpy(self.noise.rng.random(self.n))) / cells
            self._move(torch.where(begun, end - left * to_go**power, self._clock))
            due = torch.from_numpy(self._turn == (number * cells + cell) % walks.stride) & (left > 0)
            paths, pace = self.alive[due[self.alive]], power * left * to_go ** (power - 1) / cells * walks.stride
            self.inside.add(paths, self.points[due[self.alive]], (self.weight * pace)[paths])
            self._move(torch.where(begun, end - left * (1 - (cell + 1) / cells) ** power, self._clock))

    def _move(self, until: Tensor) -> None:
        substeps = REFINEMENT**self.part.level // self.joined
        for _ in range(substeps):
            self._step(self._clock, (until - self._clock).clamp(min=0) / substeps)
        self._clock = until

    def _decide(self, rows: Tensor, on_coarse_grid: bool) -> None:
        """`rows` count among the paths that are alive."""
        right, network = self.operator.exercise, self.misses.network
        assert right is not None
        if not len(rows):
            return
        points, paths = self.points[rows], self.alive[rows]
        payoff, waiting = right.payoff(points), None
        if right.dates is not None:
            waiting = network(right.dates.just_after(points))
            self.total[:, paths] += self.weight[paths] * (waiting - network(points))
        if not (pays := right.may_pay(payoff)).any():
            return
        rows, points, paths, payoff = rows[pays], points[pays], paths[pays], payoff[pays]
        waiting = network(points) if waiting is None else waiting[pays]
        self.inside.flush()
        self.on_walls.flush()
        worth = self.total[:, paths] + self.weight[paths] * (payoff - waiting)
        self._best[: 1 + on_coarse_grid, paths] = self._best[: 1 + on_coarse_grid, paths].maximum(worth[1])
        stops = self._ruled[paths].isnan()
        stops[stops.clone()] = _beats_waiting(self.misses, points[stops], payoff[stops], waiting[stops])
        self._ruled[paths[stops]] = worth[0, stops]
        if not self.walks.dual:
            going = torch.ones_like(self.alive, dtype=torch.bool).index_fill_(0, rows[stops], False)
            self.points, self.alive = self.points[going], self.alive[going]
