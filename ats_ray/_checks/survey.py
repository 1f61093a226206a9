"""A first look at the linearised equation, which sets how its paths are stepped."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.creases import hidden_error
from ats_ray._checks.misses import Misses
from ats_ray._equations.operator import Operator
from ats_ray._networks.ansatz import Ansatz
from ats_ray._planning.pilot import Scales

_POINTS, _TRACE_POINTS, _WIDE = 512, 32, 1000
_MOST_ROOT_STEPS = 200
_LINEAR_STEP, _NONLINEAR_STEP = 0.04, 0.8  # a step's cost, in residuals
_USUAL_NUMBERS = 15_000  # that are worked out for one residual
_PROBES = 3  # the directions of a probed trace
_STEPS_TO_CROSS, _BLIND_STEPS_TO_CROSS = 24, 128  # a domain; more where the distance to its walls is not known


class Survey(NamedTuple):
    points: int  # as many as a quick look can afford
    linear: bool
    exact_trace: bool
    dear: bool  # a residual takes far longer than a step
    cost: float  # of a residual, in usual ones
    step: float  # the longest time step that follows the coefficients and the walls
    growth: float  # the highest rate ∂source/∂u that was seen
    hidden: float  # the error that creases in the network may hide
    wide: float = 1.0  # how many times dearer a path is than one in a thousand dimensions, if it is dearer

    def thinned(self, paths: int, least: int) -> int:
        return max(round(paths / self.wide), least)

    @property
    def step_cost(self) -> float:
        """In residuals. A nonlinear equation's step needs the network's gradient."""
        return _LINEAR_STEP if self.linear else _NONLINEAR_STEP


def survey(misses: Misses, scales: Scales, points: Tensor) -> Survey:
    """`points` are spread over the trained region."""
    operator, noise = misses.operator, Noise(0, Stream.VERIFY)
    points = points[: _POINTS if operator.dim <= 200 else _POINTS // 8]
    linear = _is_linear(operator, scales, points, noise)
    own_trace = getattr(misses.network, "cheap_trace", False)
    cheap = own_trace or operator.sources <= _PROBES
    exact = cheap or _probes_drown_residual(misses, points[:_TRACE_POINTS], noise)
    cost = max(_numbers_a_residual(misses, points, None if exact else noise) / _USUAL_NUMBERS, 1.0)
    rate = misses.slopes(points, linear).rate
    growth = 0.0 if rate is None else float(rate.nan_to_num(0.0).max())
    dear = own_trace or (exact and not cheap)
    count, step = (
        min(len(points), max(round(4 * _POINTS / cost), _TRACE_POINTS)),
        _step(misses, scales, points, linear, noise),
    )
    smooth = isinstance(misses.network, Ansatz)
    hidden = 0.0 if smooth else hidden_error(misses, points[: max(count // 8, 8)], scales.duration, noise)
    return Survey(count, linear, exact, dear, cost, step, growth, hidden, max(operator.dim / _WIDE, 1))


def _is_linear(operator: Operator, scales: Scales, points: Tensor, noise: Noise) -> bool:
    """Whether the slopes in u and ∇u agree between two far-flung guesses at them."""
    unit = scales.size / points.new_tensor(scales.spread)
    one, other = (
        operator.linearise(
            points,
            scales.level + (scales.size + abs(scales.level)) * noise.normal(len(points)).double(),
            unit * noise.normal(len(points), len(unit)),
        )
        for _ in range(2)
    )
    pairs = zip((one.rate, one.drift), (other.rate, other.drift), strict=True)
    return all(a is None or b is None or torch.allclose(a, b, rtol=1e-6, atol=0) for a, b in pairs)


def _probes_drown_residual(misses: Misses, points: Tensor, noise: Noise) -> bool:
    """Whether a probed trace adds more variance than it saves time."""
    exact = misses.inside(points)[0]
    added = (misses.inside(points, noise).mean(0) - exact).square().nanmean()
    return bool(added > exact.square().nanmean() * misses.operator.sources / _PROBES)


class _Tally(TorchFunctionMode):
    """Counts the numbers that torch works out. Unlike a clock, it gives the same on every machine."""

    numbers = 0

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result._base is None and not any(result is each for each in args):
            self.numbers += result.numel()
        return result


def _numbers_a_residual(misses: Misses, points: Tensor, probes: Noise | None) -> float:
    counts = []
    for rows in (4, 4, 8):  # the first call may fill caches
        with _Tally() as tally:
            misses.inside(points[:1].repeat(rows, 1), probes)
        counts.append(tally.numbers)
    return (counts[2] - counts[1]) / 4


def _step(misses: Misses, scales: Scales, points: Tensor, linear: bool, noise: Noise) -> float:
    operator, spread = misses.operator, points.new_tensor(scales.spread)
    paces = [operator.stepper.steps / operator.horizon] if operator.timed else []
    here = misses.slopes(points, linear)
    if operator.walls is not None:
        variance = operator.diffusion(points).variance().expand(len(points), -1)
        steps = _STEPS_TO_CROSS if operator.walls.exact else _BLIND_STEPS_TO_CROSS
        paces.append(steps * float((variance / (2 * spread**2))[:, : operator.layout.axes].mean()))
        paces.append(0.0 if here.drift is None else 4 * _high((here.drift / spread).abs().amax(1)))
    if here.rate is not None:
        paces.append(4 * _high(here.rate - here.rate.nanmedian()))
    nudged, state = points.clone(), operator.layout.state
    nudged[:, state] = torch.lerp(points, points.roll(1, 0), 0.01)[:, state]
    length = (operator.space(nudged - points) / spread).norm(dim=1)
    if operator.timed:  # Euler's steps converge slowly where noise fades like a root, as Heston's does
        one, other = (operator.diffusion(each).variance().sqrt() / spread for each in (points, nudged))
        paces.append(
            min(4 * _high((one - other).norm(dim=-1) / length, 0.97) ** 2, _MOST_ROOT_STEPS / operator.horizon)
        )
    if here.drift is not None:
        change = (misses.slopes(nudged, linear).drift - here.drift) / spread  # type: ignore[operator]
        paces.append(4 * _high(change.norm(dim=1) / length))
    return 1 / max(paces) if max(paces) > 0 else math.inf


def _high(values: Tensor, share: float = 0.9) -> float:
    return float(values.abs().nan_to_num(0.0, 0.0).quantile(share))
