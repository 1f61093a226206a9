"""A quick look at an equation before training: its scales, where its source peaks, and whether it is finite."""

import math
from typing import NamedTuple

import torch
from pydantic import BaseModel
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.work import rows_within
from ats_ray._equations.domains import corners
from ats_ray._equations.operator import Operator
from ats_ray._equations.regions import with_walls
from ats_ray._equations.slopes import terminal_slopes
from ats_ray._networks.base import Network
from ats_ray._planning.peaks import Peaks, find_peaks
from ats_ray._sampling.paths import Paths

_POINTS, _LEAST_POINTS, _NUMBERS = 2048, 256, 2_500_000


class Scales(BaseModel):
    centre: list[float]  # of each coordinate, over the region that is trained
    spread: list[float]
    level: float  # of u
    size: float  # of u's departures from its level
    duration: float  # the horizon, or the time that diffusion takes to cross the domain if that is less
    shortest: float  # the same for the narrowest feature that was found


class Pilot(NamedTuple):
    scales: Scales
    points: Tensor
    boundary: Tensor
    prices: bool = False  # every coordinate stays positive, and moves in proportion to itself
    peaks: Peaks | None = None


class _TerminalGuess(Network):
    """Stands in for u before there is a network."""

    def __init__(self, operator: Operator, level: float) -> None:
        super().__init__()
        self._terminal, self._level = operator.terminal, level

    def forward(self, points: Tensor) -> Tensor:
        return self._terminal(x=points[:, 1:]).nan_to_num(self._level, self._level, self._level)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        slopes = terminal_slopes(self._terminal, points[:, 1:]).nan_to_num(0.0, 0.0, 0.0)
        return self(points), torch.nn.functional.pad(slopes, (1, 0))


@torch.no_grad()
def run_pilot(operator: Operator, seed: int) -> Pilot:
    noise = Noise(seed, Stream.PILOT)
    return _follow_paths(operator, noise) if operator.region.follows_paths else _survey_domain(operator, noise)


def _follow_paths(operator: Operator, noise: Noise) -> Pilot:
    stepper = operator.stepper
    plain = stepper.simulate(256, 8, noise)
    for points in plain:
        _require_no_overflow(points)
        operator.require_finite(points, None, None)
    level = float(operator.terminal.finite(x=plain[-1, :, 1:]).mean())
    paths, guess = Paths(stepper, _moments(plain[..., 1:].flatten(0, 1))[1]), _TerminalGuess(operator, level)
    walkers = paths.start(rows_within(_NUMBERS, operator.width, _POINTS, _LEAST_POINTS), guess, noise)
    points, ends = walkers[:, :-1], paths.ends(walkers, len(walkers), guess, noise)
    _require_no_overflow(ends)
    operator.require_separate_rows(ends[:16])
    values = operator.terminal.finite(x=ends[:, 1:]).double()
    # The source is tried on terminal data: those are values that u is known to take.
    u, gradient = guess.value_and_gradient(ends)
    earlier = torch.cat([points[:, :1], ends[:, 1:]], 1)
    operator.require_finite(earlier, u, gradient[:, 1:])
    change = operator.source(earlier, u, gradient[:, 1:]).double() * operator.horizon
    if operator.walls is not None:
        ends = with_walls(operator.walls, ends, points, noise)
        data = operator.boundary(ends)
        values = data.target[data.fixed].double()
    size = float((values.var() + change.abs().quantile(0.9) ** 2 / 2).sqrt())
    scales = _scales(points[:, 1:], float(values.mean()), size, operator.horizon, operator.horizon)
    return Pilot(scales, points, ends, prices=bool(stepper.proportional.all()))


def _require_no_overflow(points: Tensor) -> None:
    if not points.square().isfinite().all():
        raise InputError("Paths of this drift and diffusion overflow before the horizon; check their sizes.")


def _survey_domain(operator: Operator, noise: Noise) -> Pilot:
    points, boundary = operator.region.interior(_POINTS, noise), operator.region.boundary(_POINTS, noise)
    data, spread = operator.boundary(boundary), _moments(operator.space(points))[1]
    if data.at_horizon.any():
        operator.terminal.finite(x=operator.space(boundary[data.at_horizon]))
    flux = torch.zeros_like(data.fixed) if data.neumann is None else data.neumann
    if not (data.fixed.any() or data.coefficient[flux].any() or operator.source_reads_u or operator.drift_reads_u):
        kinds = "Neumann and periodic" if operator.periodic else "Neumann"
        raise InputError(f"{kinds} conditions alone fix u only up to a constant; make part of the boundary Dirichlet.")
    # A Robin condition draws u towards target / coefficient, once the coefficient is large for the domain.
    holds = data.fixed | (flux & (data.coefficient * spread[: operator.layout.axes].mean() > 0.1))
    values = (data.target / data.coefficient)[holds].double() if holds.sum() > 1 else torch.zeros(2)
    level, u = float(values.mean()), torch.full((_POINTS,), float(values.mean()))
    operator.require_finite(points, u, None)
    pace = operator.diffusion(points).variance().expand(_POINTS, -1).mean(0) / 2
    rate = float((pace / spread**2)[: operator.layout.axes].mean())
    duration = min(1 / rate if rate else math.inf, operator.horizon)
    if math.isinf(duration):
        raise InputError("diffusion is zero everywhere, so the equation is not elliptic; give one above zero.")
    source, inflow = operator.source(points, u, None).abs(), (data.target * (flux & ~holds)).abs().mean()
    sizes = [values.std(), source.quantile(0.9) * duration / 2, inflow * spread[: operator.layout.axes].mean()]
    shortest, peaks = duration, None if data.at_horizon.any() else find_peaks(operator, level, source, noise)
    if peaks is not None:
        times = 1 / (pace / peaks.widths**2).sum(1)
        sizes.append((peaks.heights * times).max())
        shortest = min(duration, float(times.min()) * operator.dim)
        points = torch.cat([points, peaks.summits]).clamp(*corners(operator.domain, points))
    scales = _scales(operator.space(points[:_POINTS]), level, float(max(sizes)), duration, shortest)
    return Pilot(scales, points, boundary, peaks=peaks)


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    centre, spread = x.double().mean(0), x.double().std(0)
    still = torch.where(centre != 0, centre.abs(), 1.0)  # for a coordinate that never moves
    return centre.float(), torch.where(spread > 1e-7 * centre.abs(), spread, still).float()


def _scales(x: Tensor, level: float, size: float, duration: float, shortest: float) -> Scales:
    centre, spread = _moments(x)
    size = size if size > 1e-6 * abs(level) else abs(level) or 1.0
    return Scales(
        centre=centre.tolist(), spread=spread.tolist(), level=level, size=size, duration=duration, shortest=shortest
    )
