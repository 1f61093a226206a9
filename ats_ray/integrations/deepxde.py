"""Adaptive trajectories sampling for DeepXDE: model.train(..., callbacks=[AdaptiveTrajectories()])."""

from functools import partial
from typing import Any

import deepxde as dde
import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.values import as_count
from ats_ray._equations.domains import Box, Domain
from ats_ray._service.client import Service
from ats_ray.integrations._refiner import Refinement, Refiner
from ats_ray.integrations._regions import Ellipsoid, Product, Region

__all__ = ["AdaptiveTrajectories"]


class AdaptiveTrajectories(dde.callbacks.Callback):
    """Moves interior points of a PDE or TimePDE to where its residual shows that they are missing.

    Until a peak or an overfitted set shows itself, no point moves, and training is just as it is without this. The
    number of points stays, and so do anchors, boundary points, initial points and an evenly spread half of the rest.

    Args:
        period: Iterations between rounds.
        candidates: How many are scored for each point.
        batch: How many are scored at once.
        seed: The source of the sampler's randomness.
        service: What `ats.connect` returns, to keep the walkers there.
    """

    def __init__(
        self, period: int = 25, candidates: int = 4, *, batch: int = 4096, seed: int = 0, service: Service | None = None
    ) -> None:
        super().__init__()
        self._period, self._settings = as_count("period", period), Refinement(candidates, batch, seed, service)
        self._data: Any = None
        self._last_step = 0
        self._seen = np.empty(0)  # the data's points as we left them
        self._free = np.empty(0, bool)  # a mask of those that may move

    def on_train_begin(self) -> None:
        data = self.model.data
        _require_supported(data, self.model.callbacks.callbacks)
        self._last_step = self.model.train_state.step
        if data is not self._data:  # a second call of train goes on with the same walkers
            domain = _domain(data.geom)
            if len(points := self._free_points(data, None)) < 2:
                raise InputError("The data has no interior points to move; give it a num_domain of at least 2.")
            self._refiner, self._data = Refiner(domain, points, self._settings), data
            if not self._last_step and dde.config.autodiff == "reverse":  # forward mode passes the network itself
                self._refiner.survey(partial(self._residuals, flat=True))

    def on_epoch_end(self) -> None:
        data, step, refiner = self._data, self.model.train_state.step, self._refiner
        if step - self._last_step < self._period:
            return
        self._last_step = step
        if data.train_x_all is not self._seen:  # the user has added or replaced points meanwhile
            points = self._free_points(data, refiner.points)
            if len(points) >= 2 and not np.array_equal(points, refiner.points):
                refiner.start_from(points)
        if self._free.sum() >= 2 and refiner.advance(self._residuals, [self.model.opt]):
            rows, anchors = data.train_x_all.copy(), data.anchors
            rows[self._free] = refiner.points
            data.replace_with_anchors(rows)
            data.anchors, self._seen = anchors, data.train_x_all

    def _free_points(self, data: Any, placed: np.ndarray | None) -> np.ndarray:
        """Those that are neither anchors nor on an edge, unless we have `placed` them there."""
        rows = self._seen = data.train_x_all
        edge = data.geom.on_boundary(rows)
        if isinstance(data.geom, dde.geometry.GeometryXTime):
            edge = edge | data.geom.on_initial(rows)
        self._free = ~(_among(rows, data.anchors) | (edge & ~_among(rows, placed)))
        return np.asarray(rows[self._free])

    def _residuals(self, x: np.ndarray, flat: bool = False) -> np.ndarray:
        """With `flat`, those of u = 0."""
        data, auxiliary = self._data, []
        if data.auxiliary_var_fn is not None and dde.utils.get_num_args(data.pde) == 3:
            # predict cannot pass auxiliary variables under PyTorch.
            auxiliary.append(dde.backend.as_tensor(data.auxiliary_var_fn(x).astype(dde.config.real(np))))

        def operator(points: Any, u: Any) -> Any:
            return data.pde(points, 0 * u if flat else u, *auxiliary)

        found = self.model.predict(x, operator=operator)
        parts = [part.reshape(len(x), -1) for part in (found if isinstance(found, list | tuple) else [found])]
        weights = [1.0] * len(parts) if self.model.loss_weights is None else self.model.loss_weights
        residuals = np.hstack([part * float(weight) ** 0.5 for part, weight in zip(parts, weights, strict=False)])
        for excluded in () if data.exclusions is None else data.exclusions:
            residuals[np.isclose(x, excluded).all(1)] = 0
        return residuals


def _require_supported(data: Any, callbacks: list[Any]) -> None:
    # FPDE and IDE are kinds of PDE too, but append quadrature nodes to their points.
    if type(data).train_next_batch is not dde.data.PDE.train_next_batch or data.pde is None:
        raise InputError(f"AdaptiveTrajectories cannot refine this {type(data).__name__}; give a PDE or TimePDE.")
    if any(isinstance(other, dde.callbacks.PDEPointResampler) and other.pde_points for other in callbacks):
        raise InputError("PDEPointResampler would undo AdaptiveTrajectories; remove it, or give it pde_points=False.")


def _among(rows: np.ndarray, others: np.ndarray | None) -> np.ndarray:
    known = set() if others is None else {row.tobytes() for row in others.astype(rows.dtype)}
    return np.array([row.tobytes() in known for row in rows], bool)


def _domain(geometry: Any) -> Domain:
    kinds = dde.geometry
    if isinstance(geometry, kinds.GeometryXTime):
        space, time = _domain(geometry.geometry), Box(geometry.timedomain.t0, geometry.timedomain.t1)
        return Box(*Product(space, time).bounds) if isinstance(space, Box) else Product(space, time)
    if isinstance(geometry, kinds.PointCloud):
        raise InputError("A PointCloud has no interior for points to move in; give a geometry that has one.")
    # By exact type: a subclass may have its own `inside`.
    if type(geometry) in (kinds.Interval, kinds.TimeDomain, kinds.Rectangle, kinds.Cuboid, kinds.Hypercube):
        return Box(*geometry.bbox)
    if type(geometry) in (kinds.Disk, kinds.Sphere, kinds.Hypersphere):
        return Ellipsoid(*geometry.bbox)
    return Region(*_bounds(geometry), geometry.inside)


def _bounds(geometry: Any) -> tuple[np.ndarray, np.ndarray]:
    """DeepXDE's own box for an Ellipse cuts part of it off, and so does that of anything built from one."""
    kinds = dde.geometry
    if isinstance(geometry, kinds.Ellipse):
        return geometry.center - geometry.semimajor, geometry.center + geometry.semimajor
    if isinstance(geometry, kinds.CSGDifference):
        return _bounds(geometry.geom1)
    if isinstance(geometry, kinds.CSGUnion | kinds.CSGIntersection):
        lowers, uppers = map(np.array, zip(_bounds(geometry.geom1), _bounds(geometry.geom2), strict=True))
        union = isinstance(geometry, kinds.CSGUnion)
        return (lowers.min(0), uppers.max(0)) if union else (lowers.max(0), uppers.min(0))
    return geometry.bbox[0], geometry.bbox[1]
