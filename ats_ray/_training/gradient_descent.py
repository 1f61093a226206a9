"""The learner that takes gradient steps, with SOAP or Adam."""

import numpy as np
import torch

from ats_ray._base.point_sets import PointSet
from ats_ray._networks.weights import get_weights
from ats_ray._optimisers.schedules import SCHEDULES
from ats_ray._optimisers.soap import Soap
from ats_ray._planning.plan import Plan
from ats_ray._training.gradients import Gradients, Request
from ats_ray._training.learner import Learner
from ats_ray._training.sums import Division, Helpers, Sums

_OPTIMISERS = {"soap": ((0.95, 0.95), 256, 1e-20), "adam": ((0.9, 0.999), 0, 1e-8)}  # betas, largest side, eps


class GradientLearner(Learner):
    def __init__(self, plan: Plan, device: str = "cpu") -> None:
        super().__init__(plan, device)
        self._gradients = Gradients(plan, self.network, device)
        self._optimiser = Soap(self._gradients.parameters, *_OPTIMISERS[plan.settings.optimiser])

    def state(self) -> dict[str, np.ndarray]:
        arrays = super().state()
        for number, state in enumerate(self._optimiser.states):
            arrays |= {f"optimiser.{number}.{name}": tensor.cpu().numpy().copy() for name, tensor in state.items()}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        super().restore(arrays)
        for number, state in enumerate(self._optimiser.states):
            for name, tensor in state.items():
                tensor.copy_(torch.tensor(arrays[f"optimiser.{number}.{name}"]))

    def _optimise(self, round_: int, points: PointSet, helpers: Helpers | None) -> tuple[list[list[float]], float]:
        """Losses are read once, at the end, so no step waits for a GPU. Nor would the shards keep up with one."""
        helpers, first, rate = helpers if self.device == "cpu" else None, self._step, 0.0
        terms: list[torch.Tensor] = []
        while len(terms) < self.settings.round_steps and self.may_step():
            schedule = SCHEDULES[self.settings.schedule]
            rate = self.settings.learning_rate * schedule(self._step + 1, min(self._spent(), 1))
            loss, *gradients = self._means(Request(None, round_, len(terms)), points, helpers)
            terms.append(loss)
            self._step += 1
            self._optimiser.step(gradients, self._step, rate)
        self._gradients.forget()
        losses = torch.stack(terms).tolist() if terms else []
        good = next((at for at, loss in enumerate(losses) if not self._is_finite(loss, first + at + 1)), len(losses))
        self._step = first + good
        return losses[:good], rate

    def _means(self, request: Request, points: PointSet, helpers: Helpers | None) -> Sums:
        division = Division(groups := self._gradients.groups, helpers, patience=0)
        theirs = request._replace(weights=get_weights(self.network)) if division.theirs else None
        sums = division.total(lambda share: self._gradients(request, share, points.pieces), theirs)
        return sums if groups == 1 else [each.div_(groups) for each in sums]
