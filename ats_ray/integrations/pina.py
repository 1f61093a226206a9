"""Adaptive trajectories sampling for PINA: Trainer(solver, callbacks=[AdaptiveTrajectories()])."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pina.domain as shapes
import torch
from pina import LabelTensor
from pina.callback import BaseRefinement
from torch.utils.data import DataLoader

from ats_ray._base.errors import InputError, unknown
from ats_ray._base.values import as_count
from ats_ray._equations.domains import Box, Domain
from ats_ray._service.client import Service
from ats_ray.integrations._refiner import Refinement, Refiner
from ats_ray.integrations._regions import Ellipsoid, Region

__all__ = ["AdaptiveTrajectories"]

# How each of PINA's set operations combines its parts' (k, n) masks.
_OPERATIONS: dict[type, Callable[[np.ndarray], Any]] = {
    shapes.Union: lambda inside: inside.any(0),
    shapes.Intersection: lambda inside: inside.all(0),
    shapes.Difference: lambda inside: inside[0] & ~inside[1:].any(0),
    shapes.Exclusion: lambda inside: inside.sum(0) == 1,
}


class AdaptiveTrajectories(BaseRefinement):
    """Moves the training points of interior conditions to where their residual is large.

    Their number stays. So do other conditions' points, and those held out for validation and tests.

    sample_every: epochs between rounds.
    condition_to_update: a name or names; by default, every condition whose domain has a volume.
    candidates: how many are scored for each point.
    keep: how many of a condition's last points stay, such as those that `add_points` appended.
    batch: how many are scored at once.
    service: what `ats.connect` returns, to keep the sampler there.
    """

    def __init__(
        self,
        sample_every: int = 25,
        condition_to_update: str | Sequence[str] | None = None,
        candidates: int = 4,
        *,
        keep: int = 0,
        batch: int = 4096,
        seed: int = 0,
        service: Service | None = None,
    ) -> None:
        super().__init__(as_count("sample_every", sample_every), condition_to_update)
        self._named: Sequence[str] | None = self._condition_to_update
        self._keep, self._settings = as_count("keep", keep, 0), Refinement(candidates, batch, seed, service)
        self._rows: dict[str, list[int]] = {}
        self._refiners: dict[str, Refiner] = {}

    def on_train_start(self, trainer: Any, solver: Any) -> None:
        problem = solver.problem
        domains = {name: problem.domains[c.domain] for name, c in problem.conditions.items() if hasattr(c, "domain")}
        names = self._named or [name for name, domain in domains.items() if _has_volume(domain)]
        if not names:
            raise InputError("No condition has a domain with a volume, so no point can move; give one a domain.")
        for name in names:
            if name not in domains:
                raise unknown("condition with a domain", name, domains)
            if not _has_volume(domains[name]):
                raise InputError(f"The condition {name} holds on a surface; name an interior one.")
        self._condition_to_update = names
        super().on_train_start(trainer, solver)
        for name in names:
            points = problem.conditions[name].input
            rows = self._rows[name] = [row for row in self.dataset[name].indices if row < len(points) - self._keep]
            if len(rows) < 2:
                raise InputError(f"The condition {name} has {len(rows)} points to move; add some, or lower keep.")
            self._refiners[name] = Refiner(_domain(domains[name], points.labels), len(rows), self._settings)
            if not trainer.current_epoch:
                self._refiners[name].survey(partial(_residuals, solver, name, points, flat=True))

    def on_train_epoch_end(self, trainer: Any, solver: Any) -> None:
        """PINA's own version sets only an attribute that its loaders never read."""
        if (trainer.current_epoch + 1) % self.sample_every:
            return
        loaders = trainer.train_dataloader.dataloaders
        for name in self._condition_to_update:
            data = solver.problem.conditions[name].data
            data.input = data.data["input"] = self.sample(data.input, name, solver)
            if not isinstance(loaders[name], DataLoader):  # a condition that fits one batch is cached
                loaders[name] = type(loaders[name])(self.dataset[name])

    def sample(self, current_points: LabelTensor, condition_name: str, solver: Any) -> LabelTensor:
        points = current_points.tensor.detach().clone()
        residuals = partial(_residuals, solver, condition_name, current_points)
        moved = self._refiners[condition_name].advance(residuals)
        points[self._rows[condition_name]] = torch.from_numpy(moved).to(points)
        return LabelTensor(points, current_points.labels)


def _residuals(solver: Any, name: str, like: LabelTensor, x: np.ndarray, flat: bool = False) -> np.ndarray:
    """With `flat`, those of u = 0."""
    points = LabelTensor(torch.tensor(x, dtype=like.dtype, device=solver.device), like.labels).requires_grad_(True)
    modes = {module: module.training for module in solver.modules()}
    solver.eval()  # or candidates would enter a batch norm's statistics
    try:
        with torch.enable_grad():
            u = solver.forward(points)
            u = LabelTensor(0 * u.as_subclass(torch.Tensor), u.labels) if flat else u
            found = solver.problem.conditions[name].equation.residual(points, u, solver._params)
    finally:
        for module, mode in modes.items():
            module.training = mode
    return np.asarray(found.as_subclass(torch.Tensor).detach().cpu().double().reshape(len(x), -1))


def _has_volume(domain: Any) -> bool:
    if hasattr(domain, "geometries"):
        return all(map(_has_volume, domain.geometries))
    return not (getattr(domain, "sample_surface", False) or domain.fixed)


def _domain(domain: Any, labels: list[str]) -> Domain:
    """PINA's `is_inside` takes one point at a time, so its own shapes are tested here in batches."""
    if type(domain) in _OPERATIONS:
        parts, combine = [_domain(part, labels) for part in domain.geometries], _OPERATIONS[type(domain)]
        lowers, uppers = map(np.array, zip(*(part.bounds for part in parts), strict=True))
        return Region(
            lowers.min(0),
            uppers.max(0),
            lambda x: combine(np.stack([part.contains(torch.from_numpy(x)).numpy() for part in parts])),
        )
    if type(domain) is shapes.SimplexDomain:
        return _simplex(domain.vert_matrix.extract(labels).tensor.double().cpu().numpy())
    lower, upper = zip(*(domain.range[label] for label in labels), strict=True)
    if type(domain) is shapes.CartesianDomain:
        return Box(lower, upper)
    if type(domain) is shapes.EllipsoidDomain:
        return Ellipsoid(lower, upper)
    return Region(
        lower,
        upper,
        lambda x: np.array([bool(domain.is_inside(LabelTensor(torch.tensor(p[None]), labels))) for p in x]),
    )


def _simplex(vertices: np.ndarray) -> Domain:
    to_shares = np.linalg.inv(vertices[:-1] - vertices[-1])

    def inside(x: np.ndarray) -> np.ndarray:
        shares = (x - vertices[-1]) @ to_shares
        return np.asarray((shares >= 0).all(1) & (shares.sum(1) <= 1))

    return Region(vertices.min(0), vertices.max(0), inside)
