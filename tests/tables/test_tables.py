"""Files as people save them give the clean file's numbers, or a message that names the cell."""

import gzip
import warnings
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ats_ray as ats
from ats_ray._problems import origin_of
from ats_ray._tables.numbers import NumberReader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ASSETS = "name,spot,volatility,dividend\nA,1250.5,0.2,0.07\nB,100,0.125,0\nCé,90,0.3,0.01\n"
COLUMNS = {"spot": [1250.5, 100, 90], "volatility": [0.2, 0.125, 0.3], "dividend": [0.07, 0, 0.01]}
MATRIX = [[1, 0.5, -0.25], [0.5, 1, 0.125], [-0.25, 0.125, 1]]
SQUARE = "1,0.5,-0.25\n0.5,1,0.125\n-0.25,0.125,1\n"
LABELLED = ",A,B,Cé\nA,1,0.5,-0.25\nB,0.5,1,0.125\nCé,-0.25,0.125,1\n"

SAVINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "semicolons": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "title": lambda text: ("Desk 4, as of June\nPrinted,2024\n\n" + text).encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,,,\n  \n").encode(),
    "margins": lambda text: "".join(f",{line},,\r" for line in text.splitlines()).encode(),
    "padded": lambda text: text.replace(",", " , ").encode(),
    "quoted": lambda text: "\n".join('"' + line.replace(",", '", "') + '"' for line in text.splitlines()).encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(assets=ASSETS, correlation=None, **parameters):
    for name, content in {"assets": assets, "correlation": correlation}.items():
        if content is not None:
            parameters[name] = Path(f"{name}.csv")
            parameters[name].write_bytes(content if isinstance(content, bytes) else content.encode())
    return origin_of(ats.problem("basket", **parameters)).parameters


@pytest.mark.parametrize("matrix", [SQUARE, LABELLED], ids=["bare", "labelled"])
@pytest.mark.parametrize("saving", SAVINGS)
def test_every_way_of_saving_reads_the_same(saving, matrix):
    found = read(SAVINGS[saving](ASSETS), SAVINGS[saving](matrix))
    assert {name: found[name] for name in COLUMNS} == COLUMNS
    assert found["correlation"] == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        'Dividend Yield,VOL,Ticker,Spot price\n7%,20 %,A,"$1,250.50"\n0%,12.5%,B,100\n1%,30%,C,90\n',
        "spot;volatility (%);dividend [%]\n1.250,5;20;7\n100;12,5;0\n90;30%;1\n",
        'spot,volatility,dividend\n"1\u00a0250,5","0,2","0,07"\n100,"0,125",0\n90,"0,3","0,01"\n',
    ],
)
def test_headers_and_numbers_in_other_spellings(text):
    found = read(text)
    assert {name: found[name] for name in COLUMNS} == COLUMNS


@pytest.mark.parametrize(
    "text",
    [
        "1\n0.5,1\n-0.25,0.125,1\n",
        "1,0.5,-0.25\n,1,0.125\n,,1\n",
        "1,0.5,-0.25\n1,0.125\n1\n",
        "name,A,B,Cé\nA,1,-,-\nB,0.5,1,-\nCé,(0.25),0.125,1\n",
        ",A,B,Cé\nA,,,\nB,0.5,,\nCé,−0.25,0.125,\n",
        ",A,B,Cé\nA,,50%,-25%\nB,,,12.5%\nCé,,,\n",
        "A,B,Cé\n" + SQUARE,
        "B,1,0.5,0.125\nA,0.5,1,-0.25\nCé,0.125,-0.25,1\n",
        "CÉ,b,a\n1,0.125,-0.25\n0.125,1,0.5\n-0.25,0.5,1\n",
        ",Cé,A,B\nB,0.125,0.5,1\nA,-0.25,1,0.5\nCé,1,-0.25,0.125\n",
        "Cé,B,A,name\n-0.25,0.5,1,A\n0.125,1,0.5,B\n1,0.125,-0.25,Cé\n",
        ",0,1,2\n0,1,0.5,-0.25\n1,0.5,1,0.125\n2,-0.25,0.125,1\n",
        "1,000;0,500;-0,250\n0,500;1,000;0,125\n-0,250;0,125;1,000\n",
    ],
)
def test_triangles_and_labels_in_any_order(text):
    assert read(correlation=text)["correlation"] == MATRIX


def test_labels_may_be_numbers_and_match_either_kind_of_name():
    assets = "name,ticker,spot,volatility\nCars,7203,1,0.2\nGames,6758,2,0.2\nBanks,8306,4,0.2\n"
    matrix = ",6758,7203,8306\n6758,1,0.5,0.125\n7203,0.5,1,-0.25\n8306,0.125,-0.25,1\n"
    assert read(assets, matrix)["correlation"] == MATRIX


@pytest.mark.parametrize(
    ("arguments", "message", "name", "expected"),
    [
        ((ASSETS.encode("cp1252"), LABELLED), "line 4, is not UTF-8", "correlation", MATRIX),
        (("spot;volatility\n1.250;0,2\n",), "row 2, column 1 .* read as 1250", "spot", [1250]),
        (("spot,sector,volatility\n90,oil,0.2\n",), r"no use for column 2 \(sector\)", "spot", [90]),
        (("name,spot,vol\nCé,1,0.2\nA,2,0.2\n", LABELLED), "also has B", "correlation", [[1, -0.25], [-0.25, 1]]),
        ((None, ",A,B,note\nA,1,0.5,old\nB,0.5,1\n"), "no use for column 4", "correlation", [[1, 0.5], [0.5, 1]]),
    ],
)
def test_what_is_guessed_or_left_out_is_said(arguments, message, name, expected):
    with pytest.warns(UserWarning, match=message):
        assert read(*arguments)[name] == expected


def test_a_parameter_fills_or_replaces_a_column():
    assert read("spot\n90\n110\n", volatility=0.4)["spot"] == [90, 110]
    with pytest.warns(UserWarning, match="volatility that you set"):
        assert read(volatility=0.4)["volatility"] == 0.4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("spot,volatility\n", "from 1 to 1000 assets"),
        ("spot,volatility\n" + "1,0.2\n" * 1001, "from 1 to 1000 assets"),
        ("100,0.2\n", "no header"),
        ("name,spot\nA,1\n", "row 1, has no column volatility"),
        ("spot,volatility,divdend\n1,0.2,0\n", "column 3, is headed 'divdend'; did you mean 'dividend'"),
        ("spot,price,volatility\n1,2,0.2\n", "column 2, gives the spot again"),
        ("spot,volatility\n\n100,20\n", r"row 3, column 2 \(volatility\), is '20'; .* 20%"),
        ("spot,volatility\n100,\n", r"row 2, column 2 \(volatility\), is empty"),
        ("spot,volatility\n100,0.2\nnan,0.2\n", r"row 3, column 1 \(spot\), is 'nan'"),
        ("spot,volatility\n100,0,2\n", "row 2, column 3, is '2', but the header has 2 columns"),
        ("spot;volatility\n1.250;20%\n", "row 2, column 1 .* could be 1.25 or 1250"),
        ('spot,volatility\n"1,250",20%\n', "row 2, column 1 .* could be 1.25 or 1250"),
        ('spot,volatility,name\n1,0.2,"A\n2,0.2,B\n', "row 2, cannot be split"),
        ("1,0.2\nspot,volatility\n2,0.2\n", "row 1, holds data above the header"),
        ("name,spot,volatility\nA,1,0.2\nA,1,0.2\n", "row 3, column 1, repeats 'A'"),
        ("name,spot,volatility\nA,1,0.2\nTotal,1,0.2\n", "row 3, column 1, .* totals"),
        (b"PK\x03\x04....", "workbook"),
        (b"\xff\xfes\x00p", "Cannot read"),
        ("x" * 4_000_001, "line 1, has over"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_assets_are_named(text, message):
    with pytest.raises(ats.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE.replace("0.5,1,", "0.4,1,"), "row 1, column 2, is '0.5', but its mirror .* row 2, column 1, is '0.4'"),
        ("1\n0.5,1\n,0.125,1\n", "row 3, column 1, is empty, and so is its mirror"),
        ("1\n50,1\n0,0,1\n", "row 2, column 1, is '50'; .* 30%"),
        ("1\n0.5,0.04\n0,0,1\n", "row 2, column 2, is '0.04', on the diagonal"),
        (",A,B,Cé\nA,n/a\nB,0.5,1\nCé,0,0,1\n", "row 2, column 2, is 'n/a'"),
        ("1,0.5,0.2\n0.5,1,0.2\n", "row 1, column 3, lies outside the square"),
        ("1,0.5\n0.5,1\n", "for 2 assets, but the basket has 3"),
        ("1\n0.9,1\n-0.9,0.9,1\n", "In correlation.csv, .* not positive semi-definite"),
        (LABELLED.replace("B", "Z"), "do not for 'B'"),
        (LABELLED.replace("\nB", "\nA"), "do not for 'A'"),
        (LABELLED + "Source: our own\n", "row 5, holds no correlations"),
        ("a,b\n", "holds no correlations"),
        ("0.1," * 1002, "at most 1000"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_correlations_are_named(text, message):
    with pytest.raises(ats.InputError, match=message):
        read(correlation=text)


@pytest.mark.parametrize("rows", [",A,B\nA,1,\nB,0.4,1\n", ",A,B\nA,1,0.4\nB,0.4,1\n", "A,1\nB,0.4,1\n"])
def test_a_row_of_totals_under_correlations_is_named(rows):
    with pytest.raises(ats.InputError, match=f"row {rows.count(chr(10)) + 1}, looks like a row of totals"):
        read(correlation=rows + "Total,1.4,1\n")


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
    st.integers(0, 4),
)
def test_grouped_numbers_read_back_once_a_cell_shows_the_decimal_mark(wholes, marks, places):
    values = [whole / 10**places for whole in wholes]
    cells = [f"{value:,.{places}f}" for value in values] + ["0.5"]
    local = pa.array([cell.translate(str.maketrans(",.", marks)) for cell in cells])
    with warnings.catch_warnings(action="ignore"):
        assert NumberReader(";").read(local, str).tolist() == [*values, 0.5]
