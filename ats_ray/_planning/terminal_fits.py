"""Summaries of x that a terminal function turns out to depend on, found from its gradient along pilot paths."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ats_ray._equations.checked import Checked

_SMOOTH_OPERATIONS = frozenset(
    "add sub rsub mul div rdiv truediv true_divide neg pow rpow square sqrt rsqrt reciprocal exp expm1 log log1p "  # noqa: SIM905
    "sin cos tanh sinh cosh atan arctan erf sigmoid softplus logsumexp softmax sum mean prod var matmul mm mv dot "
    "einsum norm linalg_norm linalg_vector_norm cumsum roll flip getitem get reshape view expand squeeze unsqueeze "
    "cat stack to float double as_tensor tensor ones zeros ones_like zeros_like arange linspace len size dim".split()
)


class _Operations(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.add(getattr(func, "__name__", "").strip("_"))
        return func(*args, **(kwargs or {}))


def is_smooth(terminal: Checked, x: Tensor) -> bool:
    """Whether the function is built from smooth operations alone. Sampling could miss a small kink; this cannot."""
    with _Operations() as seen:
        terminal(x=x)
    return seen.names <= _SMOOTH_OPERATIONS


def fit_index(basis: Tensor, slopes: Tensor) -> tuple[Tensor, float]:
    """The separable ψ whose gradient is most nearly parallel to `slopes`, so that terminal ≈ f(ψ) for some f.

    `basis`, (n, d, B), holds the derivatives of the functions that ψ may use in each coordinate.
    Returns their (d, B) coefficients, and the share of ψ's gradient that is parallel.
    """
    basis, slopes = basis.double(), torch.nn.functional.normalize(slopes.double(), dim=1, eps=1e-300)
    values, axes = torch.linalg.eigh(torch.einsum("nia,nib->iab", basis, basis))
    whiten = axes * torch.where(values > 1e-12 * values[:, -1:], values.rsqrt(), 0.0)[:, None]
    overlap = (torch.einsum("nia,iab->nib", basis, whiten) * slopes[..., None]).flatten(1)
    direction = overlap[overlap.square().sum(1).argmax()]
    for _ in range(40):
        direction = torch.nn.functional.normalize(overlap.T @ (overlap @ direction), dim=0)
    coefficients = torch.einsum("iab,ib->ia", whiten, direction.reshape(len(whiten), -1))
    return coefficients / coefficients.abs().max(), float((overlap @ direction).square().sum())


def fit_extreme(x: Tensor, slopes: Tensor) -> Tensor | None:
    """(d,) gains such that the terminal function follows the largest of gain·x, if there are any."""
    size, leader = slopes.abs().max(1)
    if (size > 0.99 * slopes.norm(dim=1)).float().mean() < 0.9:
        return None
    total = torch.zeros(x.shape[1]).index_add_(0, leader, size)
    typical = (total / torch.bincount(leader, minlength=x.shape[1])).nan_to_num(nan=float(size.median()))
    for weights in (torch.ones_like(typical), typical, 1 / x.mean(0).abs().clamp(min=1e-30)):
        for gain in (weights, -weights):
            if ((x * gain).argmax(1) == leader).float().mean() > 0.9:
                return gain
    return None
