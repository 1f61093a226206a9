import csv
import datetime
import io
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import QUICK, command, refusal

import ats_ray as ats
from ats_ray._tables import points as point_files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.array([[0, 100, 100], [0.5, 95.25, 104], [1, 110, 99.5]])
CLEAN = "t,x1,x2\n0,100,100\n0.5,95.25,104\n1,110,99.5\n"
COLUMNS = dict(zip(("t", "x1", "x2"), POINTS.T, strict=True))


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    return ats.solve(ats.problem("basket", dim=2), out=tmp_path_factory.mktemp("run"), **QUICK)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(point_files, "_BATCH_CELLS", 6)


def save(content):
    path = Path("points")
    if isinstance(content, np.ndarray):
        with path.open("wb") as file:
            np.save(file, content)
    elif isinstance(content, dict):
        pq.write_table(pa.table(content), path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def evaluate(solution, content, *flags):
    status, out, err = command("eval", solution.run_dir, save(content), *flags)
    assert status == 0, err
    header, *rows = csv.reader(io.StringIO(out, newline=""))
    return {name: [row[column] for row in rows] for column, name in enumerate(header)}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        ("My points\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;\n").encode("utf-16"),
        "\ufeff X_2 ,T,X 1\r\n100,0,100\r\n\r\n104,50%,95.25\r\n99.5,1,110",
        "# " + CLEAN.replace(",", " "),
        POINTS,
        np.asfortranarray(POINTS.astype(">f4")),
        np.rec.fromarrays(POINTS.T, names="t,x1,x2"),
        COLUMNS,
        {"X2": ["100", "104", "99.5"], "x1": POINTS[:, 1].astype("f4"), "t": POINTS[:, 0]},
    ],
    ids=["csv", "european", "reordered", "spaces", "npy", "fortran", "records", "parquet", "parquet text"],
)
def test_every_format_gives_the_solutions_own_values(solution, content, small_batches):
    found = evaluate(solution, content, "--gradient")
    t, x = POINTS[:, 0], POINTS[:, 1:]
    expected = np.column_stack([POINTS, solution(t, x), solution.gradient(t, x)])
    assert list(found)[3:] == ["u", "du_dx1", "du_dx2"]
    names = "t", "x1", "x2", "u", "du_dx1", "du_dx2"
    np.testing.assert_allclose(np.array([found[name] for name in names], float).T, expected, rtol=1e-12)


def test_an_elliptic_solution_takes_no_time():
    solution = ats.solve(ats.problem("poisson", dim=2), **QUICK)
    found = evaluate(solution, "t,x1,x2\nnoon,0.5,-0.25\n")
    assert (found["t"], float(found["u"][0])) == (["noon"], pytest.approx(solution([0.5, -0.25])))


def test_other_columns_pass_through_and_text_stays_text(solution):
    harmless = ["007", "", ' a, "b"\nc', "Zoë", "-1.5", "-1,5%", "1e5"]
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1"]
    text = io.StringIO()
    csv.writer(text).writerows([["=note", "t", "x1", "x2"], *([note, 0, 100, 100] for note in harmless + formulas)])
    assert evaluate(solution, text.getvalue())["'=note"] == harmless + ["'" + each for each in formulas]
    assert command("eval", solution.run_dir, "points", "--out", "u.parquet").status == 0
    assert pq.read_table("u.parquet")["=note"].to_pylist() == harmless + formulas


def test_parquet_columns_keep_their_types(solution, small_batches):
    others = {
        "id": [2**60 + 1, -2, None],
        "day": [datetime.date(2024, 1, 2)] * 3,
        "kind": pa.array(["=a", "b", None]).dictionary_encode(),
        "legs": [[1, 2], [], None],
    }
    found = evaluate(solution, others | COLUMNS)
    assert [found[name][0] for name in others] == [str(2**60 + 1), "2024-01-02", "'=a", "[1, 2]"]
    assert command("eval", solution.run_dir, "points", "--out", "new/u.parquet").status == 0
    assert pq.read_table("new/u.parquet").select(list(others)).to_pydict() == pa.table(others).to_pydict()


def test_npy_out(solution, small_batches):
    assert command("eval", solution.run_dir, save(CLEAN), "--out", "u.npy") == (0, "", "")
    np.testing.assert_allclose(np.load("u.npy"), np.column_stack([POINTS, solution(POINTS[:, 0], POINTS[:, 1:])]))
    assert "'id'" in refusal("eval", solution.run_dir, save("id,t,x1,x2\na,0,100,100"), "--out", "u.npy")


@pytest.mark.parametrize("content", ["t,x1,x2\n", POINTS[:0], {name: each[:0] for name, each in COLUMNS.items()}])
def test_no_rows_give_a_header(solution, content):
    assert evaluate(solution, content, "--gradient") == {name: [] for name in (*COLUMNS, "u", "du_dx1", "du_dx2")}


def test_a_column_named_u_is_kept(solution):
    with pytest.warns(UserWarning, match="u as u_input"):
        found = evaluate(solution, "t,x1,x2,u\n0,100,100,old\n")
    assert (found["u_input"], float(found["u"][0])) == (["old"], pytest.approx(solution.value))


def test_far_points_warn_once(solution, small_batches):
    with pytest.warns(ats.AccuracyWarning, match="5 of 8 points, the first in row 5") as caught:
        evaluate(solution, CLEAN + "0,900,900\n" * 5)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0,1O0,100\n", "row 5, column 2 (x1), is '1O0'"),
        (CLEAN + "0,100\n", "row 5, column 3 (x2), is empty"),
        (CLEAN + "0,5,100,100\n", "row 5, column 4"),
        ("x1,x2\n1,2\n", "no column t"),
        ("t,x1,x1,x2\n0,1,2,3\n", "x1 in both column 2 and column 3"),
        ("0,100,100\n", "no header"),
        (POINTS[:, 1:], "shape (3, 2)"),
        (np.where(POINTS == 110, np.inf, POINTS), "row 3, column x1, is 'inf'"),
        (POINTS.astype(object), "Cannot read"),
        (COLUMNS | {"x2": [100, 100, None]}, "row 3, column x2, is empty"),
        (COLUMNS | {"t": [True] * 3}, "row 1, column t, is 'true'"),
        (b"PAR1 cut short", "Cannot read"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_points_are_named_and_nothing_is_written(solution, content, message, small_batches):
    assert message in refusal("eval", solution.run_dir, save(content))
    Path("u.csv").write_text("earlier")
    assert message in refusal("eval", solution.run_dir, "points", "--out", "u.csv")
    assert Path("u.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["points", "u.csv"]


def test_output_never_replaces_an_input(solution):
    Path("p.csv").write_text(CLEAN)
    Path("link.csv").symlink_to("p.csv")
    for out in ("p.csv", "./link.csv", f"{solution.run_dir}/history.parquet"):
        assert "overwrite an input" in refusal("eval", solution.run_dir, "p.csv", "--out", out)
    assert ".parquet" in refusal("eval", solution.run_dir, "p.csv", "--out", "u.xlsx")
    assert "Cannot read absent.csv" in refusal("eval", solution.run_dir, "absent.csv")
    assert Path("p.csv").read_text() == CLEAN


def test_memory_does_not_grow_with_the_rows(solution, monkeypatch):
    monkeypatch.setattr(point_files, "_BATCH_CELLS", 900)
    peaks = []
    for rows in (1000, 1000, 10_000):  # the first pays for imports
        path = save("t,x1,x2\n" + "0,100,100\n" * rows)
        tracemalloc.start()
        assert command("eval", solution.run_dir, path, "--out", "u.csv").status == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(Path("u.csv").read_text().splitlines()) == 10_001
    assert peaks[2] < 1.5 * peaks[1]


def test_units_in_headers_are_converted_or_refused(solution):
    found = evaluate(solution, "t (%),x1 (USD),x2 [$]\n50,95.25,104\n")
    assert float(found["u"][0]) == pytest.approx(solution(0.5, [95.25, 104]))
    assert "'t (days)', whose unit" in refusal("eval", solution.run_dir, save("t (days),x1,x2\n1,100,100\n"))


def test_a_row_of_units_is_read_and_a_row_of_totals_is_named(solution):
    assert evaluate(solution, CLEAN.replace("x2\n", "x2\nyears,USD,-\n")) == evaluate(solution, CLEAN)
    with pytest.warns(UserWarning, match="row 5, looks like a row of totals"), pytest.warns(ats.AccuracyWarning):
        evaluate(solution, CLEAN + "1.5,305.25,303.5\n")


def test_columns_may_bear_the_names_of_the_assets():
    Path("assets.csv").write_text("name,spot,vol\nT,90,0.2\nGas,120,0.3\n")
    named = ats.solve(ats.problem("basket", assets="assets.csv"), **QUICK)
    found = evaluate(named, "gas,T,t\n121,88,0.5\n")
    assert float(found["u"][0]) == pytest.approx(named(0.5, [88, 121]))
