"""Hand-written derivatives against autograd."""

import pytest
import torch
from support import manufactured, neumann_sides, perturbed, plan_for, priced, true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._losses import LOSSES
from ats_ray._losses.batch import Batch
from ats_ray._losses.residual import residual
from ats_ray._networks.base import Network
from ats_ray._networks.perceptron import Perceptron

EQUATIONS = {
    "separable": lambda: ats.problem("black-scholes", dim=5),
    "logarithms": lambda: priced(lambda x: (x.log().mean(-1).exp() - 100).clamp(min=0)),
    "extreme": lambda: priced(lambda x: (x.amax(-1) - 100).clamp(min=0)),
    "terminal": lambda: priced(lambda x: torch.sin(x[:, 0] * x[:, 1] / 9000) + (x[:, 2:] / 100).prod(-1)),
    "focus": lambda: ats.problem("peak", dim=2, k=300, c=0.5),
    "matrix": manufactured,
}


def setting(name, **options):
    plan = plan_for(EQUATIONS[name](), points=64, **options)
    points = plan.shard().start(range(1), None).walkers[:, : plan.operator.width]
    return plan, perturbed(plan.network).double(), torch.tensor(points).double()


def gradients(network):
    found = torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in network.parameters()])
    network.zero_grad()
    return found


@pytest.mark.parametrize("name", ["separable", "extreme", "terminal", "focus"])
def test_the_pilot_picks_the_summary_that_suits(name):
    assert plan_for(EQUATIONS[name]()).network.describe()["summaries"][-1] == name


def test_a_trend_in_the_dirichlet_data_becomes_a_feature():
    def linear_rows(value):
        equation = ats.Elliptic(domain=ats.Box([0] * 6, slopes.abs()), diffusion=1.0, boundary=ats.Dirichlet(value))
        return plan_for(equation).network.features.summaries[0].linear[1:]

    slopes = torch.tensor([1.0, -2.0, 3.0, 4.0, -5.0, 6.0])
    torch.testing.assert_close(linear_rows(lambda x: 7 + x @ slopes), slopes[None], rtol=1e-3, atol=0)
    assert not len(linear_rows(lambda x: torch.sin(9 * x.sum(-1)))) and not len(linear_rows(3.0))


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_the_forward_laplacian_and_its_gradient_equal_autograds(name, recipe):
    plan, network, points = setting(name, recipe=recipe, method="pinn", width=12)
    weights = torch.linspace(0.5, 1.5, len(points)).double()
    expected = (weights * true_residual(plan.operator, network, points).square()).mean()
    expected.backward()
    by_autograd = gradients(network)
    with torch.no_grad():
        loss = LOSSES["pinn"](plan.operator, plan.settings, None).interior(
            Batch(plan.operator, network, points), weights, None
        )
    assert float(loss) == pytest.approx(expected.item(), rel=1e-9)
    assert (gradients(network) - by_autograd).norm() < 1e-9 * by_autograd.norm()


@pytest.mark.parametrize("name", EQUATIONS)
def test_paired_estimates_are_unbiased_and_independent(name):
    plan, network, points = setting(name)
    exact, noise = true_residual(plan.operator, network, points[:4]).detach(), Noise(0, Stream.TRAIN)
    signs = noise.signs
    noise.signs = lambda *shape: signs(*shape).double()
    first, second = residual(Batch(plan.operator, network, points[:4].repeat(4000, 1)), noise).estimates.view(2, -1, 4)
    for samples, expected in ((first, exact), (second, exact), (first * second, exact**2)):
        assert ((samples.mean(0) - expected).abs() <= 4.5 * samples.std(0) / 4000**0.5 + 1e-9 * expected.abs()).all()


def test_the_paired_gradient_equals_autograds():
    plan, network, points = setting("matrix", method="paired")

    def gradient():
        noise = Noise(0, Stream.TRAIN)
        signs = noise.signs
        noise.signs = lambda *shape: signs(*shape).double()
        LOSSES["paired"](plan.operator, plan.settings, None).interior(
            Batch(plan.operator, network, points), torch.ones(64), noise
        )
        return gradients(network)

    network.features.summaries[0].square.zero_()  # a summary's trace is exact by hand, and only probed by autograd
    by_hand = gradient()
    network.at = lambda points: Network.at(network, points)
    assert (gradient() - by_hand).norm() < 1e-9 * by_hand.norm()


def test_the_mixed_boundary_gradient_equals_autograds():
    plan = plan_for(neumann_sides(), points=64, boundary_weight=1.0)
    network = perturbed(plan.network).double()
    x = torch.tensor(plan.shard().start(range(1), None).boundary).double().requires_grad_()
    u, data = network(x), plan.operator.boundary(x.detach())
    flux = (torch.autograd.grad(u.sum(), x, create_graph=True)[0] * data.normal).sum(-1)
    assert 0 < data.neumann.sum() < len(x)
    (torch.where(data.neumann, flux, u) - data.target).square().mean().backward()
    by_autograd = gradients(network)
    with torch.no_grad():
        LOSSES["pinn"](plan.operator, plan.settings, None).boundary(Batch(plan.operator, network, x.detach()))
    assert (gradients(network) - by_autograd).norm() < 1e-9 * by_autograd.norm()


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("features", [True, False])
def test_values_around_points_equal_those_at_the_moved_points(name, features):
    plan, network, points = setting(name, features=features)
    moves = plan.operator.diffusion(points).apply(Noise(0, Stream.SCORE).normal(2, 64, plan.operator.sources).double())
    for middle in (True, False):
        found, expected = (
            around(network, points, moves / 50, middle) for around in (Perceptron.around, Network.around)
        )
        assert len(found) == 4 + middle
        torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_site_that_is_visited_again_sees_the_new_weights(name):
    plan, network, points = setting(name)
    method, batch = LOSSES["pinn"](plan.operator, plan.settings, None), Batch(plan.operator, network, points)

    def gradient(batch):
        for parameter in network.parameters():
            if parameter.grad is not None:
                parameter.grad.zero_()
        with torch.no_grad():
            method.interior(batch, torch.ones(64), None)
        return torch.cat([parameter.grad.flatten() for parameter in network.parameters()])

    before = gradient(batch)
    perturbed(network)
    again = gradient(batch)
    assert torch.equal(again, gradient(Batch(plan.operator, network, points))) and not torch.allclose(again, before)
