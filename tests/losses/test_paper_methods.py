"""The mathematics of the paper's empirical values and indicators."""

import itertools
import math

import numpy as np
import pytest
import torch
from support import manufactured, perturbed, plan_for, true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise
from ats_ray._equations.operator import Operator
from ats_ray._losses.bellman import Bellman
from ats_ray._losses.fbstd import euler_step, td_error
from ats_ray._networks.base import Network
from ats_ray._sampling.indicators import PairedDifferences

X = torch.tensor([[0.1, -0.2, 0.15]], dtype=torch.float64)


class Formula(Network):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, points):
        return self.function(points)


class Quadrature:
    """Stands in for noise with Gauss-Hermite nodes and every sign pattern, so that an expectation is exact."""

    def __init__(self, dim):
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        grid = list(itertools.product(*[range(5)] * dim, *[(-1.0, 1.0)] * dim))
        self.draws = torch.tensor([[nodes[i] for i in row[:dim]] for row in grid])
        self.patterns = torch.tensor([row[dim:] for row in grid], dtype=torch.float64)
        self.weights = torch.tensor([math.prod(weights[i] for i in row[:dim]) for row in grid])
        self.weights /= self.weights.sum()

    def normal(self, *shape):
        return self.draws.view(shape)

    def signs(self, *shape):
        return self.patterns.view(shape)


def wrong_guess(x):
    return torch.cos(x[:, -3] + 2 * x[:, -2]) + x[:, -1] ** 3 + 1 + x[:, 0] ** 2


@pytest.mark.parametrize(("girsanov", "trapezoid"), list(itertools.product([False, True], repeat=2)))
def test_an_empirical_value_misses_by_the_residual_to_second_order(girsanov, trapezoid):
    operator, network, noise = Operator(manufactured()), Formula(wrong_guess), Quadrature(3)
    residual, x = true_residual(operator, network, X).item(), X.expand(len(noise.weights), -1)

    def bias(dt):
        bellman, u = Bellman(operator, dt, girsanov, trapezoid), network(x)
        y = bellman.value(network, x, u, *bellman.step(x, u, 1, noise), noise)[0]
        return float(noise.weights @ (y - u)) - dt * residual

    assert abs(residual) > 1
    assert math.log2(bias(1e-3) / bias(5e-4)) == pytest.approx(2, abs=0.05)


def test_a_dragged_step_ends_on_the_boundary_and_earns_its_share():
    equation = ats.Elliptic(
        domain=ats.Box([0], [1]), diffusion=1.0, source=lambda x, u, grad: 3 + 0 * u, boundary=ats.Dirichlet(0.0)
    )
    bellman, flat, noise = Bellman(Operator(equation), 0.04, False, False), Formula(lambda x: 0 * x[:, 0]), Noise(0, 0)
    x = torch.full((500, 1), 0.9)
    free = x + 0.2 * Noise(0, 0).normal(500, 1)
    ends, share = bellman.step(x, flat(x), 1, noise)
    assert torch.allclose(ends[0], free.clamp(0, 1), atol=1e-6)
    expected = 3 * 0.04 * ((free.clamp(0, 1) - x) / (free - x))[:, 0]
    assert 100 < (share < 1).sum() < 250
    assert torch.allclose(bellman.value(flat, x, flat(x), ends, share, noise)[0], expected, atol=1e-5)


def test_the_td_error_misses_by_the_residual_to_second_order_with_a_drift_that_reads_u():
    steady = manufactured()
    equation = ats.Parabolic(
        x0=[0.0] * 3,
        horizon=1.0,
        drift=lambda t, x, u: steady.drift(x, u),
        diffusion=lambda t, x: steady.diffusion(x) * (1 + t)[:, None, None],
        source=lambda t, x, u, grad: u * grad.sum(-1) + t,
        terminal=lambda x: x.sum(-1),
    )
    operator, network, noise = Operator(equation), Formula(wrong_guess), Quadrature(3)
    point = torch.nn.functional.pad(X, (1, 0), value=0.3)
    residual, start = true_residual(operator, network, point).item(), point.expand(len(noise.weights), -1)

    def bias(dt):
        end, _, shock = euler_step(operator, network, start, dt, 1, noise)
        return float(noise.weights @ td_error(operator, network, start, end, shock, dt)[0].detach()) - dt * residual

    assert math.log2(bias(1e-3) / bias(5e-4)) == pytest.approx(2, abs=0.05)


def test_the_paired_indicator_is_the_residual_to_first_order():
    operator, network = Operator(manufactured()), Formula(wrong_guess)
    residual = true_residual(operator, network, X).abs().item()
    misses = [PairedDifferences(operator, h)(X, X, network, None).item() - residual for h in (1e-3, 5e-4)]
    assert abs(misses[0]) < 0.01 * residual
    assert misses[0] / misses[1] == pytest.approx(2, abs=0.05)


def test_one_sample_reuses_the_step_from_the_parent():
    plan = plan_for(ats.problem("poisson", dim=3), recipe="paper", points=40, candidates=5, width=8)
    shard = plan.shard()
    network, pieces = perturbed(shard.network), [shard.start(range(1), None)]
    scores = torch.tensor(shard.propose(range(1), 1, None, pieces).fitness)
    _, (walkers, candidates) = next(shard.families(range(1), 1, pieces))
    x, ends, share = walkers[:, None, :3], candidates[..., :3], candidates[..., 3]
    with torch.no_grad():
        source = ((x.mean(-1).sin() - 2) / 3 + (ends.mean(-1).sin() - 2) / 3) / 2
        gap = network(ends.flatten(0, 1)).view(40, 5) + source * 5e-4 * share - network(x[:, 0])[:, None]
    assert torch.allclose(scores, gap.abs(), atol=1e-6)


def test_fbstd_trains_on_the_step_with_the_largest_td_error_and_restarts_at_the_horizon():
    plan = plan_for(ats.problem("black-scholes", dim=4), recipe="paper", points=16, width=8, time_step=0.25)
    shard, times = plan.shard(), []
    pieces = [shard.start(range(1), None)]
    for round_ in range(1, 6):
        scores, last = shard.propose(range(1), round_, None, pieces).fitness, pieces[0].walkers
        pieces = [shard.advance(round_, None, pieces)]
        walkers = torch.tensor(pieces[0].walkers)
        with torch.no_grad():
            errors = td_error(plan.operator, shard.network, walkers[:, 5:10], walkers[:, :5], walkers[:, 10:14], 0.25)
        assert np.allclose(errors.abs(), scores.max(1), atol=1e-6)
        times.append(float(walkers[0, 0]))
    assert times == [0.5, 0.75, 1.0, 0.25, 0.5]
    assert np.array_equal(pieces[0].boundary[:, 1:], last[:, -4:])


ELLIPTIC = [
    {"method": "pinn", "indicator": "indp"},
    {"method": "pinn", "indicator": "Ind_4", "selection": "local"},
    {"method": "pinn", "sampler": "rad"},
    {"method": "dflm", "indicator": "ind1", "dflm_reward": "rectangle", "dflm_target": "fixed"},
    {"method": "dflm", "indicator": "ind3", "indicator_samples": 2, "dflm_form": "girsanov"},
    {"method": "dflm", "sampler": "plain"},
]
PARABOLIC = [
    {"method": "fbstd1", "indicator": "indf"},
    {"method": "fbstd2", "indicator": "indf", "selection": "global"},
    {"method": "fbstd2", "sampler": "plain"},
    {"method": "pinn", "indicator": "indp"},
]


@pytest.mark.filterwarnings("ignore:The points collapsed")
@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("settings", ELLIPTIC + PARABOLIC, ids=lambda settings: "-".join(map(str, settings.values())))
def test_each_method_learns(settings, recipe):
    equation = manufactured() if any(settings is each for each in ELLIPTIC) else ats.problem("black-scholes", dim=3)
    sizes = {"steps": 100, "points": 64, "boundary_points": 64, "width": 16, "learning_rate": 0.02, "shards": 0}
    sizes |= {} if any(settings is each for each in ELLIPTIC) else {"time_step": 0.2}
    untrained = ats.solve(equation, recipe=recipe, **sizes | {"steps": 1, "learning_rate": 1e-9}, **settings)
    solution = ats.solve(equation, recipe=recipe, **sizes, **settings)
    assert solution.relative_error < untrained.relative_error / 2
    assert ats.load(solution.run_dir).summary == solution.summary


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("hjb", {"method": "dflm"}, "boundary"),
        ("hjb", {"indicator": "ind2"}, "boundary"),
        ("poisson", {"method": "fbstd1"}, "through time"),
        ("poisson", {"indicator": "indf"}, "through time"),
        ("poisson", {"sampler": "plain", "selection": "global"}, "selects nothing"),
        ("poisson", {"sampler": "rad", "selection": "local"}, "own rule"),
        ("poisson", {"method": "pinn", "dflm_form": "girsanov"}, "belongs to the method dflm"),
        ("poisson", {"indicator_samples": 2}, "belongs to ind1"),
    ],
)
def test_a_senseless_combination_is_refused_with_the_reason(name, settings, reason):
    with pytest.raises(ats.InputError, match=reason):
        ats.solve(ats.problem(name, dim=2), shards=0, **settings)
