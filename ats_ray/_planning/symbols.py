"""Tensors whose entries are affine in the units of a formula that is being built."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ats_ray._networks.formula import Affine, Formula, Layer
from ats_ray._networks.taylor import Taylor

_MOST_UNITS, _MOST_ENTRIES = 6000, 20_000_000
_GUARD = 1e-5  # a floor this far below a positive quantity is there to protect a logarithm or a root


class Untraceable(Exception):
    """The function does something that a formula cannot."""


class Symbol:
    """`terms[source]` is (units of that source, *shape): each unit's share in each entry."""

    def __init__(self, workings: "Workings", terms: dict[int, Tensor], offset: Tensor) -> None:
        self.workings, self.terms, self.offset, self.shape = workings, terms, offset, offset.shape
        if sum(term.numel() for term in terms.values()) > _MOST_ENTRIES:
            raise Untraceable

    def linear(self, function: Callable[[Tensor], Tensor]) -> "Symbol":
        """A function that is linear, with no constant term."""
        terms = {source: torch.vmap(function)(term) for source, term in self.terms.items()}
        return Symbol(self.workings, terms, function(self.offset))

    def __getitem__(self, index: Any) -> "Symbol":
        return self.linear(lambda z: z[index])

    def __add__(self, other: Any) -> "Symbol":
        a, b = self._broadcast(other)
        terms = a.terms | {source: term + a.terms.get(source, 0) for source, term in b.terms.items()}
        return Symbol(self.workings, terms, a.offset + b.offset)

    def __mul__(self, other: Any) -> "Symbol":
        a, b = self._broadcast(other)
        if not b.terms:
            return Symbol(self.workings, {s: term * b.offset for s, term in a.terms.items()}, a.offset * b.offset)
        if self is other:
            return self.apply("power", 2)
        return a._as_ramp(b) or b._as_ramp(a) or self.workings.add_layer("product", 0, a, b)

    def __sub__(self, other: Any) -> "Symbol":
        return self + self.workings.lift(other) * -1

    def __rsub__(self, other: Any) -> "Symbol":
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, operation: str, number: float = 0) -> "Symbol":
        return self if (operation, number) == ("power", 1) else self.workings.add_layer(operation, number, self)

    def values(self) -> Tensor:
        """(n, entries) at the points of the trace."""
        return self.affine()(self.workings.outputs).value

    def is_guarded_at(self, floor: Any) -> bool:
        """Whether this is a sum of positive things, far above the floor."""
        positive = all(bool((term >= 0).all()) for term in self.terms.values()) and bool((self.offset >= 0).all())
        values, floor = self.values(), float(torch.as_tensor(floor, dtype=torch.float64).abs().max())
        return positive and bool(values.min() > floor) and floor <= _GUARD * float(values.median())

    def sign_of_prices(self) -> int:
        """1 or −1 if every entry is one constant plus prices, or less prices. Otherwise 0."""
        prices = self.workings.prices
        if (
            prices is None
            or list(self.terms) != [0]
            or self.terms[0][~prices].any()
            or self.offset.unique().numel() > 1
        ):
            return 0
        shares = self._flat_terms()[0]
        return next((sign for sign in (1, -1) if (shares * sign >= 0).all() and shares.any(0).all()), 0)

    def affine(self, entries: Any = slice(None)) -> Affine:
        matrices = {source: term.flatten(1)[:, entries] for source, term in self._flat_terms().items()}
        offset = self.offset.flatten()[entries]
        unmoved = {0: offset.new_zeros(len(self.workings.outputs[0]), len(offset))}
        return Affine({source: matrix for source, matrix in matrices.items() if matrix.any()} or unmoved, offset)

    def fingerprints(self) -> Tensor:
        """(entries, ·) numbers that are equal only for equal entries."""
        return torch.cat([self.offset.reshape(1, -1), *self._flat_terms().values()]).T

    def _as_ramp(self, other: "Symbol") -> "Symbol | None":
        """This times the other, if this is z > 0 or its opposite and the other a multiple of z: that has no jump."""
        source = next(iter(self.terms), 0)
        if len(self.terms) != 1 or not source or (layer := self.workings.layers[source - 1]).operation != "step":
            return None
        shares, factors = self._flat_terms()[source], other.values()
        levels = layer.arguments[0](self.workings.outputs).value @ shares
        multiples = (factors * levels).sum(0) / levels.square().sum(0)
        is_mask = ((shares != 0).sum(0) == 1).all() and shares.sum(0).equal(1 - 2 * self.offset.flatten())
        if not (is_mask and (factors - multiples * levels).abs().max() <= 1e-12 * factors.abs().max()):
            return None
        signs = multiples.sign().view(self.shape)
        return (other * signs).apply("ramp") * signs

    def _flat_terms(self) -> dict[int, Tensor]:
        return {source: term.reshape(len(term), -1) for source, term in self.terms.items()}

    def _broadcast(self, other: Any) -> tuple["Symbol", "Symbol"]:
        other = self.workings.lift(other)
        shape = torch.broadcast_tensors(self.offset, other.offset)[0].shape
        a, b = (each if each.shape == shape else each.linear(lambda z: z.expand(shape)) for each in (self, other))
        return a, b


class Workings:
    """The layers so far, and their outputs at the points of the trace."""

    def __init__(self, points: Tensor, prices: Tensor | None) -> None:
        self.prices = prices
        self.layers, self.outputs = list[Layer](), [Taylor(points)]
        self.point = Symbol(self, {0: torch.eye(points.shape[1]).to(points)}, points.new_zeros(points.shape[1]))

    def lift(self, value: Any) -> Symbol:
        return value if isinstance(value, Symbol) else Symbol(self, {}, torch.as_tensor(value, dtype=torch.float64))

    def formula(self, result: Symbol) -> Formula:
        return Formula(self.layers, result.affine()).giving(result.affine())

    def add_layer(self, operation: str, number: float, *arguments: Symbol) -> Symbol:
        """An elementwise operation. Equal entries share a unit."""
        first, units = _distinct(torch.cat([argument.fingerprints() for argument in arguments], 1))
        layer = Layer(operation, number, [argument.affine(first) for argument in arguments])
        return self._output(layer, units.view(arguments[0].shape))

    def maximum(self, argument: Symbol) -> Symbol:
        """The largest along the last axis."""
        size = argument.shape[-1]
        first, units = _distinct(argument.fingerprints().unflatten(0, (-1, size)).flatten(1))
        layer = Layer("maximum", size, [argument.affine((first[:, None] * size + torch.arange(size)).flatten())])
        return self._output(layer, units.view(argument.shape[:-1]))

    def linear(self, operation: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """An operation that is affine in the symbols among its arguments. One that is not fails the final check."""

        def run(entries: Callable[[Symbol], Tensor]) -> list[Tensor]:
            def given(leaf: Any) -> Any:
                return entries(leaf).clone() if isinstance(leaf, Symbol) else leaf

            given_args, given_kwargs = tree_map(given, (args, kwargs))
            return [leaf.clone() for leaf in tree_leaves(operation(*given_args, **given_kwargs))]

        symbols = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Symbol)]
        zeros, offsets = run(lambda symbol: torch.zeros_like(symbol.offset)), run(lambda symbol: symbol.offset)
        if not all(zero.is_floating_point() for zero in zeros):
            raise Untraceable
        terms: list[dict[int, Tensor]] = [{} for _ in zeros]
        for source in {source for symbol in symbols for source in symbol.terms}:
            columns = [
                run(lambda s, u=unit, k=source: s.terms[k][u] if k in s.terms else torch.zeros_like(s.offset))  # type: ignore[misc]
                for unit in range(len(self.outputs[source]))
            ]
            for term, zero, parts in zip(terms, zeros, zip(*columns, strict=True), strict=True):
                term[source] = torch.stack(parts) - zero
        results = [Symbol(self, term, offset) for term, offset in zip(terms, offsets, strict=True)]
        return results[0] if len(results) == 1 else results

    def _output(self, layer: Layer, units: Tensor) -> Symbol:
        source = next((place + 1 for place, other in enumerate(self.layers) if _same(layer, other)), None)
        if source is None:
            if sum(other.inputs for other in self.layers) + layer.inputs > _MOST_UNITS:
                raise Untraceable
            self.layers.append(layer)
            self.outputs.append(layer.operate(*(argument(self.outputs) for argument in layer.arguments)))
            source = len(self.layers)
        shares = torch.eye(layer.units, dtype=torch.float64)[:, units]
        return Symbol(self, {source: shares}, shares.new_zeros(units.shape))


def _distinct(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in order, and each row's place among those."""
    places: dict[bytes, int] = {}
    units = [places.setdefault((row + 0.0).tobytes(), len(places)) for row in rows.numpy()]
    return torch.tensor([units.index(unit) for unit in range(len(places))]), torch.tensor(units)


def _same(one: Layer, other: Layer) -> bool:
    if (one.operation, one.number) != (other.operation, other.number):
        return False
    mine, theirs = one.state_dict(), other.state_dict()
    return mine.keys() == theirs.keys() and all(mine[name].equal(theirs[name]) for name in mine)
