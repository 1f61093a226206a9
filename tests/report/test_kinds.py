"""`plot`, the report, `eval` and the printed summary, on each kind of equation."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import QUICK, QUICK_FLAGS, command, refusal

import ats_ray as ats

pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")

KINDS = {
    "rod": lambda: ats.Parabolic(
        domain=ats.Box([0], [1]),
        horizon=2.0,
        diffusion=math.sqrt(0.2),
        initial=lambda x: torch.sin(math.pi * x[:, 0]),
        boundary=ats.Dirichlet(0.0),
        exact=lambda t, x: torch.exp(-0.1 * math.pi**2 * t) * torch.sin(math.pi * x[:, 0]),
    ),
    "plate": lambda: ats.Parabolic(
        domain=ats.Polygon([[0, 0], [2, 0], [0, 2]]) - ats.Ball([0.6, 0.6], 0.3),
        horizon=1.0,
        diffusion=0.5,
        initial=lambda x: x[:, 0],
        boundary=ats.Robin(2.0, 0.0),
    ),
    "barrier": lambda: ats.Parabolic(
        x0=[100.0],
        domain=ats.Box([85], [math.inf]),
        horizon=1.0,
        diffusion=lambda t, x: 0.2 * x,
        terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
        boundary=ats.Dirichlet(0.0),
    ),
    "calls": lambda: ats.Parabolic(
        x0=[100.0],
        horizon=1.0,
        parameters={"vol": (0.1, 0.4), "strike": (80, 120)},
        diffusion=lambda t, x, vol: vol[:, None] * x,
        terminal=lambda x, strike: (x[:, 0] - strike).clamp(min=0),
    ),
    "membrane": lambda: ats.Elliptic(
        domain=ats.Ball([0, 0], 1),
        parameters={"load": (1, 2)},
        diffusion=1.0,
        source=lambda x, u, grad, load: load,
        boundary=ats.Dirichlet(0.0),
    ),
}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return {name: ats.solve(make(), out=tmp_path_factory.mktemp(name), **QUICK) for name, make in KINDS.items()}


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("rod", ["The solution at five times", "The solution in space and time"]),
        ("plate", ["The solution at five times", "A slice of the solution"]),
        ("barrier", ["Fit along five paths", "A slice of the solution"]),
        ("calls", ["Fit along five paths", "A slice of the solution", "Against the parameters"]),
        ("membrane", ["Fit along five paths", "A slice of the solution", "Against the parameters"]),
    ],
)
def test_each_kind_has_its_charts(solved, name, titles):
    figure = solved[name].plot()
    assert [part.get_suptitle() for part in figure.subfigs] == titles
    assert all(np.isfinite(line.get_ydata()).any() for line in figure.subfigs[-1].axes[0].lines)


def test_a_plot_runs_in_the_users_own_time(solved):
    start, exact_start, *_, end, exact_end = solved["rod"].plot().axes[0].lines
    x = np.asarray(start.get_xdata())
    assert (start.get_label(), end.get_label()) == ("t = 0", "t = 2")
    assert exact_start.get_ydata() == pytest.approx(np.sin(np.pi * x))
    assert exact_end.get_ydata() == pytest.approx(np.sin(np.pi * x) * math.exp(-0.2 * math.pi**2))
    assert end.get_ydata() == pytest.approx(solved["rod"](2.0, x))


def test_a_report_places_its_check_among_the_parameters(solved):
    status, out, err = command("verify", solved["calls"].run_dir, "--set", "vol=30%", "--paths", 64)
    assert status == 0 and "estimated error" in out, err
    assert solved["rod"].estimated_error is None
    assert solved["rod"].verify(paths=32).estimated_error == solved["rod"].estimated_error > 0
    page = solved["calls"].report("calls.html").read_text(encoding="utf-8")
    assert "t = 0, x = (100), vol = 0.3, strike = 100" in page and "cannot be drawn" not in page
    assert "did you mean 'vol'" in refusal("verify", solved["calls"].run_dir, "--set", "vols=0.3")


def test_eval_reads_parameters_as_columns(solved):
    Path("points.csv").write_text("Strike,vol (%),x1,t\n105,20,100,0\n105,50,100,0\n")
    with pytest.warns(ats.AccuracyWarning, match="1 of 2 points, the first in row 3, have vol outside"):
        row = next(
            csv.DictReader(io.StringIO(command("eval", solved["calls"].run_dir, "points.csv", "--gradient").out))
        )
    assert float(row["u"]) == pytest.approx(solved["calls"](0, [100], vol=0.2, strike=105))
    assert float(row["du_dvol"]) == pytest.approx(solved["calls"].sensitivity("vol", 0, [100], vol=0.2, strike=105))
    Path("points.csv").write_text("t,x1,vol\n0,100,0.2\n")
    assert "no column strike" in refusal("eval", solved["calls"].run_dir, "points.csv")


def test_eval_takes_time_forwards_and_names_a_point_past_a_barrier(solved):
    Path("points.csv").write_text("t,x1\n0.5,0.25\n")
    out = command("eval", solved["rod"].run_dir, "points.csv").out
    assert float(out.split(",")[-1]) == pytest.approx(solved["rod"](0.5, [0.25]))
    Path("points.csv").write_text("t,x1\n0.5,84\n")
    with pytest.warns(ats.AccuracyWarning, match="row 2, lie outside the domain"):
        command("eval", solved["barrier"].run_dir, "points.csv")


def test_a_run_over_a_region_prints_its_range_a_value_and_its_error():
    status, out, err = command("run", "poisson", "--set", "dim=2", "--out", "run", *QUICK_FLAGS, "--verify")
    solution = ats.load("run")
    assert status == 0, err
    assert "of the trained region" in out and f"{solution([0, 0]):.8g}"[:6] in out and "at x = (" in out
    assert f"estimated error {solution.estimated_error:.1e}" in out
