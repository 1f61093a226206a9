"""The design of the default network: its formulas, its stages and its first weights."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.settings import Settings
from ats_ray._equations.operator import Operator
from ats_ray._equations.slopes import terminal_slopes
from ats_ray._networks.ansatz import Ansatz, Shape, Stage
from ats_ray._networks.deformation import VAST
from ats_ray._networks.formula import KINKS, Formula
from ats_ray._networks.premium import PERIOD_INPUTS
from ats_ray._planning.ansatz_scales import fit_squash, price_axes, scale_deformation, scale_inputs
from ats_ray._planning.data_features import MANY_AXES, Features, find_features, independent
from ats_ray._planning.geometry import wall_distances
from ats_ray._planning.pilot import Pilot
from ats_ray._planning.tracing import trace
from ats_ray._planning.transport import moving_frame

_FEW, _SEVERAL = 4, 12  # dimensions
_MOST_EXPOSED, _MOST_BASIS, _STEEP_BASIS = 12, 10, 14
_MOST_SLOPES, _MOST_MIXING = 500_000, 1024**2  # for a point; entries of σ
_MOST_QUADRATIC_WEIGHTS, _MOST_FORMS = 4000, 4
_MOST_BUILT_WALLS = 8  # the product of more layers is too poor a start
_WAVES = (12, 6, 12)  # for each unit of the perceptron, by dimension
_STEEP_FOCUS = 0.85
_SETTLING = 8  # steps of a stiff drift
_RARE = 0.03  # of the paths
_MILD_GROWTH = 2.0  # the rate times the horizon
_TRAVEL = 3.0  # lengths of the terminal function that a drift must pass, to count as one unit of growth
_LOW = [Stage(width, degree, 0) for width, degree in ((8, 2), (12, 3), (17, 4), (23, 5), (30, 5), (38, 5), (48, 5))]
_HIGH = [Stage(*each) for each in ((8, 0, 0), (10, 2, 1), (14, 3, 2), (19, 4, 4), (26, 5, 5), (34, 5, 6), (44, 5, 8))]
_STEEP = [Stage(*each) for each in ((4, 0, 4), (8, 2, 6), (14, 3, 8), (22, 4, 8), (34, 5, 8))]


def is_affordable(operator: Operator, pilot: Pilot) -> bool:
    """In very many dimensions, only if the terminal function can be built in at a cost that is linear in d."""
    if operator.dim <= MANY_AXES or operator.exercise is not None:
        return True
    mixing = operator.diffusion(pilot.points[:2]).mixing
    if not operator.region.follows_paths or (mixing is not None and (mixing.ndim > 2 or mixing.numel() > _MOST_MIXING)):
        return False
    terminal = _terminal(operator, pilot)
    held = math.inf if terminal is None else terminal.slopes_held(operator.width, correlated=mixing is not None)
    return held <= _MOST_SLOPES


def design_ansatz(operator: Operator, settings: Settings, pilot: Pilot) -> Ansatz:
    points = torch.cat([pilot.points, pilot.boundary]).double()
    terminal = _terminal(operator, pilot) if operator.timed else None
    features = Features([], [], 0)
    if settings.features:
        features = find_features(operator, pilot, points, with_terminal=operator.timed and terminal is None)
    if terminal is not None:
        network = _build(operator, settings, pilot, terminal, features)
        if all(tensor.isfinite().all() for tensor in network.state_dict().values()):
            return network
    return _build(operator, settings, pilot, None, features)


def _build(
    operator: Operator, settings: Settings, pilot: Pilot, terminal: Formula | None, features: Features
) -> Ansatz:
    flow = None
    if terminal is not None:
        flow, terminal = moving_frame(operator, pilot, terminal)
    scales, dim = pilot.scales, operator.dim
    forms = min(_MOST_QUADRATIC_WEIGHTS // (dim * (dim + 1) // 2), _MOST_FORMS if operator.timed else 2)
    size, duration = _response(operator, pilot)
    wavenumbers, right = _wavenumbers(operator, pilot), operator.exercise
    shape = Shape(
        columns=operator.width,
        horizon=operator.horizon if operator.timed else None,
        level=scales.level,
        size=size,
        duration=duration,
        rare=terminal is not None and _is_rare(operator, pilot, terminal),
        direct=dim <= _SEVERAL,
        exposed=[],
        carriers=features.carriers,
        depth=settings.depth,
        waves=0 if wavenumbers is None else _WAVES[operator.dim - 1],
        basis=min(max(300 // dim, 2), _STEEP_BASIS if _has_barriers(operator) else _MOST_BASIS),
        quadratics=forms * (dim > _FEW),
        stages=_stages(operator),
        positive=(1 + operator.stepper.rooted.nonzero()[:, 0]).tolist() if operator.region.follows_paths else [],
        prompt=terminal is not None and operator.walls is not None and bool(features.carriers),
        focus=_STEEP_FOCUS if _has_barriers(operator) else Shape.focus,
        pace=max(operator.stepper.steps / _SETTLING, 2) if operator.timed and operator.stepper.stiff else 2.0,
        dates=None if right is None or right.dates is None else right.dates.ends[:-1].tolist(),
    )
    inside, payoff = (None, None) if terminal is None else (_inside(operator, pilot), _payoff(operator, pilot))
    if inside is not None and inside.layers[0].units <= _MOST_BUILT_WALLS:
        shape = replace(shape, on_walls=_on_walls(operator, pilot))
    draft = Ansatz(shape, terminal, inside, features.formulas, payoff, flow)
    inputs = scale_inputs(draft, operator, pilot)
    exposed = scale_deformation(draft, operator, inputs)
    chosen = independent(exposed, inputs.points.value[:, :1], _MOST_EXPOSED if dim > 2 else 3)
    network = Ansatz(replace(shape, exposed=chosen), terminal, inside, features.formulas, payoff, flow)
    fitted = {name: each for name, each in draft.state_dict().items() if not name.startswith(("weights", "squash_exp"))}
    network.load_state_dict(fitted, strict=False)
    fit_squash(network.squash_exposed, exposed[:, chosen])
    _draw_weights(network, features, Noise(settings.seed, Stream.WEIGHTS))
    if wavenumbers is not None:
        _draw_waves(network, wavenumbers, Noise(settings.seed, Stream.WEIGHTS, 1))
    network.reach.data.fill_(_first_reach(operator, pilot, carried=flow is not None))
    if shape.rare:  # heads may then scale the terminal function, but add next to nothing to it
        size = 1e-6 * abs(float(network(operator.region.middle()))) + 1e-100
        network.shape = replace(network.shape, level=0.0, size=size)
    return network


def _stages(operator: Operator) -> list[Stage]:
    if operator.dim > VAST:
        return [Stage(each.width, max(each.degree, 2), 0) for each in _HIGH]
    return _LOW if operator.dim <= _FEW else _STEEP if _has_barriers(operator) else _HIGH


def _has_barriers(operator: Operator) -> bool:
    """A control may pay to cross a stiff drift. u then has a step in each coordinate, which summaries can follow."""
    return operator.region.follows_paths and operator.stepper.stiff and operator.reads_grad


def _terminal(operator: Operator, pilot: Pilot) -> Formula | None:
    return _trace_paid(lambda rows: operator.terminal(x=operator.space(rows)), operator, pilot)


def _trace_paid(function: Callable[[Tensor], Tensor], operator: Operator, pilot: Pilot) -> Formula | None:
    prices = torch.nn.functional.pad(price_axes(operator), (1, 0))
    return trace(function, torch.cat([pilot.points, pilot.boundary]), prices)


def _payoff(operator: Operator, pilot: Pilot) -> Formula | None:
    """That of early exercise. Where waiting is never worth less than nothing, its own floor at zero is needless."""
    if (right := operator.exercise) is None or (right.dates is not None and not len(right.dates)):
        return None
    formula = _trace_paid(right.payoff, operator, pilot)
    if formula is None or right.dates is None or not right.never_negative or not formula.layers:
        return formula
    last, result = formula.layers[-1], formula.result
    if result.sources != [len(formula.layers)] or result.offset.any() or (last.operation, last.units) != ("ramp", 1):
        return formula
    gain, level = float(result.matrices[result.sources[0]]), last.arguments[0]
    return formula.giving(level.times(gain)) if gain > 0 else formula


def _inside(operator: Operator, pilot: Pilot) -> Formula | None:
    """The signs of the distances to the walls, multiplied. Only where layers will grow from the walls."""
    if operator.walls is None or (distances := wall_distances(operator, pilot)) is None:
        return None
    if not operator.region.follows_paths and not _disagree(operator, pilot):
        return None
    return trace(lambda rows: distances(operator.space(rows)).sign().prod(1), pilot.points)


def _on_walls(operator: Operator, pilot: Pilot) -> float | None:
    """The value that u has on every wall, if there is one."""
    data = operator.boundary(pilot.boundary.double())
    values = data.target[~data.at_horizon]
    constant = operator.walls is not None and not operator.walls.values and len(values.unique()) == 1
    return float(values[0]) if constant and data.fixed.all() else None


def _disagree(operator: Operator, pilot: Pilot) -> bool:
    """Whether the terminal function misses the conditions on the walls."""
    assert operator.walls is not None
    data = operator.boundary(pilot.boundary.double())
    data = operator.walls.data(operator.rows(operator.horizon, operator.space(data.points[~data.at_horizon])))
    sides = [operator.space(each) for each in (data.points, data.points if data.partner is None else data.partner)]
    (u, other), (slope, others) = (
        [f(x) for x in sides] for f in (lambda x: operator.terminal(x=x), partial(terminal_slopes, operator.terminal))
    )
    misses = data.miss(u, slope, other).abs()
    if data.across is not None and data.paired is not None:
        misses = misses + ((slope - others) * data.across).sum(1).abs() * data.paired * min(pilot.scales.spread)
    return bool((misses > 1e-3 * pilot.scales.size).any())


def _is_rare(operator: Operator, pilot: Pilot, terminal: Formula) -> bool:
    """Whether nearly all paths from x0 pay nothing, neither on their way nor at their end."""
    if (
        operator.x0 is None
        or operator.exercise is not None
        or operator.walls is not None
        or not any(each.operation in KINKS for each in terminal.layers)
    ):
        return False
    x = operator.space(pilot.points)
    earned = operator.source(pilot.points, torch.zeros_like(x[:, 0]), torch.zeros_like(x))
    return not earned.any() and bool((operator.terminal(x=operator.space(pilot.boundary)) != 0).float().mean() < _RARE)


def _first_reach(operator: Operator, pilot: Pilot, carried: bool) -> float:
    """Where errors grow or travel, a fit to all times can settle on a trivial solution. So it starts with a few."""
    if not operator.timed or not (operator.source_reads_u or operator.first_order):
        return 1.0
    x = operator.space(pilot.points)
    values = operator.terminal(x=x).nan_to_num(0.0, 0.0, 0.0)
    _, rate, drift = operator.linearise(pilot.points, values, torch.zeros_like(x))
    growth = 0.0 if rate is None else float(rate.quantile(0.9)) * operator.horizon
    if drift is not None and not (carried or operator.region.follows_paths) and values.std() > 0:
        change = (drift * terminal_slopes(operator.terminal, x)).sum(1).nan_to_num(0.0, 0.0, 0.0)
        growth = max(growth, float(change.square().mean().sqrt() / values.std()) * operator.horizon / _TRAVEL)
    return max(0.5 / growth, 0.01) if growth > _MILD_GROWTH else 1.0


def _wavenumbers(operator: Operator, pilot: Pilot) -> Tensor | None:
    """At each pilot point, where the equation's own waves are short enough to matter."""
    if operator.timed or operator.dim > len(_WAVES) or not operator.source_reads_u:
        return None
    x = pilot.points
    rate = operator.linearise(x, torch.full_like(x[:, 0], pilot.scales.level), torch.zeros_like(x)).rate
    if rate is None:
        return None
    numbers = (2 * rate.clamp(min=0) / operator.diffusion(x).variance()[..., : operator.layout.axes].mean(-1)).sqrt()
    numbers = numbers.nan_to_num(0.0, 0.0, 0.0)
    return numbers[numbers > 0] if numbers.quantile(0.8) * max(pilot.scales.spread) > 1.5 else None


def _draw_waves(network: Ansatz, wavenumbers: Tensor, noise: Noise) -> None:
    """Most are as long as the equation's own. The rest, longer, serve its source."""
    places = network.places["waves"]
    count = places.shape[1]
    lengths = wavenumbers[noise.rng.integers(len(wavenumbers), size=count)] * (4 * noise.uniform(count)).clamp(max=1)
    if len(places) == 2:  # on a line they stay as they are, so all lengths are needed
        lengths = 1.3 * wavenumbers.max() * noise.uniform(count)
    vectors = torch.nn.functional.normalize(noise.normal(len(places) - 1, count), dim=0) * lengths
    network.weights.data[places] = torch.cat([2 * math.pi * noise.uniform(1, count), vectors * network.spread[:, None]])


def _response(operator: Operator, pilot: Pilot) -> tuple[float, float]:
    """The size of u, and the time in which it responds. Between walls, drift or decay may act sooner than diffusion."""
    scales, x = pilot.scales, operator.space(pilot.points)
    if operator.walls is None:
        return scales.size, scales.duration
    terms = operator.linearise(pilot.points, torch.full_like(x[:, 0], scales.level), torch.zeros_like(x))
    pace = 0.0 if terms.rate is None else float(terms.rate.abs().median())
    if terms.drift is not None:
        pace += float((terms.drift / torch.tensor(scales.spread)).square().mean(1).sqrt().median()) / 2
    data, duration = operator.boundary(pilot.boundary), scales.duration
    length = max(scales.spread[: operator.layout.axes])
    given = float(data.target[data.fixed].std()) if data.fixed.sum() > 1 else 0.0
    if data.neumann is not None and data.neumann.any() and not operator.region.follows_paths:
        flux = (data.target - data.coefficient * scales.level)[data.neumann]
        coefficient = data.coefficient[data.neumann]
        thinness = length / min(scales.spread[: operator.layout.axes])
        given = max(given, float((flux.abs() / (coefficient.abs() + 1 / (length * (3 + thinness / 2)))).mean()))
        diffusivity = float(operator.diffusion(pilot.points).variance()[..., : operator.layout.axes].mean()) / 2
        along = length**2 / (diffusivity or math.inf)  # thin sides hold nothing
        duration = min(max(duration, along), operator.horizon)
    share = 1 / (1 + pace * duration)
    return max(given, scales.size * share), duration * share


def _draw_weights(network: Ansatz, features: Features, noise: Noise) -> None:
    """Heads start at zero, and no unit feeds one of an earlier stage. So growing leaves the function as it is."""
    shape, places, weights = network.shape, network.places, network.weights.data
    widths = torch.tensor([stage.width for stage in shape.stages])
    born = torch.bucketize(torch.arange(shape.stages[-1].width), widths, right=True)
    dim, count = len(network.centre), sum(len(formula) for formula in features.formulas)
    clock, coordinates = 2 * (shape.horizon is not None) + PERIOD_INPUTS * bool(shape.dates), dim * shape.direct
    # Where something tells of the solution, random weights on many coordinates are noise that training must undo.
    blind = dim > _FEW and bool(features.telling or shape.exposed)
    gains = [1.0] * (1 + features.telling) + [float(not blind)] * (count - features.telling) + [0.6] * clock
    gains += [1.0] * (0 if network.flow is None else network.flow.inputs)
    gains += [0.0 if blind else min(1.0, 2 / dim**0.5)] * coordinates + [0.7] * len(shape.exposed)
    given = torch.tensor(gains)
    given[1:] *= 1.2 / given[1:].norm().clamp(min=1e-9)
    gains_ = torch.cat([given, torch.full((shape.stages[-1].summaries,), 0.3), torch.zeros(shape.quadratics)])
    weights[places["first"]] = (noise.normal(*places["first"].shape) * gains_[:, None] * (0.7 + 0.2 * born)).double()
    feeds = torch.nn.functional.pad((born[:, None] <= born) / widths[born].sqrt(), (0, 0, 1, 0), value=0.3)
    weights[places["hidden"]] = (noise.normal(*places["hidden"].shape) * feeds).double()
