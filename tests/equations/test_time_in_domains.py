"""Equations with initial values and walls, solved from end to end."""

import math

import classical
import domains_in_time
import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from support import perturbed, plan_for, true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.coefficients import exact_solution
from ats_ray._equations.operator import Operator
from ats_ray._losses import LOSSES
from ats_ray._losses.base import Units
from ats_ray._losses.batch import Batch
from ats_ray._planning.pilot import run_pilot
from ats_ray._storage.fingerprint import fingerprint, same_fingerprint

BUDGET = {"width": 24, "steps": 300, "points": 512, "shards": 0, "verify": False}


def warming(t, x):
    return t + torch.exp(-0.4 * t) * torch.sin(2 * x[:, 0])


def rod(**changes):
    parts = {
        "domain": ats.Box([0], [1]),
        "horizon": 2.0,
        "diffusion": math.sqrt(0.2),
        "source": lambda t, x, u, grad: 1,
        "initial": lambda x: torch.sin(2 * x[:, 0]),
        "boundary": [
            ats.Dirichlet(lambda t, x: t, where=lambda x: x[:, 0] == 0),
            ats.Robin(2.0, lambda t, x: 2 * torch.exp(-0.4 * t) * math.cos(2) + 2 * warming(t, x)),
        ],
        "exact": warming,
    }
    return ats.Parabolic(**parts | changes)


def ring(diffusion):
    def wave(t, x):
        return torch.exp(-((diffusion * math.pi) ** 2) * t / 2) * torch.sin(math.pi * (x[:, 0] + t * t / 2))

    parts = {"drift": lambda t, x: t[:, None], "initial": lambda x: wave(torch.zeros(()), x), "exact": wave}
    return ats.Parabolic(domain=ats.Box([-1], [1]), horizon=1, diffusion=diffusion, boundary=ats.Periodic(0), **parts)


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    return ats.solve(rod(), out=tmp_path_factory.mktemp("rod"), **BUDGET)


def test_time_runs_forwards_for_the_user(solution):
    t, x = torch.tensor([0.0, 0.5, 2.0], requires_grad=True), torch.tensor([[0.25], [0.5], [0.75]])
    u = ats.load(solution.run_dir)(t, x)
    assert solution.relative_error < 0.005
    assert u.tolist() == pytest.approx(warming(t, x).tolist(), abs=0.01)
    by_time, expected = (torch.autograd.grad(values.sum(), t)[0] for values in (u, warming(t, x)))
    assert by_time.tolist() == pytest.approx(expected.tolist(), abs=0.05)
    assert solution.gradient(0.5, [0.5]) == pytest.approx([2 * math.exp(-0.2) * math.cos(1)], abs=0.02)


def test_a_point_past_a_wall_is_warned_of(solution):
    with pytest.warns(ats.AccuracyWarning, match="1 of 3 points lie outside the domain"):
        solution(1.0, [-1e-9, 1.0, 1.1])


def test_stored_points_have_the_users_time():
    """The residual of an untrained network is the source, which draws walkers to the end of time."""
    equation = rod(source=lambda t, x, u, grad: 100 * (t > 1.8), exact=None)
    folder = ats.solve(equation, **BUDGET | {"steps": 8, "round_steps": 1, "learning_rate": 1e-9}).run_dir
    assert np.median(pq.read_table(f"{folder}/points/round-0000007.parquet")["t"].to_numpy()[1::2]) > 1.5


@pytest.mark.parametrize("diffusion", [0.0, 0.5])
def test_a_periodic_wave_is_carried_round(diffusion):
    assert ats.solve(ring(diffusion), **BUDGET).relative_error < 0.02


def test_initial_values_may_be_followed_from_one_point():
    equation = ats.Parabolic(x0=[0.5], horizon=1, diffusion=1, initial=lambda x: x[:, 0] ** 2, drift=lambda t, x: t)
    assert ats.solve(equation, **BUDGET).value == pytest.approx(2.0, abs=0.02)


def test_an_elliptic_equation_may_be_periodic_and_robin():
    def exact(x):
        return torch.sin(x[:, 0]) * torch.exp(x[:, 1])

    boundary = [ats.Periodic(0), ats.Robin(2, lambda x: (1 + 2 * x[:, 1]) * exact(x))]
    equation = ats.Elliptic(domain=ats.Box([0, 0], [2 * math.pi, 1]), diffusion=1, boundary=boundary, exact=exact)
    assert ats.solve(equation, **BUDGET).relative_error < 0.05


def test_the_boundary_loss_has_the_gradient_that_it_claims():
    boundary = [ats.Periodic(0), ats.Robin(3.0, 1.0, where=lambda x: x[:, 1] == 0), ats.Dirichlet(2.0)]
    plan = plan_for(rod(domain=ats.Box([0, 0], [1, 1]), boundary=boundary), width=8)
    network, loss = perturbed(plan.network).double(), LOSSES["pinn"](plan.operator, plan.settings, Units(2, 1, 0.3))
    points = plan.operator.snap(plan.operator.region.boundary(64, Noise(0, Stream.TEST)).double())
    with torch.no_grad():
        before = loss.boundary(Batch(plan.operator, network, points))
        slopes = [parameter.grad.clone() for parameter in network.parameters()]
        for parameter, slope in zip(network.parameters(), slopes, strict=True):
            parameter += 1e-7 * slope
        rise = loss.boundary(Batch(plan.operator, network, points)) - before
    assert float(rise) / 1e-7 == pytest.approx(sum(float(slope.square().sum()) for slope in slopes), rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"initial": None, "terminal": lambda x: torch.sin(2 * x[:, 0])},
        {"boundary": ats.Robin(3.0, 0.0)},
        {"boundary": ats.Neumann(0.0)},
        {"boundary": ats.Periodic(0)},
        {"domain": ats.Box([0], [1.01])},
    ],
)
@pytest.mark.parametrize("x0", [None, [0.5]])
def test_a_changed_wall_or_direction_is_another_equation(change, x0):
    plain = {"boundary": ats.Robin(2.0, 0.0), "x0": x0}
    one, other = Operator(rod(**plain)), Operator(rod(**plain | change))
    scales = run_pilot(one, 0).scales
    assert not same_fingerprint(fingerprint(one, scales), fingerprint(other, scales))


@pytest.mark.parametrize("name", ["burgers", "heat_multiscale", "heat_5d", "heat_50d"])
def test_the_benchmarks_formulas_solve_their_equations(name):
    equation, noise = domains_in_time.CASES[name]()[0], Noise(0, Stream.TEST)
    operator, exact = Operator(equation), exact_solution(equation)
    assert true_residual(operator, exact, operator.region.interior(20, noise).double()).abs().max() < 1e-6
    data = operator.boundary(operator.region.boundary(20, noise).double())
    u = exact(data.points.requires_grad_())
    grad = torch.autograd.grad(u.sum(), data.points)[0][:, 1:]
    assert data.miss(u, grad).abs().max() < 1e-9


def test_the_reference_on_a_square_with_holes_solves_its_equation():
    equation = domains_in_time.poisson_boltzmann()[0]
    x, steps = torch.tensor([[0.0, 0.1], [-0.8, -0.3]]).double(), 1e-3 * torch.eye(2).double()
    u = torch.from_numpy(equation.exact(x))
    bend = sum(equation.exact(x + step) + equation.exact(x - step) - 2 * u.numpy() for step in steps) / 1e-6
    assert bend == pytest.approx(-equation.source(x, u, None).numpy(), abs=0.01)


def test_the_classical_prices_agree_with_published_ones():
    assert domains_in_time.down_and_out()[1] == pytest.approx(6.7924, abs=1e-4)
    assert domains_in_time.double_knock_out()[1] == pytest.approx(6.3383, abs=1e-4)
    assert classical.heston_call(100, 100, 0, 1, 0.0175, 1.5768, 0.0398, 0.5751, -0.5711) == pytest.approx(5.785155450)
