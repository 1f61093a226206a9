"""A domain together with the time and the parameters, so that a sampler can treat every column alike."""

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.layout import Layout
from ats_ray._equations.domains.base import Domain, corners, float32, mirror, within_bounds


class Product(Domain):
    """The rows of a layout whose x lies in a domain.

    Its boundary is where u is given: the domain's walls, and the horizon if there is one, which gets half the points.
    """

    def __init__(self, domain: Domain, layout: Layout) -> None:
        self._domain, self._layout, self._state = domain, layout, layout.state

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        layout, own = self._layout, np.stack([np.asarray(corner, float) for corner in self._domain.bounds], 1)
        lower, upper = np.array([*[(0, layout.horizon)] * layout.timed, *own, *layout.parameters.values()]).T
        return lower, upper

    def contains(self, x: Tensor) -> Tensor:
        lower, upper = corners(self, x)
        within = (x >= lower) & (x <= upper)
        within[:, self._state] = self._domain.contains(x[:, self._state])[:, None]
        return within.all(1)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._with(within_bounds(self, n, rng), float32(self._domain.sample(n, rng)))

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        walls = self._with(within_bounds(self, n, rng), float32(self._domain.sample_boundary(n, rng)))
        return self._or_horizon(walls, self.sample(n, rng), torch.arange(n) % 2 == 0) if self._layout.timed else walls

    def normal(self, x: Tensor) -> Tensor:
        return self._with(torch.zeros_like(x), torch.as_tensor(self._domain.normal(x[:, self._state])).to(x))

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return self._domain.exit_fraction(start[:, self._state], end[:, self._state])

    def _cast(self, x: Tensor, directions: Tensor) -> Tensor:
        walls = self._with(x, self._domain._cast(x[:, self._state], directions[:, self._state]))
        return self._or_horizon(walls, x, directions[:, 0] > 0) if self._layout.timed else walls

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        state = self._domain._turn_back(start[:, self._state], end[:, self._state])
        return self._with(mirror(end, *corners(self, end)), state)

    def _with(self, rows: Tensor, state: Tensor) -> Tensor:
        return torch.cat([rows[:, : self._state.start], state, rows[:, self._state.stop :]], 1)

    def _or_horizon(self, walls: Tensor, inside: Tensor, chosen: Tensor) -> Tensor:
        ends = torch.nn.functional.pad(inside[:, 1:], (1, 0), value=self._layout.horizon)
        return torch.where(chosen[:, None], ends, walls)
