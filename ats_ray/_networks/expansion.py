"""A fixed quadratic in x whose coefficients are polynomials in time."""

import torch
from torch import Tensor, nn

from ats_ray._networks.elementary import chebyshev
from ats_ray._networks.tape import quadratic_forms
from ats_ray._networks.taylor import Taylor


class Expansion(nn.Module):
    """Σ Tₖ(z₀)·(yᵀ forms[k] y + y·slopes[k] + levels[k]), where (z₀, y) = (point − centre)·gain."""

    centre: Tensor
    gain: Tensor
    forms: Tensor
    slopes: Tensor
    levels: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.contiguous().clone())

    def __len__(self) -> int:
        return 1

    def forward(self, points: Taylor) -> Taylor:
        z = (points - self.centre) * self.gain
        terms = quadratic_forms(self.forms, z[1:]) + z[1:] @ self.slopes.T + self.levels
        return (terms * chebyshev(z[:1].without_noise(), len(terms))) @ torch.ones_like(self.levels)[:, None]

    def describe(self) -> str:
        return "expansion"
