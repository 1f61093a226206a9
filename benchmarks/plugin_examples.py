"""The problems of DeepXDE's examples and PINA's tutorials, with their points, networks and optimisers.

Each is a function of (seed, callbacks, share) that trains for that share of its budget, and gives the relative error.
"""
# ruff: noqa: E402

import os
import sys
from functools import cache, partial
from pathlib import Path

os.environ["DDE_BACKEND"] = "pytorch"
sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

import deepxde as dde
import deepxde_peak
import numpy as np
import torch
from deepxde.gradients import hessian, jacobian
from deepxde_burgers import VISCOSITY, cole_hopf
from pina import Condition, Trainer
from pina.domain import CartesianDomain
from pina.equation import Equation
from pina.model import FeedForward
from pina.model.block import FourierFeatureEmbedding
from pina.operator import grad, laplacian
from pina.optim import TorchOptimizer
from pina.problem import SpatialProblem
from pina.problem.zoo import Poisson2DSquareProblem
from pina.solver import PhysicsInformedSingleModelSolver
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from torch import cos, exp, pi, sin

DEEPXDE, PINA = {}, {}
shapes, icbc = dde.geometry, dde.icbc
LINE = shapes.Interval(-1, 1)
_TEST_POINTS = 20_000


def in_deepxde(iterations, lbfgs=False, **compiling):
    """For a function that gives the data, the network and the exact solution."""

    def train(build, seed, callbacks, share=1.0):
        dde.config.set_random_seed(seed)
        data, network, exact = build()
        model = dde.Model(data, network)
        model.compile("adam", **{"lr": 1e-3} | compiling, verbose=0)
        model.train(iterations=round(iterations * share), callbacks=callbacks, verbose=0)
        np.random.seed(0)
        x = data.geom.random_points(_TEST_POINTS)
        expected, errors = exact(torch.tensor(x, dtype=torch.float64)), {}
        if lbfgs:
            errors["error_after_adam"] = relative_error(model.predict(x), expected)
            dde.optimizers.set_LBFGS_options(maxiter=round(15_000 * share))
            dde.optimizers.LBFGS_options["iter_per_step"] = min(1000, round(15_000 * share))
            model.compile("L-BFGS", verbose=0)
            model.train(callbacks=callbacks, verbose=0)
        return errors | {"error": relative_error(model.predict(x), expected)}

    return lambda build: DEEPXDE.setdefault(build.__name__, partial(train, build))


def relative_error(found, exact):
    exact = np.asarray(exact).reshape(len(found), -1)
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def network(sizes, constraint=None, activation="tanh", start="Glorot uniform"):
    made = dde.nn.FNN(sizes, activation, start)
    if constraint:
        made.apply_output_transform(constraint)
    return made


def at(place):
    return lambda x, on: on and np.isclose(x[0], place)


def anywhere(_, on):
    return on


def slab(lower, upper, end=1.0):
    return shapes.GeometryXTime(shapes.Interval(lower, upper), shapes.TimeDomain(0, end))


def small_poisson(force, right, exact):
    ends = [icbc.DirichletBC(LINE, lambda x: 0, at(-1)), right]
    return dde.data.PDE(LINE, lambda x, u: hessian(u, x) + force(x), ends, 16, 2), network([1, 50, 50, 50, 1]), exact


@in_deepxde(10_000)
def poisson_dirichlet():
    right = icbc.DirichletBC(LINE, lambda x: 0, at(1))
    return small_poisson(lambda x: pi**2 * sin(pi * x), right, lambda x: sin(pi * x))


@in_deepxde(10_000)
def poisson_periodic():
    return small_poisson(lambda x: pi**2 * sin(pi * x), icbc.PeriodicBC(LINE, 0, at(1)), lambda x: sin(pi * x))


@in_deepxde(10_000)
def poisson_robin():
    return small_poisson(lambda x: -2, icbc.RobinBC(LINE, lambda x, u: u, at(1)), lambda x: (x + 1) ** 2)


MODES = (1, 2, 3, 4, 8)


@in_deepxde(30_000, lr=1e-4, decay=("inverse time", 1000, 0.3))
def poisson_hard():
    data = dde.data.PDE(shapes.Interval(0, pi), lambda x, u: hessian(u, x) + sum(k * sin(k * x) for k in MODES), [], 64)
    made = network([1, 50, 50, 50, 1], lambda x, y: x + x * (pi - x) * y)
    return data, made, lambda x: x + sum(sin(k * x) / k for k in MODES)


@in_deepxde(20_000)
def ode_system():
    def rotation(t, y):
        return [jacobian(y, t, i=0) - y[:, 1:], jacobian(y, t, i=1) + y[:, :1]]

    span = shapes.TimeDomain(0, 10)
    starts = [icbc.IC(span, lambda t: 0, anywhere), icbc.IC(span, lambda t: 1, anywhere, component=1)]
    data = dde.data.PDE(span, rotation, starts, 35, 2)
    return data, network([1, 50, 50, 50, 2]), lambda t: torch.cat([sin(t), cos(t)], 1)


@in_deepxde(10_000, loss_weights=[0.01, 1, 1])
def ode_second_order():
    span = shapes.TimeDomain(0, 0.25)
    starts = [icbc.IC(span, lambda t: -1, anywhere), icbc.OperatorBC(span, lambda t, y, _: jacobian(y, t) - 2, at(0))]
    data = dde.data.PDE(span, lambda t, y: hessian(y, t) - 10 * jacobian(y, t) + 9 * y - 5 * t, starts, 16, 2)
    return data, network([1, 50, 50, 50, 1]), lambda t: (50 + 45 * t + 31 * exp(9 * t)) / 81 - 2 * exp(t)


@in_deepxde(10_000)
def beam():
    span = shapes.Interval(0, 1)
    ends = [
        icbc.DirichletBC(span, lambda x: 0, at(0)),
        icbc.NeumannBC(span, lambda x: 0, at(0)),
        icbc.OperatorBC(span, lambda x, u, _: hessian(u, x), at(1)),
        icbc.OperatorBC(span, lambda x, u, _: jacobian(hessian(u, x), x), at(1)),
    ]
    data = dde.data.PDE(span, lambda x, u: hessian(hessian(u, x), x) + 1, ends, 10, 2)
    return data, network([1, 20, 20, 20, 1]), lambda x: -(x**4) / 24 + x**3 / 6 - x**2 / 4


def fading_sine(x):
    return sin(pi * x[:, :1]) * exp(-x[:, 1:])


def forced_heat(x, u):
    return jacobian(u, x, j=1) - hessian(u, x) + (1 - pi**2) * fading_sine(x)


@in_deepxde(10_000)
def diffusion():
    space = slab(-1, 1)
    given = [kind(space, lambda x: np.sin(pi * x[:, :1]), anywhere) for kind in (icbc.DirichletBC, icbc.IC)]
    return dde.data.TimePDE(space, forced_heat, given, 40, 20, 10), network([2, 32, 32, 32, 1]), fading_sine


@in_deepxde(10_000)
def diffusion_hard():
    made = network([2, 32, 32, 32, 1], lambda x, y: sin(pi * x[:, :1]) + x[:, 1:] * (1 - x[:, :1] ** 2) * y)
    return dde.data.TimePDE(slab(-1, 1), forced_heat, [], 40), made, fading_sine


@in_deepxde(20_000)
def diffusion_reaction():
    def waves(x, size):
        return sum(size(k) * sin(k * x[:, :1]) for k in MODES)

    def pde(x, u):
        return jacobian(u, x, j=1) - hessian(u, x) - exp(-x[:, 1:]) * waves(x, lambda k: k - 1 / k)

    made = network([2, *[30] * 6, 1], lambda x, y: waves(x, lambda k: 1 / k) + x[:, 1:] * (pi**2 - x[:, :1] ** 2) * y)
    return dde.data.TimePDE(slab(-pi, pi), pde, [], 320), made, lambda x: exp(-x[:, 1:]) * waves(x, lambda k: 1 / k)


@in_deepxde(5000)
def helmholtz():
    def exact(x):
        return sin(4 * pi * x).prod(1, keepdim=True)

    def pde(x, u):
        return hessian(u, x) + hessian(u, x, i=1, j=1) + (4 * pi) ** 2 * (u + exact(x))

    made = network([2, 150, 150, 150, 1], lambda x, y: (x * (1 - x)).prod(1, keepdim=True) * y, "sin")
    return dde.data.PDE(shapes.Rectangle([0, 0], [1, 1]), pde, [], 400, 80), made, exact


@in_deepxde(15_000)
def laplace_disk():
    def pde(x, u):
        return x[:, :1] * jacobian(u, x, j=0) + x[:, :1] ** 2 * hessian(u, x) + hessian(u, x, i=1, j=1)

    polar, made = shapes.Rectangle([0, 0], [1, 2 * pi]), network([2, 20, 20, 20, 1], start="Glorot normal")
    made.apply_feature_transform(lambda x: x[:, :1] * torch.cat([sin(x[:, 1:]), cos(x[:, 1:])], 1))
    rim = icbc.DirichletBC(polar, lambda x: np.cos(x[:, 1:]), at(1))
    return dde.data.PDE(polar, pde, rim, 2540, 80), made, lambda x: x[:, 0] * cos(x[:, 1])


@in_deepxde(15_000, lbfgs=True)
def burgers():
    def pde(x, u):
        return jacobian(u, x, j=1) + u * jacobian(u, x, j=0) - VISCOSITY * hessian(u, x)

    space = slab(-1, 1, 0.99)
    given = [icbc.DirichletBC(space, lambda x: 0, anywhere), icbc.IC(space, lambda x: -np.sin(pi * x[:, :1]), anywhere)]
    data = dde.data.TimePDE(space, pde, given, 2540, 80, 160)
    return data, network([2, 20, 20, 20, 1], start="Glorot normal"), lambda x: cole_hopf(*x.numpy().T)


@cache
def phases():
    """Allen-Cahn by the method of lines."""
    x, t = np.linspace(-1, 1, 1025), np.linspace(0, 1, 201)

    def rate(_, u):
        return np.pad(1e-3 * np.diff(u, 2) / (x[1] - x[0]) ** 2, 1) + 5 * (u - u**3)

    u = solve_ivp(rate, (0, 1), x**2 * np.cos(pi * x), t_eval=t, rtol=1e-8, atol=1e-10).y
    return RegularGridInterpolator((x, t), u)


@in_deepxde(40_000, lbfgs=True)
def allen_cahn():
    def constraint(x, y):
        return x[:, :1] ** 2 * cos(pi * x[:, :1]) + x[:, 1:] * (1 - x[:, :1] ** 2) * y

    def pde(x, u):
        return jacobian(u, x, j=1) - 1e-3 * hessian(u, x) - 5 * (u - u**3)

    data = dde.data.TimePDE(slab(-1, 1), pde, [], 8000, 400, 800)
    return data, network([2, 20, 20, 20, 1], constraint, start="Glorot normal"), lambda x: phases()(x.numpy())


def peak(seed, callbacks, share=1.0):
    """Not one of DeepXDE's, but ours: examples/deepxde_peak.py."""
    dde.config.set_random_seed(seed)
    model, steps = deepxde_peak.build(), round(2000 * share)
    model.compile("adam", lr=deepxde_peak.LEARNING_RATE, decay=("cosine", steps, 0.0), verbose=0)
    model.train(iterations=steps, callbacks=callbacks, verbose=0)
    return {"error": deepxde_peak.relative_error(model)}


DEEPXDE["peak"] = peak


def in_pina(epochs, **training):
    """For a function that gives the solver, and the exact solution as a function of labelled points."""

    def train(build, seed, callbacks, share=1.0):
        torch.manual_seed(seed)
        solver, exact = build()
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        Trainer(
            solver, max_epochs=round(epochs * share), callbacks=callbacks, accelerator="cpu", **quiet, **training
        ).train()
        torch.manual_seed(0)
        x = solver.problem.domains["D"].sample(_TEST_POINTS)
        with torch.no_grad():
            return {"error": relative_error(solver(x).tensor.numpy(), exact(x).as_subclass(torch.Tensor))}

    return lambda build: PINA.setdefault(build.__name__, partial(train, build))


def on_the_unit_interval(residual, edge, value):
    class Problem(SpatialProblem):
        output_variables, spatial_domain = ["u"], CartesianDomain({"x": [0.0, 1.0]})
        domains = {
            "D": spatial_domain,
            "edge": CartesianDomain({"x": 0.0}) if edge == "left" else spatial_domain.partial(),
        }
        conditions = {
            "edge": Condition(domain="edge", equation=Equation(lambda x, u: u - value)),
            "D": Condition(domain="D", equation=Equation(residual)),
        }

    return Problem()


@in_pina(1500)
def pina_ode():
    problem = on_the_unit_interval(lambda x, u: grad(u, x) - u, "left", 1)
    problem.discretise_domain(1, domains="edge")
    problem.discretise_domain(20, "lh", domains="D")
    made, optimiser = FeedForward(1, 1, layers=[10, 10]), TorchOptimizer(torch.optim.RAdam, lr=5e-3)
    return PhysicsInformedSingleModelSolver(problem, made, optimiser), exp


@in_pina(1000, train_size=0.8, val_size=0.0, test_size=0.2, shuffle=True)
def pina_poisson():
    problem = Poisson2DSquareProblem()
    problem.discretise_domain(30, "grid", domains="D")
    problem.discretise_domain(100, "grid", domains="boundary")
    made = FeedForward(2, 1, layers=[10, 10], func=torch.nn.Softplus)
    optimiser = TorchOptimizer(torch.optim.Adam, lr=6e-3, weight_decay=1e-8)
    return PhysicsInformedSingleModelSolver(problem, made, optimiser), problem.solution


@in_pina(1500)
def pina_multiscale():
    def waves(x, power):
        return (2 * pi) ** power * sin(2 * pi * x) + 0.1 * (50 * pi) ** power * sin(50 * pi * x)

    class Fourier(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scales = torch.nn.ModuleList(FourierFeatureEmbedding(1, 100, sigma) for sigma in (1, 10))
            self.shared, self.last = FeedForward(100, 100, layers=[100]), torch.nn.Linear(200, 1)

        def forward(self, x):
            return self.last(torch.cat([self.shared(scale(x)) for scale in self.scales], -1))

    problem = on_the_unit_interval(lambda x, u: laplacian(u, x) + waves(x, 2), "both", 0)
    problem.discretise_domain(2, "grid", domains="edge")
    problem.discretise_domain(128, "grid", domains="D")
    return PhysicsInformedSingleModelSolver(problem, Fourier()), partial(waves, power=0)
