"""DeepXDE on our problems, as its manual advises: Adam, then L-BFGS, with conditions built in where they can be."""

import math
import os
import time
from collections.abc import Callable, Iterator

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

import ats_ray as ats  # noqa: E402

_CHUNK = 20  # steps between looks at the error
CONSTRAINTS = {  # rows are (t, x) for Burgers' equation
    "burgers": lambda x, y: x[:, :1] * (1 - x[:, 1:] ** 2) * y - torch.sin(math.pi * x[:, 1:]),
    "helmholtz": lambda x, y: 16 * (x * (1 - x)).prod(1, keepdim=True) * y,
    "torsion": lambda x, y: (1 - x**2).prod(1, keepdim=True) * y,
}


def train(
    name: str,
    equation: ats.Elliptic | ats.Parabolic,
    seed: int,
    *,
    layers: list[int],
    points: int,
    adam: int,
    activation: str = "tanh",
    gain: float = 1.0,
    weight: float | None = None,
    history: int = 100,
    precision: str = "float64",
) -> Iterator[tuple[float, Callable[[torch.Tensor], torch.Tensor]]]:
    """The seconds of training so far, and u on our own rows.

    `gain` scales the inputs. With a `weight`, the boundary is a term of the loss, and is not built in.
    """
    dde.config.set_random_seed(seed)
    dde.config.set_default_float(precision)
    timed, rng, dtype = isinstance(equation, ats.Parabolic), np.random.default_rng(seed), getattr(torch, precision)
    lower, upper = ([end] * timed + list(side) for end, side in enumerate(equation.domain.bounds))
    network = dde.nn.FNN([len(lower), *layers, 1], activation, "Glorot normal")
    network.apply_feature_transform(lambda x: gain * x)
    edge = equation.domain.sample_boundary(1000, rng).to(dtype)
    target = None if weight is None else equation.boundary.value
    target = target(edge)[:, None] if callable(target) else target
    if weight is None:
        network.apply_output_transform(CONSTRAINTS[name])

    def misses(x: torch.Tensor, u: torch.Tensor) -> list[torch.Tensor]:
        laplacian = sum(dde.grad.hessian(u, x, i=axis, j=axis) for axis in range(timed, len(lower)))
        if timed:
            return [dde.grad.jacobian(u, x, j=0) + u * dde.grad.jacobian(u, x, j=1) - 0.01 / math.pi * laplacian]
        inside = laplacian + equation.source(x, u[:, 0], None)[:, None]
        # Not a PointSetBC, whose points would each get the Laplacian too.
        return [inside] if target is None else [inside, (network(edge) - target) * weight**0.5]

    def u(rows: torch.Tensor) -> torch.Tensor:
        rows = torch.cat([1 - rows[:, :1], rows[:, 1:]], 1) if timed else rows  # our own time runs backwards
        return network(rows.to(dtype))[:, 0]

    data = dde.data.PDE(dde.geometry.Hypercube(lower, upper), misses, [], points)
    model, spent, steps = dde.Model(data, network), 0.0, 0
    dde.optimizers.set_LBFGS_options(maxcor=history, ftol=0, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=_CHUNK, fun_per_step=2 * _CHUNK)
    try:
        while True:
            began = time.process_time()
            if steps in (0, adam):  # torch's L-BFGS skips updates under an absolute limit, so its loss is scaled up
                scales = [1 if steps < adam else 1e6] * (1 if target is None else 2)
                model.compile(*(("adam", 1e-2) if steps < adam else ("L-BFGS",)), loss_weights=scales, verbose=0)
            for _ in range(_CHUNK if steps < adam else 1):
                model._train_step(*data.train_next_batch())
            spent, steps = spent + time.process_time() - began, steps + _CHUNK
            yield spent, u
    finally:
        dde.config.set_default_float("float32")
