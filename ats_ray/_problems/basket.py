"""An option on correlated assets."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_array
from ats_ray._equations.definitions import MOST_DATES, Dirichlet, Exercise, Parabolic
from ats_ray._equations.diffusion import correlation_factor
from ats_ray._equations.domains import Box
from ats_ray._problems.levels import LEVELS, between_barriers
from ats_ray._problems.parameters import MOST_DIMENSIONS, Dimension, Positive

Each = float | list[float]  # one number for all assets, or one for each
Range = Annotated[list[float], Field(min_length=2, max_length=2)]

_ASSETS = 100  # where nothing says how many
# What each must be, and the test of it. The upper limits catch 20 written for 20%.
RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "spot": ("a price above zero", lambda value: value > 0),
    "volatility": ("a fraction above 0 and below 5, such as 0.2 or 20%", lambda value: 0 < value < 5),
    "dividend": ("a yield between -1 and 1, such as 0.02 or 2%", lambda value: abs(value) < 1),
    "weight": ("a finite number", np.isfinite),
    "rate": ("a fraction between -1 and 1, such as 0.05 or 5%", lambda value: abs(value) < 1),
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
    lower_barrier: float | None = None,
    upper_barrier: float | None = None,
    rebate: float = 0.0,
    volatility_range: Range | None = None,
    strike_range: Range | None = None,
    rate_range: Range | None = None,
    exercise: Literal["european", "american"] | Annotated[int, Field(ge=1, le=MOST_DATES)] = "european",
) -> Parabolic:
    """A call or put on the arithmetic or geometric mean, max or min of correlated assets.

    dim is 100 unless a list or file sets it. assets=FILE and correlation=FILE read CSV files.
    exercise is european, american, or a count of equally spaced dates that ends at maturity.
    It is knocked out, and pays the rebate, when that mean, max or min touches a barrier.
    A range, such as strike_range=[80,120], learns the price for every value within it.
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
    ranges = _ranges(volatility=(volatility, volatility_range), strike=(strike, strike_range), rate=(rate, rate_range))
    sign, level, growth = 1 if option == "call" else -1, LEVELS[payoff], rate - dividends
    x0 = Box(spots * (1 - region), spots * (1 + region)) if region else spots

    # Each function takes whichever of the three have ranges, as `free`.
    def drift(t: Tensor, x: Tensor, **free: Tensor) -> Tensor:
        return (free["rate"][:, None] - dividends.to(x) if "rate" in free else growth.to(x)) * x

    def spread(x: Tensor, free: dict[str, Tensor]) -> Tensor:
        return free["volatility"][:, None] if "volatility" in free else volatilities.to(x)

    def exact(t: Tensor, x: Tensor, **free: Tensor) -> Tensor:
        # A geometric mean of lognormal prices is lognormal, so Black's formula holds.
        left, exposure, interest = (maturity - t).clamp(min=0), weights.to(x) * spread(x, free), free.get("rate", rate)
        variance = (exposure if factor is None else exposure @ torch.from_numpy(factor).to(x)).square().sum(-1)
        trend = interest * weights.sum() - (weights * (dividends + spread(x, free) ** 2 / 2)).sum(-1)
        forward = level(x, weights.to(x)) * torch.exp((trend + variance / 2) * left)
        deviation, price = (variance * left).clamp(min=1e-30).sqrt(), free.get("strike", x.new_tensor(strike))
        upper = (forward / price.clamp(min=1e-30)).log() / deviation + deviation / 2
        chances = torch.special.ndtr(sign * upper), torch.special.ndtr(sign * (upper - deviation))
        return torch.exp(-interest * left) * sign * (forward * chances[0] - price * chances[1])

    walls = _knock_out(payoff, weights, spots, region, lower_barrier, upper_barrier, rebate)
    dates = None if isinstance(exercise, str) else maturity * np.arange(1, exercise + 1) / exercise
    early = None if exercise in ("european", 1) else Exercise(None if dates is None else dates.tolist())
    return Parabolic(
        x0=x0,
        horizon=maturity,
        drift=drift,
        diffusion=lambda t, x, **free: spread(x, free) * x,
        correlation=correlation,
        source=(lambda t, x, u, grad, **free: -free.get("rate", rate) * u) if rate or "rate" in ranges else None,
        terminal=lambda x, **free: (sign * (level(x, weights.to(x)) - free.get("strike", strike))).clamp(min=0),
        exercise=early,
        parameters=ranges or None,
        exact=exact if payoff == "geometric" and not walls and not early else None,
        **walls,
    )


def _ranges(**given: tuple[Each, list[float] | None]) -> dict[str, tuple[float, float]]:
    """The ranges that were given, from each name's own value and its range."""
    ranges = {}
    for name, (value, ends) in given.items():
        if ends is None:
            continue
        if value != inspect.signature(basket).parameters[name].default:
            raise InputError(f"{name}_range takes the place of {name}, which is set too; leave out one of them.")
        for end in ends:
            if name in RANGES and not RANGES[name][1](end):
                raise InputError(f"{name}_range holds {end:g}; give {RANGES[name][0]}.")
        ranges[name] = ends[0], ends[1]
    return ranges


def _knock_out(
    payoff: str, weights: Tensor, spots: Tensor, region: float, lower: float | None, upper: float | None, rebate: float
) -> dict[str, Any]:
    """The equation's domain and boundary, if there is a barrier."""
    if lower is None and upper is None:
        if rebate:
            raise InputError("rebate is paid at a barrier, and there is none; set lower_barrier or upper_barrier.")
        return {}
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"lower_barrier is {lower:g} and upper_barrier is {upper:g}; put the lower below the upper.")
    least, most = (float(LEVELS[payoff](spots * (1 + side * region * weights.sign()), weights)) for side in (-1, 1))
    for name, barrier, level, side in (("lower_barrier", lower, least, 1), ("upper_barrier", upper, most, -1)):
        if barrier is not None and side * (level - barrier) <= 0:
            raise InputError(
                f"{name} is {barrier:g}, but the basket's level {'reaches' if region else 'is'} {level:g} today, so "
                f"the option is knocked out already; give a price {'below' if side > 0 else 'above'} that."
            )
    return {"domain": between_barriers(payoff, weights, lower, upper), "boundary": Dirichlet(rebate)}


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
