"""Samples of u − v along paths, by the formula in this package's docstring."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.misses import Misses, in_float64
from ats_ray._checks.survey import Survey
from ats_ray._checks.walls import meet_walls, walled
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper
from ats_ray._networks.base import Network

# Runs task(network, part) for each part, here or on shards.
Spread = Callable[[Callable[[Network, Any], Any], Sequence[Any]], list[Any]]

REFINEMENT = 4  # each level's steps are this much shorter than the last's
_MOST_STEPS, _MOST_NODES = 1024, 4096  # to the horizon, and to a wall
_RAMP = 12  # the nodes over which steps grow to their full length, where there is no horizon
_FAINT, _EXPLODED = 5e-4, 1e8  # mean weights of the paths that are still going
_BATCH = 4096


class Part(NamedTuple):
    """A path from each of `starts`. Above level 0, samples are the gap to the level below, on the same noise."""

    starts: np.ndarray
    key: tuple[int, ...]
    level: int = 0


class Samples(NamedTuple):
    """An entry for each path."""

    error: np.ndarray
    probe_noise: np.ndarray  # as large as the part of `error` that comes from probing the trace
    weight: np.ndarray  # D at the path's end
    unfinished: np.ndarray  # D of a path that was stopped short of any wall, else 0
    steps: np.ndarray
    duration: np.ndarray  # ∫D dt

    @classmethod
    def join(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def in_process(network: Network) -> Spread:
    """Run every part here."""
    return lambda task, parts: [task(network, part) for part in parts]


@dataclass(frozen=True)
class Walks:
    """Euler paths of the linearised equation, of weak order one, and exact for prices with constant rates.

    The residual is taken at one node in `stride`. Each path shifts its nodes at random, so the quadrature is unbiased
    however few they are.
    """

    operator: Operator
    survey: Survey
    seed: int
    least_nodes: int = 32
    stride: int = 1

    @cached_property
    def stepper(self) -> Stepper:
        return Stepper(self.operator)

    @cached_property
    def nodes(self) -> int:
        """To the horizon. The longest gap between nodes is 16/9 of the mean."""
        needed = min(16 / 9 * self.operator.horizon / self.survey.step, _MOST_STEPS)
        return self.stride * math.ceil(max(self.least_nodes, needed) / self.stride)

    @torch.no_grad()
    def __call__(self, network: Network, part: Part) -> Samples:
        misses = Misses(self.operator, in_float64(network))
        fine = _Walk(self, misses, part, joined=1).run()
        if not part.level:
            return fine
        return fine._replace(error=fine.error - _Walk(self, misses, part, joined=REFINEMENT).run().error)


class _Walk:
    """One run of a part. A coarse one takes `joined` steps of noise at a time."""

    def __init__(self, walks: Walks, misses: Misses, part: Part, joined: int) -> None:
        self.walks, self.misses, self.part, self.joined, self.operator = walks, misses, part, joined, walks.operator
        self.noise, probes = (Noise(walks.seed, Stream.VERIFY, *part.key, part.level, use) for use in range(2))
        self.probes = None if walks.survey.exact_trace else probes
        self.points, self.n = torch.tensor(part.starts, dtype=torch.float64), len(part.starts)
        self.first_time, self.alive = self.points[:, 0].clone(), torch.arange(self.n)
        self.total, self.weight = self.points.new_zeros(2, self.n), self.points.new_ones(self.n)
        self.steps, self.duration = self.points.new_zeros(2, self.n)
        self.pending: list[tuple[Tensor, Tensor, Tensor]] = []

    def run(self) -> Samples:
        walks, timed = self.walks, self.operator.timed
        shift = torch.from_numpy(self.noise.rng.random(self.n))
        turn = torch.from_numpy(self.noise.rng.integers(walks.stride, size=self.n))
        substeps, clock = REFINEMENT**self.part.level // self.joined, torch.zeros_like(shift)
        for node in range(walks.nodes + 1 if timed else _MOST_NODES):
            elapsed, pace = self._clock(node + shift)
            for _ in range(substeps):
                self._step((elapsed - clock) / substeps)
            clock = elapsed
            due = ((turn[self.alive] == node % walks.stride) & (pace[self.alive] > 0)).nonzero()[:, 0]
            self._integrate(due, pace * walks.stride)
            going = float(self.weight[self.alive].abs().sum()) / self.n
            if not len(self.alive) or not (timed or _FAINT < going < _EXPLODED):
                break
        self._flush()
        unfinished = torch.zeros_like(self.weight)
        if not timed:
            unfinished[self.alive] = self.weight[self.alive].abs()
        elif len(self.alive):
            self.points[:, 0] = self.operator.horizon
            self.total[:, self.alive] += self.weight[self.alive] * self.misses.at_horizon(self.points)
        error, probe_noise = self.total.mean(0), (self.total[0] - self.total[1]) / 2
        figures = error, probe_noise, self.weight, unfinished, self.steps, self.duration
        return Samples(*(each.numpy() for each in figures))

    def _clock(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The time since each path began, and its derivative in the position among the nodes.

        Nodes crowd at the start, which is all that counts of a residual that oscillates. They crowd more at the
        horizon, where a kink's residual grows like 1/τ.
        """
        if not self.operator.timed:
            step, later = self.walks.survey.step, position + _RAMP
            return step * position**2 / later, step * (1 - (_RAMP / later) ** 2)
        left, z = self.operator.horizon - self.first_time, (position / self.walks.nodes).clamp(max=1)
        to_go = left * (1 - z) ** 3 * (1 + 3 * z)
        pace = 12 * left * z * (1 - z) ** 2 / self.walks.nodes
        return left - to_go, pace * (to_go > 1e-12 * self.operator.horizon)

    def _step(self, lengths: Tensor) -> None:
        operator, start, alive, dt = self.operator, self.points, self.alive, lengths[self.alive, None].clamp(min=0)
        dw, chance = self._draw(dt)
        if not len(alive):
            return
        slopes, sigma = self.misses.slopes(start, self.walks.survey.linear), operator.diffusion(start)
        if operator.timed:
            self.points = self.walks.stepper.step(start, slopes.drift, sigma, dt, dw)
        else:
            self.points = start + sigma.apply(dw) + (0 if slopes.drift is None else slopes.drift * dt)
        self.steps[alive] += 1
        self.duration[alive] += self.weight[alive].abs() * dt[:, 0]
        growth = torch.zeros_like(dt[:, 0]) if slopes.rate is None else slopes.rate * dt[:, 0]
        self.weight[alive] *= growth.exp()
        if chance is None:
            return
        contact = meet_walls(operator, start, self.points, sigma, dt, chance)
        if not len(contact.rows):
            return
        rows, paths, wall = contact.rows, alive[contact.rows], self.misses.on_wall(contact.spots)
        # e at the step's end and at its mirror image meet the wall's condition, by central differences.
        ends, held = wall.by_slope == 0, wall.by_value * contact.depth
        gain = torch.where(ends, 1 / wall.by_value, 2 * contact.depth / (wall.by_slope + held))
        self.total[:, paths] += self.weight[paths] * (growth[rows] * (contact.share - 1)).exp() * gain * wall.miss
        self.weight[paths] *= torch.where(ends, 1.0, (wall.by_slope - held) / (wall.by_slope + held))
        self.points[rows] = contact.mirrored
        going = torch.ones_like(alive, dtype=torch.bool).index_fill_(0, rows[ends], False)
        self.points, self.alive = self.points[going], alive[going]

    def _draw(self, dt: Tensor) -> tuple[Tensor, Tensor | None]:
        """Brownian increments, and a uniform number for the walls. Coupled walks draw for every path, ended or not."""
        count, rows = (self.n, self.alive) if self.part.level else (len(dt), slice(None))
        dw = self.noise.normal(count, self.operator.sources)
        for _ in range(self.joined - 1):
            dw += self.noise.normal(count, self.operator.sources)
        chance = self.noise.uniform(self.joined, count)[0, rows].double() if walled(self.operator) else None
        return dw[rows] * (dt / self.joined).sqrt(), chance

    def _integrate(self, rows: Tensor, lengths: Tensor) -> None:
        """Residuals wait for a batch that is large enough to be cheap."""
        paths = self.alive[rows]
        self.pending.append((paths, self.points[rows], self.weight[paths] * lengths[paths]))
        if len(self.pending) >= 256 or sum(len(paths) for paths, _, _ in self.pending) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        if self.pending:
            paths, points, weights = map(torch.cat, zip(*self.pending, strict=True))
            if len(paths):
                self.total.index_add_(1, paths, weights * self.misses.inside(points, self.probes))
        self.pending = []
