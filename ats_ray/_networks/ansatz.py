"""The default network: the deformed terminal function, plus a small perceptron for what that leaves.

    u = deformed terminal function + size · Σ gate(τ) · carrier(x) · head(inputs)

Gates vanish at the horizon. Carriers are 1, the terminal function, features of the equation's data, and learnt
summaries of x. Heads are the perceptron's outputs. Only a first part of the weights is in use at a time: the stage says
how much, and a later stage starts as the very same function.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ats_ray._base.values import under
from ats_ray._base.work import rows_within
from ats_ray._equations.diffusion import Sigma
from ats_ray._equations.exercise import Dates
from ats_ray._networks.base import Jet, Network
from ats_ray._networks.deformation import Clock, Context, Deformation, DeformedPass
from ats_ray._networks.elementary import apply, chebyshev, power
from ats_ray._networks.expansion import Expansion
from ats_ray._networks.flow import Flow
from ats_ray._networks.formula import Formula
from ats_ray._networks.premium import PERIOD_INPUTS, Period, Premium
from ats_ray._networks.tanh_layers import tanh_layers
from ats_ray._networks.tape import Tape, lay_out
from ats_ray._networks.taylor import Taylor, join, through_inputs

_ROOT_OFFSET, _EARLY = 0.01, 0.05
_UNDAMPED = 1000.0
_MOST_NUMBERS = 300_000  # of the points in one pass, so that it stays in the cache


class Stage(NamedTuple):
    width: int
    degree: int  # in τ, for each unit of a wide layer of the terminal function
    summaries: int  # learnt sums of functions of single coordinates


@dataclass(frozen=True)
class Shape:
    """What, beside its tensors and formulas, makes an ansatz."""

    columns: int  # of a point
    horizon: float | None
    level: float
    size: float
    duration: float  # the time in which u responds to a residual
    rare: bool  # u is tiny at x0, as few paths pay anything
    direct: bool  # whether the coordinates themselves are inputs of the perceptron
    exposed: list[int]  # which of the terminal function's own quantities are
    carriers: list[int]  # which of the features also multiply a head
    depth: int
    waves: int  # for each unit of the perceptron
    basis: int  # functions of each coordinate in a summary
    quadratics: int
    stages: list[Stage]
    on_walls: float | None = None  # the one value that u has on all of them, if it is built in
    positive: list[int] = field(default_factory=list)  # columns that are taken as zero where they are below it
    prompt: bool = False  # u may follow its data at once, as it does beside a wall
    dates: list[float] | None = None  # of early exercise
    focus: float = 0.4  # the higher, the more the basis resolves the middle of a coordinate at the cost of its tails
    pace: float = 2.0  # u changes fastest in this reciprocal share of the horizon, next to it


class Squash(nn.Module):
    """(asinh((z − centre)/reach) − mean)/spread: linear within `reach` of the centre, and logarithmic beyond."""

    centre: Tensor
    reach: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        for name in ("centre", "reach", "mean", "spread"):
            self.register_buffer(name, torch.ones(count, dtype=torch.float64))

    def forward(self, z: Taylor) -> Taylor:
        return (apply("asinh", (z - self.centre) * (1 / self.reach)) - self.mean) * (1 / self.spread)


class Inputs:
    """What the weights do not touch at a batch of points. Each part is worked out once, when it is first needed."""

    def __init__(self, network: "Ansatz", points: Taylor, passing: Tensor | None = None) -> None:
        """`passing` marks rows that want the value of letting the next date of exercise pass."""
        self._network, self._shape, self.points, self._passing = network, network.shape, points, passing
        self.space = points[network.shape.columns - len(network.centre) :]
        self.one = Taylor(torch.ones_like(points.value[:, :1]), None if points.rate is None else points.rate[:, :1] * 0)

    @cached_property
    def clock(self) -> Clock:
        assert self._shape.horizon is not None
        return Clock.of(self.points[:1], self._shape.horizon)

    @cached_property
    def period(self) -> Period:
        assert self._network.dates is not None
        return Period.of(self.points[:1], self._network.dates)

    @cached_property
    def has_premium(self) -> Tensor:
        due = self.period.beyond.value > 1e-9
        return due if self._passing is None else due & ~self._passing[:, None]

    @cached_property
    def carried(self) -> Taylor:
        """The points at which the terminal function is taken."""
        return self.points if self._network.flow is None else self._network.flow(self.points, self.clock.left)

    @cached_property
    def scaled(self) -> Taylor:
        return (self.space - self._network.centre) * (1 / self._network.spread)

    @cached_property
    def coordinates(self) -> Taylor:
        return self._network.squash_coordinates(self.space)

    @cached_property
    def features(self) -> list[Taylor]:
        formulas = self._network.features
        return [join([formula(self.points) for formula in formulas]).dense()] if len(formulas) else []

    @cached_property
    def fixed(self) -> list[Taylor]:
        """The perceptron's first inputs. Where noises are many, those that have none stay apart."""
        parts = [self.one, *map(self._network.squash_features, self.features)]
        if self._shape.horizon is not None:
            parts += [self.clock.left * 3.0 - 1.5, power(self.clock.left + _ROOT_OFFSET, 0.5) * 3.0 - 2.0]
        if self._shape.dates:
            parts.append(self.period.inputs())
        if self._network.flow is not None:
            parts.append(self._network.flow.as_inputs(self.carried, self._network.centre, self._network.spread))
        return [join([*parts, self.coordinates]).dense()] if self._shape.direct else parts

    @cached_property
    def carriers(self) -> Taylor:
        return join([self.one, *(features[self._shape.carriers] for features in self.features if self._shape.carriers)])

    @cached_property
    def basis(self) -> Taylor:
        """Functions of single coordinates, scaled so that weights of size one give a summary of size one."""
        y, bounded = self.scaled, apply("tanh", self.coordinates * self._shape.focus)
        parts = [y, (y * y - 1.0) * 0.7]
        older, old = bounded * 0.0 + 1.0, bounded
        for _ in range(self._shape.basis - 2):
            parts.append(old)
            older, old = old, old * bounded * 2.0 - older
        return join(parts[: self._shape.basis])


class Ansatz(Network):
    cheap_trace = True
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        shape: Shape,
        terminal: Formula | None,
        inside: Formula | None,
        features: Sequence[Formula | Expansion],
        payoff: Formula | None = None,
        flow: Flow | None = None,
    ) -> None:
        """`inside` is 1 within the walls and −1 just past one. Smoothed, it gives the layers that grow from them.

        `payoff` is that of early exercise. On dates it is built in, and at any time it is a floor under the answer.
        """
        super().__init__()
        self.shape, self.features, timed = shape, nn.ModuleList(features), shape.horizon is not None
        self.deformation = None if terminal is None else Deformation(terminal, shape.columns, "terminal")
        self.walls = None if inside is None else Deformation(inside, 0, "walls", shape.on_walls is not None)
        self.dates = Dates(shape.dates, shape.horizon) if shape.dates and shape.horizon else None
        self.premium = Premium(payoff, inside) if payoff is not None and shape.dates else None
        self.flow = flow
        self.floor = None if shape.dates else payoff
        dim, count, last = shape.columns - timed, sum(len(formula) for formula in features), shape.stages[-1]
        for name in ("centre", "spread"):
            self.register_buffer(name, torch.ones(dim, dtype=torch.float64))
        self.squash_coordinates, self.squash_features = Squash(dim), Squash(count)
        self.squash_exposed = Squash(len(shape.exposed))
        self.given_inputs = 1 + count + 2 * timed + dim * shape.direct + len(shape.exposed)
        self.given_inputs += PERIOD_INPUTS * bool(shape.dates) + (0 if flow is None else flow.inputs)
        deformations = [each for each in (self.deformation, self.walls, self.premium) if each is not None]
        self._steering = sum(each.heads for each in deformations)
        self._given_heads = (
            self._steering + 1 + len(shape.carriers) + 3 * (terminal is not None) + 3 * (inside is not None)
        )
        self._given_heads += len(shape.carriers) * shape.prompt
        learnt = last.summaries + shape.quadratics
        shapes: dict[str, tuple[int, ...]] = {
            "summaries": (shape.basis * dim, last.summaries),
            "quadratics": (shape.quadratics, dim * (dim + 1) // 2),
            "quadratics.linear": (dim, shape.quadratics),
            "waves": (1 + dim, shape.waves * last.width),
            "amplitudes": (shape.waves * last.width, 1),
            "first": (self.given_inputs + learnt, last.width),
            "hidden": (shape.depth - 1, 1 + last.width, last.width),
            "heads": (self.given_inputs + learnt + last.width, self._given_heads + learnt),
        }
        self.places = lay_out(shapes | {name: size for each in deformations for name, size in each.shapes().items()})
        self.weights = nn.Parameter(torch.zeros(sum(p.numel() for p in self.places.values()), dtype=torch.float64))
        # These are parameters only so that they travel with the weights.
        self.growth = nn.Parameter(torch.zeros(2, dtype=torch.float64))  # the stage; whether quadratic forms are in use
        self.reach = nn.Parameter(torch.ones(1, dtype=torch.float64))  # the share of the horizon trained so far

    @property
    def stage(self) -> Stage:
        return self.shape.stages[int(self.growth[0])]

    def forward(self, points: Tensor) -> Tensor:
        if len(points) > (rows := rows_within(_MOST_NUMBERS, self.shape.columns, len(points))):
            return torch.cat([self(part) for part in points.split(rows)])
        inputs = Inputs(self, Taylor(self.admitted(points.to(self.weights.dtype))))
        u = self.expand(inputs, Tape(self.weights)).value
        return (u if self.floor is None else u.maximum(self.floor(inputs.points).value))[:, 0].to(points.dtype)

    def at(self, points: Tensor, derivatives: bool = True) -> Callable[[], Jet]:
        return lambda: _AnsatzJet(self, points)

    def expand(self, inputs: Inputs, tape: Tape) -> Taylor:
        """u as one function, without its floor."""
        shape, given, deformed = self.shape, list(inputs.fixed), None
        if self.deformation is not None:
            context = Context(inputs.clock, tape, self.places, inputs.scaled, self.stage.degree)
            deformed = DeformedPass(self.deformation, inputs.carried, context)
            exposed = deformed.begin()
            given += [self.squash_exposed(_chosen(exposed, shape.exposed))] if shape.exposed else []
        learnt, used = self._learnt(inputs, tape)

        def heads_of(parts: list[Taylor]) -> Taylor:
            heads = self._perceptron(join(parts).dense(), used, tape)
            # Each learnt carrier starts out with a part in u, or its weights would have no gradient.
            return heads + self._first_shares(inputs, used, len(heads)) if learnt else heads

        def unsteered(parts: list[Taylor]) -> Taylor:
            *given, carriers, base = parts
            terms = self._gated(inputs, base, carriers, given[len(given) - len(learnt) :], None) * heads_of(given)
            return base + self._total(terms)

        if deformed is not None and not self._steering and self.walls is None:  # all that is left has few inputs
            return through_inputs(unsteered, [*given, *learnt, inputs.carriers, deformed.finish(None)[0]])
        heads = through_inputs(heads_of, given + learnt)
        steering, heads = heads[: self._steering], heads[self._steering :]
        if deformed is None:
            terms = join([inputs.carriers, *learnt]) * heads
            return self._total(join([terms, *self._waves(inputs, tape)])) + shape.level
        assert self.deformation is not None
        (base, bumps), inside = deformed.finish(steering[: self.deformation.heads]), None
        if self.walls is not None:
            from_walls = DeformedPass(self.walls, inputs.points, context)
            from_walls.begin()
            inside, more = from_walls.finish(steering[self.deformation.heads :][: self.walls.heads])
            bumps = bumps + more
        u = base + self._total(join([self._gated(inputs, base, inputs.carriers, learnt, inside) * heads, *bumps]))
        if shape.on_walls is not None and inside is not None:
            u = (u - shape.on_walls) * inside + shape.on_walls
        if self.premium is None:
            return u
        context = context._replace(clock=inputs.period.clock, degree=0)
        return u + self.premium(u, inputs.points, steering[-self.premium.heads :], context, inputs.has_premium)

    def admitted(self, points: Tensor) -> Tensor:
        """A path's step may overshoot a variance's floor. Beyond it the equation is another, and harder, one."""
        if not self.shape.positive:
            return points
        below = torch.zeros_like(points)
        below[:, self.shape.positive] = points.detach()[:, self.shape.positive].clamp(max=0)
        return points - below

    def in_reach(self, points: Tensor) -> Tensor:
        """The points, with their times pressed into the part of the horizon that is being trained."""
        points = self.admitted(points)
        if self.shape.horizon is None or self.reach == 1:
            return points
        return torch.cat(
            [torch.lerp(points[:, :1], points.new_tensor(self.shape.horizon), 1 - self.reach), points[:, 1:]], 1
        )

    def describe(self) -> dict[str, Any]:
        terminal, inside = (each and each.formula.describe() for each in (self.deformation, self.walls))
        features = [formula.describe() for formula in self.features]  # type: ignore[operator]
        payoff = self.floor if self.premium is None else self.premium.payoff.formula
        return {
            "kind": "ansatz",
            "shape": asdict(self.shape),
            "terminal": terminal,
            "inside": inside,
            "features": features,
            "payoff": None if payoff is None else payoff.describe(),
        }

    @classmethod
    def restore(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> "Ansatz":
        """Without its weights and scales, which the caller loads."""

        def formula(layers: Any, prefix: str) -> Any:
            if layers == "expansion":
                return Expansion(**under(tensors, prefix))
            return None if layers is None else Formula.restore(layers, under(tensors, prefix))

        return cls(
            Shape(**description["shape"] | {"stages": [Stage(*stage) for stage in description["shape"]["stages"]]}),
            formula(description["terminal"], "deformation.formula."),
            formula(description["inside"], "walls.formula."),
            [formula(layers, f"features.{number}.") for number, layers in enumerate(description["features"])],
            formula(description["payoff"], "premium.payoff.formula." if description["shape"]["dates"] else "floor."),
            Flow(**under(tensors, "flow.")) if "flow.maps" in tensors else None,
        )

    def _gated(
        self, inputs: Inputs, base: Taylor, carriers: Taylor, learnt: list[Taylor], inside: Taylor | None
    ) -> Taylor:
        """What the heads multiply."""
        assert self.deformation is not None
        left, own = inputs.clock.left, (base - self.shape.level) * (1 / self.shape.size)
        early = inputs.clock.root if self.deformation.kinks else left * power(left + _EARLY, -1)
        gated = [early, early * own]
        if self.shape.prompt:
            gated.append(carriers[1:] * left * power(left + _EARLY, -1))
        if inside is not None:
            layer = inside * -1.0 + 1.0
            gated += [layer, layer * own, layer * inputs.clock.root]
        return join([*gated, join([own, carriers, *learnt]) * left])

    def _learnt(self, inputs: Inputs, tape: Tape) -> tuple[list[Taylor], list[int]]:
        """The summaries and quadratic forms in use, and their numbers among all."""
        count, most = self.stage.summaries, self.shape.stages[-1].summaries
        parts = [tape.separable(self.places["summaries"][:, :count], inputs.basis)] if count else []
        if not self.growth[1]:
            return parts, list(range(count))
        linear = tape.separable(self.places["quadratics.linear"], inputs.scaled)
        parts.append(tape.quadratic(self.places["quadratics"], inputs.scaled) + linear)
        return parts, [*range(count), *range(most, most + self.shape.quadratics)]

    def _waves(self, inputs: Inputs, tape: Tape) -> list[Taylor]:
        """A sum of plane waves, which a perceptron would take long to learn."""
        if not (count := self.shape.waves * self.stage.width):
            return []
        # On a line, fixed waves span all that is needed. Their fit is then linear, and holds near a resonance too.
        fixed = len(self.centre) == 1
        phases = (Tape(self.weights) if fixed else tape).dense(
            self.places["waves"][:, :count], join([inputs.one, inputs.scaled])
        )
        return [tape.dense(self.places["amplitudes"][:count], apply("sin", phases)) * (_UNDAMPED if fixed else 1.0)]

    def _perceptron(self, z: Taylor, learnt: list[int], tape: Tape) -> Taylor:
        width, first = self.stage.width, self.places["first"]
        rows = [*range(self.given_inputs), *(self.given_inputs + number for number in learnt)]
        columns = [*range(self._given_heads), *(self._given_heads + number for number in learnt)]
        hidden, read = self.places["hidden"][:, : 1 + width, :width], [*rows, *range(len(first), len(first) + width)]
        return tanh_layers(z, first[rows, :width], hidden.unbind(), self.places["heads"][read][:, columns], tape)

    def _first_shares(self, inputs: Inputs, learnt: list[int], heads: int) -> Taylor:
        """Zero for the given carriers, and a different polynomial in τ for each learnt one."""
        most, polynomials = self.shape.stages[-1].summaries, inputs.one
        if self.shape.horizon is not None:
            slowing = power(inputs.clock.left * self.shape.pace + 1.0, -1)
            polynomials = chebyshev(slowing * -3.0 + 2.0, max(most, self.shape.quadratics)) * slowing * self.shape.pace
        choice = polynomials.value.new_zeros(len(polynomials), heads)
        for head, number in enumerate(learnt, heads - len(learnt)):
            if (degree := number if number < most else number - most) < len(polynomials):
                choice[degree, head] = 1
        return polynomials @ choice

    def _total(self, terms: Taylor) -> Taylor:
        return terms @ terms.value.new_full((len(terms), 1), self.shape.size)


def _chosen(parts: list[Taylor], numbers: list[int]) -> Taylor:
    """Those of all the parts' functions, in ascending order. The rest are never copied."""
    firsts = itertools.accumulate(map(len, parts), initial=0)
    kept = [
        (z, [k - first for k in numbers if 0 <= k - first < len(z)]) for z, first in zip(parts, firsts, strict=False)
    ]
    return join([z if len(own) == len(z) else z[own] for z, own in kept if own])


class _AnsatzJet(Jet):
    """The trace is exact, whatever directions it is asked for."""

    def __init__(self, network: Ansatz, points: Tensor) -> None:
        self._network, self._dtype = network, points.dtype
        with torch.enable_grad():
            self._points = points.detach().to(network.weights.dtype).requires_grad_()
            self._value = network(self._points)
        self.value = self._value.detach().to(points.dtype)

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        with torch.enable_grad():
            return torch.autograd.grad(self._value.sum(), self._points, materialize_grads=True)[0].to(self._dtype)

    def curvature(self, sigma: Sigma, directions: Tensor, combine: Tensor) -> Tensor:
        points = self._network.admitted(self._points.detach())
        inputs = Inputs(self._network, Taylor.of_points(points, torch.zeros_like(points), sigma))
        rate = self._network.expand(inputs, Tape(self._network.weights)).rate
        assert rate is not None
        return (2 * rate[:, 0]).to(self._dtype).expand(len(combine), -1)
