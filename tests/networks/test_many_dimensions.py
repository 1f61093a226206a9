"""Formulas that stay sparse, so that the default solver's cost is linear in the dimension."""

import math

import pytest
import torch

import ats_ray as ats
from ats_ray._equations.diffusion import Sigma
from ats_ray._networks.formula import Formula
from ats_ray._networks.taylor import Taylor
from ats_ray._planning.tracing import trace

D = 80
POINTS = 1 + torch.rand(6, D, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ORDER = torch.randperm(D, generator=torch.Generator().manual_seed(0))
SPARSE = {
    "chain": lambda x: (x[:, :-1] + x[:, 1:] / 2).sin().sum(1),
    "ring of products": lambda x: (x * x.roll(1, 1) ** 2).tanh().mean(1),
    "valley": lambda x: ((x[:, 1:] - x[:, :-1] ** 2) ** 2).sum(1).log(),
    "shuffled": lambda x: (x - 0.3 * x[:, ORDER] + x.flip(1)).cos() @ ORDER.double(),
    "padded": lambda x: torch.nn.functional.pad(x, (2, 1), value=0.5).diff(n=2).exp().sum(1),
}


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("name", SPARSE)
def test_a_sparse_formula_has_the_derivatives_that_autograd_finds(name, correlated):
    function, traced = SPARSE[name], trace(SPARSE[name], POINTS)
    formula = Formula.restore(traced.describe(), traced.state_dict())
    assert sum(each.numel() for each in formula.state_dict().values()) < 20 * D
    sigma = Sigma(POINTS.sqrt(), (torch.eye(D) + 0.1).double() if correlated else None)
    found = formula(Taylor.of_points(POINTS, POINTS.cos(), sigma)).dense()
    slopes = torch.func.vmap(torch.func.grad(lambda x: function(x[None])[0]))(POINTS)
    hessians = torch.stack([torch.autograd.functional.hessian(lambda y: function(y[None])[0], x) for x in POINTS])
    columns = sigma.columns(len(POINTS))
    rate = (slopes * POINTS.cos()).sum(1) + torch.einsum("kni,nij,knj->n", columns, hessians, columns) / 2
    torch.testing.assert_close(found.rate[:, 0], rate)
    torch.testing.assert_close(found.noise[..., 0], sigma.transpose(slopes))


def heat(terminal, dim):
    return ats.Parabolic(x0=[0.0] * dim, horizon=1.0, diffusion=1.0, terminal=terminal)


def test_a_chain_of_300_coordinates_is_solved_and_stored():
    solution = ats.solve(heat(lambda x: (x.diff() + 1).sin().sum(1), 300), shards=0, steps=200, verify=False, out="run")
    assert solution.summary["value"] == pytest.approx(299 * math.sin(1) / math.e, rel=1e-4)
    assert ats.load("run")(0.0, torch.zeros(1, 300)) == pytest.approx(solution.summary["value"], rel=1e-6)


def test_a_function_whose_every_unit_reads_every_coordinate_falls_to_gradient_descent():
    equation = heat(lambda x: (x - x.mean(1, keepdim=True)).cos().mean(1), 800)
    assert ats.solve(equation, shards=0, steps=2, points=64, verify=False)._network.describe()["kind"] == "perceptron"


def test_the_units_of_a_vast_layer_may_each_decay_at_their_own_rate():
    k = torch.linspace(0.5, 2, 600, dtype=torch.float64)
    solution = ats.solve(heat(lambda x: (k.to(x) * x).cos().mean(1), 600), shards=0, steps=250, verify=False)
    assert solution.value == pytest.approx(float((-k * k / 2).exp().mean()), rel=1e-4)
