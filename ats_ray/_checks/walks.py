"""Samples of u − v along paths, by the formula in this package's docstring."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.misses import Flat, Misses, in_float64
from ats_ray._checks.survey import Survey
from ats_ray._checks.tilts import Pushes, Tilt
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network

REFINEMENT = 4  # each level's steps are this much shorter than the last's
_MOST_CROWDED, _MOST_TO_HORIZON, _MOST_TO_WALL = 512, 2048, 8192  # nodes
_RAMP = 12  # the nodes over which steps grow to their full length
_FAINT_GAP, _EXPLODED = 0.01, 1e8  # mean weights of the paths that are still going
_BATCH = 4096


class Part(NamedTuple):
    """A path from each of `starts`. Above level 0, samples are the gap to the level below, on the same noise."""

    starts: np.ndarray
    key: tuple[int, ...]
    level: int = 0
    tilt: Tilt | None = None
    flat: float | None = None  # a constant to check in place of the network


class Samples(NamedTuple):
    """An entry for each path."""

    error: np.ndarray
    probe_noise: np.ndarray  # as large as the part of `error` that comes from probing the trace
    weight: np.ndarray  # D at the path's end
    unfinished: np.ndarray  # D of a path that was stopped short of any wall, else 0
    steps: np.ndarray
    duration: np.ndarray  # ∫D dt
    slack: np.ndarray  # with early exercise, by how much the upper bound's sample exceeds `error`

    @classmethod
    def join(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Walks:
    """Euler paths of the linearised equation, of weak order one, and exact for prices with constant rates.

    The residual is taken at only some nodes. Each path shifts its nodes at random, so the quadrature is unbiased
    however few they are.
    """

    operator: Operator
    survey: Survey
    seed: int
    least_nodes: int = 32
    residuals: int = 32  # about so many are taken along a path with `least_nodes`, or along any to a near horizon
    faint: float = 0.002  # paths are stopped when the mean weight of those still going has fallen to this

    @cached_property
    def crowded(self) -> bool:
        """Whether nodes crowd at the horizon. They cannot if it is very many steps away."""
        return self.operator.horizon < _MOST_CROWDED * self.survey.step

    @cached_property
    def nodes(self) -> int:
        if not self.crowded:
            return _MOST_TO_HORIZON if self.operator.walls is None else _MOST_TO_WALL
        return 4 * math.ceil(max(self.least_nodes, 16 / 9 * self.operator.horizon / self.survey.step) / 4)

    @cached_property
    def stride(self) -> int:
        """The nodes from one residual to the next."""
        return max((self.nodes if self.crowded else self.least_nodes) // self.residuals, 1)

    def clock(self, position: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """The time since a path began with `left` to go, and its derivative in the position among the nodes.

        Nodes crowd at the start, which is all that counts of a residual that oscillates. They crowd more at the
        horizon, where a kink's residual grows like 1/τ. The longest gap is then 16/9 of the mean.
        """
        if self.crowded:
            z = (position / self.nodes).clamp(max=1)
            to_go = left * (1 - z) ** 3 * (1 + 3 * z)
            return left - to_go, 12 * left * z * (1 - z) ** 2 / self.nodes * (to_go > 1e-12 * self.operator.horizon)
        step, later = self.survey.step, position + _RAMP
        if self.operator.timed:
            step = max(step, self.operator.horizon / (self.nodes - _RAMP))
        elapsed = step * position**2 / later
        return elapsed.clamp(max=left), step * (1 - (_RAMP / later) ** 2) * (elapsed < left)

    @torch.no_grad()
    def __call__(self, network: Network, part: Part) -> Samples:
        misses = Misses(self.operator, in_float64(network) if part.flat is None else Flat(part.flat))
        fine = self.walk(misses, part, joined=1)
        if not part.level:
            return fine
        coarse = self.walk(misses, part, joined=REFINEMENT)
        return fine._replace(error=fine.error - coarse.error, slack=fine.slack - coarse.slack)

    def walk(self, misses: Misses, part: Part, joined: int) -> Samples:
        return Walk(self, misses, part, joined).run()

    def path_cost(self, steps: float) -> float:
        """In residuals, of a path of so many steps."""
        return (1 / self.stride + self.survey.step_cost) * max(steps, self.least_nodes / 2)


class _Sum:
    """Adds weight·function(point) to paths' totals. Points wait for a batch that is large enough to be cheap."""

    def __init__(self, totals: Tensor, function: Callable[[Tensor], Tensor]) -> None:
        self._totals, self._function = totals, function
        self._waiting: list[tuple[Tensor, Tensor, Tensor]] = []
        self._count = 0

    def add(self, paths: Tensor, points: Tensor, weights: Tensor) -> None:
        if len(paths):
            self._waiting.append((paths, points, weights))
            self._count += len(paths)
        if self._count >= _BATCH:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            paths, points, weights = map(torch.cat, zip(*self._waiting, strict=True))
            self._totals.index_add_(1, paths, (weights * self._function(points)).expand(2, -1))
        self._waiting, self._count = [], 0


class Walk:
    """One run of a part. A coarse one takes `joined` steps of noise at a time."""

    def __init__(self, walks: Walks, misses: Misses, part: Part, joined: int) -> None:
        self.walks, self.misses, self.part, self.joined, self.operator = walks, misses, part, joined, walks.operator
        self.noise, signs = (Noise(walks.seed, Stream.VERIFY, *part.key, part.level, use) for use in range(2))
        self._probes = None if walks.survey.exact_trace else signs
        self.points, self.n = torch.tensor(part.starts, dtype=torch.float64), len(part.starts)
        self.alive, self.weight = torch.arange(self.n), self.points.new_ones(self.n)
        self.total = self.points.new_zeros(2, self.n)
        self.steps, self.duration = self.points.new_zeros(2, self.n)
        self.inside = _Sum(self.total, self._residuals)
        self.on_walls = _Sum(self.total, lambda points: misses.on_boundary(points).miss)
        self.at_horizon = _Sum(self.total, misses.at_horizon)
        self.pushes: Pushes | None = None

    def _residuals(self, points: Tensor) -> Tensor:
        return self.misses.inside(points, self._probes)

    def run(self) -> Samples:
        walks, tilt, left = self.walks, self.part.tilt, self.operator.horizon - self.points[:, 0]
        shift = torch.from_numpy(self.noise.rng.random(self.n))
        turn = torch.from_numpy(self.noise.rng.integers(walks.stride, size=self.n))
        if tilt is not None:
            shift = torch.ones_like(shift) if tilt.noiseless else shift
            self.pushes = Pushes(tilt, left, self.noise)
        substeps, clock = REFINEMENT**self.part.level // self.joined, torch.zeros_like(shift)
        faint = _FAINT_GAP if self.part.level else walks.faint
        for node in range(walks.nodes + 1):
            elapsed, pace = walks.clock(node + shift, left)
            for _ in range(substeps):
                self._step(clock, (elapsed - clock).clamp(min=0) / substeps)
            clock = elapsed
            due = (turn[self.alive] == node % walks.stride) & (pace[self.alive] > 0)
            paths = self.alive[due]
            self.inside.add(paths, self.points[due], self.weight[paths] * pace[paths] * walks.stride)
            self._end((clock >= left)[self.alive], self.at_horizon)
            going = float(self.weight[self.alive].abs().sum()) / self.n
            if not len(self.alive) or not (walks.crowded or faint < going < _EXPLODED):
                break
        for each in (self.inside, self.on_walls, self.at_horizon):
            each.flush()
        if self.pushes is not None:
            self.total *= self.pushes.likelihood_ratios()
        unfinished = torch.zeros_like(self.weight).index_put_((self.alive,), self.weight[self.alive].abs())
        error, probe_noise = self.total.mean(0), (self.total[0] - self.total[1]) / 2
        figures = error, probe_noise, self.weight, unfinished, self.steps, self.duration, torch.zeros_like(error)
        return Samples(*(each.numpy() for each in figures))

    def _step(self, clock: Tensor, lengths: Tensor) -> None:
        operator, start, alive, dt = self.operator, self.points, self.alive, lengths[self.alive, None]
        dw, chance = self._draw(dt)
        if not len(alive):
            return
        if self.pushes is not None:
            dw = self.pushes.add_to(dw, alive, clock[alive], dt)
        slopes, sigma = self.misses.slopes(start, self.walks.survey.linear), operator.diffusion(start)
        if operator.timed:
            self.points = operator.stepper.step(start, slopes.drift, sigma, dt, dw)
        else:
            self.points = start + sigma.apply(dw) + (0 if slopes.drift is None else slopes.drift * dt)
        ended, taken = (None, dt[:, 0]) if operator.walls is None else self._meet_walls(start, sigma, dt, chance)
        self.steps[alive] += 1
        self.duration[alive] += self.weight[alive].abs() * taken
        if slopes.rate is not None:
            self.weight[alive] *= (slopes.rate * taken).exp()
        if ended is not None:
            self._end(ended, self.on_walls)

    def _meet_walls(self, start: Tensor, sigma: Sigma, dt: Tensor, chance: Tensor) -> tuple[Tensor, Tensor]:
        """Which paths end, and after how long. The others gain the data's miss where they wrap or are reflected."""
        assert self.operator.walls is not None
        if self.operator.periodic:
            rows, jumps = self.misses.across_seams(self.points)
            self.total[:, self.alive[rows]] += self.weight[self.alive[rows]] * jumps
        crossing = self.operator.walls.cross(start, self.points, sigma, dt, chance)
        for touch in crossing.touches:
            paths, loss = self.alive[touch.rows], 0 * touch.push
            if self.operator.walls.has_robin:
                loss = self.operator.boundary(touch.points).coefficient * touch.push
            kept = torch.where(loss == 0, 1.0, -(-loss).expm1() / loss)  # the weight's mean while it is pushed
            self.on_walls.add(paths, touch.points, self.weight[paths] * kept * touch.push)
            self.weight[paths] *= (-loss).exp()
        self.points = crossing.points
        return crossing.ended, crossing.share * dt[:, 0]

    def _end(self, ended: Tensor, data: _Sum) -> None:
        if ended.any():
            data.add(self.alive[ended], self.points[ended], self.weight[self.alive[ended]])
            self.points, self.alive = self.points[~ended], self.alive[~ended]

    def _draw(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Brownian increments, and a uniform number for the walls. Coupled walks draw for every path, ended or not."""
        if self.part.tilt is not None and self.part.tilt.noiseless:
            return dt.new_zeros(len(dt), self.operator.sources), torch.full_like(dt[:, 0], 0.5)
        count, rows = (self.n, self.alive) if self.part.level else (len(dt), slice(None))
        dw = self.noise.normal(count, self.operator.sources)
        for _ in range(self.joined - 1):
            dw += self.noise.normal(count, self.operator.sources)
        # The greatest of several uniform numbers, to the power of their count, is uniform too.
        chance = self.noise.rng.random((self.joined, count)).max(0) ** self.joined
        return dw[rows] * (dt / self.joined).sqrt(), torch.from_numpy(chance)[rows]
