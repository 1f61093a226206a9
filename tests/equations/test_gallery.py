"""The examples on domains and parameters, at a small budget."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import ats_ray as ats

BUDGET = {"width": 32, "steps": 300, "points": 1024, "boundary_weight": 100, "shards": 0, "verify": False}


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [("burgers", (0.1, [0.5]), -0.9533), ("plate_with_holes", ([0.8, 0.9],), 1.0), ("barrier", (0, [100.0]), 6.7924)],
)
def test_an_example_solves_its_equation_and_saves_a_picture(name, point, expected):
    solution = runpy.run_path(str(ROOT / f"examples/{name}.py"))["main"](**BUDGET)
    plt.close("all")
    assert solution(*point) == pytest.approx(expected, rel=0.1)
    assert plt.imread(f"{name}.png").std() > 0.05


@pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")
@pytest.mark.parametrize("page", ["domains.md", "parameters.md"])
def test_the_manuals_examples_run(page, monkeypatch, capsys):
    solve = ats.solve
    monkeypatch.setattr(ats, "solve", lambda equation: solve(equation, **BUDGET | {"steps": 20, "points": 256}))
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        exec(example.replace("verify(", "verify(paths=64, "), {})
        printed = capsys.readouterr().out
        assert re.search(r"\d\.\d", printed) and "nan" not in printed and "None" not in printed
