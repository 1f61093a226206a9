"""What happens to a path's step at a wall."""

from typing import NamedTuple

import torch
from torch import Tensor

from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.operator import Operator


class Contact(NamedTuple):
    rows: Tensor  # the steps that met a wall
    spots: Tensor  # where they met it
    share: Tensor  # of the step, taken by then
    depth: Tensor  # how far beyond the wall they ended
    mirrored: Tensor  # their ends, reflected in the wall


def walled(operator: Operator) -> bool:
    return not operator.timed


def meet_walls(operator: Operator, start: Tensor, end: Tensor, sigma: Sigma, dt: Tensor, chance: Tensor) -> Contact:
    share = operator.domain.exit_fraction(start, end)
    rows = (share < 1).nonzero()[:, 0]
    start, end, share = start[rows], end[rows], share[rows]
    mirrored = operator.domain._turn_back(start, end.clone())
    spots = torch.lerp(start, end, share[:, None])
    return Contact(rows, spots, share, (end - mirrored).norm(dim=1) / 2, mirrored)
