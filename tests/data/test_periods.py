import pandas as pd
import pytest
from written import read_columns

from bayes_bm.errors import DataError


def order_of(labels, **options):
    """Read the labels backwards, and return the rank that each was given."""
    backwards = {"id": list(range(len(labels)))[::-1], "t": labels[::-1]}
    return read_columns(backwards, **options).period_index.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["9", "10", "11"],
        ["98", "99", "00", "01"],
        [98, 99, 0, 1],
        list(range(100)),
        [2019.5, 2020.0, 2020.5],
        ["2019,5", "2020"],
        ["1,999", "2,000"],
        [201912, 202001],
        [112019, 122019, 12020],
        ["31122019", "01012020"],
        [41640, 42005, 42370],
        ["2019Q4", "2020Q1", "2020 q2"],
        ["Q4 2019", "Q1 2020", "Q2-2020"],
        ["4Q99", "1Q00"],
        ["H2 2019", "H1 2020"],
        ["2019M9", "2019M10", "2020M1"],
        ["2019-9", "2019-10", "2020-01"],
        ["2019.09", "2019.10", "2019.11"],
        ["12/2019", "01/2020"],
        ["1999/00", "2000/01", "2011/12", "2019/2020"],
        ["98/99", "99/00", "00/01"],
        ["1960-64", "1965-69"],
        ["Nov-19", "Dec-19", "Apr-20"],
        ["März 2019", "Oktober 2019", "août 2020"],
        ["FY99", "FY00"],
        ["Year 9", "Year 10"],
        ["31/12/2019", "01/02/2020", "02/01/2021"],
        ["12/31/2019", "01/02/2020", "02/01/2020"],
        ["31.12.99", "01.01.00"],
        ["01/07/2019", "01/07/2020"],
        ["1 Dec 2019", "Feb 3, 2020", "01-APR-20"],
        ["2019-12-01T00:00:00Z", "2020-01-01 00:00", "2020/2/1"],
        list(pd.to_datetime(["2019-12-01", "2020-01-02"], utc=True)),
        pd.period_range("2019Q3", periods=3, freq="Q"),
        pd.Categorical(["spring", "autumn"], ["spring", "summer", "autumn"], ordered=True),
        ["all"],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_true_order(labels):
    assert order_of(labels) == list(range(len(labels)))


def test_labels():
    assert read_columns({"t": ["2020.0", " 2019", "2020"]}).periods.tolist() == [2019, 2020]
    assert read_columns({"t": ["2019/20"]}).periods.tolist() == ["2019/20"]
    panel = read_columns({"t": ["31/12/2019"]})
    assert panel.periods.tolist() == ["2019-12-31"]
    assert "day first (option: day_first)" in panel.notes[0]


def test_two_spellings_are_one_period():
    panel = read_columns({"t": ["2019Q1", "2019 Q1"]})
    assert panel.period_index.tolist() == [0, 0]
    assert "as one period" in panel.notes[0]


def test_ambiguous_dates_need_the_option():
    labels = ["01/02/2024", "02/01/2024"]
    with pytest.raises(DataError, match=r"'t' .* day or the month first in rows 1 .*day_first"):
        order_of(labels)
    assert order_of(labels, day_first=True) == [1, 0]
    assert order_of(labels, day_first=False) == [0, 1]


def test_other_labels_need_their_order():
    labels = ["pilot", "main"]
    with pytest.raises(DataError, match=r"order is unknown.*period_order"):
        order_of(labels)
    assert order_of(labels, period_order=["pilot", "unused", "main"]) == [0, 1]
    with pytest.raises(DataError, match=r"not listed in row 1 \('main'\)"):
        order_of(labels, period_order=["pilot"])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["2019", "2020", "2O21"], r"order is unknown in row 3 \('2O21'\)"),
        (["2019", "2020", "2020Q1"], "order is unknown in row 3"),
        (["2019-01-31", "2019-02-30"], "order is unknown in row 2"),
        (["31/12/2019", "12/31/2020"], "order is unknown in row 2"),
        ([2019.1, 2019.2, 2019.11], "January or October"),
        ([2019, None], "no period in row 2"),
        (["2019", "NA"], "no period in row 2"),
        (pd.to_datetime(["2019-01-01", None]), "no period in row 2"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(DataError, match=message):
        read_columns({"t": labels})
