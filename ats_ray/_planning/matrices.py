"""The sparse matrix of a linear function that can only be called."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

MOST_ENTRIES = 20_000_000

Linear = Callable[[Tensor], Tensor]  # of float64 vectors


class Untraceable(Exception):
    """The function does something that a formula cannot."""


def matrix_of(function: Linear, size: int) -> sparse.csr_array:
    """Slices, joins and sums take a few calls at any size. Others take one for each row or column."""
    if (matrix := _as_copies(function, size)) is not None:
        return matrix
    with torch.enable_grad():
        image = function(vector := torch.zeros(size, dtype=torch.float64, requires_grad=True))
    if len(image) >= size or not image.requires_grad:
        return _by_columns(function, size)

    def transposed(shares: Tensor) -> Tensor:
        with torch.enable_grad():  # an explicit gradient makes torch import sympy
            return torch.autograd.grad(image @ shares, vector, retain_graph=True)[0]

    matrix = _as_copies(transposed, len(image))
    return (_by_columns(transposed, len(image)) if matrix is None else matrix).T.tocsr()


def _as_copies(function: Linear, size: int) -> sparse.csr_array | None:
    """If each entry of the result is a multiple of just one of the argument. Numbering those shows which."""
    numbers = torch.arange(size, dtype=torch.float64)
    gains, probe = function(torch.ones_like(numbers)), (1 + numbers).square().sin()
    places = (function(numbers) / gains).nan_to_num(0.0, 0.0, 0.0).round().clamp(0, size - 1).long()
    if not torch.allclose(function(probe), gains * probe[places], rtol=1e-13, atol=0):
        return None
    rows = gains.nonzero()[:, 0].numpy()
    return sparse.csr_array((gains.numpy()[rows], (rows, places.numpy()[rows])), shape=(len(gains), size))


def _by_columns(function: Linear, size: int) -> sparse.csr_array:
    unit, rows, values, ends = torch.zeros(size, dtype=torch.float64), [], [], [0]
    for place in range(size):
        unit[place - 1], unit[place] = 0, 1
        column = function(unit).numpy()
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
        ends.append(ends[-1] + len(rows[-1]))
        if ends[-1] > MOST_ENTRIES:
            raise Untraceable
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), ends), shape=(len(column), size)).tocsr()
