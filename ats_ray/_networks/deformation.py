"""The terminal function, deformed as time runs back from the horizon.

Each unit of its formula gets a gain and a shift, which are polynomials in the time left, τ. Each kink is smoothed by
a Gaussian whose width is learnt too, as an implied volatility is. At τ = 0 all of it vanishes, and the terminal
function is left exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ats_ray._networks.elementary import apply, chebyshev, power
from ats_ray._networks.formula import KINKS, Formula, Layer, terms_in_a_sum
from ats_ray._networks.tape import Tape
from ats_ray._networks.taylor import Taylor, join

NARROW = 12  # units of a layer that can each have full polynomials, and be inputs of the perceptron
VAST, _TRAITS = 512, 6  # units past which a layer has polynomials not for each, but for each way in which they differ
_DEGREE, _WIDE_DEGREE = 7, 5
_MOST_STEERED = 8  # kinks whose width and shift the perceptron sets
_NARROWEST, _WIDEST = -2.5, 2.0  # logarithms of a kink's width over its first
_FEW_COLUMNS, _MOST_TURNING = 4, 260  # with fewer columns, the perceptron does as well
_SMILE = 4  # terms of a width as a polynomial in the distance from its kink
_TEMPERATURES = (0.4, 0.65, 1.6, 3.0)  # of the further soft maxima that describe a near tie


class Clock(NamedTuple):
    """Functions of τ, the share of the horizon that is left."""

    left: Taylor
    root: Taylor
    logarithm: Taylor
    polynomials: Taylor
    vanishing: Taylor  # τ times those

    @classmethod
    def of(cls, t: Taylor, horizon: float) -> "Clock":
        left = t.without_noise() * (-1 / horizon) + 1.0
        # At the very end the clock stands still, or its rates would cancel in rounding.
        left = Taylor(left.value.clamp(min=1e-28), None if left.rate is None else left.rate * (left.value > 1e-13))
        polynomials = chebyshev(left * 2.0 - 1.0, _DEGREE)
        return cls(left, power(left, 0.5), apply("log", left), polynomials, polynomials * left)


class Context(NamedTuple):
    clock: Clock
    tape: Tape
    places: dict[str, Tensor]
    scaled: Taylor  # x, in units of its spread
    degree: int  # of the polynomials that the units of a wide layer have to themselves


class Units(nn.Module):
    """The deformation of one layer, or of the point itself. The pilot sets its buffers."""

    centre: Tensor
    scale: Tensor  # of a shift; zero where there must be none
    drift: Tensor  # the shift per unit of τ, before training
    volatile: Tensor  # in a maximum, the logarithm of each unit's noise over that of its group
    width: Tensor  # of a kink at τ = 1
    exponent: Tensor  # of τ in that width
    traits: Tensor  # of the units of a vast layer

    def __init__(self, name: str, count: int, layer: Layer | None, pinned: bool = False) -> None:
        super().__init__()
        self.name, self.count, self.operation = name, count, "point" if layer is None else layer.operation
        self.positive = self.operation == "log" or (self.operation == "power" and not _is_natural(layer))
        self.outputs, self.steered = count if layer is None else layer.units, False
        self.pinned = pinned  # it may only widen
        self.turning = 0  # the coordinates, if the layer may change how it combines them
        for buffer in ("centre", "scale", "drift", "volatile"):
            self.register_buffer(buffer, torch.zeros(count, dtype=torch.float64))
        for buffer in ("width", "exponent"):
            self.register_buffer(buffer, torch.ones(self.outputs, dtype=torch.float64))
        if count > VAST:
            self.register_buffer("traits", torch.zeros(_TRAITS, count, dtype=torch.float64))

    @property
    def heads(self) -> int:
        """Outputs of the perceptron that it takes."""
        each = {"maximum": 1, "ramp": 5, "step": 6}.get(self.operation, 0)
        return self.steered * self.outputs * (1 if self.pinned else each)

    def shapes(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        counts = {} if self.operation in ("product", "maximum") else {"stretch": self.count, "shift": self.count}
        counts |= {} if self.operation == "point" else {"gain": self.outputs}
        if self.operation in KINKS:
            terms = 1 if self.steered or self.operation == "maximum" else _SMILE
            counts |= {f"width{term}": self.outputs for term in range(terms)}
        for role, count in counts.items():
            yield f"{self.name}.{role}", (_DEGREE, count if count <= NARROW else 1)
            if count > NARROW:
                yield f"{self.name}.{role}.own", (_WIDE_DEGREE, _TRAITS if self._by_traits(count) else count)
        if self.turning:
            yield f"{self.name}.turn", (self.turning, _WIDE_DEGREE, self.count)
        if self.operation == "maximum":
            yield f"{self.name}.favour", (_DEGREE, 1)
        if self.steered and self.operation == "maximum":
            yield f"{self.name}.handicaps", (1, len(_TEMPERATURES) * self.count)

    def moved(self, z: Taylor, context: Context) -> Taylor:
        """The argument, stretched and shifted."""
        if self.pinned or self.operation in ("product", "maximum"):
            return z
        clock = context.clock
        stretched = (z - self.centre) * apply("exp", self._polynomial("stretch", clock.vanishing, context))
        if self.positive:  # a logarithm or a root may only move away from its singularity
            root = self._polynomial("shift", clock.polynomials, context) + self.drift
            return stretched + root * root * clock.left * self.scale
        shift = self._polynomial("shift", clock.vanishing, context) * self.scale + clock.left * self.drift
        if self.turning and (degree := min(context.degree + 1, _WIDE_DEGREE)) > 1:
            turns = context.tape.separable(context.places[f"{self.name}.turn"][:, :degree].flatten(1), context.scaled)
            each, units = torch.eye(degree).to(z.value), torch.eye(self.count).to(z.value)
            turns = turns * (clock.vanishing[:degree] @ each.repeat_interleave(self.count, 1))
            shift = shift + turns @ (units.repeat(degree, 1) * self.scale)
        return stretched + shift + self.centre

    def gained(self, output: Taylor, context: Context) -> Taylor:
        if self.pinned:
            return output
        return output * apply("exp", self._polynomial("gain", context.clock.vanishing, context))

    def soft_maxima(self, z: Taylor, context: Context) -> tuple[Taylor, Taylor, Taylor]:
        """The soft maximum of each group, its temperature, and by how much others differ in units of that."""
        heat = apply("exp", self._log_width(z, None, context))
        size, ones = self.count // self.outputs, torch.eye(self.outputs).to(z.value)
        groups = ones.repeat_interleave(size, 0)
        top = z.value.detach().unflatten(-1, (self.outputs, size)).amax(-1)
        below = z + -(top @ groups.T)
        scaled = below * (power(heat, -1) @ groups.T)
        if uneven := bool(self.volatile.any()):  # a volatile unit is the likelier to catch up
            scaled = scaled + (self._polynomial("favour", context.clock.polynomials, context) + 1.0) * self.volatile
        main = apply("log", (powers := apply("exp", scaled)) @ groups)
        if not self.steered:
            return main * heat + top, heat, main
        count = len(_TEMPERATURES)
        copies, temperatures = join([scaled] * count), z.value.new_tensor(_TEMPERATURES)
        # Handicaps let a soft maximum tell which units are the more volatile.
        if self.count <= (VAST if context.degree else NARROW):
            copies = copies + context.tape.dense(
                context.places[f"{self.name}.handicaps"], context.clock.polynomials[:1]
            )
        sums = apply("exp", copies * (1 / temperatures).repeat_interleave(self.count)) @ torch.block_diag(
            *[groups] * count
        )
        others = apply("log", sums) * temperatures.repeat_interleave(self.outputs)
        if uneven:  # the leaders' noise, which sets the width of a later kink
            others, count = join([apply("log", powers @ (groups * self.volatile.exp()[:, None])), others]), count + 1
        return main * heat + top, heat, others - join([main] * count)

    def smoothed(self, z: Taylor, heads: Taylor | None, context: Context) -> tuple[Taylor, Taylor | None]:
        """A ramp or a step. A step also gives a bump, which a product with it needs and u may take."""
        k = self.outputs
        log_width = self._log_width(z, None if heads is None else heads[:k], context)
        heads = None if self.pinned else heads
        if heads is not None:
            z = z + heads[k : 2 * k] * context.clock.left * self.scale
        distance = z * apply("exp", log_width * -1.0)
        shape, bump = apply("ramp" if self.operation == "ramp" else "ndtr", distance), None
        if heads is not None:  # terms of a Gram-Charlier series, for a spread that is not Gaussian
            density, near = apply("density", distance), apply("tanh", distance * 0.25) * 4.0
            series = heads[2 * k : 3 * k] + near * (heads[3 * k : 4 * k] + near * heads[4 * k : 5 * k])
            shape = shape + density * series * 0.3
            bump = density * heads[5 * k :] * context.clock.root if self.operation == "step" else None
        return shape * apply("exp", log_width) if self.operation == "ramp" else shape, bump

    def _log_width(self, z: Taylor, head: Taylor | None, context: Context) -> Taylor:
        clock = context.clock
        total = self._polynomial("width0", clock.polynomials, context) + (head or 0.0)
        if not self.steered and self.operation != "maximum":
            distance = apply("asinh", z * (1 / (3 * self.width)))
            smile = self._polynomial(f"width{_SMILE - 1}", clock.polynomials[:2], context)
            for term in range(_SMILE - 2, 0, -1):
                smile = smile * distance + self._polynomial(f"width{term}", clock.polynomials[:3], context)
            total = total + smile * distance
        # A kink that could widen at once, or stay sharp, would hide its residual between one point and the next.
        total = total - apply("softplus", (total - _WIDEST) * 3.0) * (1 / 3)
        total = total + apply("softplus", (total - _NARROWEST) * -3.0) * (1 / 3)
        return total + clock.logarithm * self.exponent + self.width.log()

    def _polynomial(self, role: str, basis: Taylor, context: Context) -> Taylor:
        places, name = context.places, f"{self.name}.{role}"
        shared = context.tape.dense(places[name][: len(basis)], basis)
        if f"{name}.own" not in places or not context.degree:
            return shared
        own = places[f"{name}.own"][: min(context.degree, len(basis))]
        if own.shape[1] != _TRAITS:
            return shared + context.tape.dense(own, basis[: len(own)])
        return shared + context.tape.dense(own, basis[: len(own)]) @ self.traits if self.traits.any() else shared

    def _by_traits(self, count: int) -> bool:
        return count == self.count > VAST


class Deformation(nn.Module):
    """It runs in two parts. The first gives inputs for the perceptron, whose outputs then steer the kinks."""

    def __init__(self, formula: Formula, columns: int, name: str, pinned: bool = False) -> None:
        """With no `columns`, the point itself is left as it is. If `pinned`, so are the places of the kinks."""
        super().__init__()
        readers = [layer for layer in formula.layers if 0 in layer.sources]
        needless = 0 not in formula.result.sources and all(map(_moves_single_columns, readers))
        self.formula, self.point = formula, Units(f"{name}.point", 0 if needless else columns, None)
        self.layers = [
            Units(f"{name}.{number}", layer.inputs, layer, pinned) for number, layer in enumerate(formula.layers, 1)
        ]
        self.units = nn.ModuleList(self.layers)
        self._waiting: set[int] = set()  # kinks, and what follows from them
        steered = 0
        for number, (layer, units) in enumerate(zip(formula.layers, self.layers, strict=True), 1):
            if layer.operation in KINKS or self._waiting & set(layer.sources):
                self._waiting.add(number)
            if layer.operation in KINKS and steered + layer.units <= _MOST_STEERED:
                units.steered, steered = True, steered + layer.units
            if columns > _FEW_COLUMNS and layer.sources == [0] and layer.inputs * columns <= _MOST_TURNING:
                fixed = units.positive or layer.operation in ("product", "maximum") or layer.inputs >= columns - 1
                units.turning = 0 if fixed else columns - 1
        self.heads = sum(units.heads for units in self.layers)
        self.kinks = {layer.operation for layer in formula.layers} & set(KINKS)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(shape for units in (self.point, *self.layers) for shape in units.shapes())

    def waits(self, number: int) -> bool:
        return number in self._waiting


class DeformedPass:
    """One pass through a deformation. `observe` sees each layer's argument first, which is how the pilot scales it."""

    def __init__(self, deformation: Deformation, points: Taylor, context: Context) -> None:
        self._deformation, self._context, self._points = deformation, context, points
        self._outputs: dict[int, Taylor] = {}
        self._prepared: dict[int, tuple[Taylor, ...]] = {}

    def observe(self, units: Units, z: Taylor) -> None:
        """Training has no use for it."""

    def begin(self) -> list[Taylor]:
        """The few quantities on which the terminal function depends, as far as they come before any kink."""
        deformation, exposed = self._deformation, []
        point = deformation.point
        self._outputs[0] = point.moved(self._points, self._context) if point.count else self._points
        for number, layer, units in self._layers():
            if any(deformation.waits(source) for source in layer.sources):
                continue
            prepared = self._prepared[number] = self._prepare(layer, units)
            if layer.operation == "maximum":
                exposed += [prepared[0], prepared[2]] * units.steered
            elif units.count <= NARROW and layer.operation != "product":
                exposed.append(prepared[0])
            if not deformation.waits(number):
                self._outputs[number] = units.gained(layer.operate(*prepared), self._context)
        if not deformation.kinks:
            self._result = deformation.formula.result(self._outputs)
            exposed.append(self._result)
        return exposed

    def finish(self, heads: Taylor | None) -> tuple[Taylor, list[Taylor]]:
        """The deformed function, and bumps at its jumps."""
        if not self._deformation.kinks:
            return self._result, []
        used, bumps = 0, []
        for number, layer, units in self._layers():
            if number in self._outputs:
                continue
            z, *others = self._prepared.get(number) or self._prepare(layer, units)
            own = heads[used : (used := used + units.heads)] if heads is not None and units.heads else None
            if layer.operation == "maximum":
                output = z if own is None else z + others[0] * own
            elif layer.operation in KINKS:
                output, bump = units.smoothed(z, own, self._context)
                bumps += [] if bump is None else [bump]
            else:
                output = layer.operate(z, *others)
            self._outputs[number] = units.gained(output, self._context)
        return self._deformation.formula.result(self._outputs), bumps

    def _layers(self) -> Iterator[tuple[int, Layer, Units]]:
        layers = self._deformation.layers
        return zip(range(1, len(layers) + 1), self._deformation.formula.layers, layers, strict=True)

    def _prepare(self, layer: Layer, units: Units) -> tuple[Taylor, ...]:
        z, *others = (argument(self._outputs) for argument in layer.arguments)
        self.observe(units, z)
        if layer.operation == "maximum":
            return units.soft_maxima(z, self._context)
        return units.moved(z, self._context), *others


def _moves_single_columns(layer: Layer) -> bool:
    """Whether its own stretch and shift do all that those of the point would."""
    matrix = layer.arguments[0].matrices.get(0)
    single = layer.sources == [0] and matrix is not None and terms_in_a_sum(matrix) <= 1
    return single and layer.operation not in ("product", "maximum")


def _is_natural(layer: Layer | None) -> bool:
    return layer is not None and layer.number > 0 and layer.number == round(layer.number)
