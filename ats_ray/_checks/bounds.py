"""With early exercise, a 95% interval from a lower and an upper bound."""

import math

import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.corrections import Corrections
from ats_ray._checks.intervals import Interval, interval_of, samples_by_level
from ats_ray._checks.stopping import StoppedWalks
from ats_ray._checks.walks import Part
from ats_ray._equations.operator import Operator

_USUAL_COST, _LEAST_PATHS = 128, 256
_RESIDUALS = 96  # along a path; with fewer, their noise raises the upper bound
_SCOUTS, _LOOKS, _FEW = 4096, 8, 8
_NONLINEAR = "bounds for early exercise need an equation that is linear in u and grad"
RARE = "too few paths reach a payoff, and those of an early exercise are not steered to it"


class Bounds(Corrections):
    def at(self, rows: Tensor, paths: int, typical: float) -> list[Interval] | str:
        if not self.survey.linear:
            return _NONLINEAR
        if any(pays_rarely(self.misses.operator, row) for row in rows):
            return RARE
        starts = [Part(row.numpy(), (3, number)) for number, row in enumerate(rows.split(1))]
        if isinstance(found := samples_by_level(self._walks, starts, paths, self.spread), str):
            return found
        intervals = []
        for levels in found:
            lower, upper = interval_of(levels), interval_of([s._replace(error=s.error + s.slack) for s in levels])
            low, high = lower.centre - lower.half_width, upper.centre + upper.half_width
            intervals.append(Interval((low + high) / 2, abs(high - low) / 2).widened(3 / paths * typical))
        return intervals

    def affordable(self, paths: int) -> int:
        share = _USUAL_COST / (self._walks.cost * math.sqrt(self.survey.cost))
        return min(paths, max(round(paths * share), _LEAST_PATHS))

    @property
    def _walks(self) -> StoppedWalks:
        return StoppedWalks(self.misses.operator, self.survey, self.seed, residuals=_RESIDUALS, dual=True)


def pays_rarely(operator: Operator, row: Tensor) -> bool:
    """Whether next to no path from this row earns anything, on its way or at its end."""
    assert operator.exercise is not None
    if not (operator.exercise.never_negative and operator.region.follows_paths) or row[0] >= operator.horizon:
        return False
    points, noise = row.float().repeat(_SCOUTS, 1), Noise(0, Stream.VERIFY)
    pays, leg = torch.zeros(_SCOUTS, dtype=torch.bool), (operator.horizon - points[:, :1]) / _LOOKS
    for _ in range(_LOOKS):
        pays |= (operator.exercise.payoff(points) > 0) | (operator.source(points, 0 * points[:, 0], None) > 0)
        if pays.sum() >= _FEW:
            return False
        points = operator.stepper.run(points, leg, math.ceil(operator.stepper.steps / _LOOKS), noise)
    return bool((pays | (operator.terminal(x=operator.space(points)) > 0)).sum() < _FEW)
