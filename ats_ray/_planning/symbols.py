"""Tensors whose entries are affine in the units of a formula that is being built."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ats_ray._networks.formula import Affine, Formula, Layer
from ats_ray._networks.taylor import MOST_OWNERS, Picks, Taylor
from ats_ray._planning.matrices import MOST_ENTRIES, Untraceable, matrix_of

_MOST_UNITS, _UNITS_A_COLUMN = 6000, 12
_WIDE = 64  # rows and columns, from which a sparse matrix is kept sparse
_GUARD = 1e-5  # a floor this far below a positive quantity is there to protect a logarithm or a root


class Symbol:
    """`terms[source]` is (entries, units of that source): each unit's share in each entry."""

    def __init__(self, workings: "Workings", terms: dict[int, sparse.csr_array], offset: Tensor) -> None:
        self.workings, self.terms, self.offset, self.shape = workings, terms, offset, offset.shape
        for term in terms.values():
            term.eliminate_zeros()
            term.sort_indices()
        if sum(term.nnz for term in terms.values()) > MOST_ENTRIES:
            raise Untraceable

    def linear(self, function: Callable[[Tensor], Tensor]) -> "Symbol":
        """A function that is linear, with no constant term."""
        return self.workings.linear(function, (self,), {})

    def __getitem__(self, index: Any) -> "Symbol":
        return self.linear(lambda z: z[index])

    def __add__(self, other: Any) -> "Symbol":
        a, b = self._broadcast(other)
        terms = a.terms | b.terms | {source: a.terms[source] + b.terms[source] for source in a.terms.keys() & b.terms}
        return Symbol(self.workings, terms, a.offset + b.offset)

    def __mul__(self, other: Any) -> "Symbol":
        a, b = self._broadcast(other)
        if not b.terms:
            gains = sparse.diags_array(b.offset.flatten().numpy(), format="csr")
            return Symbol(
                self.workings, {source: gains @ term for source, term in a.terms.items()}, a.offset * b.offset
            )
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
        positive = all(bool((term.data >= 0).all()) for term in self.terms.values()) and bool((self.offset >= 0).all())
        values, floor = self.values(), float(torch.as_tensor(floor, dtype=torch.float64).abs().max())
        return positive and bool(values.min() > floor) and floor <= _GUARD * float(values.median())

    def sign_of_prices(self) -> int:
        """1 or −1 if every entry is one constant plus prices, or less prices. Otherwise 0."""
        prices = self.workings.prices
        if (
            prices is None
            or list(self.terms) != [0]
            or not prices[self.terms[0].indices].all()
            or self.offset.unique().numel() > 1
        ):
            return 0
        shares = self.terms[0]
        return next((sign for sign in (1, -1) if (shares.data * sign > 0).all() and np.diff(shares.indptr).all()), 0)

    def affine(self, entries: Tensor | None = None) -> Affine:
        offset = self.offset.flatten() if entries is None else self.offset.flatten()[entries]
        terms = {source: term if entries is None else term[entries.numpy()] for source, term in self.terms.items()}
        unmoved = {0: sparse.csr_array((len(offset), len(self.workings.outputs[0])))}
        used = {source: term for source, term in terms.items() if term.nnz} or unmoved
        return Affine({source: _as_matrix(term) for source, term in used.items()}, offset)

    def fingerprints(self) -> list[Hashable]:
        """Equal only for equal entries."""
        rows = [
            [(term.indices[a:b].tobytes(), term.data[a:b].tobytes()) for a, b in itertools.pairwise(term.indptr)]
            for term in self.terms.values()
        ]
        return list(zip(self.offset.flatten().tolist(), *rows, strict=True))

    def _as_ramp(self, other: "Symbol") -> "Symbol | None":
        """This times the other, if this is z > 0 or its opposite and the other a multiple of z: that has no jump."""
        source = next(iter(self.terms), 0)
        if len(self.terms) != 1 or not source or (layer := self.workings.layers[source - 1]).operation != "step":
            return None
        shares, factors = self.terms[source], other.values()
        if (np.diff(shares.indptr) != 1).any() or (shares.data != 1 - 2 * self.offset.flatten().numpy()).any():
            return None
        levels = layer.arguments[0](self.workings.outputs).value[:, shares.indices] * torch.tensor(shares.data)
        multiples = (factors * levels).sum(0) / levels.square().sum(0)
        if not (factors - multiples * levels).abs().max() <= 1e-12 * factors.abs().max():
            return None
        signs = multiples.sign().view(self.shape)
        return (other * signs).apply("ramp") * signs

    def _broadcast(self, other: Any) -> tuple["Symbol", "Symbol"]:
        other = self.workings.lift(other)
        shape = torch.broadcast_tensors(self.offset, other.offset)[0].shape
        return self._expanded(shape), other._expanded(shape)

    def _expanded(self, shape: torch.Size) -> "Symbol":
        if self.shape == shape:
            return self
        entries = torch.arange(self.offset.numel()).view(self.shape).expand(shape).flatten().numpy()
        terms = {source: term[entries] for source, term in self.terms.items()}
        return Symbol(self.workings, terms, self.offset.expand(shape))


class Workings:
    """The layers so far, and their outputs at the points of the trace."""

    def __init__(self, points: Tensor, prices: Tensor | None) -> None:
        self.prices = prices
        self.layers, self.outputs = list[Layer](), [Taylor(points)]
        self.point = Symbol(
            self, {0: sparse.eye_array(points.shape[1], format="csr")}, points.new_zeros(points.shape[1])
        )

    def lift(self, value: Any) -> Symbol:
        return value if isinstance(value, Symbol) else Symbol(self, {}, torch.as_tensor(value, dtype=torch.float64))

    def formula(self, result: Symbol) -> Formula:
        return Formula(self.layers, result.affine()).giving(result.affine())

    def add_layer(self, operation: str, number: float, *arguments: Symbol) -> Symbol:
        """An elementwise operation. Equal entries share a unit."""
        first, units = _distinct(list(zip(*(argument.fingerprints() for argument in arguments), strict=True)))
        layer = Layer(operation, number, [argument.affine(first) for argument in arguments])
        return self._output(layer, units.view(arguments[0].shape))

    def maximum(self, argument: Symbol) -> Symbol:
        """The largest along the last axis."""
        size, entries = argument.shape[-1], argument.fingerprints()
        first, units = _distinct([tuple(entries[at : at + size]) for at in range(0, len(entries), size)])
        layer = Layer("maximum", size, [argument.affine((first[:, None] * size + torch.arange(size)).flatten())])
        return self._output(layer, units.view(argument.shape[:-1]))

    def linear(self, operation: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """An operation that is affine in the symbols among its arguments. One that is not fails the final check."""
        leaves, layout = tree_flatten((args, kwargs))
        symbols = [leaf for leaf in leaves if isinstance(leaf, Symbol)]
        sizes = [symbol.offset.numel() for symbol in symbols]

        def run(entries: Tensor) -> list[Tensor]:
            parts = iter(entries.split(sizes))
            given = [next(parts).reshape(leaf.shape).clone() if isinstance(leaf, Symbol) else leaf for leaf in leaves]
            given_args, given_kwargs = tree_unflatten(given, layout)
            return tree_leaves(operation(*given_args, **given_kwargs))

        offsets = run(entries := _flat([symbol.offset for symbol in symbols]))
        if not all(offset.is_floating_point() for offset in offsets):
            raise Untraceable
        zero = _flat(run(torch.zeros_like(entries)))
        matrix, terms = matrix_of(lambda vector: _flat(run(vector)) - zero, len(entries)), {}
        for source in {source for symbol in symbols for source in symbol.terms}:
            parts = [
                symbol.terms[source] if source in symbol.terms else sparse.csr_array((size, len(self.outputs[source])))
                for symbol, size in zip(symbols, sizes, strict=True)
            ]
            terms[source] = matrix @ (sparse.vstack(parts, format="csr") if parts[1:] else parts[0])
        ends = itertools.pairwise(itertools.accumulate((offset.numel() for offset in offsets), initial=0))
        results = [
            Symbol(self, {source: term[first:last] for source, term in terms.items()}, offset)
            for (first, last), offset in zip(ends, offsets, strict=True)
        ]
        return results[0] if len(results) == 1 else results

    def _output(self, layer: Layer, units: Tensor) -> Symbol:
        source = next((place + 1 for place, other in enumerate(self.layers) if _same(layer, other)), None)
        if source is None:
            most = max(_MOST_UNITS, _UNITS_A_COLUMN * len(self.outputs[0]))
            if sum(other.inputs for other in self.layers) + layer.inputs > most:
                raise Untraceable
            self.layers.append(layer)
            self.outputs.append(layer.operate(*(argument(self.outputs) for argument in layer.arguments)))
            source = len(self.layers)
        shares = sparse.eye_array(layer.units, format="csr")[units.flatten().numpy()]
        return Symbol(self, {source: shares}, torch.zeros(units.shape, dtype=torch.float64))


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten().double() for tensor in tensors])


def _as_matrix(term: sparse.csr_array) -> Tensor | Picks:
    counts = np.diff(term.indptr)
    if min(term.shape) < _WIDE or counts.max() > MOST_OWNERS:
        if term.shape[0] * term.shape[1] > MOST_ENTRIES:
            raise Untraceable
        return torch.tensor(term.toarray().T)
    slots = np.arange(max(counts.max(), 1))[:, None]
    places = term.indptr[:-1] + np.minimum(slots, (counts - 1).clip(min=0))  # the last again, with no weight
    rows, weights = np.append(term.indices, 0)[places], np.append(term.data, 0)[places] * (slots < counts)
    if len(rows) == 1 and np.array_equal(rows[0], np.arange(term.shape[1])):
        return torch.tensor(weights[0])
    return Picks(torch.tensor(rows, dtype=torch.int64), torch.tensor(weights))


def _distinct(rows: list[Hashable]) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in order, and each row's place among those."""
    places: dict[Hashable, int] = {}
    units = np.array([places.setdefault(row, len(places)) for row in rows])
    return torch.tensor(np.unique(units, return_index=True)[1]), torch.tensor(units)


def _same(one: Layer, other: Layer) -> bool:
    if (one.operation, one.number) != (other.operation, other.number):
        return False
    mine, theirs = one.state_dict(), other.state_dict()
    return mine.keys() == theirs.keys() and all(mine[name].equal(theirs[name]) for name in mine)
