import base64
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
from commands import QUICK, command, refusal
from matplotlib.colors import to_rgb

import ats_ray as ats
from ats_ray._report.drawing import COLOURS
from ats_ray._report.runs import Run

pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")

HOSTILE = "<img src=x onerror=\"document.title='ran'\">$_^{"
CHARTS = [
    "Loss",
    "Fit along five paths",
    "A slice of the solution",
    "The points&#x27; migration",
    "Where the time went",
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    model = folder / "model.py"
    model.write_text("import ats_ray as ats\ndef mine(note): return ats.problem('poisson', dim=3)")
    ats.solve(ats.problem("basket", dim=2), out=folder / "option", **QUICK | {"verify": True})
    flags = (
        "--shards",
        0,
        "--steps",
        4,
        "--width",
        16,
        "--no-verify",
        "--set",
        f"note={HOSTILE}",
        "--out",
        folder / HOSTILE,
    )
    assert command("run", f"{model}:mine", *flags).status == 0
    return folder / "option", folder / HOSTILE


@pytest.fixture
def option(runs):
    return Path(shutil.copytree(runs[0], "option"))


def report(*arguments):
    status, out, err = command("report", *arguments)
    assert status == 0, err
    return Path(out.strip()).read_text(encoding="utf-8")


def titles(page):
    return re.findall("<h3>(.*?)</h3>", page)


def test_one_run_shows_its_value_interval_and_charts(option):
    page, summary = report(option), ats.load(option).summary
    assert (option / "report.html").is_file()
    assert titles(page) == ["Spread of the points", *CHARTS]
    assert f"{summary['value']:.7g}" in page and f"{summary['estimated_error']:.1e}" in page
    corrected, half_width = map(float, re.search(r">([\d.]+) ± ([\d.]+)<", page).groups())
    assert half_width == pytest.approx(summary["half_width"], rel=0.06)
    assert corrected == pytest.approx(summary["corrected"], abs=0.06 * half_width)
    sources = re.findall('(?:src|href)="(.*?)"', page)
    assert len(sources) == 6
    for source in sources:
        drawing = ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
        assert drawing.tag.endswith("svg")
    assert str(Path.cwd()) not in page


def test_the_times_add_up(option):
    run = Run(ats.load(option))
    assert sum(run.times) == pytest.approx(run.summary["seconds"], rel=0.02)
    assert run.times[1] == pytest.approx(run.summary["train_seconds"])


def test_a_later_check_is_shown_unless_it_is_of_other_weights(option):
    solution = ats.load(option)
    later = solution.verify(paths=64, seed=1)
    assert [each.corrected for each in Run(ats.load(option)).intervals] == [later.corrected]
    elsewhere = solution.verify([[90, 95], [110, 105]], t=0.5, paths=64)
    shown = [each.corrected for each in Run(ats.load(option)).intervals]
    assert shown == [solution.summary["corrected"], *elsewhere.corrected]
    assert "t = 0.5, x = (90, 95)" in report(option)
    (option / "verify.json").write_text(json.dumps(later.as_dict() | {"value": later.value + 1}))
    assert [each.corrected for each in Run(ats.load(option)).intervals] == [solution.summary["corrected"]]
    (option / "verify.json").write_text("{")
    assert "Cannot read verify.json" in refusal("report", option)


def test_an_unfinished_run_says_so_and_an_untrained_one_shows_no_value(option):
    for name in ("result.json", "verify.json"):
        (option / name).unlink()
    page = report(option)
    assert "has not finished: its network has had only 4 steps" in page
    assert "not checked" in page
    folder = ats.load(option)._folder
    folder.write_network(folder.read_network()[0], 0)
    (option / "history.parquet").unlink()
    shutil.rmtree(option / "points")
    page = report(option)
    assert "no trained weights" in page
    assert "u(0, x0)" not in page
    assert not titles(page)


def test_an_elliptic_run_in_one_dimension():
    page = report(ats.solve(ats.problem("poisson", dim=1), **QUICK).run_dir, "--out", "line.html")
    assert titles(page)[:4] == ["Error", "Loss", "Fit along five paths", "The solution"]


def test_bad_requests(option):
    assert ".html" in refusal("report", option, "--out", option / "settings.json")
    assert "at most 20" in refusal("report", *[option] * 21)


@pytest.fixture(scope="module")
def comparison(runs, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "both.html"
    report(*runs, "--out", path)
    return path


def test_runs_compare_and_users_text_stays_text(comparison, runs):
    page = comparison.read_text(encoding="utf-8")
    assert titles(page) == ["Error", "Loss", "Where the time went", *CHARTS[1:4] * 2]
    assert f"{ats.load(runs[1]).relative_error:.2e}" in page
    assert "<td>set note</td><td>–</td><td>&lt;img src=x" in page
    assert "<img src=x" not in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_draws_the_page(comparison, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--window-size=1200,1400", f"--screenshot={tmp_path / 'page.png'}", "--dump-dom"]
    ended = subprocess.run(["chromium", *flags, comparison.as_uri()], capture_output=True, text=True, timeout=120)
    assert "<title>2 runs compared: ats-ray report</title>" in ended.stdout
    assert ended.stdout.count("<img ") == 9
    pixels = matplotlib.image.imread(tmp_path / "page.png")[..., :3]
    # Far more than the keys beside the names hold: the bars of training time were drawn.
    assert (np.abs(pixels - to_rgb(COLOURS[0])).max(-1) < 0.01).sum() > 2500
