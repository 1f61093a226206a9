"""The caller's model as the sampler sees it: a copy, so that training can go on and nothing of theirs changes."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ats_ray._base.errors import InputError
from ats_ray._base.layout import Layout


class Flat(nn.Module):
    """Stands in for u where there is no model."""

    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = level

    def forward(self, points: Tensor) -> Tensor:
        return points.new_full((len(points),), self.level)


class BackwardsInTime(nn.Module):
    """A model of an initial-value problem, in the time that counts down to the initial values."""

    def __init__(self, model: nn.Module, layout: Layout) -> None:
        super().__init__()
        self.model, self.layout = model, layout

    def forward(self, points: Tensor) -> Any:
        return self.model(self.layout.flip(points))


def frozen_copy(model: Any) -> nn.Module:
    """On the CPU and in eval mode. Half precision is widened: differences of its values would be all rounding."""
    if not isinstance(model, nn.Module):
        raise InputError(f"model is {model!r:.60}; give a torch module, or score with ask and tell.")
    # deepcopy refuses a tensor that is part of a graph, such as the one that weight_norm keeps.
    memo = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    with torch.inference_mode(False):
        frozen = copy.deepcopy(model, memo).cpu().eval()
        for parameter in frozen.parameters():
            parameter.requires_grad_(False)
        return frozen.float() if example_tensor(frozen).element_size() < 4 else frozen


def example_tensor(model: nn.Module) -> Tensor:
    """A tensor of the dtype and device that the model takes."""
    return next(model.parameters(), torch.empty(0, device="cpu"))
