"""Itô paths of a parabolic equation's own process."""

import math

import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.dynamics import Dynamics

_LEAST_STEPS, _MOST_STEPS = 8, 1024
_STIFF = 2  # a drift's rate of change, times the horizon, below which even half of it is a stable step


class Stepper:
    """Euler-Maruyama, of weak order one.

    Coordinates that behave like prices are stepped in their logarithm: they stay positive, and a geometric Brownian
    motion is exact at any step size. A stiff drift is tamed, so that no step carries past the point where it vanishes.
    """

    def __init__(self, operator: Dynamics) -> None:
        self.operator = operator
        noise = Noise(0, Stream.PILOT)
        x = operator.starts(64, noise)
        points = torch.cat([noise.uniform(64, 1) * operator.horizon, x], 1)
        self.proportional = self._find_proportional(points)
        self._any, self._all = bool(self.proportional.any()), bool(self.proportional.all())
        self.rooted = self._find_rooted(points)
        self.steps = self._find_steps(points, noise)
        self.stiff = self._drift_rates(points, 3.0, noise).max().item() * operator.horizon > _STIFF
        if self.stiff:  # it may be far stiffer where paths settle than where they start
            settled = self.run(points, operator.horizon - points[:, :1], min(self.steps, 64), noise)
            needed = self._steps_for(self._drift_rates(settled, 0.01, noise))
            self.steps = needed if needed > 2 * self.steps else self.steps

    def step(self, points: Tensor, drift: Tensor | None, sigma: Sigma, dt: Tensor, dw: Tensor) -> Tensor:
        """The points after a time `dt`, (…, n, 1), under the Brownian increments `dw`, (…, n, m). Walls are ignored."""
        x, move = points[:, 1:], sigma.apply(dw)
        if drift is not None:
            move.addcmul_(self._tamed(points, drift, dt) if self.stiff else drift, dt)
        if self._any:
            growth = (move / x).addcmul_(sigma.variance() / x.square(), dt, value=-0.5).exp_().mul_(x)
            moved = growth if self._all else torch.where(self.proportional.to(x.device), growth, x + move)
        else:
            moved = move.add_(x)
        return torch.cat([(points[:, :1] + dt).expand(*moved.shape[:-1], 1), moved], -1)

    def step_inside(self, points: Tensor, drift: Tensor | None, sigma: Sigma, dt: Tensor, dw: Tensor) -> Tensor:
        """The same, turned back at any walls."""
        moved, walls = self.step(points, drift, sigma, dt, dw), self.operator.walls
        if walls is None:
            return moved
        return walls.turn_back(points.expand_as(moved).flatten(0, -2), moved.flatten(0, -2)).view_as(moved)

    def origins(self, n: int, noise: Noise) -> Tensor:
        """n points at t = 0."""
        return self.operator.rows(0.0, self.operator.varied_starts(n, noise))

    def run(self, points: Tensor, duration: Tensor, steps: int, noise: Noise, level: float = 0.0) -> Tensor:
        """The points after a time `duration`, (n, 1). A drift that reads u is given the constant `level`."""
        operator, dt = self.operator, duration / steps
        for _ in range(steps):
            drift = operator.drift(points, points.new_full((len(points),), level))
            dw = noise.normal(len(points), operator.sources) * dt.sqrt()
            points = self.step_inside(points, drift, operator.diffusion(points), dt, dw)
        return points

    def simulate(self, n: int, steps: int, noise: Noise, level: float = 0.0) -> Tensor:
        """(steps + 1, n, 1 + d) points of n paths."""
        horizon, path = self.operator.horizon, [self.origins(n, noise)]
        substeps = math.ceil(self.steps / steps)
        dt = path[0].new_full((1, 1), horizon / (steps * substeps))
        for _ in range(steps):
            points = path[-1]
            for _ in range(substeps):
                points = self.run(points, dt, 1, noise, level)
            path.append(points)
        path[-1][:, 0] = horizon
        return torch.stack(path)

    def _tamed(self, points: Tensor, drift: Tensor, dt: Tensor) -> Tensor:
        """Where the drift would have turned round by the end of the step, the share of it that stops short of that."""
        x, rest = points[:, 1:], drift - self._own_drift(points)

        def after(share: Tensor | float) -> Tensor:
            move = drift * dt * share
            ahead = torch.where(self.proportional.to(x.device), x * (move / x).exp(), x + move)
            ahead = torch.cat([points[:, :1].expand(*move.shape[:-1], 1), ahead], -1)
            return rest + self._own_drift(ahead.flatten(0, -2)).view_as(move)

        last = after(1.0)
        low, high = torch.where(last * drift < 0, drift / (drift - last), 1.0).clamp(min=1e-12), torch.ones_like(last)
        # The secant's root is right for a linear drift, and far too timid for a steep one.
        for _ in range(4 * bool((low < 0.1).any())):
            middle = (low * high).sqrt()
            short = after(middle) * drift >= 0
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return drift * low

    def _own_drift(self, points: Tensor) -> Tensor:
        drift = self.operator.drift(points, torch.zeros_like(points[:, 0]))
        return torch.zeros_like(points[:, 1:]) if drift is None else drift

    def _coefficients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        spread = self.operator.diffusion(points).variance().sqrt().expand(len(points), -1)
        return self._own_drift(points), spread

    def _find_proportional(self, points: Tensor) -> Tensor:
        """The coordinates that start above zero, and whose drift and noise both vanish in proportion to them."""
        shrink = 1e-4
        drift, spread = self._coefficients(points)
        small = points.clone()
        small[:, self.operator.layout.state] *= shrink
        small_drift, small_spread = self._coefficients(small)
        pace = drift.abs() + points[:, 1:] / self.operator.horizon
        vanishes = (small_spread <= 20 * shrink * spread) & (small_drift.abs() <= 20 * shrink * pace)
        return ((points[:, 1:] > 0) & (spread > 0) & vanishes).all(0)

    def _find_rooted(self, points: Tensor) -> Tensor:
        """The other coordinates that cannot pass zero, as a variance cannot. Euler's steps may yet take them below."""
        rooted, at_zero = (points[:, 1:] > 0).all(0) & ~self.proportional, points.clone()
        rooted &= (self._coefficients(points)[1] > 0).all(0)
        at_zero[:, 1:][:, rooted] = 0
        drift, spread = self._coefficients(at_zero)
        return rooted & ((spread == 0) & (drift >= 0)).all(0)

    def _find_steps(self, points: Tensor, noise: Noise) -> int:
        """How many steps over the horizon keep the scheme stable, from the coefficients' rates of change."""
        (drift, spread), nudged = self._coefficients(points), self._nudged(points, 0.1, noise)
        (other_drift, other_spread), length = self._coefficients(nudged), (nudged - points).norm(dim=-1)
        return self._steps_for(
            (other_drift - drift).norm(dim=-1) / length + ((other_spread - spread).norm(dim=-1) / length) ** 2
        )

    def _drift_rates(self, points: Tensor, share: float, noise: Noise) -> Tensor:
        nudged = self._nudged(points, share, noise)
        rates = (self._own_drift(nudged) - self._own_drift(points)).norm(dim=-1) / (nudged - points).norm(dim=-1)
        return rates.nan_to_num(nan=0.0)

    def _nudged(self, points: Tensor, share: float, noise: Noise) -> Tensor:
        """The points, moved by up to this share of how far a path goes."""
        (drift, spread), horizon, walls = self._coefficients(points), self.operator.horizon, self.operator.walls
        size = torch.where(self.proportional, points[:, 1:], spread * math.sqrt(horizon) + drift.abs() * horizon)
        nudged = points + self.operator.rows(0.0, share * size * noise.uniform(*size.shape))
        return nudged if walls is None else walls.turn_back(points, nudged)

    def _steps_for(self, rates: Tensor) -> int:
        needed = 4 * self.operator.horizon * float(rates.nan_to_num(nan=0.0, posinf=0.0).median())
        return min(max(math.ceil(needed), _LEAST_STEPS), _MOST_STEPS)
