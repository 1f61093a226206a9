"""The example programs run, and their reference solution is right."""

import math
import os
import runpy

import numpy as np
import pytest
from support import ROOT

os.environ["DDE_BACKEND"] = "pytorch"


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "budget"), [("torch_loop", 2), ("deepxde_peak", 26), ("deepxde_burgers", 26), ("pina_peak", 26)]
)
def test_an_example_runs(name, budget):
    assert 0 < example(name)["main"](budget) < math.inf


def test_cole_hopf_solves_burgers_equation():
    names, x, t, h = example("deepxde_burgers"), np.linspace(-1, 1, 401), np.full(401, 0.6), 1e-5
    u = names["cole_hopf"]
    u_t, u_x = (u(x, t + h) - u(x, t - h)) / (2 * h), (u(x + h, t) - u(x - h, t)) / (2 * h)
    u_xx = (u(x + h, t) - 2 * u(x, t) + u(x - h, t)) / h**2
    assert np.abs(u_t + u(x, t) * u_x - names["VISCOSITY"] * u_xx).max() < 1e-2 < np.abs(u_t).max()
    assert u(x, 0 * t) == pytest.approx(-np.sin(np.pi * x), abs=1e-12)
