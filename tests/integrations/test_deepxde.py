"""The DeepXDE callback, judged by the points that the loss receives."""

import os

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import pytest
import torch

import ats_ray as ats
from ats_ray.integrations.deepxde import AdaptiveTrajectories

shapes = dde.geometry


class Watched:
    """A model whose last equation has a large residual near `centre`."""

    def __init__(self, geometry, centre, kind=dde.data.PDE, outputs=1, auxiliary=False, **options):
        dde.config.set_random_seed(0)
        self.centre, self.trained, self.scored = np.float32(centre), [], []

        def bump(x):
            return 1e3 * np.exp(-30 * np.square(x - self.centre).sum(1, keepdims=True))

        def pde(x, u, source):
            (self.trained if self.model.net.training else self.scored).append(x.detach().numpy().copy())
            *others, last = (dde.grad.jacobian(u, x, i=i, j=0) for i in range(outputs))
            return [*others, last + source] if others else last + source

        def plain(x, u):
            return pde(x, u, torch.tensor(bump(x.detach().numpy())))

        conditions = [dde.icbc.DirichletBC(geometry, lambda x: 0, lambda _, on: on)]
        options |= {"train_distribution": "pseudo", "auxiliary_var_function": bump if auxiliary else None}
        self.data = kind(geometry, pde if auxiliary else plain, conditions, 200, 20, **options)
        self.model = dde.Model(self.data, dde.nn.FNN([len(centre), 8, outputs], "tanh", "Glorot normal"))
        self.model.net.apply_feature_transform(torch.Tensor.float)  # some of DeepXDE's geometries give float64
        self.model.compile("adam", lr=1e-3, verbose=0)

    def train(self, *callbacks, iterations=9):
        self.model.train(iterations=iterations, callbacks=list(callbacks), verbose=0)
        return self.trained[0], self.trained[-1]

    def near(self, x):
        return int((np.linalg.norm(x - self.centre, axis=1) < 0.4).sum())


def holds(rows, wanted):
    return len(wanted) > 0 and all((rows == row).all(1).any() for row in wanted)


def check_a_system_on_a_perforated_disk(service):
    geometry, anchors = shapes.Disk([0, 0], 2) - shapes.Disk([0, 0], 0.8), np.float32([[-1, -1], [1.5, 0]])
    watched = Watched(geometry, [0.7, 0.7], outputs=2, anchors=anchors)
    first, last = watched.train(AdaptiveTrajectories(period=1, batch=300, service=service))
    assert first.shape == last.shape
    assert holds(last, anchors) and np.array_equal(watched.data.anchors, anchors)
    edge = np.unique(first[geometry.on_boundary(first)], axis=0)
    assert holds(last[len(watched.data.train_x_bc) :], edge)  # their own residuals still count
    assert (geometry.inside(last) | geometry.on_boundary(last)).all()
    assert watched.near(last) > watched.near(first) + 35
    assert max(map(len, watched.scored)) == 300


def test_a_system_on_a_perforated_disk():
    check_a_system_on_a_perforated_disk(None)


@pytest.mark.parametrize("space", [shapes.Interval(-1, 1), shapes.Disk([0, 0], 1)])
def test_time_is_the_last_column_and_initial_points_stay(space):
    geometry = shapes.GeometryXTime(space, shapes.TimeDomain(2, 5))
    watched = Watched(geometry, [0] * space.dim + [4], dde.data.TimePDE, num_initial=10)
    first, last = watched.train(AdaptiveTrajectories(period=1))
    assert holds(last, first[first[:, -1] == 2])
    assert last[:, -1].min() == 2 and last[:, -1].max() <= 5
    assert watched.near(last) > watched.near(first) + 35


@pytest.mark.parametrize(
    ("geometry", "centre"),
    [
        (shapes.Polygon([[0, 0], [3, 0], [3, 1], [1, 1], [1, 3], [0, 3]]), [2, 0.5]),
        (shapes.Ellipse([0, 0], 3, 1), [2.4, 0]),
    ],
)
def test_other_geometries_and_auxiliary_variables(geometry, centre):
    watched = Watched(geometry, centre, auxiliary=True)
    first, last = watched.train(AdaptiveTrajectories(period=1))
    assert geometry.inside(last[-200:]).all()
    assert watched.near(last) > watched.near(first) + 35


def test_a_second_training_keeps_the_walkers_and_new_anchors():
    watched, callback = Watched(shapes.Rectangle([-2, -2], [2, 2]), [1, 1]), AdaptiveTrajectories(period=3)
    first, _ = watched.train(callback)
    assert len({points.tobytes() for points in watched.trained}) == 3
    watched.data.add_anchors(np.float32([[-1, 0.5]]))
    _, last = watched.train(callback, iterations=4)
    assert len(last) == len(first) + 1 and holds(last, np.float32([[-1, 0.5]]))
    assert watched.near(last) > watched.near(first) + 35


def test_points_move_between_calls_of_lbfgs(monkeypatch):
    watched = Watched(shapes.Rectangle([-1, -1], [1, 1]), [0.5, 0.5])
    for name, value in {"maxiter": 12, "iter_per_step": 3, "ftol": 0, "gtol": 0}.items():
        monkeypatch.setitem(dde.optimizers.LBFGS_options, name, value)
    watched.model.compile("L-BFGS", verbose=0)
    watched.train(AdaptiveTrajectories(period=3))
    assert len({points.tobytes() for points in watched.trained}) >= 3
    assert watched.near(watched.trained[-1]) > 2 * watched.near(watched.trained[0])


def test_a_resampler_beside_it_is_refused():
    with pytest.raises(ats.InputError, match="PDEPointResampler"):
        Watched(shapes.Interval(0, 1), [0.5]).train(AdaptiveTrajectories(), dde.callbacks.PDEPointResampler())


def test_a_narrow_source_is_found_before_the_network_can_hide_it():
    watched = Watched(shapes.Hypercube([-1] * 8, [1] * 8), [0.2] * 8)
    first, last = watched.train(AdaptiveTrajectories(period=1), iterations=2)
    assert watched.near(first) == 0 and watched.near(last) > 10


def small_problem(kind, callbacks):
    """A few evenly spread points and a smooth solution, as in most of DeepXDE's examples. Gives the trained weights."""
    dde.config.set_random_seed(0)
    line, network = shapes.Interval(-1, 1), dde.nn.FNN([1, 12, 12, 1], "tanh", "Glorot uniform")
    if kind == "hard":
        network.apply_output_transform(lambda x, y: (1 - x * x) * y)
    ends = [] if kind == "hard" else [dde.icbc.DirichletBC(line, lambda x: 0, lambda _, on: on)]
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) + 10 * torch.sin(np.pi * x), ends, 16, 2)
    model = dde.Model(data, network)
    model.compile("L-BFGS" if kind == "L-BFGS" else "adam", lr=None if kind == "L-BFGS" else 1e-2, verbose=0)
    model.train(iterations=None if kind == "L-BFGS" else 100, callbacks=callbacks, verbose=0)
    return torch.nn.utils.parameters_to_vector(network.parameters())


@pytest.mark.parametrize("kind", ["soft", "hard", "L-BFGS"])
def test_a_small_smooth_problem_trains_exactly_as_it_does_without(kind, monkeypatch):
    for name, value in {"maxiter": 60, "iter_per_step": 10}.items():
        monkeypatch.setitem(dde.optimizers.LBFGS_options, name, value)
    assert torch.equal(small_problem(kind, [AdaptiveTrajectories(period=10)]), small_problem(kind, []))


def test_float64_points_that_stay_keep_every_digit():
    dde.config.set_default_float("float64")
    try:
        line = shapes.Interval(-1, 1)
        data = dde.data.PDE(line, lambda x, u: u + 1e4 * torch.exp(-2000 * x * x), [], 100, train_distribution="pseudo")
        model, first = dde.Model(data, dde.nn.FNN([1, 4, 1], "tanh", "Glorot normal")), data.train_x_all
        model.compile("adam", lr=1e-3, verbose=0)
        model.train(iterations=6, callbacks=[AdaptiveTrajectories(period=1)], verbose=0)
    finally:
        dde.config.set_default_float("float32")
    assert data.train_x_all.dtype == np.float64 and (data.train_x_all == first).sum() == 50
