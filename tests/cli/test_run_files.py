"""TOML run files, and equations from the user's own Python files."""

import json
from pathlib import Path

import pytest
from commands import QUICK_FLAGS, command, refusal

import ats_ray as ats
from ats_ray._cli.run_file import read_request
from ats_ray._problems.sources import find_equation

CLEAN = 'problem = "basket"\ntime_limit = 30\nseed = 3\n\n[set]\ndim = 4  # Zoë\n'
HEAT = """\
from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

import ats_ray as ats


@dataclass
class Shape:
    power: int = 2


def heat(K: float, dim=2, shift: Tensor | None = None) -> ats.Parabolic:
    print("building")
    return ats.Parabolic(x0=[K] * dim, horizon=1, diffusion=1.0, terminal=lambda x: (x ** Shape().power).sum(-1))


fixed = heat(1.0)
number = 3
"""


def request(content, parameters=None, out=None, **flags):
    path = Path("jobs/run.toml")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_request(str(path), parameters or {}, flags, out)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
        'Problem = "basket"\nTime-Limit = "30"\nSEED = 3\n[Set]\nDim = 4',
    ],
)
def test_every_way_of_saving_reads_the_same(content):
    found = request(content)
    assert (found.problem, found.parameters) == ("basket", {"dim": 4})
    assert found.options.given() == {"time_limit": 30, "seed": 3}


def test_flags_win_and_a_budget_replaces_the_files():
    found = request('out = "a"\n' + CLEAN, {"DIM": 7}, "b", steps=5, seed=None)
    assert (found.parameters, found.out, found.options.given()) == ({"dim": 7}, "b", {"steps": 5, "seed": 3})


def test_files_are_found_beside_the_run_file():
    Path("assets.csv").write_text("of another basket")
    found = request("problem = 'model.py:heat'\n[set]\nassets = 'assets.csv'\nK = 'a.b'\nmore = 'in\\m.csv'")
    assert found.problem == "jobs/model.py:heat"
    assert found.parameters == {"assets": "jobs/assets.csv", "K": "a.b", "more": "jobs/in/m.csv"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("stpes = 3\n" + CLEAN, "did you mean 'steps'"),
        ("volatilty = 0.3\n" + CLEAN, r"did you mean 'volatility'.* \[set\]"),
        ("strike = 90\n" + CLEAN, r"strike is a parameter of basket; move it below a line \[set\]"),
        (CLEAN.replace("[set]", "[parameters]"), r"Unknown table \[parameters\]"),
        ("Seed = 4\n" + CLEAN, "both Seed and seed"),
        ("", "names no problem"),
        ("problem = 3", "problem is 3"),
        ("out = 3\n" + CLEAN, "out is 3"),
        ('problem = "basket"\nset = ["dim=4"]', "set is not a table"),
        ('steps = "many"\n' + CLEAN, "In run.toml, steps is 'many'"),
        ("steps = true\n" + CLEAN, "true or false"),
        ("problem = basket", "line 1.* quotation marks"),
        ("problem = “basket”", "straight"),
        (CLEAN + "rate = 0,05", "line 7.* decimal point"),
        (CLEAN + "rate = 5%", "percentages in quotation marks"),
        (CLEAN + r'assets = "C:\data\a.csv"', "single quotation marks"),
    ],
)
def test_mistakes_are_named(content, message):
    with pytest.raises(ats.InputError, match=message):
        request(content)


def test_a_setting_written_below_set_is_named():
    Path("run.toml").write_text(CLEAN + "steps = 3\n")
    assert "above [set]" in refusal("run", "run.toml")


def test_a_users_function_is_solved_and_outlives_its_file():
    Path("model.py").write_text(HEAT)
    status, out, err = command("run", "model.py:heat", "--set", "k=2", "--set", "dim=3", "--json", *QUICK_FLAGS)
    assert status == 0, err
    Path("model.py").unlink()
    solution = ats.load(json.loads(out)["run_dir"])
    assert (solution.equation.x0.tolist(), solution.value) == ([2, 2, 2], pytest.approx(json.loads(out)["value"]))


def test_a_files_only_equation_needs_no_name_and_may_import_its_neighbours():
    Path("my models").mkdir()
    Path("my models/neighbouring_heat.py").write_text(HEAT)
    Path("my models/model.py").write_text("from neighbouring_heat import heat\nmine = heat(5.0)", encoding="utf-8-sig")
    assert find_equation("my models/model.py", {}).x0.tolist() == [5, 5]


@pytest.mark.parametrize(
    ("source", "name", "parameters", "message"),
    [
        (HEAT, "haet", {}, "did you mean 'heat'"),
        (HEAT, "heat", {}, "needs the parameter K"),
        (HEAT, "heat", {"K": "big"}, "K of heat is 'big'"),
        (HEAT, "heat", {"K": 1, "dim": "two"}, "dim of heat is 'two'"),
        (HEAT, "heat", {"K": 1, "dims": 2}, "did you mean 'dim'"),
        (HEAT, "heat", {"K": 1, "dim": 0}, "model.py, line 17: x0 has shape"),
        (HEAT, "fixed", {"K": 1}, "not a function"),
        (HEAT, "number", {}, "Parabolic or an Elliptic"),
        (HEAT + "other = heat(2.0)", "", {}, "defines fixed, other, heat"),
        ("x = (", "x", {}, "line 1, is not valid Python"),
        ("\nimport no_such_package", "x", {}, "model.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(0)", "x", {}, "line 1: SystemExit"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_faults_in_a_users_file_are_named(source, name, parameters, message):
    Path("model.py").write_text(source)
    with pytest.raises(ats.InputError, match=message):
        find_equation(f"model.py:{name}", parameters)
