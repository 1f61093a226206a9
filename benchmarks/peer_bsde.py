"""Two deep BSDE solvers (Han, Jentzen and E 2018) on our parabolic problems. Each yields u(0, x0) step by step."""

import contextlib
import io
import math
from collections.abc import Iterator

import torch
from deep_fbsde_nn.equations.base import BaseEquation, EquationConfig
from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver

from ats_ray._equations.operator import Operator

_HALF_LIFE = 100  # steps after which a learning rate has halved; it falls as 1/step


class _Ours(BaseEquation):
    """One of our equations in deep-fbsde-nn's terms. Its u is ours over `unit`, which suits Adam."""

    def __init__(self, operator: Operator, unit: float) -> None:
        super().__init__(EquationConfig("ours", operator.dim, operator.horizon))
        self._operator, self._unit = operator, unit

    def drift(self, t, X, Y, Z):
        return self._operator.drift(_points(t, X), None) if self._operator.has_drift else 0.0

    def diffusion(self, t, X, Y):
        return self._operator.diffusion(_points(t, X)).scale

    def driver(self, t, X, Y, Z):
        return self._operator.source(_points(t, X), Y[:, 0] * self._unit, Z * self._unit)[:, None] / self._unit

    def terminal(self, X):
        return self._operator.terminal(x=X)[:, None] / self._unit

    def sample_initial_condition(self, batch_size=1):
        return torch.tensor(self._operator.x0).float().expand(batch_size, -1)


def _points(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return torch.cat([t.expand(len(x), 1), x], 1)


def library(
    operator: Operator, *, times: int, batch: int, rate: float, value_rate: float, unit: float
) -> Iterator[float]:
    """deep-fbsde-nn's StepwiseSolver, its most accurate, with a falling learning rate and a second one for u(0, x0)."""
    quiet, config = io.StringIO(), SolverConfig(batch_size=batch, num_timesteps=times, use_mlmc=False)
    with contextlib.redirect_stdout(quiet):
        solver = StepwiseSolver(_Ours(operator, unit), config, "cpu", num_layers=2)
    value, *others = solver.model.parameters()
    solver.optimizer, decay = _adam(others, rate, value, value_rate)
    while True:
        with contextlib.redirect_stdout(quiet):
            solver.train(1)
        decay.step()
        yield value.item() * unit


def shared_network(
    operator: Operator,
    *,
    times: int,
    batch: int,
    rate: float,
    value_rate: float,
    half_life: int = _HALF_LIFE,
    steered: bool = False,
) -> Iterator[float]:
    """Our own, with scaled inputs and one network for ∇u at all times, which is faster than one for each.

    `steered` paths follow the control that the network has so far. Without that, a strong control is never learnt.
    """
    d, dt, x0 = operator.dim, operator.horizon / times, torch.tensor(operator.x0).float()

    @torch.no_grad()
    def paths(count: int, steered: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """Points, and each step's move beyond the equation's own drift."""
        points, shocks = [torch.nn.functional.pad(x0, (1, 0)).expand(count, -1)], []
        for dw in torch.randn(times, count, d) * math.sqrt(dt):
            here = points[-1]
            drift = operator.drift(here, None) if operator.has_drift else 0
            control = operator.linearise(here, here[:, 0], gradients_at(here)).drift - drift if steered else 0
            shocks.append(operator.diffusion(here).apply(dw) + control * dt)
            points.append(here + torch.nn.functional.pad(shocks[-1] + drift * dt, (1, 0), value=dt))
        return torch.stack(points), torch.stack(shocks)

    def gradients_at(points: torch.Tensor) -> torch.Tensor:
        return network((points - centre) / spread) * unit

    sample = paths(512, False)[0]
    centre, spread, ends = sample.mean((0, 1)), sample.std((0, 1)), operator.terminal(x=sample[-1, :, 1:])
    value, unit = torch.nn.Parameter(ends.mean()), float(ends.std()) / spread[1:] / math.sqrt(d)
    width = 2 * d if steered else d + 10
    network = torch.nn.Sequential(torch.nn.Linear(d + 1, width), torch.nn.ReLU(), torch.nn.Linear(width, d))
    torch.nn.init.zeros_(network[-1].weight)
    optimiser, decay = _adam(list(network.parameters()), rate, value, value_rate * abs(value.item()), half_life)
    while True:
        points, shocks = paths(batch, steered)
        u = value.expand(batch)
        for here, gradient, shock in zip(points[:-1], gradients_at(points[:-1]), shocks, strict=True):
            u = u - operator.source(here, u, gradient) * dt + (gradient * shock).sum(-1)
        optimiser.zero_grad()
        (u - operator.terminal(x=points[-1, :, 1:])).square().mean().backward()
        optimiser.step()
        decay.step()
        yield value.item()


def _adam(
    weights: list[torch.Tensor], rate: float, value: torch.Tensor, value_rate: float, half_life: int = _HALF_LIFE
) -> tuple:
    optimiser = torch.optim.Adam([{"params": weights, "lr": rate}, {"params": [value], "lr": value_rate}], fused=True)
    return optimiser, torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 1 / (1 + step / half_life))
