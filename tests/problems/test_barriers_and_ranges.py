"""The basket with barriers, and over ranges of its terms."""

import json
import math

import classical
import pytest
import torch
from commands import QUICK_FLAGS, command
from support import true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.coefficients import exact_solution
from ats_ray._equations.operator import Operator

BUDGET = {"width": 32, "steps": 400, "points": 1024, "shards": 0, "verify": False}
LEVELS = {
    "arithmetic": lambda x: x.mean(1),
    "geometric": lambda x: x.log().mean(1).exp(),
    "max": lambda x: x.amax(1),
    "min": lambda x: x.amin(1),
}


@pytest.mark.parametrize("payoff", LEVELS)
@pytest.mark.parametrize(
    "barriers", [{"lower_barrier": 85}, {"upper_barrier": 115}, {"lower_barrier": 85, "upper_barrier": 115}]
)
def test_the_walls_are_where_the_level_meets_a_barrier(payoff, barriers):
    operator = Operator(ats.problem("basket", dim=3, payoff=payoff, rebate=2, **barriers))
    data = operator.boundary(operator.region.boundary(200, Noise(0, Stream.TEST)).double())
    level, on_walls = LEVELS[payoff](data.points[:, 1:]), ~data.at_horizon
    assert set(level[on_walls].round(decimals=9).tolist()) == set(barriers.values())
    assert (data.target[on_walls] == 2).all() and on_walls.sum() == 100
    assert (
        barriers.get("lower_barrier", 0) - 1e-3 < level.min() <= level.max() < barriers.get("upper_barrier", 999) + 1e-3
    )


def test_a_barrier_on_a_geometric_mean_has_the_price_of_one_on_a_single_asset():
    volatility = 0.2 * math.sqrt((1 + 2 * 0.3) / 3)
    price = classical.knock_out_call(100, 100, 0.05, (0.04 - volatility**2) / 2, volatility, 1, 92, 1000, rebate=1)
    solution = ats.solve(ats.problem("basket", dim=3, payoff="geometric", lower_barrier=92, rebate=1), **BUDGET)
    assert solution.value == pytest.approx(price, rel=0.03)


def test_the_closed_form_holds_over_the_ranges():
    ranges = {"volatility_range": (0.1, 0.4), "strike_range": (80, 120), "rate_range": (0, 0.1)}
    equation = ats.problem("basket", dim=2, payoff="geometric", dividend=[0, 0.02], **ranges)
    operator = Operator(equation)
    points = operator.region.interior(20, Noise(0, Stream.TEST)).double()
    assert true_residual(operator, exact_solution(equation), points).abs().max() < 1e-9
    single = ats.problem("basket", dim=1, payoff="geometric", **ranges)
    assert float(exact_solution(single)(torch.tensor([[0, 100, 0.2, 100, 0.05]]).double())) == pytest.approx(10.450584)


def test_barriers_and_ranges_go_together_by_flag():
    terms = ["dim=2", "strike-range=90,110", "volatility_range=10%,30%", "lower_barrier=80"]
    status, out, err = command("run", "basket", *(f"--set={term}" for term in terms), "--json", *QUICK_FLAGS)
    assert status == 0, err
    equation = ats.load(json.loads(out)["run_dir"]).equation
    assert equation.parameters == {"volatility": (0.1, 0.3), "strike": (90, 110)}
    assert equation.domain.contains(torch.tensor([[70.0, 91], [70, 89]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"lower_barrier": 100}, "knocked out already"),
        ({"upper_barrier": 1.3}, "level is 100 today"),
        ({"upper_barrier": 105, "region": 0.1}, "reaches 110"),
        ({"lower_barrier": 120, "upper_barrier": 80}, "lower below the upper"),
        ({"rebate": 1}, "there is none"),
        ({"lower_barrier": 50, "payoff": "max", "weight": [1, -1]}, "above zero"),
        ({"strike_range": [120, 80]}, "strike has the empty range"),
        ({"strike_range": [80]}, "strike_range"),
        ({"strike_range": [80, 120], "strike": 90}, "leave out one"),
        ({"volatility_range": [10, 40]}, "such as 0.2"),
    ],
)
def test_senseless_terms_are_refused(terms, cause):
    with pytest.raises(ats.InputError, match=cause):
        ats.problem("basket", dim=2, **terms)
