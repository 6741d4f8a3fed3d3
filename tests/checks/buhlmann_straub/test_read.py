import numpy as np
import pandas as pd
import pytest

import bayes_bm as bm

pytestmark = pytest.mark.filterwarnings("error")

BOOK = pd.DataFrame({"firm": list("aabb"), "loss": [10.0, 30, 50, 70], "payroll": 10.0})
BOOK["rate"] = BOOK["loss"] / BOOK["payroll"]
ESTIMATES = [2.25, 5.75]


def estimate(book, **changes):
    names = {"policy": "firm", "ratio": "loss / payroll", "weight": "payroll"}
    return bm.buhlmann_straub(book, **names | changes)


def test_a_file_is_read_as_a_spreadsheet_saved_it(tmp_path):
    rows = [
        "Losses by firm",
        "",
        "FIRM;Loss;Pay roll",
        "007;1.000,00 €;1.000",
        "007;3.000,00 €;1.000",
    ]
    rows += ["010;5.000,00 €;1.000", "", "010;7.000,00 €;1.000", "010;0;0"]
    (file := tmp_path / "book.csv").write_text("\r\n".join(rows), "cp1252")
    result = estimate(file, ratio="loss / `pay roll`", weight="pay_roll")
    assert result.table["estimate"].to_dict() == {"007": 2.25, "010": 5.75}
    assert "Left out 1 row with a weight of zero: row 9." in result.notes


def test_a_mark_that_could_be_either_takes_an_option(tmp_path):
    (file := tmp_path / "book.csv").write_text(
        "firm;loss;payroll\na;1;1,000\na;3;1,000\nb;5;1,000\nb;7;1,000"
    )
    with pytest.raises(bm.DataError, match="option decimal"):
        estimate(file)
    assert estimate(file, decimal=",").table["estimate"].tolist() == ESTIMATES


@pytest.mark.parametrize(
    "names",
    [{"ratio": "rate"}, {"ratio": "Loss/Cost"}, {"ratio": "loss ($)"}, {"weight": "payroll / 100"}],
)
def test_columns_and_expressions_agree_and_a_columns_name_comes_first(names):
    book = BOOK.assign(**{"loss/cost": BOOK["rate"], "cost": 1, "loss ($)": BOOK["rate"]})
    before = book.copy()
    assert estimate(book, **names).table["estimate"].tolist() == pytest.approx(ESTIMATES)
    pd.testing.assert_frame_equal(book, before)


@pytest.mark.parametrize(
    ("columns", "names", "message"),
    [
        ({"rate": [1, np.nan, 5, 7]}, {"ratio": "rate"}, "'rate' has no ratio in row 2"),
        ({"loss": [1, 2, np.nan, 7]}, {}, "'loss / payroll' has no ratio in row 3"),
        ({"payroll": [1, np.nan, 1, 1]}, {"ratio": "rate"}, "has no weight in row 2"),
        ({"payroll": [1, 1, 1, -2]}, {}, r"negative weight in row 4 \('-2'\)"),
        ({"payroll": [1, 1, np.inf, 1]}, {}, "'payroll' is infinite in row 3"),
        ({"payroll": [0, 1, 1, 1]}, {}, "is infinite in row 1. If a loss is divided by zero"),
        ({"loss": ["1", "2", "nil", "4"]}, {}, "'loss' has text where a number belongs in row 3"),
        ({"firm": ["a", None, "b", "b"]}, {}, "has no id in row 2"),
        ({"firm": ["a", "a", "b", "Total"]}, {}, "totals row in row 4"),
        ({"firm": ["a", "a", "a Total", "b"]}, {}, "totals row in row 3"),
        ({"trade": ["x", "x", None, "y"]}, {"group": "trade"}, "'trade' has no id in row 3"),
        ({"trade": list("xxxy")}, {"group": "trade"}, r"'b' in more .* 3 \('x'\), 4 \('y'\)"),
        ({}, {"ratio": "los / payroll"}, "Did you mean 'loss'"),
        ({}, {"weight": "payrol"}, "Did you mean 'payroll'"),
        ({}, {"group": "trade"}, "no column 'trade'"),
    ],
)
def test_bad_data_is_refused_with_its_cause(columns, names, message):
    with pytest.raises(bm.DataError, match=message):
        estimate(BOOK.assign(**columns), **names)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"ratio": "payroll"}, "both ratio and weight"),
        ({"group": "firm"}, "both policy and group"),
        ({"ratio": "loss /"}, "Cannot use ratio="),
        ({"ratio": "loss.sum() / payroll"}, "Cannot use ratio="),
        ({"weight": None}, "weight must name a column"),
        ({"weight": BOOK["payroll"]}, "weight must name a column"),
    ],
)
def test_a_wrong_option_is_refused(names, message):
    with pytest.raises(bm.SpecError, match=message):
        estimate(BOOK, **names)


@pytest.mark.parametrize("ids", [["7", "007"], ["North", "north"]])
def test_ids_that_are_nearly_alike_stay_apart_with_a_warning(ids):
    with pytest.warns(bm.BayesBMWarning, match="leading zeros or letter case"):
        result = estimate(BOOK.assign(firm=np.repeat(ids, 2)))
    assert result.table["estimate"].to_dict() == dict(zip(ids, ESTIMATES, strict=True))


def test_rows_of_totals_are_told_from_half_years():
    book = pd.DataFrame({"firm": np.repeat(list("abcd"), 3), "payroll": [0.5, 0.5, 1] * 4})
    book["loss"] = [1, 2, 3, 11, 12, 23, 21, 22, 43, 31, 32, 63]
    with pytest.warns(bm.BayesBMWarning, match=r"sum of its other rows \(rows 3, 6, 9, 12\)"):
        estimate(book)
    book["loss"] += [0, 0, 2] * 4
    assert estimate(book).notes == ()
    book.loc[12] = ["All firms", book["payroll"].sum(), book["loss"].sum()]
    with pytest.warns(bm.BayesBMWarning, match="row 13 has the weight of all other rows"):
        estimate(book)
