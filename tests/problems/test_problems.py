"""The built-in problems are the ones that they claim to be."""

import math

import pytest
import torch
from support import manufactured, neumann_sides, true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._checks.exact import TestSet, exact_values
from ats_ray._equations.operator import Operator


@pytest.mark.parametrize(
    "make",
    [
        lambda: ats.problem("black-scholes", dim=6, rate=0.03, volatility=0.4, horizon=2.0, scale=50.0),
        lambda: ats.problem("quadratic-growth", dim=6),
        lambda: ats.problem("hjb", dim=6),
        lambda: ats.problem("hjb"),
        lambda: ats.problem("sector"),
        lambda: ats.problem("sector", angle=5.0),
        lambda: ats.problem("poisson"),
        lambda: ats.problem("peak", dim=3, peaks=2, c=0.4),
        manufactured,
        neumann_sides,
    ],
)
def test_an_exact_solution_satisfies_its_equation_and_its_data(make):
    equation = make()
    operator = Operator(equation)
    points = TestSet(equation, operator, 0.0).points[:20]
    exact = (lambda p: equation.exact(p[:, 0], p[:, 1:])) if operator.timed else equation.exact
    assert true_residual(operator, exact, points).abs().max() < 1e-9 * (1 + exact(points).abs().max())
    data = operator.boundary(operator.region.boundary(50, Noise(0, Stream.TEST)).double())
    found = exact(data.points.requires_grad_())
    if data.neumann is not None:
        flux = (torch.autograd.grad(found.sum(), data.points)[0] * data.normal).sum(-1)
        found = torch.where(data.neumann, flux, found)
    assert torch.allclose(found, data.target, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"), [("black-scholes", 69.767379), ("hjb", 4.590162), ("quadratic-growth", math.sin(1))]
)
def test_the_value_at_the_start_is_the_published_one(name, value):
    equation = ats.problem(name)
    assert exact_values(equation, torch.tensor([[0, *equation.x0]])).item() == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("black-sholes", {}, "did you mean 'black-scholes'"),
        ("poisson", {"dims": 3}, "did you mean 'dim'"),
        ("poisson", {"dim": 0}, "greater than or equal to 1"),
        ("hjb", {"horizon": math.inf}, "finite"),
    ],
)
def test_a_bad_name_or_parameter_is_refused(name, parameters, cause):
    with pytest.raises(ats.InputError, match=cause):
        ats.problem(name, **parameters)
