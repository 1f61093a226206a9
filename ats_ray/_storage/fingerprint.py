"""A few numbers that change when an equation does, however it is written."""

import numpy as np
import torch

from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator
from ats_ray._planning.pilot import Scales

_POINTS = 512


@torch.no_grad()
def fingerprint(operator: Operator, scales: Scales) -> list[float]:
    """Random projections of each coefficient's values at fixed points around where the equation is trained."""
    noise = Noise(0, Stream.PILOT, 1)

    def scatter(*shape: int) -> torch.Tensor:
        return 3.5 * (noise.uniform(*shape) - 0.5)  # numpy's uniform stream is stable between versions

    starts, spread = operator.starts(_POINTS, noise), torch.tensor(scales.spread)
    if operator.region.follows_paths:
        x = torch.tensor(scales.centre) + spread * (scatter(*starts.shape) + scatter(_POINTS, 1)) / 2
        points, edge = (
            operator.rows(noise.uniform(_POINTS, 1) * operator.horizon, x),
            operator.rows(operator.horizon, x),
        )
        if operator.walls is not None:
            edge = torch.cat([edge, operator.survey(_POINTS, noise)])
    else:
        times = noise.uniform(_POINTS, 1) * operator.horizon if operator.timed else 0.0
        points, edge = operator.rows(times, starts), operator.region.boundary(_POINTS, noise)
    u, grad = scales.level + scales.size * scatter(_POINTS), scales.size / spread * scatter(*starts.shape)
    drift, data = operator.drift(points, u), operator.boundary(edge)
    parts = [
        starts,
        points,
        operator.diffusion(points).transpose(grad).square().sum(-1),  # σσᵀ, whichever root of it σ is
        torch.zeros(1) if drift is None else drift,
        operator.source(points, u, grad),
        data.target,
        torch.zeros(1) if data.neumann is None else data.neumann,
    ]
    # What released equations cannot have adds to the list only where it is there, so that theirs stay as they were.
    parts += [data.points] * (operator.timed and operator.walls is not None)
    parts += [torch.ones(1)] * operator.layout.forwards
    parts += [data.coefficient] * bool((data.coefficient != data.fixed.to(edge)).any())
    if (right := operator.exercise) is not None:
        parts += [right.payoff(points), torch.zeros(1) if right.dates is None else right.dates.ends]
    values = [part.double().nan_to_num(0.0, 0.0, 0.0).flatten() for part in parts]
    return [float(value.abs() @ Noise(1, Stream.PILOT).uniform(len(value)).double()) for value in values] + [
        float(value.clamp(min=0).sum()) for value in values
    ]


def same_fingerprint(one: list[float], other: list[float]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-6, atol=0))
