"""Turning a user's torch function into a `Formula`, by watching the operations that it runs.

Only nonlinear operations need a rule. Any other is called on a few vectors, which gives its matrix. The formula is
then compared with the function on many points, so whatever was misread gives no formula and never a wrong one.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ats_ray._base.work import PlainDispatchMode
from ats_ray._networks.formula import Formula
from ats_ray._networks.taylor import Taylor
from ats_ray._planning.matrices import Untraceable
from ats_ray._planning.symbols import Symbol, Workings

_MOST_OPERATIONS, _MOST_SUBSETS = 600, 500
_TOLERANCE = 2e-5  # the function may work in float32


class _Recording(PlainDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, tuple[Any, ...], dict[str, Any], Any]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls.append((func, args, kwargs or {}, result))  # kept alive, so that no id is used twice
        return result


def trace(function: Callable[[Tensor], Tensor], points: Tensor, prices: Tensor | None = None) -> Formula | None:
    """The formula of a function of (n, width) points, or None where there is none that matches it at these points.

    `prices` marks the columns that stay positive, and move in proportion to themselves.
    """
    points = points.double()
    given = points[:1].repeat(2, 1)
    with _Recording() as recording:
        result = function(given)
    if len(recording.calls) > _MOST_OPERATIONS:
        return None
    workings = Workings(points, prices)
    symbols = {id(given): workings.point.linear(lambda point: point.repeat(2, 1))}
    for operation, args, kwargs, output in recording.calls:
        if any(id(leaf) in symbols for leaf in tree_leaves((args, kwargs))):
            # What has no rule counts as a constant. It may only have served an assertion.
            with suppress(Exception):
                found = _replay(operation, *tree_map(partial(_stand_in, symbols), (args, kwargs)))
                pairs = zip(tree_leaves(output), tree_leaves(found), strict=True)
                symbols |= {id(tensor): symbol for tensor, symbol in pairs if symbol is not None}
    try:
        formula = workings.formula(workings.lift(symbols.get(id(result), result)).linear(lambda u: u[0].reshape(-1)))
    except Untraceable:
        return None
    expected, found = function(points).reshape(len(points), -1), formula(Taylor(points)).value
    agree = (found - expected).abs() <= _TOLERANCE * (expected.abs() + expected.abs().mean())
    return formula if agree.all() else None


def _stand_in(symbols: dict[int, Symbol], value: Any) -> Any:
    if id(value) in symbols:
        return symbols[id(value)]
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value


def _replay(operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = operation.overloadpacket.__name__.removesuffix("_")
    kwargs = {key: value for key, value in kwargs.items() if key != "dtype"}
    symbols = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Symbol)]
    if name.endswith("_like") or name.startswith("new_"):
        return None
    if name in _BILINEAR and len(symbols) > 1:
        return _BILINEAR[name](*args, **kwargs)
    if name in _RULES:
        return _RULES[name](*args, **kwargs)
    return symbols[0].workings.linear(operation, args, kwargs)


def _axes(a: Symbol, dim: Any) -> list[int]:
    every = dim is None or dim == []
    return list(range(len(a.shape))) if every else [axis % len(a.shape) for axis in tree_leaves(dim)]


def _reduce(fold: Callable[[Symbol], Symbol]) -> Callable[..., Symbol]:
    """A reduction over any axes, from one over the last."""

    def rule(a: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
        axes = _axes(a, dim)
        shape = [1 if axis in axes else size for axis, size in enumerate(a.shape) if keepdim or axis not in axes]
        last = a.linear(lambda z: z.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)))
        return fold(last).linear(lambda z: z.reshape(shape))

    return rule


def _product(a: Symbol) -> Symbol:
    while (size := a.shape[-1]) > 1:
        half = size // 2
        pairs = a[..., :half] * a[..., half : 2 * half]
        a = a.workings.linear(torch.cat, ([pairs, a[..., 2 * half :]], -1), {})
    return a


def _largest(a: Symbol) -> Symbol:
    if a.shape[-1] <= 2:
        return _maximum(a[..., 0], a[..., -1]) if a.shape[-1] == 2 else a
    if not (sign := a.sign_of_prices()):
        return a.workings.maximum(a)
    # Prices tie in their logarithms, over a gap that is the same at any level.
    logarithms = ((a - a.offset) * sign).apply("log") * sign
    return (a.workings.maximum(logarithms) * sign).apply("exp") * sign + a.offset.flatten()[0]


def _maximum(a: Any, b: Any) -> Symbol:
    if isinstance(a, Symbol) and not isinstance(b, Symbol) and a.is_guarded_at(b):
        return a
    return (a - b).apply("ramp") + b


def _minimum(a: Any, b: Any) -> Symbol:
    return a - (a - b).apply("ramp")


def _clamp(a: Symbol, min: Any = None, max: Any = None) -> Symbol:
    floored = a if min is None else _maximum(a, min)
    return floored if max is None else floored - (a - max).apply("ramp")


def _extreme(sign: int) -> Callable[..., Any]:
    def rule(a: Symbol, other: Any = None, keepdim: bool = False) -> Any:
        if isinstance(other, Symbol | Tensor):
            return _maximum(a * sign, other * sign) * sign
        values = _reduce(_largest)(a * sign, other, keepdim) * sign
        return values if other is None else (values, None)

    return rule


def _ranked(a: Symbol, count: int, dim: int, largest: bool) -> Symbol:
    """The first of the sorted entries. The sum of the k largest is the largest sum of k.

    A rank with too many such sums is left wrong, which the final check finds if it is used.
    """
    z, size = a.linear(lambda each: each.movedim(dim, -1)) * (1 if largest else -1), a.shape[dim]

    def top(k: int) -> Symbol:
        if k == 0 or math.comb(size, k) > _MOST_SUBSETS:
            return z[..., 0] * 0
        if 2 * k > size:  # the rest, less its least
            return _total(z, -1) + (best(z * -1, size - k) if k < size else 0)
        return best(z, k)

    def best(entries: Symbol, k: int) -> Symbol:
        subsets = torch.tensor(list(itertools.combinations(range(size), k)))
        return _reduce(_largest)(entries.linear(lambda each: each[..., subsets].sum(-1)), -1)

    ranks = [later - earlier for earlier, later in itertools.pairwise(map(top, range(count + 1)))]
    return a.workings.linear(torch.stack, (ranks, dim % len(a.shape)), {}) * (1 if largest else -1)


def _kth(a: Symbol, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Symbol, None]:
    return _ranked(a, k, dim, False).linear(
        lambda z: z.narrow(dim, k - 1, 1) if keepdim else z.select(dim, k - 1)
    ), None


def _power(a: Any, b: Any) -> Symbol:
    if not isinstance(a, Symbol):
        return (b * torch.as_tensor(a, dtype=torch.float64).log()).apply("exp")
    if isinstance(b, Symbol) or torch.as_tensor(b).unique().numel() > 1:
        return (a.apply("log") * b).apply("exp")
    return a.apply("power", float(torch.as_tensor(b, dtype=torch.float64).flatten()[0]))


def _divide(a: Any, b: Any) -> Symbol:
    return a * (b.apply("power", -1) if isinstance(b, Symbol) else 1 / torch.as_tensor(b, dtype=torch.float64))


def _total(a: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
    return a.linear(lambda z: z.sum(_axes(a, dim), keepdim))


def _absolute(a: Symbol) -> Symbol:
    return a.apply("ramp") * 2 - a


def _norm(a: Symbol, ord: float = 2, dim: Any = None, keepdim: bool = False) -> Symbol:
    if ord == math.inf:
        return _reduce(_largest)(_absolute(a), dim, keepdim)
    return _power(_total(_power(a if ord % 2 == 0 else _absolute(a), ord), dim, keepdim), 1 / ord)


def _variance(a: Symbol, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Symbol:
    count = math.prod(a.shape[axis] for axis in _axes(a, dim))
    squares = _power(a - _total(a, dim, True) * (1 / count), 2)
    return _total(squares, dim, keepdim) * (1 / (count - (1 if correction is None else correction)))


def _logsumexp(a: Symbol, dim: Any, keepdim: bool = False) -> Symbol:
    top = float(a.values().max())
    return _total((a - top).apply("exp"), dim, keepdim).apply("log") + top


def _matrix_product(a: Symbol, b: Symbol) -> Symbol:
    return _total(a[..., None] * b[..., None, :, :], -2)


def _either(a: Any, b: Any) -> Symbol:
    return a + b - a * b


def _all(a: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
    return _reduce(_product)(a, dim, keepdim)


def _named(name: str) -> Callable[[Symbol], Symbol]:
    return lambda a: a.apply(name)


_BILINEAR: dict[str, Callable[..., Any]] = {"mm": _matrix_product, "bmm": _matrix_product}
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in ("sin", "exp", "log", "tanh", "atan", "asinh")},
    **dict.fromkeys(("_to_copy", "detach", "clone", "nan_to_num"), lambda a, *_, **__: a),
    **dict.fromkeys(("gt", "ge"), lambda a, b: (a - b).apply("step")),
    **dict.fromkeys(("lt", "le"), lambda a, b: (b - a).apply("step")),
    **dict.fromkeys(("mul", "bitwise_and", "logical_and"), lambda a, b: a * b),
    **dict.fromkeys(("bitwise_or", "logical_or"), _either),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda a: 1 - a),
    **dict.fromkeys(("maximum", "clamp_min", "fmax"), _maximum),
    **dict.fromkeys(("minimum", "clamp_max", "fmin"), _minimum),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "div": _divide,
    "pow": _power,
    "sqrt": lambda a: _power(a, 0.5),
    "rsqrt": lambda a: _power(a, -0.5),
    "reciprocal": lambda a: _power(a, -1),
    "cos": lambda a: (a + math.pi / 2).apply("sin"),
    "tan": lambda a: _divide(a.apply("sin"), (a + math.pi / 2).apply("sin")),
    "sinh": lambda a: (a.apply("exp") - (a * -1).apply("exp")) * 0.5,
    "cosh": lambda a: (a.apply("exp") + (a * -1).apply("exp")) * 0.5,
    "expm1": lambda a: a.apply("exp") - 1,
    "log1p": lambda a: (a + 1).apply("log"),
    "sigmoid": lambda a: (a * 0.5).apply("tanh") * 0.5 + 0.5,
    "softplus": lambda a, beta=1, threshold=20: (a * beta).apply("softplus") * (1 / beta),
    "logaddexp": lambda a, b: (a - b).apply("softplus") + b,
    "erf": lambda a: (a * 2**0.5).apply("ndtr") * 2 - 1,
    "erfc": lambda a: (a * -(2**0.5)).apply("ndtr") * 2,
    "hypot": lambda a, b: _power(a * a + b * b, 0.5),
    "relu": lambda a: _maximum(a, 0.0),
    "abs": _absolute,
    "sign": lambda a: a.apply("step") * 2 - 1,
    "heaviside": lambda a, _: a.apply("step"),
    "clamp": _clamp,
    "where": lambda mask, a, b: mask * (a - b) + b,
    "masked_fill": lambda a, mask, b: mask * (b - a) + a,
    "amax": _reduce(_largest),
    "amin": lambda a, *rest, **more: _reduce(_largest)(a * -1, *rest, **more) * -1,
    "max": _extreme(1),
    "min": _extreme(-1),
    "topk": lambda a, k, dim=-1, largest=True, _=True: (_ranked(a, k, dim, largest), None),
    "sort": lambda a, dim=-1, descending=False, stable=None: (_ranked(a, a.shape[dim], dim, descending), None),
    "kthvalue": _kth,
    "median": lambda a, dim, keepdim=False: _kth(a, (a.shape[dim] + 1) // 2, dim, keepdim),
    "prod": _reduce(_product),
    "all": _all,
    "any": lambda a, *rest, **more: 1 - _all(1 - a, *rest, **more),
    "linalg_vector_norm": _norm,
    "var": _variance,
    "std": lambda *given, **more: _power(_variance(*given, **more), 0.5),
    "logsumexp": _logsumexp,
    "_softmax": lambda a, dim, _: (a - _logsumexp(a, dim, True)).apply("exp"),
}
