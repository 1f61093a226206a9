import json
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import QUICK
from support import true_residual

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.operator import Operator
from ats_ray._equations.stepper import Stepper
from ats_ray._problems import origin_of

UNEQUAL = {
    "spot": [90.0, 100.0, 120.0],
    "volatility": [0.15, 0.3, 0.25],
    "dividend": [0.0, 0.03, 0.01],
    "weight": [0.5, 0.2, 0.3],
    "correlation": [[1.0, 0.5, -0.2], [0.5, 1.0, 0.1], [-0.2, 0.1, 1.0]],
}


def exact_price(equation):
    return float(equation.exact(torch.zeros(1, dtype=torch.float64), torch.tensor(equation.x0)[None]))


@pytest.mark.parametrize(("parameters", "price"), [({"dim": 10}, 6.734333), ({}, 6.256151), ({"dim": 1}, 10.450584)])
def test_geometric_closed_form_gives_the_known_prices(parameters, price):
    assert exact_price(ats.problem("basket", payoff="geometric", **parameters)) == pytest.approx(price, abs=1e-6)


@pytest.mark.parametrize("option", ["call", "put"])
def test_closed_form_solves_the_equation(option):
    equation = ats.problem("basket", payoff="geometric", option=option, strike=95, maturity=2, **UNEQUAL)
    operator = Operator(equation)
    paths = Stepper(operator).simulate(50, 2, Noise(0, Stream.TEST)).double()
    residual = true_residual(operator, lambda points: equation.exact(points[:, 0], points[:, 1:]), paths[1])
    assert residual.abs().max() < 1e-5
    assert torch.allclose(equation.exact(paths[2, :, 0], paths[2, :, 1:]), equation.terminal(paths[2, :, 1:]))


@pytest.mark.parametrize(
    ("parameters", "price"),
    [
        ({"dim": 10, "payoff": "max"}, 33.172670),
        ({"dim": 4, "volatility": 0.4, "correlation": 0.5, "rate": 0, "maturity": 5}, 28.0073695),
    ],
)
def test_paths_of_the_equation_give_the_reference_price(parameters, price):
    equation = ats.problem("basket", **parameters)
    ends = Stepper(Operator(equation)).simulate(60_000, 1, Noise(0, Stream.TEST))[-1, :, 1:]
    paid = equation.terminal(ends).double() * np.exp(-parameters.get("rate", 0.05) * equation.horizon)
    assert abs(paid.mean() - price) < 3.5 * paid.std() / len(paid) ** 0.5
    assert equation.exact is None


@pytest.mark.parametrize(
    ("parameters", "paid"),
    [
        ({}, 25),
        ({"payoff": "geometric"}, 20),
        ({"payoff": "MAX"}, 60),
        ({"payoff": "min"}, 0),
        ({"payoff": "min", "option": "put"}, 10),
        ({"payoff": "max", "weight": [2, 1]}, 80),
        ({"weight": [-1, 1], "strike": 0}, 70),
    ],
)
def test_payoffs(parameters, paid):
    terminal = ats.problem("basket", dim=2, **parameters).terminal
    assert float(terminal(torch.tensor([[90.0, 160.0]], dtype=torch.float64))) == pytest.approx(paid)


def test_a_region_is_a_box_around_the_spots():
    box = ats.problem("basket", spot=[100, 50], region="20%").x0
    assert (box.lower.tolist(), box.upper.tolist()) == ([80, 40], [120, 60])


def test_other_spellings_are_stored_as_plain_numbers():
    equation = ats.problem("Basket", spots=np.array([90, 110]), Volatilities="7%, 30%", rate="0.01", weights=(1, "50%"))
    stored = origin_of(equation).parameters
    expected = {"dim": 2, "spot": [90, 110], "volatility": [0.07, 0.3], "rate": 0.01, "weight": [1, 0.5]}
    assert {name: stored[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"volatility": 20}, "volatility is 20; .* 20%"),
        ({"rate": 5}, "rate is 5; .* 5%"),
        ({"spot": [100, -1]}, "spot of asset 2 is -1"),
        ({"spot": [100, "many"]}, "spot of basket holds 'many'"),
        ({"spot": []}, "spot has 0 entries"),
        ({"spot": "1,5"}, "spot of basket is '1,5'"),
        ({"spot": float("nan")}, "finite"),
        ({"dim": 3, "spot": [1, 2]}, "dim gives the basket 3 assets, but spot gives it 2"),
        ({"dim": True}, "true or false"),
        ({"dim": 10**6}, "10000"),
        ({"weight": 0}, "weight"),
        ({"correlation": -0.5}, "not positive semi-definite"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "not symmetric"),
        ({"payoff": "asian"}, "'arithmetic', 'geometric', 'max' or 'min'"),
        ({"spot": 1, "spots": 2}, "same parameter"),
        ({"asets": "a.csv"}, "did you mean 'assets'"),
        ({"assets": "absent.csv"}, "Cannot read absent.csv"),
        ({"steps": 3}, "a setting of the run"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ats.InputError, match=message):
        ats.problem("basket", **parameters)


def test_a_run_from_files_loads_without_them():
    assets, correlations = Path("assets.csv"), Path("correlations.csv")
    assets.write_text("name,spot,volatility\nA,90,0.2\nB,110,0.3\n")
    correlations.write_text("1,0.4\n0.4,1\n")
    equation = ats.problem("basket", assets=assets, correlations=correlations, payoff="geometric")
    value = ats.solve(equation, out="run", **QUICK).value
    assets.unlink(), correlations.unlink()
    stored = json.loads(Path("run/settings.json").read_text())["problem"]["parameters"]
    assert (stored["spot"], stored["correlation"]) == ([90, 110], [[1, 0.4], [0.4, 1]])
    loaded = ats.load("run")
    assert (loaded.value, exact_price(loaded.equation)) == (value, exact_price(equation))
