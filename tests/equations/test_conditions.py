"""Which condition holds where, and what becomes of a path at a wall."""

import math

import numpy as np
import pytest
import torch
from scipy.special import ndtr
from support import plan_for

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator

SQUARE, ROD = ats.Box([0, 0], [1, 1]), ats.Box([0], [1])


class Ell(ats.Domain):
    bounds = [0.1, 0.1], [0.7, 0.7]

    def contains(self, x):
        return ((x >= 0.1) & (x <= 0.7)).all(1) & (x <= 0.3).any(1)


def steady(boundary, domain=SQUARE, **rest):
    return ats.Elliptic(domain=domain, diffusion=1.0, boundary=boundary, **rest)


def heat(boundary, **changes):
    parts = {"domain": ROD, "horizon": 0.7, "diffusion": 1.0, "initial": lambda x: x[:, 0], "boundary": boundary}
    return ats.Parabolic(**parts | changes)


def left(x):
    return x[:, 0] == 0


@pytest.mark.parametrize("same", [torch.eq, np.isclose], ids=["==", "isclose"])
@pytest.mark.parametrize(
    ("domain", "level"),
    [
        (SQUARE, 0),
        (ats.Box([0.1, -3], [0.7, 100]), 0.1),
        (ats.Box(torch.tensor([0.1, 0]), torch.tensor([0.7, 1])), 0.7),
        (ats.Box([0.1, 0.1], [0.7, 0.7]) - ats.Box([0.3, 0.3], [1, 1]), 0.3),
        (ats.Polygon([(0.1, 0), (1, 0.2), (0.1, 1)]), 0.1),
        (ats.Sector(1, 1.5 * math.pi) - ats.Box([0.9, -1], [2, 1]), 0.9),
        (Ell(), 0.3),
    ],
)
def test_where_may_name_a_face_exactly(domain, level, same):
    equation = steady([ats.Dirichlet(1, where=lambda x: same(x[:, 0], level)), ats.Dirichlet(0)], domain)
    plan = plan_for(equation, width=8, points=256, boundary_points=2000)
    points = torch.from_numpy(plan.shard().start(range(1), None).boundary)
    near = (points[:, 0] - level).abs() < 3e-6
    assert near.sum() > 20 and (points[near, 0] == level).all()
    for rows in (points, points.double()):
        assert torch.equal(plan.operator.boundary(rows).target == 1, near)


def test_widened_points_lie_on_their_wall_and_the_horizon_to_the_last_digit():
    operator = Operator(heat(ats.Dirichlet(0), domain=ats.Box([0.1, 0.1], [0.9, 0.9]) - ats.Ball([0.5, 0.5], 0.1)))
    data = operator.boundary(operator.region.boundary(500, Noise(0, Stream.TEST)).double())
    t, x = data.points[:, 0], data.points[:, 1:]
    assert data.at_horizon.sum() == 250 and (t[data.at_horizon] == 0.7).all()
    on_wall = ((x == 0.1) | (x == 0.9)).any(1) | (((x - 0.5).norm(dim=1) - 0.1).abs() < 1e-15)
    assert torch.equal(on_wall, ~data.at_horizon)


def test_every_condition_takes_the_one_form_in_the_users_own_time():
    def u(t, x):
        return (1 + t) * torch.cos(2 * math.pi * x[:, 0]) * x[:, 1].exp() * (1 + x[:, 2])

    boundary = [
        ats.Periodic(0),
        ats.Dirichlet(u, where=lambda x: x[:, 1] == 0),
        ats.Robin(lambda t: t, lambda x, t: (1 + t) * u(t, x), where=lambda x: x[:, 1] == 1),
        ats.Neumann(lambda t, x: (2 * x[:, 2] - 1) * u(t, x) / (1 + x[:, 2])),
    ]
    operator = Operator(heat(boundary, domain=ats.Box([0] * 3, [1] * 3), initial=lambda x: u(0, x)))
    data = operator.boundary(operator.region.boundary(400, Noise(0, Stream.TEST)).double())
    points = data.points.requires_grad_()
    value, across = (u(0.7 - rows[:, 0], rows[:, 1:]) for rows in (points, data.partner))
    grad = torch.autograd.grad(value.sum(), points)[0][:, 1:]
    assert data.miss(value, grad, across).abs().max() < 1e-12
    assert min(mask.sum() for mask in (data.paired, data.neumann, data.fixed & ~data.at_horizon)) > 20
    assert ((data.partner - points)[data.paired, 1].abs() == 1).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: heat(ats.Dirichlet(0), terminal=lambda x: x[:, 0]), "both initial and terminal"),
        (lambda: heat(ats.Dirichlet(0), initial=None), "neither initial nor terminal"),
        (lambda: heat(None, domain=None), "neither x0 nor a domain"),
        (lambda: heat(None), "no boundary condition"),
        (lambda: heat(ats.Dirichlet(0), domain=None, x0=[0.5]), "no domain"),
        (lambda: heat(ats.Dirichlet(0), x0=[1.5]), r"x0 lies outside the domain, at \(1.5\)"),
        (lambda: heat(ats.Dirichlet(0), x0=ats.Box([0.5], [1.1])), "x0 lies outside"),
        (lambda: heat(ats.Dirichlet(0), x0=[0.5, 0.5]), "2 dimensions and the domain has 1"),
        (lambda: heat(ats.Dirichlet(0), domain=ats.Box([0], [math.inf])), "infinite along x1"),
        (lambda: heat(ats.Dirichlet(0), domain=ats.Box([-math.inf], [math.inf]), x0=[0]), "no walls"),
        (lambda: heat(ats.Dirichlet(0, where=left)), r"No boundary condition holds at x = \(1\)"),
        (lambda: heat([ats.Periodic(0), ats.Dirichlet(0)]), "both periodic and fixed"),
        (lambda: heat(ats.Periodic(1)), "count from 0 to 0"),
        (lambda: heat(ats.Periodic(-1)), "at least 0"),
        (lambda: heat(ats.Periodic(0), domain=ats.Ball([0], 1)), "use a Box"),
        (lambda: heat(ats.Periodic(0), domain=ats.Box([0], [math.inf]), x0=[1]), "infinite on that axis"),
        (lambda: heat(ats.Dirichlet(0), initial=lambda x: (x[:, 0] - 0.5).log()), "initial is not finite"),
        (lambda: steady([ats.Dirichlet(0, where=left), ats.Periodic(0), ats.Dirichlet(1)]), "both periodic and fixed"),
        (lambda: steady([ats.Periodic(0), ats.Dirichlet(0, lambda x: left(x) | (x[:, 1] % 1 == 0))]), "both periodic"),
        (lambda: steady([ats.Periodic(0), ats.Periodic(1)]), "up to a constant"),
        (lambda: steady([ats.Dirichlet(0, where=lambda x: x[:, 0] == 2), ats.Dirichlet(1)]), "1 holds nowhere"),
        (lambda: steady([ats.Dirichlet(0), ats.Neumann(1, where=left)]), "2 holds nowhere"),
        (lambda: steady(ats.Dirichlet(0, lambda x: x[:, 0] < 1e4), ats.Box([0, 0], [1e4, 1])), "No boundary condition"),
        (lambda: steady(ats.Dirichlet(0, where=left), SQUARE - ats.Ball([0.5, 0.5], 0.001)), "No boundary condition"),
        (
            lambda: steady([ats.Dirichlet(0, lambda x: x.norm(dim=1) >= 1), ats.Dirichlet(1)], ats.Ball([0, 0], 1)),
            "Rounding decides",
        ),
        (lambda: steady(ats.Robin(1, 0), Ell()), "give Ell a normal"),
        (lambda: steady(ats.Dirichlet(lambda t, x: t)), r"a function of \(x\)"),
    ],
)
def test_a_senseless_statement_is_refused(make, cause):
    with pytest.raises(ats.InputError, match=cause):
        plan_for(make(), width=8)


@pytest.mark.parametrize("settings", [{"recipe": "paper"}, {"method": "fbstd1"}])
def test_methods_that_know_no_walls_are_refused(settings):
    with pytest.raises(ats.InputError, match="know no walls"):
        plan_for(heat(ats.Dirichlet(0)), **settings)


def test_a_face_that_paths_cannot_cross_needs_no_condition():
    transport = {"diffusion": 0, "drift": [-1.0]}  # u_t + u_x = 0, which flows in at the left
    data = Operator(heat(ats.Dirichlet(2, where=left), **transport)).boundary(torch.tensor([[0.1, 0.0], [0.1, 1.0]]))
    assert data.target.tolist() == [2, 0] and data.coefficient.tolist() == [1, 0]
    with pytest.raises(ats.InputError, match=r"x = \(0\)"):
        Operator(heat(ats.Dirichlet(2, where=lambda x: x[:, 0] == 1), **transport))


def walk(equation, steps, n=20_000):
    """The ends of paths from x0, whether each met a Dirichlet wall, and its local time."""
    operator, noise, dt = Operator(equation), Noise(0, Stream.TEST), torch.tensor([[equation.horizon / steps]]).double()
    points, alive, local = operator.region.middle().repeat(n, 1), torch.arange(n), torch.zeros(n).double()
    for _ in range(steps):
        start, dw = points[alive], noise.normal(len(alive), operator.sources).double() * dt.sqrt()
        end = operator.stepper.step(start, operator.drift(start, None), operator.diffusion(start), dt, dw)
        crossing = operator.walls.cross(start, end, operator.diffusion(start), dt, noise.uniform(len(alive)).double())
        for touch in crossing.touches:
            local[alive[touch.rows]] += touch.push
        points[alive], alive = crossing.points, alive[~crossing.ended]
    return points, torch.ones(n, dtype=torch.bool).index_fill(0, alive, False), local


def test_a_barrier_is_watched_between_steps():
    points, ended, _ = walk(heat(ats.Dirichlet(0), x0=[0.0], domain=ats.Box([-math.inf], [0.7]), horizon=1), steps=2)
    assert ended.float().mean() == pytest.approx(2 * ndtr(-0.7), abs=0.01)
    assert (points[ended, 1] == 0.7).all() and (points[ended, 0] < 1).all()


def test_reflected_paths_have_brownian_motions_local_time():
    points, ended, local = walk(heat(ats.Neumann(0), x0=[0.0], domain=ats.Box([0], [math.inf]), horizon=1), steps=3)
    assert not ended.any()
    assert [local.mean(), points[:, 1].mean()] == pytest.approx([math.sqrt(2 / math.pi)] * 2, abs=0.015)


def test_near_an_edge_a_path_touches_one_face_and_its_normal():
    sides = [ats.Neumann(lambda x: 2 * x[:, 1] - 1, where=lambda x: x[:, 1] % 1 == 0), ats.Neumann(0)]  # of u = x2
    operator, noise = Operator(heat(sides, domain=SQUARE)), Noise(0, Stream.TEST)
    start = operator.rows(0.0, 0.1 * noise.uniform(2000, 2)).double()
    end = start + operator.rows(0.01, 0.1 * noise.normal(2000, 2))
    crossing = operator.walls.cross(start, end, operator.diffusion(start), 0.01, noise.uniform(2000).double())
    points = torch.cat([touch.points for touch in crossing.touches])
    assert len(points) > 1500 and SQUARE.contains(crossing.points[:, 1:]).all()
    assert not operator.boundary(points).miss(points[:, 2], torch.tensor([0.0, 1.0])).any()


def test_paths_wrap_round_and_end_exactly_on_a_curved_wall():
    cell = {"x0": [0.9, 0.5], "domain": SQUARE - ats.Ball([0.5, 0.5], 0.2), "horizon": 0.1}
    points, ended, _ = walk(heat([ats.Periodic(0), ats.Periodic(1), ats.Dirichlet(0)], **cell), steps=10, n=2000)
    assert SQUARE.contains(points[:, 1:]).all() and (points[:, 1] < 0.2).float().mean() > 0.1
    assert ended.sum() > 200 and ((points[ended, 1:] - 0.5).norm(dim=1) - 0.2).abs().max() < 1e-14


@pytest.mark.parametrize("domain", [ats.Box([0, 0], [135, math.inf]), ats.Box([-math.inf] * 2, [135, 135])])
def test_boundary_points_along_paths_go_to_the_walls_that_paths_reach(domain):
    equation = heat(ats.Dirichlet(0), x0=[100.0, 100.0], domain=domain, diffusion=lambda t, x: 0.3 * x)
    plan = plan_for(equation, width=8, points=256)
    piece = plan.shard().start(range(1), None)
    for edge in (torch.from_numpy(piece.boundary), plan.operator.region.boundary(256, Noise(0, Stream.TEST))):
        on_walls = ~plan.operator.boundary(edge).at_horizon
        assert on_walls.sum() == 128 and (edge[on_walls, 1:] == 135).any(1).all()
        assert domain.contains(edge[:, 1:]).all()
    assert domain.contains(torch.from_numpy(piece.walkers[:, 1:3])).all()
