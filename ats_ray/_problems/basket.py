"""A European option on correlated assets."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_array
from ats_ray._equations.definitions import Parabolic
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._equations.domains import Box
from ats_ray._problems.parameters import MOST_DIMENSIONS, Dimension, Positive

Each = float | list[float]  # one number for all assets, or one for each

_ASSETS = 100  # where nothing says how many
# What each must be, and the test of it. The upper limits catch 20 written for 20%.
RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "spot": ("a price above zero", lambda value: value > 0),
    "volatility": ("a fraction above 0 and below 5, such as 0.2 or 20%", lambda value: 0 < value < 5),
    "dividend": ("a yield between -1 and 1, such as 0.02 or 2%", lambda value: abs(value) < 1),
    "weight": ("a finite number", np.isfinite),
    "rate": ("a fraction between -1 and 1, such as 0.05 or 5%", lambda value: abs(value) < 1),
}
_LEVELS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "arithmetic": lambda x, weight: (weight * x).sum(-1),
    # A sampler may try a price at or below zero, where the mean is zero.
    "geometric": lambda x, weight: (weight * x.clamp(min=1e-30).log()).sum(-1).exp(),
    "max": lambda x, weight: (weight * x).amax(-1),
    "min": lambda x, weight: (weight * x).amin(-1),
}


def basket(
    dim: Dimension | None = None,
    spot: Each = 100.0,
    volatility: Each = 0.2,
    dividend: Each = 0.0,
    weight: Each | None = None,
    correlation: float | list[list[float]] = 0.3,
    rate: float = 0.05,
    strike: float = 100.0,
    maturity: Positive = 1.0,
    option: Literal["call", "put"] = "call",
    payoff: Literal["arithmetic", "geometric", "max", "min"] = "arithmetic",
    region: Annotated[float, Field(ge=0, lt=1)] = 0.0,
) -> Parabolic:
    """A European call or put on the arithmetic or geometric mean, max or min of correlated assets.

    dim is 100 unless a list or file sets it. assets=FILE and correlation=FILE read CSV files.
    """
    dim = _count_assets(
        dim, spot=spot, volatility=volatility, dividend=dividend, weight=weight, correlation=correlation
    )
    if weight is None:
        weight = 1.0 if payoff in ("max", "min") else 1 / dim
    spots, volatilities, dividends, weights, _ = (
        _for_each(name, values, dim)
        for name, values in zip(RANGES, (spot, volatility, dividend, weight, rate), strict=True)
    )
    if not weights.any():
        raise InputError("Every weight of the basket is zero; give some asset a weight.")
    factor = correlation_factor(correlation, dim)
    sign, level, growth = 1 if option == "call" else -1, _LEVELS[payoff], rate - dividends
    exposure = weights * volatilities
    variance = float((exposure if factor is None else exposure @ torch.from_numpy(factor)).square().sum())
    trend = float(weights @ (growth - volatilities**2 / 2))

    def exact(t: Tensor, x: Tensor) -> Tensor:
        # A geometric mean of lognormal prices is lognormal, so Black's formula holds.
        left = (maturity - t).clamp(min=0)
        forward = level(x, weights.to(x)) * torch.exp((trend + variance / 2) * left)
        deviation = (variance * left).clamp(min=1e-30).sqrt()
        upper = (forward / max(strike, 1e-30)).log() / deviation + deviation / 2
        chances = torch.special.ndtr(sign * upper), torch.special.ndtr(sign * (upper - deviation))
        return torch.exp(-rate * left) * sign * (forward * chances[0] - strike * chances[1])

    return Parabolic(
        x0=Box(spots * (1 - region), spots * (1 + region)) if region else spots,
        horizon=maturity,
        drift=lambda t, x: growth.to(x) * x,
        diffusion=lambda t, x: volatilities.to(x) * x,
        correlation=correlation,
        source=(lambda t, x, u, grad: -rate * u) if rate else None,
        terminal=lambda x: (sign * (level(x, weights.to(x)) - strike)).clamp(min=0),
        exact=exact if payoff == "geometric" else None,
    )


def _count_assets(dim: int | None, **parameters: object) -> int:
    counts = {name: len(values) for name, values in parameters.items() if isinstance(values, list)}
    first, count = ("dim", dim) if dim else next(iter(counts.items()), ("dim", _ASSETS))
    for name, other in counts.items():
        if not 0 < other <= MOST_DIMENSIONS:
            raise InputError(f"{name} has {other} entries; give one for each asset, of at most {MOST_DIMENSIONS}.")
        if other != count:
            raise InputError(f"{first} gives the basket {count} assets, but {name} gives it {other}; make them agree.")
    return count


def _for_each(name: str, values: Each, dim: int) -> Tensor:
    array, (expected, holds) = as_array(name, values), RANGES[name]
    for index, value in enumerate(np.atleast_1d(array)):
        if not holds(value):
            raise InputError(f"{name}{f' of asset {index + 1}' * array.ndim} is {value:g}; give {expected}.")
    return torch.from_numpy(array).expand(dim).clone()
