"""From paths to a corrected value, its interval, and what that leaves uncovered."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import AccuracyWarning, InputError
from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.result import Verification
from ats_ray._checks.walks import Part, Walks
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper
from ats_ray._losses.batch import Batch
from ats_ray._losses.residual import residual
from ats_ray._networks.base import Network, UserNetwork
from ats_ray._planning.pilot import Scales

# Runs task(network, part) for each part, here or on shards.
Spread = Callable[[Callable[[Network, Any], Any], Sequence[Any]], list[Any]]

_PART, _COUPLED_SHARE, _LEAST_COUPLED = 1024, 8, 256
_MOST_POINTS = 1000
_ROUNDING = 5e-7  # paths are in float32
_FAR_WIDTHS, _FAR_SHARE = 3, 2e-3
_NONLINEAR = (
    "The equation is nonlinear, so the correction is one Newton step: "
    "the interval leaves out a remainder of second order in the network's error."
)
_OWN_NETWORK = "The interval holds only if your network is twice differentiable, which one with ReLU is not."
_NEUMANN = "Paths cannot be reflected at a Neumann boundary, so there is no interval: only residual statistics."
_LOST = "Some paths overflowed or never reached the boundary, so there is no interval: only residual statistics."


def default_points(operator: Operator) -> Tensor:
    """x0, or else the middle of the region if that is inside it."""
    x = operator.starts(1, Noise(0, Stream.VERIFY)).double()
    if operator.x0 is not None:
        x = torch.tensor(operator.x0)[None]
    elif operator.domain.contains(middle := torch.tensor(np.mean(operator.domain.bounds, 0))[None].float()).all():
        x = middle.double()
    return torch.nn.functional.pad(x, (1, 0)) if operator.timed else x


def require_inside(operator: Operator, points: Tensor) -> None:
    if not 0 < len(points) <= _MOST_POINTS:
        raise InputError(f"{len(points)} points cannot be checked at once; give from 1 to {_MOST_POINTS}.")
    if operator.timed:
        inside, region = (points[:, 0] >= 0) & (points[:, 0] <= operator.horizon), f"t from 0 to {operator.horizon:g}"
    else:
        inside, region = operator.domain.contains(points.float()), "the domain"
    if not inside.all():
        raise InputError(f"Point {int((~inside).nonzero()[0]) + 1} lies outside {region}; give points within it.")


def in_process(network: Network) -> Spread:
    """Run every part here."""
    return lambda task, parts: [task(network, part) for part in parts]


def check(
    operator: Operator, network: Network, scales: Scales, points: Tensor, paths: int, seed: int, spread: Spread
) -> Verification:
    """`points` are float64 rows, or one row alone for floats in the result."""
    rows = torch.atleast_2d(points)
    values = copy.deepcopy(network).double()(rows).numpy()
    fresh = _fresh_points(operator, scales, Noise(seed, Stream.VERIFY))
    notes = [_NONLINEAR] * _is_nonlinear(operator, scales, fresh[0]) + [_OWN_NETWORK] * isinstance(network, UserNetwork)
    corrected = widths = None
    if operator.has_neumann:
        notes = [_NEUMANN]
    else:
        parts = [part for number, row in enumerate(rows) for part in _parts(row.numpy(), number, paths)]
        samples = list(zip(parts, spread(Walks(operator, scales.duration, seed), parts), strict=True))
        each = len(samples) // len(rows)
        corrections, widths = np.array([_interval(samples[at : at + each]) for at in range(0, len(samples), each)]).T
        corrected, widths = values + corrections, widths + _ROUNDING * (np.abs(values) + scales.size)
        if not np.isfinite(widths).all():
            corrected, widths, notes = None, None, [_LOST]
    if corrected is not None and widths is not None:
        _warn_if_far(values, corrected, widths, scales)
    figures = (each if each is None or points.ndim == 2 else float(each[0]) for each in (values, corrected, widths))
    value, corrected, widths = figures
    residuals = _residual_statistics(operator, network, *fresh)
    return Verification(value, corrected, widths, " ".join(notes) or None, points.numpy(), paths, residuals)


def _parts(start: np.ndarray, number: int, paths: int) -> list[Part]:
    counts = {False: paths, True: max(paths // _COUPLED_SHARE, min(paths, _LEAST_COUPLED))}
    return [
        Part(start, min(_PART, count - done), coupled, (number, coupled, done))
        for coupled, count in counts.items()
        for done in range(0, count, _PART)
    ]


def _interval(samples: list[tuple[Part, np.ndarray]]) -> tuple[float, float]:
    """Richardson's extrapolation takes out the step's bias, and the interval is widened by as much again."""
    fine, gaps = (np.concatenate([each for part, each in samples if part.coupled == kind]) for kind in (False, True))
    error = math.sqrt(fine.var(ddof=1) / len(fine) + gaps.var(ddof=1) / len(gaps))
    return float(fine.mean() + gaps.mean()), 1.96 * error + abs(float(gaps.mean()))


def _warn_if_far(values: np.ndarray, corrected: np.ndarray, widths: np.ndarray, scales: Scales) -> None:
    allowed = np.maximum(_FAR_WIDTHS * widths, _FAR_SHARE * np.maximum(np.abs(corrected), scales.size / 10))
    worst = int((np.abs(values - corrected) / allowed).argmax())
    if abs(values[worst] - corrected[worst]) > allowed[worst]:
        warnings.warn(
            f"The network's value {values[worst]:.6g} lies far outside the checked interval "
            f"{corrected[worst]:.6g} ± {widths[worst]:.2g}; use the corrected value, or train for longer.",
            AccuracyWarning,
            stacklevel=2,
        )


def _fresh_points(operator: Operator, scales: Scales, noise: Noise) -> tuple[Tensor, Tensor]:
    """Points inside, and on the boundary or at the horizon."""
    count = 512 if operator.dim <= 200 else 64
    if not operator.timed:
        return operator.starts(count, noise), noise.tensor(operator.domain.sample_boundary(count, noise.rng))
    paths = Stepper(operator).simulate(count, 8, noise, scales.level)
    return paths[torch.arange(count) % 8, torch.arange(count)], paths[-1]


def _is_nonlinear(operator: Operator, scales: Scales, points: Tensor) -> bool:
    """Whether the slopes in u and ∇u differ between two far-flung guesses at them."""
    noise, unit = Noise(0, Stream.VERIFY), scales.size / torch.tensor(scales.spread)
    one, other = (
        operator.linearise(
            points,
            scales.level + (scales.size + abs(scales.level)) * noise.normal(len(points)),
            unit * noise.normal(len(points), operator.dim),
        )
        for _ in range(2)
    )
    pairs = zip((one.rate, one.drift), (other.rate, other.drift), strict=True)
    return any(a is not None and b is not None and not torch.allclose(a, b, rtol=1e-5, atol=0) for a, b in pairs)


def _residual_statistics(operator: Operator, network: Network, inside: Tensor, edge: Tensor) -> dict[str, float]:
    chunks = inside.split(max(8192 // operator.sources, 1))
    data, (u, gradient) = operator.boundary(edge), network.value_and_gradient(edge)
    if data.neumann is not None and data.normal is not None:
        u = torch.where(data.neumann, (gradient * data.normal).sum(-1), u)
    misses = {
        "interior": torch.cat([residual(Batch(operator, network, chunk), None).estimates[0] for chunk in chunks]),
        "boundary": u - data.target,
    }
    statistics = {f"{name}_rms": miss.square().mean().sqrt() for name, miss in misses.items()}
    statistics |= {f"{name}_max": miss.abs().max() for name, miss in misses.items()}
    return {name: float(value) for name, value in statistics.items() if value.isfinite()}
