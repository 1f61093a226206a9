"""Setting the scales within the default network, from what reaches each of its parts at the pilot's points."""

import torch
from torch import Tensor

from ats_ray._equations.operator import Operator
from ats_ray._networks.ansatz import Ansatz, Inputs, Squash
from ats_ray._networks.deformation import VAST, Clock, Context, Deformation, DeformedPass, Units
from ats_ray._networks.formula import KINKS
from ats_ray._networks.tape import Tape
from ats_ray._networks.taylor import Taylor, join
from ats_ray._planning.pilot import Pilot

_POINTS = 512
_UNEVEN = 0.03  # the least spread in the logarithm of a maximum's noises that counts


def scale_inputs(network: Ansatz, operator: Operator, pilot: Pilot) -> Inputs:
    points = pilot.points[:: max(len(pilot.points) // _POINTS, 1)].double()
    x = operator.space(points)
    network.centre.copy_(torch.tensor(pilot.scales.centre))
    network.spread.copy_(torch.tensor(pilot.scales.spread))
    prices, reach = price_axes(operator), network.spread * (3 if operator.walls is None else 30)
    centre, reach = torch.where(prices, 0.0, network.centre), torch.where(prices, 1e-3 * x.median(0).values, reach)
    fit_squash(network.squash_coordinates, x, centre, reach)
    if operator.has_neumann and not operator.region.follows_paths:  # across a thin side that holds nothing, u is flat
        crossing = network.spread / operator.diffusion(points).variance().expand_as(x).mean(0).sqrt()
        longest = crossing.nan_to_num(posinf=0.0).max()
        network.squash_coordinates.spread /= (3 * crossing / longest).nan_to_num(1.0).clamp(max=1)
    if operator.dim > VAST:  # units are told apart there, where alike ones are exactly equal
        points[0] = operator.region.middle()[0]
    drift = operator.drift(points, torch.full_like(x[:, 0], pilot.scales.level))
    inputs = Inputs(network, Taylor.of_points(points, operator.velocity(points, drift), operator.diffusion(points)))
    for features in inputs.features:
        fit_squash(network.squash_features, features.value)
    return inputs


def price_axes(operator: Operator) -> Tensor:
    return operator.stepper.proportional if operator.timed else torch.zeros(operator.dim, dtype=torch.bool)


def fit_squash(squash: Squash, values: Tensor, centre: Tensor | None = None, reach: Tensor | None = None) -> None:
    if not values.shape[1]:
        return
    if centre is None or reach is None:
        centre = values.median(0).values
        reach = torch.maximum(5 * (values - centre).abs().median(0).values, 0.5 * values.std(0)).clamp(min=1e-100)
    squashed = ((values - centre) / reach).asinh()
    spread = torch.where(squashed.std(0) > 1e-9, squashed.std(0), 1.0)
    squash.load_state_dict({"centre": centre, "reach": reach, "mean": squashed.mean(0), "spread": spread})


def scale_deformation(network: Ansatz, operator: Operator, inputs: Inputs) -> Tensor:
    """Scale each layer from what reaches it, and give the values of the quantities that the first part exposes."""
    if network.deformation is None:
        return inputs.points.value[:, :0]
    deformation, prices = network.deformation, price_axes(operator)
    if deformation.point.count:
        deformation.point.centre[1:] = torch.where(prices, 0.0, network.centre)
        deformation.point.scale[1:] = torch.where(prices, 0.0, network.spread)
        _find_traits(deformation.point, inputs.points, first=1)

    def scale(each: Deformation, clock: Clock, duration: float, moves: bool = True) -> tuple[list[Taylor], Taylor]:
        growing = {number for number, layer in enumerate(each.formula.layers, 1) if layer.operation == "exp"}
        growing |= {0} if prices.any() else set()
        geometric = {
            units.name
            for units, layer in zip(each.layers, each.formula.layers, strict=True)
            if growing.issuperset(layer.sources) and not layer.arguments[0].offset.any()
        }

        class Scaling(DeformedPass):
            def observe(self, units: Units, z: Taylor) -> None:
                _scale_units(units, z, duration, units.name in geometric)
                _find_traits(units, z)

        points = inputs.carried if each is deformation else inputs.points
        scaling = Scaling(each, points, Context(clock, Tape(network.weights), network.places, inputs.scaled, 0))
        exposed, (result, _) = scaling.begin(), scaling.finish(None)
        for units in [] if moves else each.layers:
            units.drift.zero_()
        return exposed, result

    if network.walls is not None:
        scale(network.walls, inputs.clock, operator.horizon, moves=False)
    if (premium := network.premium) is not None and network.dates is not None:
        period = network.dates.longest
        if premium.walls is not None:
            scale(premium.walls, inputs.period.clock, period, moves=False)
        payoff = scale(premium.payoff, inputs.period.clock, period)[1]
        pace = 0.0 if payoff.noise is None else float(payoff.covariance(payoff).sqrt().mean())
        # The payoff and the value of waiting cross at a slighter angle, the closer the dates are.
        premium.edge.width.fill_(
            0.5 * (pace or network.shape.size / operator.horizon**0.5) * period / operator.horizon**0.5
        )
        premium.edge.scale.copy_(premium.edge.width)
        premium.edge.exponent.fill_(0.5)
    exposed = scale(deformation, inputs.clock, operator.horizon)[0]
    return join(exposed).value if exposed else inputs.points.value[:, :0]


def _find_traits(units: Units, z: Taylor, first: int = 0) -> None:
    """How the units from the `first` on differ at the first point: in noise, drift and size."""
    if units.count <= VAST or z.rate is None or z.noise is None:
        return
    value, rate, variance = (each[0, first:] for each in (z.value, z.rate, z.covariance(z)))
    traits = torch.stack([variance, variance.log(), variance / value**2, rate, rate / value, value])
    centred = traits - traits.mean(1, keepdim=True)
    differ = centred.std(1, keepdim=True) > 1e-5 * traits.abs().amax(1, keepdim=True)
    units.traits[:, first:] = torch.where(differ, centred / centred.std(1, keepdim=True), 0.0)


def _scale_units(units: Units, z: Taylor, horizon: float, geometric: bool) -> None:
    assert z.rate is not None
    spread = torch.where(z.value.std(0) > 0, z.value.std(0), 1.0)
    variance = torch.zeros_like(z.value) if z.noise is None else z.covariance(z)
    drift = (z.rate.median(0).values * horizon).clamp(-5 * spread, 5 * spread)
    if units.operation == "maximum":
        each = variance.median(0).values.view(units.outputs, -1)
        own = each.mean(1)
        volatile = (each / own[:, None]).nan_to_num(1.0).clamp(min=0.01).log().flatten() / 2
        units.volatile.copy_(volatile * (volatile.std() > _UNEVEN))
        units.width.copy_(0.45 * torch.where(own > 0, (own * horizon).sqrt(), spread.mean()))
    elif units.operation in KINKS:
        near = z.value.abs().argsort(0)[: len(z.value) // 4]
        width = torch.minimum((variance.gather(0, near).median(0).values * horizon).sqrt(), 3 * spread)
        unmoved = width < 1e-6 * spread  # the noise reaches it only through the drift, and so later
        units.width.copy_(torch.where(unmoved, 0.5 * spread, width))
        units.exponent.copy_(torch.where(unmoved, 1.5, 0.5))
        units.scale.copy_(units.width)
        units.drift.copy_(drift)
    elif units.positive:
        if not geometric:  # prices and exponentials span many orders, and a shift would swamp the least
            units.scale.copy_(spread * z.value.median(0).values.sign())
            units.drift.copy_((drift / units.scale).nan_to_num(0.0, 0.0, 0.0).clamp(min=0.01).sqrt())
    else:
        units.centre.copy_(z.value.mean(0))
        units.scale.copy_(spread)
