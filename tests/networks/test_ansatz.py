"""The default network: its residual, its Jacobian, and what holds whatever its weights are."""

import dataclasses
import math

import pytest
import suite
import torch
from support import manufactured, neumann_sides, plan_for, priced, true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._losses.least_squares import Collocation
from ats_ray._networks.restore import describe_network, restore_network


def nonlinear():
    return dataclasses.replace(ats.problem("quadratic-growth", dim=30), drift=lambda t, x: x.roll(1, 1).sin())


def ring():
    walls = [ats.Periodic(0), ats.Robin(2.0, lambda t, x: t * x[:, 0])]
    return ats.Parabolic(
        domain=ats.Box([0, 0], [1, 1]), horizon=1, diffusion=0.3, initial=lambda x: x.sum(1).sin(), boundary=walls
    )


EQUATIONS = {
    "basket": lambda: priced(lambda x: (x.mean(1) - 100).clamp(min=0)),
    "book": lambda: priced(lambda x: (x - 100).clamp(min=0).sum(1), dim=14),
    "best": lambda: priced(lambda x: (x.amax(1) > 120) * x[:, 0]),
    "nonlinear": nonlinear,
    "matrix diffusion": manufactured,
    "Neumann": neumann_sides,
    "cube": lambda: ats.problem("poisson", dim=6),
    "ring": ring,
    "correlated control": lambda: priced(lambda x: x.mean(1).log(), source=lambda t, x, u, grad: grad.square().sum(1)),
    "regulator": lambda: suite.regulator(6)[0],
    "transport": lambda: dataclasses.replace(ring(), drift=[9.0, 0.0], initial=lambda x: (2 * math.pi * x[:, 0]).sin()),
    "barrier": lambda: ats.problem("basket", dim=2, payoff="min", lower_barrier=80, rebate=1),
    "Bermudan": lambda: ats.problem("basket", dim=3, payoff="max", exercise=4, upper_barrier=160),
    "waves": lambda: suite.helmholtz()[0],
}


@pytest.fixture(scope="module", params=EQUATIONS)
def grown(request):
    """An operator, its network at a late stage with noise on every weight, and points inside and on the boundary."""
    plan, noise = plan_for(EQUATIONS[request.param](), recipe="default"), Noise(5, Stream.TEST)
    network, region = plan.network.requires_grad_(False), plan.operator.region
    network.weights += 0.02 * noise.normal(len(network.weights))
    network.growth.copy_(torch.tensor([2, network.shape.quadratics > 0]))
    return plan.operator, network, region.interior(6, noise).double(), region.boundary(24, noise).double()


def test_the_residual_is_that_of_autograd(grown):
    operator, network, points, _ = grown
    batch = Collocation(operator, network, points)
    expected = true_residual(operator, network, points).detach() * batch.factor
    assert batch.rows(False).residuals == pytest.approx(expected, rel=1e-8, abs=1e-9)


def test_the_jacobian_is_that_of_differences(grown):
    operator, network, inside, edge = grown
    batch = Collocation(operator, network, inside, boundary=edge, boundary_weight=1.0)
    _, jacobian, places = batch.rows(True)
    step, ends = 1e-6 * Noise(1, Stream.TEST).normal(len(places)).double(), []
    assert len(places.unique()) == len(places)
    for move in (step, -2 * step, step):
        network.weights[places] += move
        ends.append(batch.rows(False).residuals)
    assert jacobian @ step == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4, abs=1e-11)


def test_it_is_restored_from_numbers_alone_and_meets_the_terminal_function(grown):
    operator, network, points, _ = grown
    restored = restore_network(describe_network(network), network.state_dict(), None, None)
    assert restored(points).equal(network(points))
    if math.isfinite(operator.horizon):
        ends = operator.rows(torch.full((6,), operator.horizon).double(), operator.space(points))
        assert restored(ends) == pytest.approx(operator.terminal(x=operator.space(ends)), abs=1e-9)
