"""Elementary functions of a `Taylor`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ats_ray._networks.taylor import Taylor

_TINY = 1e-30  # keeps a logarithm or a root finite where its argument has left its domain
_FAR = 30.0  # past this the normal density is zero, or a slow denormal


def _density(z: Tensor) -> Tensor:
    return (z.clamp(-_FAR, _FAR).square() * -0.5).exp() * (2 * math.pi) ** -0.5


def _tanh_slopes(z: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    first = 1 - f * f
    return first, first * f * -2


def _asinh_slopes(z: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    first = (1 + z * z).rsqrt()
    return first, -z * first**3


def _log_slopes(z: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    first = (z > _TINY) / z.clamp(min=_TINY)
    return first, -first * first


def _ndtr_slopes(z: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    density = _density(z)
    return density, -z * density


def _softplus_slopes(z: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    first = z.sigmoid()
    return first, first * (1 - first)


def _ndtr(z: Tensor) -> Tensor:
    """By erfc, which keeps its digits far out in the lower tail."""
    return (z.clamp(-_FAR, _FAR) * -(0.5**0.5)).erfc() * 0.5


_FUNCTIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]]] = {
    "sin": (torch.sin, lambda z, f: (z.cos(), -f)),
    "exp": (lambda z: z.clamp(-600, 600).exp(), lambda z, f: (f, f)),
    "log": (lambda z: z.clamp(min=_TINY).log(), _log_slopes),
    "tanh": (torch.tanh, _tanh_slopes),
    "atan": (torch.atan, lambda z, f: (1 / (1 + z * z), -2 * z / (1 + z * z) ** 2)),
    "asinh": (torch.asinh, _asinh_slopes),
    "softplus": (lambda z: torch.logaddexp(z, torch.zeros_like(z)), _softplus_slopes),
    "ndtr": (_ndtr, _ndtr_slopes),
    "density": (_density, lambda z, f: (-z * f, (z * z - 1) * f)),
    "ramp": (lambda z: z * _ndtr(z) + _density(z), lambda z, f: (_ndtr(z), _density(z))),  # E max(z + ξ, 0)
}


def apply(name: str, z: Taylor) -> Taylor:
    return z.map(*_FUNCTIONS[name])


def power(z: Taylor, exponent: float) -> Taylor:
    def base(value: Tensor) -> Tensor:
        return value if exponent == round(exponent) else value.clamp(min=_TINY)

    def slopes(value: Tensor, result: Tensor) -> tuple[Tensor, Tensor]:
        second = base(value) ** (exponent - 2) * exponent
        return second * base(value), second * (exponent - 1)

    return z if exponent == 1 else z.map(lambda value: base(value) ** exponent, slopes)


def chebyshev(z: Taylor, count: int) -> Taylor:
    """The first `count` Chebyshev polynomials of one function."""

    def table(value: Tensor, order: int) -> list[Tensor]:
        """The polynomials and their derivatives up to `order`, by the recurrence."""
        one, zero = torch.ones_like(value), torch.zeros_like(value)
        rows = [[one, value], [zero, one], [zero, zero]][: order + 1]
        for k in range(2, count):
            for n, row in enumerate(rows):
                row.append(2 * value * row[k - 1] - row[k - 2] + (2 * n * rows[n - 1][k - 1] if n else 0))
        return [torch.cat(row[:count], -1) for row in rows]

    return z.map(lambda value: table(value, 0)[0], lambda value, _: table(value, 2)[1:])
