"""Scalar summaries of x that a network gets as extra inputs, each with its own derivatives."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.slopes import slope
from ats_ray._networks.base import either_side, second_derivatives

_TINY = 1e-30


class SummaryJet(NamedTuple):
    """S summaries at n points. `trace` takes the arguments of Jet.curvature, and gives (n, S) or (E, n, S)."""

    value: Tensor  # (n, S)
    slope: Tensor  # (n, S, d)
    trace: Callable[[Sigma, Tensor, Tensor], Tensor]
    rate: Tensor | None = None  # (n, S): the derivative in `root`


class Summary(nn.Module):
    """Built from named tensors alone, so that a weights file is enough to restore it.

    `root` is the (n, 1) square root of the share of the horizon that is left, or None without a time.
    """

    kind: ClassVar[str]

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.float().contiguous().clone())

    def jet(self, x: Tensor, root: Tensor | None) -> SummaryJet:
        raise NotImplementedError

    def around(self, x: Tensor, root: Tensor | None, moves: Tensor, middle: bool) -> list[Tensor]:
        """The values at the points of `Network.around`."""
        return [self(moved, root) for moved in either_side(x, moves, middle)]


class Separable(Summary):
    """Sums over coordinates of a·y + b·y², with y = x − centre, and of c·ln(x / centre) where all x are prices."""

    kind = "separable"
    centre: Tensor
    linear: Tensor  # (S, d), as are the next two
    square: Tensor
    logarithm: Tensor

    def forward(self, x: Tensor, root: Tensor | None) -> Tensor:
        y = x - self.centre
        value = torch.addmm(y @ self.linear.T, y * y, self.square.T)
        if "logarithm" in self._buffers:
            value = torch.addmm(value, (x / self.centre).clamp(min=_TINY).log(), self.logarithm.T)
        return value

    def around(self, x: Tensor, root: Tensor | None, moves: Tensor, middle: bool) -> list[Tensor]:
        if "logarithm" in self._buffers:
            return super().around(x, root, moves, middle)
        y = x - self.centre
        value = torch.addmm(y @ self.linear.T, y * y, self.square.T)
        values = [value] if middle else []
        for move in moves:
            even = torch.addmm(value, move * move, self.square.T)
            odd = torch.addmm(move @ self.linear.T, move * y, self.square.T, alpha=2)
            values += [even + odd, even - odd]
        return values

    def jet(self, x: Tensor, root: Tensor | None) -> SummaryJet:
        slopes = torch.addcmul(self.linear, (x - self.centre)[:, None], self.square, value=2)
        inverse = x.clamp(min=_TINY).reciprocal_() if "logarithm" in self._buffers else None
        if inverse is not None:
            slopes.addcmul_(inverse[:, None], self.logarithm)

        def trace(sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
            variance = sigma.variance()
            total = (variance @ self.square.T).mul_(2).expand(len(x), -1)
            return total if inverse is None else total - (variance * inverse * inverse) @ self.logarithm.T

        return SummaryJet(self(x, root), slopes, trace)


class SoftExtreme(Summary):
    """Smooth maxima of gain·x − offset at several temperatures, which fall towards the horizon as a kink sharpens."""

    kind = "extreme"
    gain: Tensor  # (d,), negative for a minimum
    offset: Tensor
    temperatures: Tensor  # (S,)

    def forward(self, x: Tensor, root: Tensor | None) -> Tensor:
        top, _, weights, heat = self._weigh(x, root)
        return top + heat * weights.mean(-1).log()

    def jet(self, x: Tensor, root: Tensor | None) -> SummaryJet:
        top, exponents, weights, heat = self._weigh(x, root)
        total = weights.sum(-1)
        shares, level = weights.div_(total[..., None]), (total / x.shape[1]).log_()
        slopes = shares * self.gain

        def trace(sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
            own = (shares * (sigma.variance() * self.gain.square()).unsqueeze(-2)).sum(-1)
            return (own - sigma.transpose(slopes.transpose(0, 1)).square_().sum(-1).T) / heat

        rate = self.temperatures * (level - (shares * exponents).sum(-1))
        return SummaryJet(top + heat * level, slopes, trace, rate)

    def _weigh(self, x: Tensor, root: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        assert root is not None
        y, heat = x * self.gain - self.offset, root * self.temperatures
        top = y.detach().amax(-1, keepdim=True)
        exponents = ((y - top)[:, None] / heat[..., None]).clamp(min=-30)  # lower would only make denormals
        return top, exponents, exponents.exp(), heat


class Focus(Summary):
    """ln(1 + |x − centre|²/width²) about each of S places, which resolves both a narrow peak and the far field."""

    kind = "focus"
    centres: Tensor  # (S, d)
    gains: Tensor  # (S, d), one over the widths

    def forward(self, x: Tensor, root: Tensor | None) -> Tensor:
        return ((x[:, None] - self.centres) * self.gains).square().sum(-1).log1p()

    def jet(self, x: Tensor, root: Tensor | None) -> SummaryJet:
        y = (x[:, None] - self.centres) * self.gains
        square = y.square().sum(-1)
        factor = 2 / (1 + square)
        slopes = y * self.gains * factor[..., None]

        def trace(sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
            own = sigma.variance() @ self.gains.square().T
            return factor * own - sigma.transpose(slopes.transpose(0, 1)).square_().sum(-1).T

        return SummaryJet(square.log1p(), slopes, trace)


class TerminalValue(Summary):
    """The terminal function itself. It must be smooth: autograd cannot see the curvature in a kink."""

    kind = "terminal"
    function: Callable[..., Tensor]

    def forward(self, x: Tensor, root: Tensor | None) -> Tensor:
        return self.function(x=x)[:, None]

    def jet(self, x: Tensor, root: Tensor | None) -> SummaryJet:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.function(x=x)
            gradient = slope(value, x)

        def trace(sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
            with torch.enable_grad():
                return (combine @ second_derivatives(gradient, x, directions).detach())[..., None]

        return SummaryJet(value.detach()[:, None], gradient.detach()[:, None], trace)


SUMMARIES: dict[str, type[Summary]] = {kind.kind: kind for kind in (Separable, SoftExtreme, Focus, TerminalValue)}
