"""One solve for a range of parameters."""

import math
import runpy

import classical
import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT

import ats_ray as ats
from ats_ray._equations.operator import Operator

BUDGET = {"width": 24, "steps": 400, "points": 512, "shards": 0, "verify": False}


def exact(t, x, vol, shift):
    return (x[:, 0] - shift) ** 2 + x[:, 1] + vol**2 * (1 - t)


def family(**changes):
    parts = {
        "x0": [0.0, 1.0],
        "horizon": 1.0,
        "parameters": {"vol": (0.5, 1.0), "shift": (-1, 1)},
        "diffusion": lambda t, x, vol: vol[:, None],
        "terminal": lambda x, *, shift: (x[:, 0] - shift) ** 2 + x[:, 1],
        "exact": exact,
    }
    return ats.Parabolic(**parts | changes)


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    return ats.load(ats.solve(family(), out=tmp_path_factory.mktemp("family"), **BUDGET).run_dir)


def test_values_gradients_and_sensitivities_hold_over_the_range(solution):
    vol, x = np.array([0.6, 0.75, 0.9]), [0.0, 1.0]
    assert solution.relative_error < 0.01
    assert solution(0, x, shift=0.5, vol=vol) == pytest.approx(1.25 + vol**2, abs=0.02)
    assert solution.sensitivity("vol", 0, x, vol=vol, shift=0.5) == pytest.approx(2 * vol, abs=0.1)
    assert solution.sensitivity("shift", 0, x, vol=0.7, shift=0.5) == pytest.approx(1, abs=0.05)
    assert solution.gradient(0, x, vol=0.7, shift=0.5) == pytest.approx([-1, 1], abs=0.05)


def test_a_table_may_hold_the_times_and_parameters(solution):
    table = pd.DataFrame({"shift": [0.5, 0], "x2": 1.0, "t": [0.1, 0.4], "x1": 0.2, "vol": [0.6, 0.9]})
    expected = solution([0.1, 0.4], [0.2, 1.0], vol=[0.6, 0.9], shift=[0.5, 0])
    assert solution(table).tolist() == expected.tolist()


def test_tensors_keep_their_graph(solution):
    vol = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(solution(0, [0.0, 1.0], vol=vol, shift=0.5), vol)
    vega = solution.sensitivity("vol", 0, [0.0, 1.0], vol=vol, shift=0.5)
    assert slope.item() == pytest.approx(vega.item())
    nearby = solution.sensitivity("vol", 0, [0.0, 1.0], vol=0.7 + 1e-6, shift=0.5)
    assert torch.autograd.grad(vega, vol)[0].item() == pytest.approx((nearby - vega.item()) / 1e-6, rel=1e-3)


def test_verify_checks_the_parameters_that_it_is_given(solution):
    check = solution.verify(parameters={"vol": 0.6, "shift": -0.8}, paths=512)
    assert abs(check.corrected - 2.0) < 2 * check.half_width < 0.02
    assert solution.verify(paths=64).points.tolist() == [0, 0, 1, 0.75, 0]


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda s: s(0, [0, 1], vol=0.7), "shift is missing"),
        (lambda s: s(0, [0, 1], vols=0.7, shift=0), "'vols'; did you mean 'vol'"),
        (lambda s: s(0, [0, 1], 0.7, 0), "vol, shift by keyword"),
        (lambda s: s(0, [0, 1], vol=[0.6, 0.7], shift=[0, 0, 0]), "shift has shape"),
        (lambda s: s(0, [0, 1], vol=math.nan, shift=0), "vol has a non-finite"),
        (lambda s: s.sensitivity("rate", 0, [0, 1], vol=0.7, shift=0), "'rate'"),
        (lambda s: s.verify(parameters={"vol": 0.7}), "shift is missing"),
        (lambda s: s.value, "vol=…"),
    ],
)
def test_a_bad_call_names_the_parameter(solution, ask, cause):
    with pytest.raises(ats.InputError, match=cause):
        ask(solution)


def test_a_value_outside_its_range_is_warned_of(solution):
    with pytest.warns(ats.AccuracyWarning, match="1 of 2 points have vol outside its trained range of 0.5 to 1"):
        solution(0, [0, 1], vol=[1.0, 1.01], shift=0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {"vol": (1, 1), "shift": (0, 1)}}, "vol has the empty range"),
        ({"parameters": {"vol": (1, 0.5), "shift": (0, 1)}}, "vol has the empty range"),
        ({"parameters": {"vol": 0.2}}, r"vol is 0.2; give its range"),
        ({"parameters": {"vol": (0, math.inf)}}, "parameter vol has a non-finite"),
        ({"parameters": {"t": (0, 1)}}, "rename it"),
        ({"parameters": {"lambda": (0, 1)}}, "a name that Python allows"),
        ({"parameters": ["vol"]}, "a range for each name"),
        ({"diffusion": 1.0}, "No function names the parameter vol"),
        ({"terminal": lambda x, strike: x[:, 0]}, "strike.*parameters vol, shift"),
        ({"drift": lambda t, x, rate: rate[:, None]}, "rate.*parameters vol, shift"),
        ({"diffusion": lambda vol, t, x: vol[:, None]}, "after the others"),
        ({"diffusion": lambda t, x, vol: vol * x}, r"\[:, None\]"),
    ],
)
def test_a_bad_statement_names_the_parameter(changes, cause):
    with pytest.raises(ats.InputError, match=cause):
        Operator(family(**changes))


def test_an_elliptic_equation_takes_them_in_its_source_and_on_its_walls():
    equation = ats.Elliptic(
        domain=ats.Ball([0, 0], 1),
        parameters={"load": (1, 2), "loss": (1, 3)},
        diffusion=math.sqrt(2),
        source=lambda x, u, grad, load: 4 * load,
        boundary=ats.Robin(lambda x, loss: loss, 0.0),
        exact=lambda x, load, loss: load * (1 + 2 / loss - x.square().sum(1)),
    )
    solution = ats.solve(equation, **BUDGET)
    assert solution.relative_error < 0.01
    assert solution.sensitivity("loss", [0, 0], load=1.5, loss=2) == pytest.approx(-0.75, abs=0.05)


def test_the_calibration_finds_the_parameters_of_its_quotes():
    """With Heston's formula standing in for a solution, which takes minutes to train."""
    example = runpy.run_path(str(ROOT / "examples/heston/calibrate.py"))

    def formula(t, x, **parameters):
        inputs = [x[:, 1], *parameters.values()]
        values = [each.detach().numpy() for each in inputs]

        def price(bumped=None):
            moved = [each + 1e-7 * (number == bumped) for number, each in enumerate(values)]
            return torch.from_numpy(classical.heston_call(x[:, 0].detach(), 1, example["RATE"], 1 - t, *moved))

        here = price()
        return here + sum((price(number) - here) / 1e-7 * (each - each.detach()) for number, each in enumerate(inputs))

    fitted, miss = example["calibrate"](formula, ROOT / "examples/heston/quotes.csv")
    assert miss < 1e-3 and list(fitted.values()) == pytest.approx([0.03, 2, 0.05, 0.4, -0.6], rel=0.02)
