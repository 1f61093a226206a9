"""Units, rows of totals and labels in a table of assets: each is understood or named, and none is passed over."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from test_tables import LABELLED, MATRIX, read

import ats_ray as ats
from ats_ray._problems import origin_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("header", "cell", "name", "expected"),
    [
        ("dividend yield (pct)", "0.8", "dividend", 0.008),
        ("dividend_pct", "0.8", "dividend", 0.008),
        ("DivYieldPct", "0.8", "dividend", 0.008),
        ("Yield [bps]", "80", "dividend", 0.008),
        ("dividend (basis points p.a.)", "80", "dividend", 0.008),
        ("dividend (bp)", "0.8%", "dividend", 0.008),
        ("weight (percent)", "60", "weight", 0.6),
        ("weight in per cent", "60", "weight", 0.6),
        ("% weight", "60", "weight", 0.6),
        ("weight (decimal)", "0.6", "weight", 0.6),
    ],
)
def test_a_unit_in_a_header_is_converted(header, cell, name, expected):
    assert read(f"Price (USD),Implied vol (% annualised),{header}\n90,28,{cell}\n")[name] == [expected]


def test_units_may_have_a_row_of_their_own():
    found = read("name,spot,volatility,dividend\n,USD,% p.a.,bp\nA,90,28,80\n")
    assert (found["spot"], found["volatility"], found["dividend"]) == ([90], [0.28], [0.008])


@pytest.mark.parametrize(
    "header",
    ["spot,volatility (daily)", "spot,daily_vol", "spot,vol (% per month)", "spot,vol (furlongs)", "spot (000s),vol"]
    + ["spot (%),vol", "spot,vol,dividend ($)", "spot,vol,dividend (quarterly)", "spot,vol,weight (USD)"],
)
def test_a_unit_that_is_not_converted_is_refused(header):
    with pytest.raises(ats.InputError, match="row 1, column .* not converted"):
        read(f"{header}\n{','.join(['0.02'] * (header.count(',') + 1))}\n")


def test_a_dividend_in_cash_is_no_yield():
    with pytest.raises(ats.InputError, match=r"row 2, column 3 \(dividend\), is '\$0.80'; give a yield"):
        read("spot,vol,dividend\n90,0.2,$0.80\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spot,vol,weight\n90,0.2,60\n95,0.3,40\n", "adds up to 100"),
        ("spot,vol,dividend\n90,0.2,0.8\n", "a yield of 80%"),
        ("spot,vol (%)\n90,0.2\n", "less than 1%"),
        ("spot,vol\n$90,0.2\n€95,0.3\n", "several currencies"),
        ("spot,vol (daily),vol\n90,0.01,0.2\n", r"no use for column 2 \(vol \(daily\)\)"),
        ("name,spot,vol\nOil,90,0.2\nGas,110,0.3\nCoal,100,0.25\n", "row 4, .* totals"),
    ],
)
def test_what_is_likely_a_slip_is_said(text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


HOLDINGS = "Oil,90,0.28,0.5\nGas,120,0.22,0.3\nCoal,75,0.31,0.2\n"


@pytest.mark.parametrize("label", ["", "Total:", "Grand total", "Portfolio", "Yhteensä", "Book 7", "D"])
@pytest.mark.parametrize("figures", ["285,0.81,1", "95,0.27,1", "96,0.268,100%", "96,0.19,1"])
def test_a_row_of_totals_is_named_under_any_label(label, figures):
    for text, row in ((f"{HOLDINGS}{label},{figures}\n", 5), (f"{label},{figures}\n{HOLDINGS}", 2)):
        with pytest.raises(ats.InputError, match=f"row {row}, .*totals"):
            read("name,spot,vol,weight\n" + text)


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("name,spot,vol\nOil,90,0.28\nGas,120,0.22\nYhteensä,210,0.5\n", 4),
        ("name,spot,vol\nA,100,0.28\nB,100,0.22\n,100,0.25\n", 4),
        ("name,spot,vol\nA,90,0.28\nB,120,0.22\nEnergy subtotal,210,0.25\nC,50,0.4\nD,60,0.1\n", 4),
        ("spot,vol,weight\n90,0.28,2\n120,0.22,3\n540,0.2,5\n", 4),
    ],
)
def test_other_rows_of_totals(text, row):
    with pytest.raises(ats.InputError, match=f"row {row}, .*totals"):
        read(text)
    assert read(text, dim=text.count("\n") - 1)["dim"] == text.count("\n") - 1


@pytest.mark.parametrize(
    "rows",
    [
        "A,100,0.1,1\nB,200,0.2,2\nC,300,0.3,3\n",
        "Oil,100,0.2,0.25\nGas,100,0.2,0.25\nCoal,100,0.2,0.5\n",
        "Oil,100,0.2,1\nGas,100,0.2,1\nCoal,100,0.2,1\n",
        "Oil,100,0.2,1\nGas,100,0.2,0\nCoal,100,0.2,1\n",
        "Total,61,0.24,0.2\nShell,28,0.22,0.5\nBP,5,0.31,0.3\n",
    ],
)
def test_assets_whose_numbers_happen_to_add_up_are_kept(rows):
    assert read("name,spot,vol,weight\n" + rows)["dim"] == 3


@pytest.mark.parametrize("header", ["", "Unternehmen", "name"])
def test_labels_are_matched_under_any_header(header):
    assets = f"{header},spot,volatility\nCé,90,0.3\nA,100,0.2\nB,130,0.4\n"
    assert read(assets, LABELLED)["correlation"] == np.array(MATRIX)[np.ix_([2, 0, 1], [2, 0, 1])].tolist()
    with pytest.raises(ats.InputError, match="do not for 'Z'"):
        read(assets.replace("B", "Z"), LABELLED)


def test_labels_that_count_are_matched_with_assets_that_bear_those_numbers():
    found = read("name,spot,vol\n2,90,0.3\n1,100,0.2\n3,130,0.4\n", ",1,2,3\n1,1,.5,-.25\n2,.5,1,.125\n3,-.25,.125,1\n")
    assert found["correlation"][0] == [1, 0.5, 0.125]


def test_a_row_of_means_under_correlations_is_named():
    with pytest.raises(ats.InputError, match="row 3, looks like a row of totals"):
        read(None, "A,1,0.4\nB,0.4,1\nMittel,0.7,0.7\n")


def test_series_and_frames_are_matched_by_label():
    names, order = ["A", "B", "C"], ["C", "A", "B"]
    table = pd.DataFrame({"spot": [90, 100, 130], "vol (%)": [20, 30, 45]}, names)
    matrix = pd.DataFrame(MATRIX, names, names).loc[order, names[::-1]]
    for parameters in (
        {"assets": table},
        {"assets": table.rename_axis("ticker").reset_index()},
        {"assets": pa.Table.from_pandas(table.rename_axis("ticker").reset_index())},
        {"spot": table["spot"], "volatility": table["vol (%)"][order] / 100},
    ):
        origin = origin_of(ats.problem("basket", correlation=matrix, **parameters))
        assert origin.labels == names
        assert [origin.parameters[name] for name in ("volatility", "correlation")] == [[0.2, 0.3, 0.45], MATRIX]
    with pytest.raises(ats.InputError, match="volatility has no label 'B'"):
        ats.problem("basket", spot=table["spot"], volatility=pd.Series({"A": 0.2, "C": 0.2, "Z": 0.2}))
