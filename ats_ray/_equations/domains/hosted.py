"""A user's own domain, for points on any device."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._equations.domains.base import Combination, Domain, Window


def hosted(domain: Domain) -> Domain:
    """The domain itself if it is one of ours."""
    return domain if domain._measured else _Hosted(domain)


class _Hosted(Domain):
    """Asks on the CPU, since a user's methods may hold CPU tensors or use numpy."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    @property
    def bounds(self) -> tuple[Any, Any]:
        return self._domain.bounds

    def contains(self, x: Tensor) -> Tensor:
        return _ask(self._domain.contains, x)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._domain.sample(n, rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._domain.sample_boundary(n, rng)

    def normal(self, x: Tensor) -> Tensor:
        return _ask(self._domain.normal, x)

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return _ask(self._domain.exit_fraction, start, end)

    def _snap(self, x: Tensor) -> Tensor:
        return _ask(self._domain._snap, x)

    def _survey(self, n: int, rng: np.random.Generator, window: Window) -> Tensor:
        combined = isinstance(self._domain, Combination)
        return self._domain._survey(n, rng, window) if combined else super()._survey(n, rng, window)

    def _opened(self, axes: Collection[int]) -> Domain:
        return hosted(self._domain._opened(axes))


def _ask(method: Callable[..., Any], *points: Tensor) -> Tensor:
    return torch.as_tensor(method(*(each.cpu() for each in points))).to(points[0].device)
