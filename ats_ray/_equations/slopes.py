"""Gradients by autograd."""

import torch
from torch import Tensor

from ats_ray._equations.checked import Checked


def slope(values: Tensor, points: Tensor) -> Tensor:
    """Each value's gradient at its own point, still differentiable."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]


def terminal_slopes(terminal: Checked, x: Tensor) -> Tensor:
    """The terminal function's gradient, or zeros where autograd cannot follow it."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        try:
            return slope(terminal(x=x), x).detach()
        except RuntimeError:  # written in numpy
            return torch.zeros_like(x)
