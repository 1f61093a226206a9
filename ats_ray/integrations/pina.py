"""Adaptive trajectories sampling for PINA: Trainer(solver, callbacks=[AdaptiveTrajectories()])."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pina.domain as shapes
import torch
from pina import LabelTensor
from pina.callback import BaseRefinement
from pina.solver import EnsembleSolver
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
    """Moves training points of interior conditions to where their residual shows that they are missing.

    Until a peak or an overfitted set shows itself, no point moves, and training is just as it is without this. The
    number of points stays. So do an evenly spread half, other conditions' points, and those held out for validation.

    Args:
        sample_every: Epochs between rounds.
        condition_to_update: A name or names; by default, every condition whose domain has a volume.
        candidates: How many are scored for each point.
        keep: How many of a condition's last points stay, such as those that `add_points` appended.
        batch: How many are scored at once.
        seed: The source of the sampler's randomness.
        service: What `ats.connect` returns, to keep the walkers there.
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
        # Not PINA's own start, which refuses every physics-informed solver but the plain one.
        self._dataset = trainer.datamodule.train_datasets
        self._initial_population_size = {name: self.dataset[name].dataset_length for name in names}
        for name in names:
            points = problem.conditions[name].input
            rows = self._rows[name] = [row for row in self.dataset[name].indices if row < len(points) - self._keep]
            if len(rows) < 2:
                raise InputError(f"The condition {name} has {len(rows)} points to move; add some, or lower keep.")
            own = points.tensor.detach().cpu().double().numpy()[rows]
            self._refiners[name] = Refiner(_domain(domains[name], points.labels), own, self._settings)
            if not trainer.current_epoch:
                self._refiners[name].survey(partial(_residuals, solver, name, points.labels, flat=True))

    def on_train_epoch_end(self, trainer: Any, solver: Any) -> None:
        """PINA's own version sets only an attribute that its loaders never read."""
        if (trainer.current_epoch + 1) % self.sample_every:
            return
        loaders = trainer.train_dataloader.dataloaders
        for name in self._condition_to_update:
            data = solver.problem.conditions[name].data
            if (moved := self.sample(data.input, name, solver)) is data.input:
                continue
            data.input = data.data["input"] = moved
            if not isinstance(loaders[name], DataLoader):  # a condition that fits one batch is cached
                loaders[name] = type(loaders[name])(self.dataset[name])

    def sample(self, current_points: LabelTensor, condition_name: str, solver: Any) -> LabelTensor:
        """The next points: the very same tensor if none has moved."""
        refiner = self._refiners[condition_name]
        if not refiner.advance(
            partial(_residuals, solver, condition_name, current_points.labels), solver.trainer.optimizers
        ):
            return current_points
        points = current_points.tensor.detach().clone()
        points[self._rows[condition_name]] = torch.from_numpy(refiner.points).to(points)
        return LabelTensor(points, current_points.labels)


def _residuals(solver: Any, name: str, labels: list[str], x: np.ndarray, flat: bool = False) -> np.ndarray:
    """With `flat`, those of u = 0. An ensemble has columns for each of its models."""
    # Lightning casts the model and each batch to the trainer's precision, but not the stored points.
    rows = torch.tensor(x, dtype=next(solver.parameters()).dtype, device=solver.device)
    modes, found = {module: module.training for module in solver.modules()}, []
    solver.eval()  # or candidates would enter a batch norm's statistics
    try:
        for forward in _members(solver):
            with torch.enable_grad():
                points = LabelTensor(rows.clone(), labels).requires_grad_(True)
                u = forward(points)
                u = LabelTensor(0 * u.as_subclass(torch.Tensor), u.labels) if flat else u
                residual = solver.problem.conditions[name].equation.residual(points, u, solver._params)
            found.append(residual.as_subclass(torch.Tensor).detach().cpu().double().reshape(len(x), -1))
    finally:
        for module, mode in modes.items():
            module.training = mode
    return np.hstack(found)


def _members(solver: Any) -> Iterator[Callable[[LabelTensor], LabelTensor]]:
    """The solver's forward pass, once for each model of an ensemble, which chooses among them by an attribute."""
    if not isinstance(solver, EnsembleSolver):
        yield solver.forward
        return
    try:
        for index in range(solver.num_models):
            solver._active_model_idx = index
            yield solver.forward
    finally:
        solver._active_model_idx = None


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
