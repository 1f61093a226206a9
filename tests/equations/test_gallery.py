"""The gallery's examples, at a small budget."""

import runpy

import matplotlib.pyplot as plt
import pytest
from support import ROOT

BUDGET = {"steps": 60, "points": 1024, "shards": 0, "verify": False}


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("burgers", (0.1, [0.5]), -0.9533),
        ("plate_with_holes", ([0.8, 0.9],), 1.0),
        ("barrier", (0, [100.0]), 6.7924),
        ("bermudan", (0, [100.0] * 2), 13.902),
    ],
)
def test_an_example_solves_its_equation_and_saves_a_picture(name, point, expected):
    solution = runpy.run_path(str(ROOT / f"examples/{name}.py"))["main"](**BUDGET)
    plt.close("all")
    assert solution(*point) == pytest.approx(expected, rel=0.1)
    assert plt.imread(f"{name}.png").std() > 0.05
