"""The PINA callback, judged by the points that the loss receives."""

import numpy as np
import pina.solver as solvers
import pytest
import torch
from pina import Condition, LabelTensor, Trainer
from pina.domain import CartesianDomain, Difference, EllipsoidDomain, Exclusion, Intersection, SimplexDomain, Union
from pina.equation import Equation, SystemEquation
from pina.model import FeedForward
from pina.operator import grad
from pina.problem import SpatialProblem, TimeDependentProblem

import ats_ray as ats
from ats_ray.integrations.pina import AdaptiveTrajectories, _domain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CENTRE, ANCHOR = torch.tensor([3.0, 0.5]), LabelTensor(torch.tensor([[2.25, -1.5]]), ["t", "x"])
SLAB, HOLE = CartesianDomain({"x": [-2, 2], "t": [2, 5]}), EllipsoidDomain({"x": [-1, 0.4], "t": [2.5, 3.5]})


def train(callback, interior=SLAB, kind="PhysicsInformedSingleModelSolver", height=1e3, **options):
    """The (t, x) rows of each epoch's loss, by condition, for a system with a large residual near CENTRE."""
    torch.manual_seed(0)
    received = {"interior": {}, "initial": {}}

    def record(name, points):
        rows = points.extract(["t", "x"]).tensor.detach()
        if solver.training:
            received[name].setdefault(solver.current_epoch, []).append(rows)
        return rows

    def forced(points, values):
        source = height * torch.exp(-30 * (record("interior", points) - CENTRE).square().sum(1, keepdim=True))
        return grad(values, points, components=["v"], d=["t"]) + source

    def initial(points, values):
        record("initial", points)
        return values

    class Problem(SpatialProblem, TimeDependentProblem):
        output_variables = ["u", "v"]
        spatial_domain, temporal_domain = CartesianDomain({"x": [-2, 2]}), CartesianDomain({"t": [2, 5]})
        domains = {"interior": interior, "initial": CartesianDomain({"x": [-2, 2], "t": 2})}
        conditions = {
            "interior": Condition(domain="interior", equation=SystemEquation([lambda _, y: y.extract("u"), forced])),
            "initial": Condition(domain="initial", equation=Equation(initial)),
        }

    problem = Problem()
    problem.discretise_domain(199, domains="interior")
    problem.discretise_domain(20, domains="initial")
    problem.add_points({"interior": ANCHOR})
    models = [FeedForward(2, 2, layers=[8]) for _ in range(2)]
    solver = getattr(solvers, kind)(problem, models if "Ensemble" in kind else models[0])
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(
        solver, max_epochs=8, accelerator="cpu", callbacks=[callback] if callback else [], **quiet, **options
    ).train()
    return {name: [torch.cat(rows) for rows in epochs.values()] for name, epochs in received.items()}, problem


def near(rows):
    return int(((rows - CENTRE).norm(dim=1) < 0.4).sum())


def check_the_loss_receives_moved_points(service, **options):
    callback = AdaptiveTrajectories(1, keep=1, batch=150, service=service)
    received, _ = train(callback, Difference([SLAB, HOLE]), **options)
    first, *_, last = received["interior"]
    assert first.shape == last.shape == (200, 2)
    assert near(last) > near(first) + 50
    assert (last == ANCHOR.tensor).all(1).any()
    assert not any(HOLE.is_inside(LabelTensor(row[None], ["t", "x"])) for row in last)
    assert torch.equal(received["initial"][0].unique(dim=0), received["initial"][-1].unique(dim=0))


@pytest.mark.parametrize("batch_size", [None, 50])
def test_the_loss_receives_moved_points(batch_size):
    check_the_loss_receives_moved_points(None, batch_size=batch_size)


def test_in_float64():
    received, _ = train(AdaptiveTrajectories(1), precision="64-true")
    first, *_, last = received["interior"]
    assert last.dtype == torch.float64 and near(last) > near(first) + 50


@pytest.mark.parametrize(
    "kind",
    ["SelfAdaptivePhysicsInformedSolver", "RBAPhysicsInformedSingleModelSolver", "PhysicsInformedEnsembleSolver"]
    + ["CompetitivePhysicsInformedSolver"],
)
def test_pinas_other_solvers(kind):
    first, *_, last = train(AdaptiveTrajectories(1), kind=kind)[0]["interior"]
    assert near(last) > near(first) + 50


def test_with_no_peak_the_loss_receives_just_what_it_would_without():
    ours, plain = (train(callback, height=0, batch_size=50)[0] for callback in (AdaptiveTrajectories(1), None))
    assert all(map(torch.equal, ours["interior"], plain["interior"]))


def test_points_held_out_stay():
    received, problem = train(AdaptiveTrajectories(1), train_size=0.75, val_size=0.0, test_size=0.25)
    same = (problem.conditions["interior"].input.tensor == problem.discretised_domains["interior"].tensor).all(1)
    assert int(same.sum()) == 50 + 150 // 2
    assert near(received["interior"][-1]) > near(received["interior"][0]) + 35


@pytest.mark.parametrize(("name", "cause"), [("initial", "surface"), ("interor", "did you mean 'interior'")])
def test_a_condition_that_cannot_move_is_refused(name, cause):
    with pytest.raises(ats.InputError, match=cause):
        train(AdaptiveTrajectories(1, name))


@pytest.mark.parametrize("operation", [Union, Intersection, Difference, Exclusion])
def test_batched_membership_agrees_with_pinas(operation):
    triangle = SimplexDomain([LabelTensor(torch.tensor([row]), ["t", "x"]) for row in ([2.0, -1], [4.0, -1], [3.0, 1])])
    domain = operation([triangle, HOLE])
    ours = _domain(domain, ["x", "t"])
    x = ats.Box(*ours.bounds).sample(100, np.random.default_rng(0))
    expected = [bool(domain.is_inside(LabelTensor(row[None], ["x", "t"]))) for row in x]
    assert any(expected) and ours.contains(x).tolist() == expected
