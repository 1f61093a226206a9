"""What a Gauss-Newton update takes at each size of the network, and so how many points it gets."""

import math
from typing import NamedTuple

import numpy as np

from ats_ray._base import work
from ats_ray._base.point_sets import PointSet
from ats_ray._base.settings import Settings
from ats_ray._training.normal_equations import PANEL, Assembler, Portion

_POINTS_A_WEIGHT, _LEAST_POINTS, _MOST_POINTS = 3, 1024, 32_768
_FEWEST_POINTS = 512  # in the first updates
_CHUNKS = (40e-6, 1024), (400e-6, 512), (1.5e-3, 128)  # rows in one pass, by the seconds that one takes
_GROUP = 1024  # points whose normal equations are formed in one product


class Price(NamedTuple):
    """Costs are in steps."""

    weights: int
    points: int
    chunk: int
    preparation: float  # of new points: what the weights do not touch
    assembly: float
    factorisation: float
    trial: float
    sampling: float  # of a whole point set

    @property
    def update(self) -> float:
        return self.assembly + self.factorisation + 2 * self.trial

    def portion(self, first: int) -> Portion:
        groups = 2 * math.ceil(self.points / (2 * _GROUP))
        return Portion(first, groups, self.points // groups, self.chunk)


def price_of_update(assembler: Assembler, points: PointSet, settings: Settings, multiple: float) -> Price:
    """With `multiple` times the usual number of points."""
    batches = {n: assembler.batches(points, np.arange(n), n) for n in work.SIZES}

    def cost(with_jacobian: bool) -> work.Cost:
        return work.measure(lambda n: [batch.rows(with_jacobian) for batch in batches[n]])

    first, bare, full, total = cost(False), cost(False), cost(True), len(points.slots)
    places = batches[work.SIZES[0]][0].rows(True).places
    assert places is not None
    used = len(places)
    usual = max(_LEAST_POINTS, 512 * math.ceil(_POINTS_A_WEIGHT * used / 512))
    count = min(max(round(multiple * usual), _FEWEST_POINTS), total, _MOST_POINTS)
    chunk = next((rows for dearest, rows in _CHUNKS if first.point < dearest), 32)
    calls, rows = max(count // chunk, 2), count * (1 + points.boundary_size / total)
    seconds = (
        max(first.of(count, calls) - bare.of(count, calls), 0),
        full.of(count, calls) + rows * used * (used + PANEL + 150) * work.FLOP,
        used**3 / 2 * work.FLOP,
        bare.of(count, calls),
        first.of(total * settings.candidates * (settings.indicator is not None), total // 256),
    )
    return Price(used, count, chunk, *(each / work.STEP for each in seconds))
