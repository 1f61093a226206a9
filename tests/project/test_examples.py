"""The examples, at a small budget, against answers that they do not know."""

import csv
import io
import json
import re
import runpy

import numpy as np
import pytest
from commands import command
from support import ROOT

EXAMPLES = ROOT / "examples"
BUDGET = {"shards": 0, "steps": 200, "points": 2048, "width": 32}
FLAGS = [*(part for name, value in BUDGET.items() for part in (f"--{name}", value)), "--no-verify"]


def test_basket_prices_and_deltas_agree_with_monte_carlo():
    folder = EXAMPLES / "basket"
    assert command("run", folder / "basket.toml", "--out", "run", *FLAGS).status == 0
    rows = list(csv.DictReader(io.StringIO(command("eval", "run", folder / "scenarios.csv", "--gradient").out)))
    assert [row["scenario"] for row in rows] == ["today", "energy rallies", "all fall", "half a year on"]
    table = {"delimiter": ",", "skiprows": 1, "usecols": range(1, 5)}
    _, volatility, dividend, weight = np.loadtxt(folder / "assets.csv", **table).T
    correlation = np.loadtxt(folder / "correlations.csv", **table)
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(4), correlation, 200_000)
    for row in rows:
        left, spots = 1 - float(row["t"]), np.array([float(row[f"x{axis}"]) for axis in range(1, 5)])
        slopes = weight * np.exp((0.03 - dividend - volatility**2 / 2) * left + volatility * left**0.5 * noise)
        paid, discount = np.maximum(slopes @ spots - 100, 0), np.exp(-0.03 * left)
        assert float(row["u"]) == pytest.approx(discount * paid.mean(), abs=0.4)
        deltas = discount * (slopes * (paid > 0)[:, None]).mean(0)
        assert [float(row[f"du_dx{axis}"]) for axis in range(1, 5)] == pytest.approx(deltas, abs=0.02)


def test_bond_prices_agree_with_vasiceks_formula(capsys):
    runpy.run_path(str(EXAMPLES / "rates.py"))["main"](verify=False, **BUDGET)
    prices = [float(price) for price in re.findall(r"price (\S+),", capsys.readouterr().out)]
    speed, mean, volatility, maturity = np.array([0.2, 0.6, 1.0]), 0.04 / 3, 0.01, 5
    reach = (1 - np.exp(-speed * maturity)) / speed
    level = (mean - volatility**2 / (2 * speed**2)) * (reach - maturity) - (volatility * reach) ** 2 / (4 * speed)
    assert prices == pytest.approx([np.exp((level - reach * rate / 3).sum()) for rate in (0.02, 0.04, 0.06)], abs=0.01)


def test_plate_meets_its_exact_solution():
    status, out, err = command("run", f"{EXAMPLES / 'plate.py'}:plate", "--json", *FLAGS)
    assert status == 0, err
    assert json.loads(out)["relative_error"] < 0.02
