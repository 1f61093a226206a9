"""What the methods ask of a network, with answers by autograd that suit any torch module."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ats_ray._base.errors import InputError
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.slopes import slope


class Jet:
    """A network's value and derivatives at a batch of points.

    `gradient` has a column for each of a point's, so the first is ∂u/∂t where there is a time.
    """

    value: Tensor
    gradient: Tensor

    def curvature(self, sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
        """(E, n) estimates of Tr(σσᵀ Hess u): `combine`, (E, K), times the second derivatives along (K, n, d)."""
        raise NotImplementedError

    def backward(self, by_value: Tensor | None, by_gradient: Tensor | None, by_curvature: Tensor | None) -> None:
        """Add to each parameter's `grad`, given a loss's derivatives in the three quantities."""
        raise NotImplementedError


class AutogradJet(Jet):
    def __init__(self, network: nn.Module, points: Tensor, derivatives: bool = True) -> None:
        self._curvature: Tensor | None = None
        with torch.enable_grad():
            self._points = points.detach().requires_grad_(derivatives)
            self._value = network(self._points)
        self.value = self._value.detach()

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self._gradient.detach()

    @cached_property
    def _gradient(self) -> Tensor:
        with torch.enable_grad():
            return slope(self._value, self._points)

    def curvature(self, sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
        with torch.enable_grad():
            self._curvature = self._estimate(directions, combine)
        return self._curvature.detach()

    def backward(self, by_value: Tensor | None, by_gradient: Tensor | None, by_curvature: Tensor | None) -> None:
        gradient = None if by_gradient is None else self._gradient
        pairs = zip((self._value, gradient, self._curvature), (by_value, by_gradient, by_curvature), strict=True)
        live = [(result, by) for result, by in pairs if result is not None and by is not None and result.requires_grad]
        with torch.enable_grad():
            if live:
                torch.stack([(result * by).sum() for result, by in live]).sum().backward()

    def _estimate(self, directions: Tensor, combine: Tensor) -> Tensor:
        return combine @ second_derivatives(self._gradient, self._points, directions)


class Network(nn.Module):
    """Maps (n, width) points to (n,) values."""

    def __init__(self) -> None:
        super().__init__()
        self.gradient_network: nn.Module | None = None  # FBSTD2's separate model of ∇u

    def at(self, points: Tensor, derivatives: bool = True) -> Callable[[], Jet]:
        """What gives the jet at these points, each time with the weights as they then are.

        Without `derivatives`, the jet is cheaper, and has only its value and the backward pass from that.
        """
        return partial(AutogradJet, self, points, derivatives)

    def around(self, points: Tensor, moves: Tensor, middle: bool = False) -> list[Tensor]:
        """u with each of the (K, n, d) moves added to x and then taken from it. With `middle`, u at x comes first."""
        moves = nn.functional.pad(moves, (points.shape[1] - moves.shape[-1], 0))
        return [self(moved) for moved in either_side(points, moves, middle)]

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        jet = self.at(points)()
        return jet.value, jet.gradient

    def describe(self) -> dict[str, Any]:
        """What, beside its tensors, is needed to build this network again."""
        raise NotImplementedError


class UserNetwork(Network):
    """A user's module, which takes rows of (t, x1…xd) or (x1…xd)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, points: Tensor) -> Tensor:
        like = next(self.module.parameters(), points)
        u = self.module(points.to(like.dtype))
        if not isinstance(u, Tensor) or u.shape not in ((len(points),), (len(points), 1)):
            found = f"shape {tuple(u.shape)}" if isinstance(u, Tensor) else f"a {type(u).__name__}"
            raise InputError(f"The network returned {found} for {len(points)} points; return shape (n,) or (n, 1).")
        return u.reshape(-1).to(points.dtype)

    def describe(self) -> dict[str, Any]:
        return {"kind": "user"}


def either_side(centre: Tensor, moves: Tensor, middle: bool) -> Iterator[Tensor]:
    """In the order of `Network.around`, and one at a time, so that each stays in the cache."""
    if middle:
        yield centre
    for move in moves:
        yield centre + move
        yield centre - move


def second_derivatives(gradient: Tensor, points: Tensor, directions: Tensor) -> Tensor:
    """(K, n) values of vᵀ(Hess u)v, for directions v in the last d columns."""
    d = directions.shape[-1]
    return torch.stack([(slope(gradient[:, -d:] * v, points)[:, -d:] * v).sum(-1) for v in directions])
