"""The plug-in's policy: training keeps an even cover, and takes walkers in only on evidence that it needs them.

Walkers explore every round, but apart from the training points. Changing those points has a cost: it adds noise to a
loss that was fixed, it spoils an even spread, and a crowd on a front outweighs the boundary conditions. So:

- A peak that training did not make, such as a narrow source, gets every walker that stands on it.
- Otherwise walkers come only to close a gap: fresh uniform points have a far larger loss than those in training.
  Just enough come to make the two equal, so a front gets more only as the model learns those that it has.

A small set asks for stronger evidence: each point holds more of it up, and its scores say less.
"""

from typing import NamedTuple

import numpy as np

# Heights, in medians of the scores. Smooth problems stay below 20, and a front that training sharpens passes 100.
_FLANK, _KNOWN_PEAK, _PEAK, _TOWER = 3.0, 15.0, 50.0, 3000.0
_FIRST_ROUNDS = 3  # in which training has not yet made anything
_MEMORY = 20  # rounds with no move, after which a peak is forgotten
_GAP, _GAP_AT_A_FRONT = 4.0, 2.0  # the mean square of fresh scores over that of the cover's
_EVIDENCE = 200  # fresh points over which a gap is averaged
_FEW = 200  # points in a set that needs twice the evidence of a large one
_REST, _LONGEST_REST = 0.1, 20  # after a gap with no front: as a share of the rounds so far, and in rounds


class Scored(NamedTuple):
    """A round's walkers. Even rows are uniform, and odd ones have climbed."""

    points: np.ndarray
    weights: np.ndarray
    scores: np.ndarray


class Tally(NamedTuple):
    rounds: int = 0
    moves: int = 0  # of single points
    last_move: int = 0
    peaked: bool = False
    gap: float = 1.0


class Cover(NamedTuple):
    """The training points. Half of them never move, and the `movable` rows are overwritten in turn."""

    points: np.ndarray
    weights: np.ndarray
    movable: np.ndarray
    tally: Tally = Tally()

    @classmethod
    def of(cls, points: np.ndarray, movable: np.ndarray) -> "Cover":
        return cls(points, np.ones(len(points), np.float32), movable)

    def updated(self, scores: np.ndarray, walkers: Scored, second_order: bool = False) -> "Cover":
        """The cover after a round in which its own points had these scores.

        A `second_order` optimiser is not thrown by a lopsided loss, so a front is then treated as a peak.
        """
        tally, caution = self.tally._replace(rounds=self.tally.rounds + 1), 1 + _FEW / len(self.points)
        if not (top := max(scores.max(), walkers.scores.max())):
            return self._replace(tally=tally)
        own, found = (each.astype(np.float64) / top for each in (scores, walkers.scores))
        fresh, height = found[::2], found.max() / caution
        level = max(np.median(np.delete(own, self.movable[: tally.moves])), np.median(fresh))
        flank, sharp = np.flatnonzero(found > _FLANK * level), height > _PEAK * level
        known = tally.peaked and tally.rounds <= tally.last_move + _MEMORY
        unseen = height > _PEAK * max(own.max(), fresh.max())
        tally = tally._replace(peaked=bool(known or unseen or (sharp and tally.rounds <= _FIRST_ROUNDS)))
        if height > (_KNOWN_PEAK if tally.peaked else _PEAK if second_order else _TOWER) * level:
            return self._taking(walkers, flank[np.argsort(-found[flank], kind="stable")], tally)

        loss, fresh_loss = np.square(own).mean(), np.square(fresh).mean()
        ratio = min(fresh_loss / max(loss, 1e-300), 10 * _GAP * caution)
        tally = tally._replace(gap=float(tally.gap + min(len(fresh) / _EVIDENCE, 1) * (ratio - tally.gap)))
        rested = tally.rounds - tally.last_move >= min(_REST * tally.rounds, _LONGEST_REST)
        if tally.gap <= (_GAP_AT_A_FRONT if sharp else _GAP) * caution or not (sharp or rested):
            return self._replace(tally=tally)
        rows = flank if sharp else 2 * np.flatnonzero(fresh > own.max())
        before = np.cumsum(np.square(found[rows])) - np.square(found[rows])
        return self._taking(walkers, rows[before < (fresh_loss - loss) * len(own)], tally)

    def expecting_a_peak(self) -> "Cover":
        return self._replace(tally=self.tally._replace(peaked=True))

    def _taking(self, walkers: Scored, rows: np.ndarray, tally: Tally) -> "Cover":
        if not (rows := rows[: len(self.movable)]).size:
            return self._replace(tally=tally)
        slots = self.movable[(tally.moves + np.arange(len(rows))) % len(self.movable)]
        points, weights = self.points.copy(), self.weights.copy()
        points[slots] = walkers.points[rows]
        weights[slots] = np.minimum(walkers.weights[rows] / walkers.weights[::2].mean(), 1)
        tally = tally._replace(moves=tally.moves + len(rows), last_move=tally.rounds, gap=1.0)
        return Cover(points, weights, self.movable, tally)
