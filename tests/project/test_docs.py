"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from commands import QUICK, QUICK_FLAGS, command
from support import ROOT

import ats_ray as ats

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")


RUN = [
    "equations",
    "checking",
    "domains",
    "parameters",
    "exercise",
    "tutorial-quant",
    "tutorial-pinn",
    "tutorial-cluster",
]


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in RUN)])
def test_the_examples_run(page, monkeypatch, capsys):
    solve, verify, names = ats.solve, ats.Solution.verify, {"__name__": "__main__"}
    short = {"steps": 4, "points": 256, "shards": 0, "verify": False}
    monkeypatch.setattr(ats, "solve", lambda *given, **more: solve(*given, **more, **short))
    monkeypatch.setattr(ats.Solution, "verify", lambda *given, **more: verify(*given, **more | {"paths": 32}))
    monkeypatch.setattr("ats_ray._checks.stopping._TIMES", 16)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        exec(example, names)
        printed = capsys.readouterr().out
        assert "print(" not in example or (re.search(r"\d\.\d", printed) and "nan" not in printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_greeks_example_runs(monkeypatch):
    solve, names = ats.solve, {}
    monkeypatch.setattr(ats, "solve", lambda *given, **more: solve(*given, **more, **QUICK))
    assert command("run", ROOT / "examples/basket/basket.toml", "--out", "runs/basket", *QUICK_FLAGS).status == 0
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/options.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["theta"].isfinite() and names["gamma"].shape == (4, 4) and names["gamma"].any()
