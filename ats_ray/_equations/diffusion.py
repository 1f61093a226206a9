"""The diffusion coefficient σ at a batch of points, kept in factors so that no (n, d, d) tensor is built."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_array

_ROUNDING = 1e-6


@dataclass
class Sigma:
    """σ = diag(scale)·mixing. Vectors may carry leading axes before (n, ·)."""

    scale: Tensor  # (d,) or (n, d)
    mixing: Tensor | None = None  # the identity, (d, m), or (n, d, m) when the user's function gives that

    @property
    def sources(self) -> int:
        """m, the number of independent Brownian motions."""
        return self.scale.shape[-1] if self.mixing is None else self.mixing.shape[-1]

    def apply(self, w: Tensor) -> Tensor:
        """σw"""
        if self.mixing is None:
            return self.scale * w
        if self.mixing.ndim == 2:
            return self.scale * (w @ self.mixing.T)
        return self.scale * torch.einsum("ndm,...nm->...nd", self.mixing, w)

    def transpose(self, v: Tensor) -> Tensor:
        """σᵀv"""
        if self.mixing is None:
            return self.scale * v
        if self.mixing.ndim == 2:
            return (self.scale * v) @ self.mixing
        return torch.einsum("ndm,...nd->...nm", self.mixing, self.scale * v)

    def variance(self) -> Tensor:
        """The diagonal of σσᵀ."""
        return self.scale.square() if self.mixing is None else self.scale.square() * self.mixing.square().sum(-1)

    def columns(self, n: int) -> Tensor:
        """The (m, n, d) columns of σ."""
        basis = torch.eye(self.sources, dtype=self.scale.dtype, device=self.scale.device)
        return self.apply(basis[:, None].expand(-1, n, -1))

    def solve(self, v: Tensor) -> Tensor:
        """The shortest w with σw = v, for v of shape (n, d)."""
        v = (v / self.scale).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        if self.mixing is None:
            return v
        return (torch.linalg.pinv(self.mixing) @ v[..., None])[..., 0]


def correlation_factor(correlation: Any, size: int | None) -> np.ndarray | None:
    """A matrix F with FFᵀ = correlation, or None for the identity.

    Its columns are principal axes, so that random signs probe a common factor without noise.
    """
    matrix = as_array("correlation", correlation)
    if matrix.ndim == 0:
        size = size or 2
        least = -1 / max(size - 1, 1)
        if not least - _ROUNDING <= matrix <= 1:
            raise InputError(
                f"A correlation of {matrix:g} between all pairs of {size} is not positive semi-definite; "
                f"give a number from {least:.4g} to 1."
            )
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    size = size or len(matrix)
    if matrix.shape != (size, size):
        raise InputError(f"correlation has shape {matrix.shape}; give one number or a ({size}, {size}) matrix.")
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        row, column = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise InputError(
            f"correlation is not symmetric; make row {row + 1}, column {column + 1} equal its mirror image."
        )
    if np.abs(matrix.diagonal() - 1).max() > _ROUNDING:
        raise InputError("correlation must have ones on its diagonal; put the volatilities in diffusion.")
    if np.array_equal(matrix, np.eye(size)):
        return None
    values, axes = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * size:
        raise InputError(
            f"correlation is not positive semi-definite (its least eigenvalue is {values[0]:.3g}); "
            "correct the entries or shrink it towards the identity."
        )
    return np.ascontiguousarray((axes * np.sqrt(values.clip(min=0)))[:, ::-1])
