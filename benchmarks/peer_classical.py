"""Where a classical method is the better choice: finite elements in two dimensions, and Monte Carlo for one price."""

import itertools
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

import ats_ray as ats
from ats_ray._equations.operator import Operator


def finite_elements(equation: ats.Elliptic) -> Iterator[tuple[float, Callable[[torch.Tensor], torch.Tensor]]]:
    """Δu + rate·u + force = 0 on a box with zero walls, by quartic elements on finer and finer meshes, each afresh."""

    def source(x: np.ndarray, u: float) -> np.ndarray:
        points = torch.from_numpy(x.reshape(2, -1).T.copy())
        return equation.source(points, torch.full_like(points[:, 0], u), None).numpy().reshape(x.shape[1:])

    for cells in (round(2 * 1.5**power) for power in itertools.count()):
        began = time.process_time()
        sides = (np.linspace(*ends, cells + 1) for ends in zip(*equation.domain.bounds, strict=True))
        basis = skfem.Basis(skfem.MeshTri.init_tensor(*sides), skfem.ElementTriP4())
        force, rate = source(x := basis.global_coordinates().value, 0), source(x, 1) - source(x, 0)
        matrix = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) - w.rate * u * v).assemble(basis, rate=rate)
        load = skfem.LinearForm(lambda v, w: w.force * v).assemble(basis, force=force)
        field = basis.interpolator(skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs())))
        yield time.process_time() - began, lambda rows, field=field: torch.from_numpy(field(rows.numpy().T))


def monte_carlo(equation: ats.Parabolic, rate: float, seed: int) -> Iterator[tuple[float, float]]:
    """Seconds, and the relative half width at 95%, of exact antithetic draws of geometric Brownian motions."""
    operator, generator = Operator(equation), torch.Generator().manual_seed(seed)
    start, horizon = operator.region.middle().float(), operator.horizon
    sigma, x0 = operator.diffusion(start), start[:, 1:]
    centre = x0.log() + (rate - sigma.variance() / x0**2 / 2) * horizon
    began, count, total, squares = time.process_time(), 0, 0.0, 0.0
    while True:
        move = sigma.apply(torch.randn(2048, operator.sources, generator=generator)) * (math.sqrt(horizon) / x0)
        paid = sum(operator.terminal(x=(centre + side * move).exp()) for side in (1, -1)).double()
        count, total, squares = count + len(paid), total + float(paid.sum()), squares + float(paid.square().sum())
        yield time.process_time() - began, 1.96 * math.sqrt(squares / total**2 - 1 / count)
