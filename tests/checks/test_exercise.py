"""Early exercise: prices between their bounds, the rule, and bad input."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from commands import command, refusal

import ats_ray as ats

QUICK = {"shards": 0, "points": 1024, "verify": False}
PUT = {"dim": 1, "option": "put", "spot": 36, "strike": 40, "rate": 0.06}
pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")


@pytest.fixture(autouse=True)
def _few_times(monkeypatch):
    """Which also makes the gap to exercise at any time far larger than the noise."""
    monkeypatch.setattr("ats_ray._checks.stopping._TIMES", 32)


def tree(dates=None, barrier=0.0, strike=40.0, steps=4000):
    """The put on a trinomial tree, whose nodes lie on the barrier if there is one."""
    gap = 0.2 * math.sqrt(3 / steps)
    gap = math.log(36 / barrier) / round(math.log(36 / barrier) / gap) if barrier else gap
    prices, move, lean = 36 * np.exp(gap * np.arange(-400, 401)), 0.02 / steps / gap**2, 0.02 / steps / gap
    payoff, out = np.maximum(strike - prices, 0), prices <= barrier * (1 + 1e-9)
    value, allowed = payoff * ~out, range(steps) if dates is None else {round(date * steps) for date in dates}
    for step in reversed(range(steps)):
        value[1:-1] = (move + lean) * value[2:] + (move - lean) * value[:-2] + (1 - 2 * move) * value[1:-1]
        value *= math.exp(-0.06 / steps) * ~out
        if step in allowed:
            value = np.maximum(value, payoff * (~out | (dates is None)))
    return value[400]


def put(exercise, **changes):
    return dataclasses.replace(ats.problem("basket", **PUT, exercise="american"), exercise=exercise, **changes)


@pytest.fixture(scope="module")
def american(tmp_path_factory):
    return ats.solve(put(ats.Exercise()), steps=80, out=tmp_path_factory.mktemp("american"), **QUICK)


@pytest.fixture(scope="module")
def bermudan(tmp_path_factory):
    return ats.solve(put(ats.Exercise([0.2, 0.7])), steps=80, out=tmp_path_factory.mktemp("bermudan"), **QUICK)


def test_the_tree_gives_the_published_price():
    assert tree() == pytest.approx(4.48667, rel=1e-4)


@pytest.mark.parametrize(("name", "dates"), [("american", None), ("bermudan", [0.2, 0.7])])
def test_a_price_is_close_and_between_its_bounds(name, dates, request):
    solution, price = request.getfixturevalue(name), tree(dates)
    check = solution.verify(paths=256)
    assert solution.value == pytest.approx(price, rel=3e-3)
    assert check.lower - 1e-4 < price < check.upper + 1e-4 < check.lower * 1.02  # the tree is no better than that
    assert (check.lower, check.upper) == (check.corrected - check.half_width, check.corrected + check.half_width)
    assert check.estimated_error < 1e-2


@pytest.mark.parametrize("dates", [None, [0.25, 0.5, 0.75]])
def test_the_bounds_hold_with_an_untrained_network(dates):
    solution = ats.solve(put(ats.Exercise(dates)), steps=1, **QUICK)
    solution._network.weights.zero_()
    check, price = solution.verify(paths=256), tree(dates)
    assert abs(solution.value / price - 1) > 0.01
    assert check.lower < price < check.upper
    assert check.estimated_error > 0.01


def test_the_american_rule_and_greeks(american):
    assert american.should_exercise(0.5, [[29.0], [38.0], [55.0]]).tolist() == [True, False, False]
    assert american.should_exercise(1.0, torch.tensor([[39.0], [41.0]])).tolist() == [True, False]
    x = np.linspace(26, 45, 50)
    assert (american(0.5, x) >= 40 - x - 1e-12).all()
    assert american.gradient(0.5, [30.0]) == pytest.approx([-1], abs=0.02)


def test_the_bermudan_rule_holds_on_its_dates_alone(bermudan):
    assert bermudan.should_exercise([0.2, 0.7, np.float32(0.7), 0.5], [29.0]).tolist() == [True, True, True, False]
    assert not bermudan.should_exercise(0.7, [39.5])
    assert bermudan(0.7, [29.0]) == pytest.approx(11, abs=1e-6) and bermudan(0.71, [29.0]) < 10.5


def test_a_stored_solution_keeps_its_rule_and_is_drawn(bermudan):
    loaded = ats.load(bermudan.run_dir)
    assert loaded.value == bermudan.value and loaded.should_exercise(0.2, [29.0])
    assert "Where to exercise" in loaded.report("page.html").read_text("utf-8")
    with pytest.raises(ats.InputError, match="equation"):
        ats.load(bermudan.run_dir, put(ats.Exercise([0.2, 0.8])))


def test_a_payoff_that_cannot_be_traced_is_learnt():
    exercise = ats.Exercise([0.5], payoff=lambda t, x: np.maximum(40 - x.numpy()[:, 0], 0))
    solution = ats.solve(put(exercise), steps=80, **QUICK)
    assert solution._description.network["payoff"] is None
    assert solution.value == pytest.approx(tree([0.5]), rel=1e-2)


def test_a_payoff_above_the_terminal_function_is_paid_at_the_horizon():
    exercise = ats.Exercise([1.0], payoff=lambda t, x: 40 - x[:, 0])
    assert ats.solve(put(exercise, terminal=0.0), steps=20, **QUICK).value == pytest.approx(tree([]), rel=2e-3)


@pytest.mark.parametrize("dates", [None, [0.5]])
def test_exercise_goes_with_a_barrier_and_a_range(dates):
    terms = {"lower_barrier": 34, "strike_range": [38, 42], "strike": 100, "exercise": 2 if dates else "american"}
    solution = ats.solve(ats.problem("basket", **PUT | terms), steps=60, **QUICK)
    check = solution.verify(parameters={"strike": 41}, paths=256)
    assert check.lower < tree(dates, barrier=34, strike=41) < check.upper < check.lower + 0.3


def test_a_nonlinear_equation_and_a_rare_payoff_get_no_bounds():
    nonlinear = put(ats.Exercise([0.5]), source=lambda t, x, u, grad: -0.01 * u * u)
    for equation, reason in ((nonlinear, "linear"), (put(ats.Exercise([0.5]), x0=[150.0]), "too few paths")):
        check = ats.solve(equation, steps=2, **QUICK).verify(paths=64)
        assert check.lower is None and check.upper is None and reason in check.uncovered


def test_the_command_line_prints_the_bounds():
    flags = ["basket", "--set", "dim=2", "--set", "payoff=max", "--steps", 4, "--points", 256, "--shards", 0]
    summary = json.loads(command("run", *flags, "--set", "exercise=3", "--json").out)
    assert summary["lower"] < summary["corrected"] < summary["upper"]
    assert "exercise" in refusal("run", *flags, "--set", "exercise=asian")
    assert "early exercise, and width" in refusal("run", *flags, "--set", "exercise=3", "--width", 8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ats.Exercise([0.5, 0.25]), "out of order: 0.25 follows 0.5"),
        (lambda: ats.Exercise([0.5, 0.5]), "out of order"),
        (lambda: ats.Exercise([-1]), "date -1 is negative"),
        (lambda: ats.Exercise([]), "1 to 5000 times"),
        (lambda: ats.Exercise([math.nan]), "non-finite"),
        (lambda: ats.Exercise(lambda t, x: x), "payoff="),
        (lambda: put(ats.Exercise([0.5, 2])), "date 2 is past the horizon"),
        (lambda: put("american"), r"give Exercise\(\)"),
        (lambda: put(ats.Exercise(), terminal=None, initial=1.0), "needs terminal"),
        (lambda: ats.solve(put(ats.Exercise(payoff=lambda t, x: x[:, 0] - x.mean())), **QUICK), "payoff mixes rows"),
        (lambda: ats.solve(put(None), steps=1, **QUICK).should_exercise(0, [36.0]), "no early exercise"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ats.InputError, match=message):
        build()
