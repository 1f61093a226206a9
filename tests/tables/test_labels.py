"""Series and data frames are put in order by their labels."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ats_ray as ats
from ats_ray._base.labels import by_label, square_by_label


@pytest.mark.parametrize(
    ("columns", "labels", "expected"),
    [
        (["x2", "X1", "note"], None, [1, 0]),
        (["x1", "x0"], None, [1, 0]),
        (["gas", "oil"], ["Oil", "Gas"], [1, 0]),
        (["x2", "x1"], ["Oil", "Gas"], [1, 0]),
        (["s", "S"], ["S", "s"], [1, 0]),
        (["b", "a"], None, [0, 1]),
        (["0", "1"], ["Oil", "Gas"], [0, 1]),
    ],
)
def test_columns_are_found_by_label_or_else_by_position(columns, labels, expected):
    series = pd.Series(range(len(columns)), columns)
    assert by_label("x", series, labels, 2).tolist() == expected
    for table in (series.to_frame().T, pa.table({name: [value] for name, value in series.items()})):
        assert by_label("x", table, labels, 2).tolist() == [expected]


@pytest.mark.parametrize(("columns", "labels"), [(["a", "b"], ["Oil", "Gas"]), (["x1", "x3"], None)])
def test_labels_that_do_not_fit_are_refused(columns, labels):
    with pytest.raises(ats.InputError, match="x has no label"):
        by_label("x", pd.Series([1, 2], columns), labels, 2)


def test_a_matrix_is_ordered_on_both_sides():
    table = pd.DataFrame(np.arange(9).reshape(3, 3), list("abc"), list("abc"))
    assert square_by_label("m", table.loc[list("cab"), list("bca")], ["b", "a"]).tolist() == [[4, 3], [1, 0]]


def test_shuffled_scores_go_back_to_their_candidates():
    first, second = (ats.Sampler(ats.Box([0], [1]), 20, selection="global") for _ in range(2))
    scores = pd.Series(first.ask()[:, 0])
    second.ask()
    assert np.array_equal(first.tell(scores.sort_values()), second.tell(scores.to_numpy()))
