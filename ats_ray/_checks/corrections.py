"""The error at some points, each with a 95% interval, by whichever paths suit the equation."""

import math
from typing import NamedTuple

from torch import Tensor

from ats_ray._checks import creases
from ats_ray._checks.intervals import Interval, intervals
from ats_ray._checks.misses import Misses
from ats_ray._checks.remainder import remainder
from ats_ray._checks.scouts import Finding, find_tilts
from ats_ray._checks.splitting import quadratic_cost, split
from ats_ray._checks.spread import Spread
from ats_ray._checks.survey import Survey
from ats_ray._checks.walks import Part, Walks

_UNSEEN = 0.004  # a share of the paths that is too small for the estimated error to see
_NODES, _DEAR_RESIDUALS, _LEAST_PATHS = 32, 8, 128
_FLAT_PATHS, _FLAT_NODES, _MOST_FLAT_PATHS, _TRIAL_PATHS = 16, 8, 262_144, 1024
_FIRST_SPLIT, _SPLIT_PATHS, _MOST_SPLIT = 2048, 16, 65_536
_SIGNIFICANT = 0.005  # a share of the value
_TOO_FAR = "the equation is nonlinear, and the network is too far from its solution for one Newton step"


class Corrections(NamedTuple):
    misses: Misses
    survey: Survey
    region: Tensor
    seed: int
    spread: Spread

    def at(self, rows: Tensor, paths: int, typical: float) -> list[Interval] | str:
        """An interval for each row, or the reason why there are none. `typical` is the error's root mean square."""
        findings = find_tilts(self._walks, rows.numpy(), self.spread)
        ordinary = [number for number, finding in enumerate(findings) if finding is None]
        plain = intervals(
            self._walks, [Part(rows[[number]].numpy(), (3, number)) for number in ordinary], paths, self.spread
        )
        found: list[Interval | str] = []
        for number, (row, finding) in enumerate(zip(rows.split(1), findings, strict=True)):
            if finding is not None:
                each = self._tilted(row, number, finding, paths)
            elif isinstance(plain, str):
                each = plain
            else:  # paths never drawn have a chance under 3/n, and lead to errors like the region's
                each = plain[ordinary.index(number)].widened(3 / paths * typical)
                each = creases.REASON if self.survey.hidden > each.half_width else each
            found.append(each if self.survey.linear or isinstance(each, str) else self._with_remainder(each, typical))
        if (cost := self._quadratic_cost()) is not None:
            found = [self._or_split(each, row, cost, paths) for each, row in zip(found, rows.split(1), strict=True)]
        return next((each for each in found if isinstance(each, str)), None) or found  # type: ignore[return-value]

    def affordable(self, paths: int) -> int:
        """Fewer paths, if each takes many steps or dear residuals."""
        walks, step = self._walks, self.survey.step_cost
        nodes = walks.nodes if walks.crowded or walks.operator.walls is None else _NODES
        share = 2 * (walks.residuals + _NODES * step) / (walks.residuals + nodes * step) / self.survey.cost
        return min(paths, max(round(paths * share), self.survey.thinned(_LEAST_PATHS, _LEAST_PATHS // 2)))

    def unseen_error(self, paths: int) -> float:
        """The relative error at the region's start, if rare paths decide it there, and otherwise 0."""
        row = self.misses.operator.region.middle()
        value, (finding,) = float(self.misses.network(row)), find_tilts(self._walks, row.numpy(), self.spread)
        if finding and finding.share < _UNSEEN and not isinstance(found := self._tilted(row, 0, finding, paths), str):
            return abs(found.centre) / (max(abs(value + found.centre), found.half_width) or 1.0)
        if (cost := self._quadratic_cost()) is not None:
            other = self._split(row, cost, _FIRST_SPLIT)
            if -math.copysign(1, cost) * other.centre > other.half_width + _SIGNIFICANT * abs(value):
                size = float(self.misses.network(self.region).square().mean().sqrt())
                return abs(other.centre) / max(abs(value + other.centre), size)
        return 0.0

    @property
    def _walks(self) -> Walks:
        operator = self.misses.operator
        residuals = max(_NODES, operator.stepper.steps) if operator.timed else _NODES
        return Walks(operator, self.survey, self.seed, _NODES, _DEAR_RESIDUALS if self.survey.dear else residuals)

    def _tilted(self, row: Tensor, number: int, finding: Finding, paths: int) -> Interval | str:
        """A poor network only adds noise. The plain payoff then does better, and its paths are far cheaper."""
        walks, own = self._walks, Part(row.numpy(), (3, number), tilt=finding.tilt)
        part, offset = own, 0.0
        if self.survey.linear:
            flat = own._replace(flat=finding.level)
            trials = [each._replace(starts=each.starts.repeat(_TRIAL_PATHS, 0), key=(6,)) for each in (own, flat)]
            with_network, without = (each.error.var() for each in self.spread(walks, trials))
            if not with_network * _FLAT_PATHS < without:
                walks, paths = (
                    Walks(walks.operator, self.survey, self.seed, _FLAT_NODES),
                    min(paths * _FLAT_PATHS, max(paths, _MOST_FLAT_PATHS)),
                )
                part, offset = flat, finding.level - float(self.misses.network(row))
        found = intervals(walks, [part], paths, self.spread)
        return found if isinstance(found, str) else found[0]._replace(centre=found[0].centre + offset, rare=True)

    def _with_remainder(self, interval: Interval, typical: float) -> Interval | str:
        allowance = remainder(self.misses, self.region[: self.survey.points], interval, typical)
        contracts = allowance <= max(math.hypot(interval.centre, interval.scatter), typical)
        return interval.widened(allowance) if contracts else _TOO_FAR

    def _quadratic_cost(self) -> float | None:
        return None if self.survey.linear else quadratic_cost(self.misses.operator, self.region[:64])

    def _or_split(self, newton: Interval | str, row: Tensor, cost: float, paths: int) -> Interval | str:
        """Both ways err to one side, as each misses only paths that would cost less. So the lower cost is the truer."""

        def excess(other: Interval) -> float:
            return math.inf if isinstance(newton, str) else math.copysign(1, cost) * (newton.centre - other.centre)

        other = self._split(row, cost, _FIRST_SPLIT)
        wide = other.half_width > _SIGNIFICANT * abs(float(self.misses.network(row)) + other.centre)
        if wide and excess(other) > 0:
            other = self._split(row, cost, min(max(_SPLIT_PATHS * paths, 4 * _FIRST_SPLIT), _MOST_SPLIT))
        return other if excess(other) > other.half_width else newton

    def _split(self, row: Tensor, cost: float, paths: int) -> Interval:
        paths = self.survey.thinned(paths, _LEAST_PATHS)
        found = split(self.misses.operator, cost, row[0].numpy(), self.survey.step, paths, self.seed, self.spread)
        return found._replace(centre=found.centre - float(self.misses.network(row)))
