"""What a domain is, and the difference, union and intersection of two."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ats_ray._base.errors import InputError
from ats_ray._base.torch_state import on_cpu

ROUNDING = 1e-6  # of a domain's size: what float32 may put between a point and the face that it lies on
_PROBE = 2e-5  # of a domain's size: a step that is sure to clear that
_BISECTIONS = 24  # float32 has no more digits to find
_SECTIONS = 16
_MOST_REJECTIONS = 2_000_000
_OPERATORS = {"-": operator.sub, "|": operator.or_, "&": operator.and_}

Window = tuple[np.ndarray, np.ndarray]  # the corners of the part of an unbounded domain that matters
Cover = tuple[list["Domain"], list[float]]


class Domain(ABC):
    """Subclass this for a region of your own: give `bounds` and `contains`.

    The other methods then work by rejection and bisection. Override `sample` where the region fills little of its
    bounding box, `sample_boundary` for exactly uniform boundary points, and `normal` for a Neumann or Robin condition.
    Points are (n, d) tensors; `rng` is a numpy Generator, and the only randomness that a domain may use.
    `a - b`, `a | b` and `a & b` are the difference, union and intersection of two domains.
    """

    _labels: list[str] | None = None  # the coordinates' names, where a Series gave them any

    @property
    @abstractmethod
    def bounds(self) -> tuple[Any, Any]:
        """The lower and upper corner of a box around the region."""

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """An (n,) mask of the points in the region."""

    @property
    def dim(self) -> int:
        return len(self.bounds[0])

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n uniform points inside."""

        def draw(count: int) -> Tensor:
            x = within_bounds(self, count, rng)
            return x[self.contains(x)]

        name = type(self).__name__
        fault = f"Hardly any point within the bounds of {name} lies inside it; tighten them or give it a sample method."
        return _collect(draw, n, _MOST_REJECTIONS, fault)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        """n points on the boundary. By default, where rays from uniform points leave."""
        return cast_rays(self, float32(self.sample(n, rng)), float32(rng.standard_normal((n, self.dim))))

    def normal(self, x: Tensor) -> Tensor:
        """The outward unit normal at boundary points."""
        if type(self)._nearest is not Domain._nearest:
            return self._nearest(x)[1]
        raise InputError(f"A Neumann or Robin condition needs normals; give {type(self).__name__} a normal(x) method.")

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        """The share of each step from `start` to `end` that is taken before it leaves: 1 if it ends inside."""
        low, high = torch.zeros_like(start[:, 0]), torch.ones_like(start[:, 0])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = self.contains(torch.lerp(start, end, middle[:, None]))
            low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
        return torch.where(self.contains(end), 1.0, low)

    def __sub__(self, other: "Domain") -> "Domain":
        return Combination("-", self, other)

    def __or__(self, other: "Domain") -> "Domain":
        return Combination("|", self, other)

    def __and__(self, other: "Domain") -> "Domain":
        return Combination("&", self, other)

    @property
    def _measured(self) -> bool:
        """Whether `_nearest` knows the whole boundary, as it does not for a user's shape, even one built on ours."""
        author = next(kind for kind in type(self).__mro__ if "contains" in vars(kind))
        return "_nearest" in vars(author) and author is not Domain

    @property
    def _bounded(self) -> bool:
        return all(np.isfinite(np.asarray(corner, float)).all() for corner in self.bounds)

    @property
    def _size(self) -> float:
        """The largest coordinate, which sets the size of rounding errors."""
        reach = np.abs(np.concatenate([np.asarray(corner, float) for corner in self.bounds]))
        return float(reach[np.isfinite(reach)].max(initial=0)) or 1.0

    def _holds(self, x: Tensor) -> Tensor:
        """`contains`, where that is quicker for taking no care over points on the boundary."""
        return self.contains(x)

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The distance to the nearest wall, negative outside and infinite if unknown, and that wall's outward normal.

        `unit` is a length along each axis, by which walls are compared.
        """
        return torch.full_like(x[:, 0], math.inf), torch.zeros_like(x)

    def _snap(self, x: Tensor) -> Tensor:
        """Points near the boundary, put on it: exactly so, in their own precision, where it is square to an axis."""
        if not self._measured:
            return _tidy(self, x)
        for _ in range(2):  # the second difference is of close numbers, and so exact
            x = foot(x, *self._nearest(x))
        return x

    def _survey(self, n: int, rng: np.random.Generator, window: Window) -> Tensor:
        """About n boundary points, among which no face is missed for being small."""
        return float32(self.sample_boundary(n, rng))

    def _cast(self, x: Tensor, directions: Tensor) -> Tensor:
        lower, upper = corners(self, x)
        far = x + 1.01 * (upper - lower) * directions / directions.abs().amax(-1, keepdim=True)
        return self._snap(torch.lerp(x, far, self.exit_fraction(x, far)[:, None]).clamp(lower, upper))

    def _turn_back(self, start: Tensor, end: Tensor) -> Tensor:
        """`end` where it is inside, else a nearby point that is."""
        end = mirror(end, *corners(self, end))
        outside = ~self.contains(end)
        if not outside.any():
            return end
        first, last = start[outside], end[outside]
        fraction = self.exit_fraction(first, last)[:, None]
        turned = torch.lerp(first, last, fraction * fraction)
        end[outside] = torch.where(self.contains(turned)[:, None], turned, first)
        return end

    def _opened(self, axes: Collection[int]) -> "Domain":
        """The domain without the faces that are joined on these axes."""
        raise InputError(f"Periodic joins two faces of a Box, but the domain is a {type(self).__name__}; use a Box.")

    def _clipped(self, window: Window) -> "Domain":
        """A bounded domain that is the same within the window."""
        if not self._bounded:
            raise InputError(f"{type(self).__name__} has infinite bounds, which only a Box may; make them finite.")
        return self

    def _covering(self, window: Window) -> Cover:
        """Shapes whose union holds all of the domain within the window, and the logarithms of their volumes."""
        shape = self._clipped(window)
        return [shape], [shape._log_volume()]

    def _log_volume(self) -> float:
        filled = float(self.contains(within_bounds(self, 16_384, np.random.default_rng(0))).float().mean())
        return float(np.log(_sides(self)).sum()) + math.log(max(filled, 1e-5))

    def _log_area(self) -> float:
        """By default, that of the bounding box."""
        return float(np.log(_sides(self)).sum() + np.log((2 / _sides(self)).sum()))


class Combination(Domain):
    """The difference, union or intersection of two domains, as `sign` is -, | or &.

    A shape's boundary is part of the whole one where a short step across it enters or leaves. That settles the faces
    which two shapes share, such as those between the boxes of a union.
    """

    @on_cpu()
    def __init__(self, sign: str, first: Domain, second: Domain) -> None:
        if not isinstance(second, Domain):
            raise InputError(f"A domain {sign} a {type(second).__name__} has no meaning; give two domains.")
        if first.dim != second.dim:
            raise InputError(f"Domains of {first.dim} and {second.dim} dimensions cannot be combined; make them agree.")
        if first._labels and second._labels and first._labels != second._labels:
            raise InputError("These domains label their coordinates differently; give both the same, in one order.")
        self.sign, self.first, self.second, self._labels = sign, first, second, first._labels or second._labels
        lower, upper = self.bounds
        if (lower >= upper).any():
            raise InputError(self._empty)
        if self._bounded:
            self.sample(1, np.random.default_rng(0))

    def __reduce__(self) -> tuple[Any, ...]:
        return _OPERATORS[self.sign], (self.first, self.second)  # a stored equation names no private class

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        (low, high), (other_low, other_high) = (
            [np.asarray(corner, float) for corner in part.bounds] for part in (self.first, self.second)
        )
        if self.sign == "|":
            return np.minimum(low, other_low), np.maximum(high, other_high)
        return (low, high) if self.sign == "-" else (np.maximum(low, other_low), np.minimum(high, other_high))

    def contains(self, x: Tensor) -> Tensor:
        first, second = self.first.contains(x), self.second.contains(x)
        if self.sign != "-":
            return _OPERATORS[self.sign](first, second)
        inside, cut = first & ~second, first & second
        if cut.any():  # a hole's edge belongs to the domain
            depth, normal = self.second._nearest(x[cut])
            beside = self.first.contains(x[cut] + _PROBE * self._size * normal)
            inside[cut] = beside & (depth <= ROUNDING * self._size)
        return inside

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        shapes, log_volumes = self._cover

        def draw(count: int) -> Tensor:
            counts = rng.multinomial(count, _shares(log_volumes))
            parts = []
            for number, shape in enumerate(shapes):
                x = float32(shape.sample(int(counts[number]), rng))
                for earlier in shapes[:number]:  # an overlap must not count twice
                    x = x[~earlier.contains(x)]
                parts.append(x[self.contains(x)])
            return _shuffled(parts, rng)

        return _collect(draw, n, _MOST_REJECTIONS // max(self.dim, 8), self._empty)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Tensor:
        shapes = [shape._clipped(self.bounds) for shape in self._shapes]
        shares = _shares([shape._log_area() for shape in shapes])

        def draw(count: int) -> Tensor:
            counts = zip(shapes, rng.multinomial(count, shares).tolist(), strict=True)
            parts = [self._exposed(shape, float32(shape.sample_boundary(each, rng)), rng) for shape, each in counts]
            return _shuffled(parts, rng)

        return _collect(draw, n, _MOST_REJECTIONS, self._empty)

    def normal(self, x: Tensor) -> Tensor:
        depth, normal = self._nearest(x)
        for shape in self._shapes:
            if not shape._measured and (unknown := depth.abs() > _PROBE * self._size).any():
                own = torch.as_tensor(shape.normal(x)).to(x)
                side = self._side(x, own)
                found = unknown & (side != 0) & (Combination._side(shape, x, own) != 0)
                depth, normal = depth.masked_fill(found, 0), torch.where(found[:, None], side[:, None] * own, normal)
        return normal

    def exit_fraction(self, start: Tensor, end: Tensor) -> Tensor:
        return first_exit(self, start, end)

    @property
    def _empty(self) -> str:
        kind = {"-": "difference", "|": "union", "&": "intersection"}[self.sign]
        return f"The {kind} of these domains is empty, or too thin to find; check their positions and sizes."

    @cached_property
    def _shapes(self) -> list[Domain]:
        parts = (part._shapes if isinstance(part, Combination) else [part] for part in (self.first, self.second))
        return [shape for part in parts for shape in part]

    @cached_property
    def _cover(self) -> Cover:
        return self._covering(self.bounds)

    def _covering(self, window: Window) -> Cover:
        first, second = self.first._covering(window), self.second._covering(window)
        if self.sign == "|":
            return first[0] + second[0], first[1] + second[1]
        return first if self.sign == "-" else min(first, second, key=lambda cover: np.logaddexp.reduce(cover[1]))

    @property
    def _measured(self) -> bool:
        return all(shape._measured for shape in self._shapes)

    @cached_property
    def _size(self) -> float:
        return super()._size if self._bounded else max(shape._size for shape in self._shapes)

    def _nearest(self, x: Tensor, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        depths, normals = map(torch.stack, zip(*(shape._nearest(x, unit) for shape in self._shapes), strict=True))
        gaps = depths.abs() if unit is None else depths.abs() / (normals * unit).norm(dim=-1)
        (depth, normal), rows = super()._nearest(x), torch.arange(len(x), device=x.device)
        for _ in self._shapes:  # each shape's nearest wall in turn, until one proves to be ours too
            shape = gaps[:, rows].argmin(0)
            own_depth, own = depths[shape, rows], normals[shape, rows]
            side = self._side(foot(x[rows], own_depth, own), own)
            depth[rows], normal[rows] = torch.where(side == 0, math.inf, side * own_depth), side[:, None] * own
            gaps[shape, rows], rows = math.inf, rows[side == 0]
            if not len(rows):
                break
        return depth, normal

    def _snap(self, x: Tensor) -> Tensor:
        depth, normal = self._nearest(x)
        far = depth.abs() > _PROBE * self._size
        if not self._measured:  # a point far from every measured wall lies on a shape of the user's own
            return _tidy(self, foot(x, depth.masked_fill(far, math.inf), normal))
        x = foot(x, depth, normal)
        if far.any():
            x[far] = foot(x[far], *self._nearest(x[far]))
        return x

    def _holds(self, x: Tensor) -> Tensor:
        first, second = self.first._holds(x), self.second._holds(x)
        return first & ~second if self.sign == "-" else _OPERATORS[self.sign](first, second)

    def _survey(self, n: int, rng: np.random.Generator, window: Window) -> Tensor:
        each, window = max(n // len(self._shapes), 256), self.bounds if self._bounded else window
        return torch.cat([self._exposed(shape, shape._survey(each, rng, window), rng) for shape in self._shapes])

    def _opened(self, axes: Collection[int]) -> Domain:
        return self.first._opened(axes) - self.second if self.sign == "-" else super()._opened(axes)

    def _side(self: Domain, x: Tensor, direction: Tensor) -> Tensor:
        """1 where the direction leads out of the domain at x, −1 where it leads in, and 0 away from the boundary."""
        step = _PROBE * self._size * direction
        behind, ahead = self._holds(torch.cat([x - step, x + step])).to(x).view(2, -1)
        return behind - ahead

    def _exposed(self, shape: Domain, x: Tensor, rng: np.random.Generator) -> Tensor:
        """Those of a shape's boundary points that are ours too."""
        across = shape._nearest(x)[1] if shape._measured else float32(rng.standard_normal(x.shape))
        return x[self._side(x, across) != 0]


def corners(domain: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = (torch.as_tensor(corner, dtype=like.dtype, device=like.device) for corner in domain.bounds)
    return lower, upper


def cast_rays(domain: Domain, x: Tensor, directions: Tensor) -> Tensor:
    """Where the rays from `x` leave the domain. Directions are relative to the sides of its bounding box."""
    return domain._cast(x, directions)


def first_exit(domain: Domain, start: Tensor, end: Tensor) -> Tensor:
    """`exit_fraction` for a domain with holes, which bisection would step over."""
    low, marks = torch.zeros_like(start[:, 0]), torch.arange(1, _SECTIONS + 1).to(start)[:, None]
    rows = torch.arange(len(start), device=start.device)
    for level in range(1, _BISECTIONS // 4 + 1):
        width = _SECTIONS**-level
        x = torch.lerp(start[rows], end[rows], (low[rows] + width * marks)[..., None])
        passed = domain._holds(x.flatten(0, 1)).view(_SECTIONS, -1).to(start).cumprod(0).sum(0)
        low[rows] += width * (passed if level == 1 else passed.clamp(max=_SECTIONS - 1))
        if not len(rows := rows[low[rows] < 1]):
            break
    return low


def within_bounds(domain: Domain, n: int, rng: np.random.Generator) -> Tensor:
    share = torch.from_numpy(rng.random((n, domain.dim), dtype=np.float32))
    return torch.lerp(*corners(domain, share), share)


def foot(x: Tensor, depth: Tensor, normal: Tensor) -> Tensor:
    """The point of a wall that is nearest to x, or x where no wall is known."""
    return x + depth.nan_to_num(posinf=0.0)[:, None] * normal


def mirror(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return (2 * x.clamp(lower, upper) - x).clamp(lower, upper)


def float32(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)


def _tidy(domain: Domain, x: Tensor) -> Tensor:
    """Coordinates within rounding of a bound or a short decimal become it: that is where people put flat faces."""
    grid = 10.0 ** (3 - math.floor(math.log10(domain._size)))
    for mark in ((x.double() * grid).round().div(grid).to(x), *corners(domain, x)):
        x = torch.where((x - mark).abs() <= ROUNDING * domain._size / 2, mark, x)
    return x


def _collect(draw: Callable[[int], Tensor], n: int, patience: int, fault: str) -> Tensor:
    """n points by rejection: `draw` gives those that it keeps of so many tries."""
    found, count, tried = list[Tensor](), 0, 0
    while count < n or not found:
        if tried > patience and count < 1e-4 * tried:
            raise InputError(fault)
        tries = max(2 * n, min(tried, 65536))
        found.append(draw(tries))
        count, tried = count + len(found[-1]), tried + tries
    return torch.cat(found)[:n]


def _sides(domain: Domain) -> np.ndarray:
    return np.asarray(domain.bounds[1], float) - np.asarray(domain.bounds[0], float)


def _shares(logarithms: list[float]) -> np.ndarray:
    weights = np.exp(np.array(logarithms) - max(logarithms))
    return weights / weights.sum()


def _shuffled(parts: list[Tensor], rng: np.random.Generator) -> Tensor:
    x = torch.cat(parts)
    return x[rng.permutation(len(x))]
