"""The default learner: Levenberg-Marquardt updates of a network that grows as its loss stalls.

Updates differ in cost a thousandfold, so each counts as the steps that its work is worth.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from ats_ray._base import work
from ats_ray._base.point_sets import PointSet
from ats_ray._networks.ansatz import Ansatz
from ats_ray._networks.weights import get_weights
from ats_ray._optimisers import levenberg_marquardt
from ats_ray._planning.plan import Plan
from ats_ray._training.growth import SLOW, STALLED, recent_fall, share_left
from ats_ray._training.learner import Learner
from ats_ray._training.normal_equations import Assembler, Request, lower_triangle
from ats_ray._training.pricing import Price, price_of_update
from ats_ray._training.sums import Division, Helpers, Sums

Growth = tuple[int, int]  # the stage, and whether quadratic forms are in use

_TRAINING_PER_SAMPLING = 4
_ENOUGH, _ROUNDING = 1e-11, 1e-26  # losses at which a run ends, without and with a tolerance
# Growth needs the budget for so many updates; when stalled, for this over the updates that have been in vain.
_REPAID_SLOW, _REPAID_FORMS, _REPAID_STALLED = 60, 3, 180
_CHEAP_FORMS, _USEFUL_FORMS = 400, 0.8  # weights; the loss that they leave, over that of the next stage
_TRIAL_POINTS, _TRIAL_STEPS = 1024, 20  # of the fit that tells, and what its algebra costs
_SOLVED, _MARCH_SHARE = 1e-4, 0.6  # a loss; the share of the budget by which the whole horizon is trained
_FIRST_SHARE, _BRISK = 0.25, 0.5  # few points serve while two updates leave at most this of the loss
_SETBACK = 100  # times the recent loss
_LAST_SHARE, _LAST_MULTIPLE, _LAST_UPDATES = 0.15, 3, 8  # the end of a run, when updates take more points


@dataclass
class _State:
    work: float = 0.0  # in steps
    damping: float = levenberg_marquardt.FIRST_DAMPING
    cursor: float = 0.0  # the slot at which an update's points begin
    weighed_forms: float = -1.0  # the stage at which quadratic forms were last considered
    ending: float = 0.0  # one more than the updates since the end began
    done: float = 0.0
    share: float = 1.0  # of the usual number of points


class GaussNewtonLearner(Learner):
    network: Ansatz

    def __init__(self, plan: Plan, device: str = "cpu") -> None:
        super().__init__(plan, device)
        self._assembler, self._state = Assembler(plan, self.network, device), _State()
        if not self.network.shape.rare:  # the logarithm of a fit to few points can go astray for good
            self._state.share = _FIRST_SHARE
        self._stride = self.network.reach.item()
        self._losses: list[float] = []  # before each update since the network last grew
        self._earlier = get_weights(self.network)  # before the last update
        self._prices: dict[tuple[Growth, float], Price] = {}

    def state(self) -> dict[str, np.ndarray]:
        own = {"gauss_newton": np.array([*astuple(self._state), *self._losses]), "earlier": self._earlier}
        return super().state() | own

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        super().restore(arrays)
        stored, count = arrays["gauss_newton"].tolist(), len(astuple(self._state))
        self._state, self._losses = _State(*stored[:count]), stored[count:]
        self._earlier = arrays["earlier"].copy()

    def _spent(self) -> float:
        return max(super()._spent(), self._state.done)

    def _optimise(self, round_: int, points: PointSet, helpers: Helpers | None) -> tuple[list[list[float]], float]:
        state, losses, sampling = self._state, list[list[float]](), self._price(points).sampling
        state.work += sampling * (round_ > 0 and self.may_step())
        end, credit = state.work + max(self.settings.round_steps, _TRAINING_PER_SAMPLING * sampling), math.inf
        while self.may_step() and state.work < end:
            price = self._price(points)
            if credit >= 3 * price.preparation:  # points that are dear to prepare serve several updates
                state.cursor, state.work = (
                    (state.cursor + price.points) % len(points.slots),
                    state.work + price.preparation,
                )
                credit = 0.0
            if (loss := self._update(round_, price, points, helpers)) is None:
                break
            losses.append(loss)
            credit += price.update
            self._step = min(math.ceil(state.work), self.settings.steps or math.ceil(state.work))
            self._review(points)
        return losses[-1:], math.nan

    def _update(self, round_: int, price: Price, points: PointSet, helpers: Helpers | None) -> list[float] | None:
        """The two terms of the loss before it."""
        state, weights, portion = self._state, get_weights(self.network), price.portion(int(self._state.cursor))
        count = portion.groups * portion.size
        division = Division(portion.groups, helpers, patience=price.update * work.STEP / 2)

        def sums(vector: np.ndarray, trial: bool) -> Sums:
            request = Request(vector, round_, portion, trial)
            return division.total(lambda share: self._assembler(request, share, points.pieces), request, trial)

        def moved(step: Tensor) -> np.ndarray:
            result = weights.copy()
            result[self._assembler.places.numpy()] += step.cpu().numpy()
            return result

        def trial(step: Tensor) -> tuple[float, Tensor]:
            found, pull = sums(moved(step), trial=True)
            return float(found.sum()), pull

        terms, slope, *panels = sums(weights, trial=False)
        if self._losses and not terms.sum() / count < _SETBACK * max(self._losses[-2:]):
            own = len(self.network.weights)  # the last update may have fitted its own points at the cost of these
            earlier = np.concatenate([self._earlier[:own], weights[own:]])
            state.work += price.assembly
            if not (found_earlier := sums(earlier, trial=False))[0].sum() * _SETBACK**0.5 >= terms.sum():
                weights, (terms, slope, *panels), state.damping = earlier, found_earlier, 30 * state.damping
            else:
                state.work += price.assembly
                terms, slope, *panels = sums(weights, trial=False)
        if not self._is_finite(terms.tolist(), self._step + 1):
            return None
        self._earlier = weights
        gram, loss = lower_triangle(panels), max(float(terms.sum()), 1e-300)
        found = levenberg_marquardt.update(gram, slope, loss, state.damping, trial)
        self._losses.append(loss / count)
        # At the end, steps are averaged, since each also fits the noise of its own points.
        result = moved(found.step(min(2 / (1 + state.ending), 1)))
        self.network.weights.data.copy_(torch.from_numpy(result[: len(self.network.weights)]))
        state.damping = found.damping
        state.work += price.assembly + found.factorisations * price.factorisation + found.trials * price.trial
        return (terms / count).tolist()

    def _review(self, points: PointSet) -> None:
        """Grow if progress is slow and the budget allows, and end if nothing more is to be had."""
        state, fall, may_end = self._state, recent_fall(self._losses), self.settings.may_end_early
        state.share = state.share if self.network.reach == 1 else 1.0
        if self.network.reach < 1 and self._march():
            return
        if (
            self.network.reach == 1
            and max(self._losses[-2:]) < (_ENOUGH if self.settings.tolerance is None else _ROUNDING)
            and may_end
        ):
            state.done = 1.0
        elif state.ending:
            state.ending += 1
            state.done = float(may_end and state.ending > _LAST_UPDATES and self._spent() < 1 - _LAST_SHARE)
        elif self._spent() > 1 - _LAST_SHARE:
            state.ending = 1.0
        elif state.share < 1:
            if len(self._losses) > 3 and self._losses[-1] > _BRISK * self._losses[-3]:
                state.share, self._losses = 2 * state.share, self._losses[-1:]
        elif fall < SLOW and (growth := self._next_growth(points, fall < STALLED)) is not None:
            self.network.growth.data.copy_(torch.tensor(growth))
            self._losses, state.damping = [], max(state.damping, 0.1)
        elif (
            may_end
            and self.network.reach == 1
            and fall < 0
            and len(self._losses) >= 60
            and self.settings.tolerance is None
        ):
            state.ending = 1.0

    def _march(self) -> bool:
        """Take in more of the horizon once the present part is solved, or if the budget presses."""
        reach = float(self.network.reach)
        further = max(
            reach + min(self._stride, 0.3 * reach) * (self._losses[-1] < _SOLVED), self._spent() / _MARCH_SHARE
        )
        if further < min(reach + 0.25 * self._stride, 1):
            return False
        self.network.reach.data.fill_(min(further, 1.0))
        self._losses = [] if further >= 1 else self._losses
        return True

    def _next_growth(self, points: PointSet, stalled: bool) -> Growth | None:
        (stage, forms), shape = self._growth, self.network.shape
        if shape.quadratics and not forms and self._state.weighed_forms < stage:
            self._state.weighed_forms = stage
            if self._affords(points, (stage, 1), _REPAID_FORMS) and self._forms_would_help(points):
                return stage, 1
        updates = max(_REPAID_STALLED / len(self._losses), 6) if stalled else _REPAID_SLOW
        if stage + 1 < len(shape.stages) and self._affords(points, (stage + 1, forms), updates):
            paid = self._state.work > updates / 5 * self._price(points, (stage + 1, forms)).update
            return (stage + 1, forms) if paid else None
        return None

    def _affords(self, points: PointSet, growth: Growth, updates: float) -> bool:
        price, spent = self._price(points, growth), max(self._spent(), 1e-9)
        left = self._state.work * (1 - spent) / spent
        return price.weights <= 0.75 * price.points and updates * (price.update + price.preparation / 3) < left

    def _forms_would_help(self, points: PointSet) -> bool:
        """Dear forms must promise more than the next stage does."""
        stage, price, left = self._growth[0], self._price(points), []
        if self.network.places["quadratics"].numel() <= _CHEAP_FORMS:
            return stage >= 1
        for growth in ((stage, 1), (min(stage + 1, len(self.network.shape.stages) - 1), 0)):
            self._state.work += (price.preparation + price.assembly) * _TRIAL_POINTS / price.points + _TRIAL_STEPS
            with self._grown(growth):
                left.append(share_left(self._assembler.batches(points, np.arange(_TRIAL_POINTS), 256)))
        return left[0] < _USEFUL_FORMS * left[1]

    @property
    def _growth(self) -> Growth:
        stage, forms = self.network.growth.tolist()
        return int(stage), int(forms)

    @contextmanager
    def _grown(self, growth: Growth) -> Iterator[None]:
        present = self._growth
        self.network.growth.data.copy_(torch.tensor(growth))
        yield
        self.network.growth.data.copy_(torch.tensor(present))

    def _price(self, points: PointSet, growth: Growth | None = None) -> Price:
        key = growth or self._growth, _LAST_MULTIPLE if self._state.ending else self._state.share
        if key not in self._prices:
            with self._grown(key[0]):
                self._prices[key] = price_of_update(self._assembler, points, self.settings, key[1])
        return self._prices[key]
