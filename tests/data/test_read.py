import csv
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from written import ROLES, book, read_columns, read_text, save

from bayes_bm.data.panel import Columns, match_policies
from bayes_bm.data.read import read_panel, read_renewals
from bayes_bm.errors import BayesBMWarning, DataError, SpecError
from bayes_bm.files.output import write_table

pytestmark = pytest.mark.filterwarnings("error::bayes_bm.errors.BayesBMWarning")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("3,2019,-1,1,0.1", r"'n' has a negative count in row 4 \('-1'\). Net"),
        ("3,2019,1.5,1,0.1", r"'n' has a fractional count in row 4 \('1.5'\). .* not their cost"),
        ("3,2019,100001,1,0.1", "'n' is above the limit of 100,000 in row 4"),
        ("3,2019,,1,0.1", "'n' has no count in row 4. Write 0"),
        ("3,2019,two,1,0.1", r"'n' has text where a number belongs in row 4 \('two'\)"),
        (",2019,0,1,0.1", "'id' has no id in row 4. Fill in"),
        ("NA,2019,0,1,0.1", "'id' has no id in row 4"),
        ("1.23457E+15,2019,0,1,0.1", "'id' has long ids .* row 4 .* as text"),
        ("3,,0,1,0.1", "'t' has no period in row 4. Fill in"),
        ("3,2019,0,-1,0.1", "'e' has negative exposure in row 4"),
        ("3,2019,0,,0.1", "'e' has no exposure in row 4"),
        ("3,2019,1,0,0.1", "'e' is zero beside claims in row 4. Give"),
        ("3,2019,1,1,0", "'f' is not a positive number in row 4"),
        ("3,2019,1,1,", "'f' has no tariff in row 4"),
        ("Total,,3,2,", r"'id' marks a totals row in row 4 \('Total'\). Remove"),
        ("Grand Total,2019,3,2,0.1", "'id' marks a totals row in row 4"),
        ("2 Total,,2,1,", "'id' marks a totals row in row 4"),
        (",Summe,3,2,", "'t' marks a totals row in row 4"),
        (",,3,2,", "'n' holds the sum of the other rows, as a totals row does, in row 4"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    text = f"id,t,n,e,f\n1,2019,1,1,0.1\n2,2019,2,1,0.1\n{row}\n"
    with pytest.raises(DataError, match=f"^book.csv: column {message}"):
        read_text(tmp_path, text, exposure="e", tariff="f")


def test_only_the_first_rows_are_listed():
    with pytest.raises(DataError, match=r"rows 1 .*, 5 \('-1'\) and 1,995 more"):
        read_columns({"n": [-1] * 2000})


def test_ids_that_only_look_special_are_policies():
    ids = ["NA", "Sumner", "Total Logistics", "id", "null"]
    assert read_columns({"id": ids}).policies.tolist() == ids


def test_numeric_ids_in_frames():
    long = [2**63 + 1, 2**63 + 2]
    assert read_columns({"id": np.array(long, np.uint64)}).policies.tolist() == long
    assert read_columns({"id": [10.0, 9.0]}).policies.astype(str).tolist() == ["9", "10"]
    with pytest.raises(DataError, match="lost their last digits"):
        read_columns({"id": [1.0, 2.0**60]})
    with pytest.raises(DataError, match="no id in row 2"):
        read_columns({"id": pd.array([1, None], "Int64")})


def test_spellings_that_look_the_same_are_one_policy_and_one_level():
    spellings = ["Zoé 1", "Zoe\u0301 1", "Zoé\u00a01"]
    panel = read_columns({"id": spellings, "t": [1, 2, 3], "x": spellings})
    assert panel.policies.tolist() == ["Zoe\u0301 1"]
    assert panel.frame["x"].tolist() == ["Zoé 1"] * 3
    assert match_policies(pd.Index(spellings), panel.policies).tolist() == [0, 0, 0]


def test_ids_that_went_through_a_float_still_match(tmp_path):
    panel = read_text(tmp_path, "id,t,n\n10.0,1,0\n9.0,1,0\n")
    assert panel.policies.tolist() == ["9.0", "10.0"]
    assert "look like formatted numbers" in panel.notes[0]
    assert match_policies(pd.Index([10, 9]), panel.policies).tolist() == [1, 0]


def test_ids_that_lost_their_zeros_give_a_warning():
    with pytest.warns(BayesBMWarning, match="1 of the ids .* '42' and '0042'"):
        found = match_policies(pd.Index([42, 1042, 5]), pd.Index(["0042", "1042"]))
    assert found.tolist() == [-1, 1, -1]


def test_a_totals_row_under_another_name_gives_a_warning():
    with pytest.warns(BayesBMWarning, match="row 13 holds as many claims as all other rows"):
        read_columns({"n": [1] * 12 + [12]})


def test_column_names():
    with pytest.raises(DataError, match=r"no column 'Clams'. Did you mean 'Claims'"):
        read_panel(book(), **ROLES | {"claims": "Clams"})
    with pytest.raises(SpecError, match="both claims and exposure"):
        read_panel(book(), **ROLES, exposure="claims")
    panel = read_panel(book(), policy=" POLICY", period="year", claims="claims ")
    assert panel.columns == Columns("Policy", "Year", "Claims")


def test_a_repeated_period_needs_exposure():
    columns = {"id": [1, 2, 1], "n": [1, 0, 2], "e": [0.25, 1, 0.75]}
    with pytest.raises(DataError, match=r"repeats a policy and period in rows 1 .*, 3 .*exposure"):
        read_columns(columns)
    panel = read_columns(columns, exposure="e")
    assert (panel.claims.tolist(), panel.exposure.tolist()) == ([1, 2, 0], [0.25, 0.75, 1])
    assert "2 rows that share a policy and period" in panel.notes[0]


def test_rows_with_no_exposure_and_no_claims_are_dropped():
    columns = {"e": [1, 0, 1], "n": [1, 0, 2], "x": [1.5, "unknown", 2.5]}
    panel = read_columns(columns, exposure="e")
    assert panel.policies.tolist() == [0, 2]
    assert panel.covariates(["x"])["x"].tolist() == [1.5, 2.5]
    assert panel.notes == ("Dropped 1 row with no exposure and no claims: row 2.",)
    with pytest.raises(DataError, match=r"no rows.*Dropped 1 row"):
        read_columns({"e": [0]}, exposure="e")


def test_drop_missing_reports_how_many(tmp_path):
    text = "id,t,n,age,region\n1,1,0,NA,NA\n2,1,1,30,NA\n3,1,2,,EU\n4,1,3,40,\n5,1,4,50,EU\n"
    with pytest.warns(BayesBMWarning) as caught:
        panel = read_text(tmp_path, text, drop_missing=["Age", "region"])
    assert panel.claims.tolist() == [1, 4]
    assert [str(each.message) for each in caught] == [
        "book.csv: Dropped 2 rows with no value in column 'age': rows 2, 4.",
        "book.csv: Dropped 1 row with no value in column 'region': row 5.",
    ]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"e": [365, 366, 120]}, "'e' looks like days.*divide it by 365.25"),
        ({"e": [12, 12, 12, 5]}, "'e' looks like months"),
        ({"e": [1] * 4, "n": [0, 0, 1200, 350]}, "'n' looks like money"),
    ],
)
def test_odd_units_give_a_warning_and_the_values_as_written(columns, message):
    with pytest.warns(BayesBMWarning, match=message):
        panel = read_columns(columns, exposure="e")
    assert panel.exposure.tolist() == columns["e"]


def test_a_fleet_is_not_taken_for_money_or_days():
    panel = read_columns({"n": [0, 0, 1, 2, 263], "e": [1, 1, 3, 8, 900]}, exposure="e")
    assert panel.notes == ()


def test_renewals_match_a_history_in_another_format(tmp_path):
    panel = read_columns({"id": [7, 12, 300], "e": [1, 1, 1]}, exposure="e")
    path = save(tmp_path, "ID;E;x\n300;0,5;1\n007;1;2\n7;1;3\n300;0,25;4\n")
    renewals = read_renewals(path, panel.columns)
    assert renewals.policies.tolist() == ["300", "007", "7"]
    assert match_policies(renewals.policies, panel.policies).tolist() == [2, -1, 0]
    assert renewals.policy_index.tolist() == [0, 0, 1, 2]
    assert renewals.exposure.tolist() == [0.5, 0.25, 1, 1]
    assert renewals.covariates(["x"])["x"].tolist() == [1, 4, 2, 3]
    pd.DataFrame({"id": [12.0], "e": 1}).to_excel(tmp_path / "next.xlsx", index=False)
    renewals = read_renewals(tmp_path / "next.xlsx", panel.columns)
    assert match_policies(renewals.policies, panel.policies).tolist() == [1]


def test_renewals_of_ids_alone(tmp_path):
    renewals = read_renewals(save(tmp_path, "id\nA 1\n\nB 2\n"), Columns("id", "t", "n"))
    assert renewals.policies.tolist() == ["A 1", "B 2"]


def test_refused_renewals():
    frame, columns = pd.DataFrame({"id": [1, 1]}), Columns("id", "t", "n")
    with pytest.raises(DataError, match="repeats a policy in rows 1"):
        read_renewals(frame, columns)
    with pytest.raises(DataError, match="no column 'e'"):
        read_renewals(frame, Columns("id", "t", "n", exposure="e"))
    with pytest.raises(SpecError, match="Did you mean 'sheet'"):
        read_renewals(frame, columns, shet=1)


IDS = st.text("0179AZéß=+-@'\",;| _/", min_size=1, max_size=22).map(str.strip).filter(bool)
BOOKS = st.dictionaries(
    st.tuples(IDS, st.integers(1995, 2025)),
    st.tuples(
        st.integers(0, 40),
        st.integers(1, 10_000).map(lambda each: each / 10_000),
        st.integers(-(10**9), 10**9).map(lambda each: each / 100),
        st.sampled_from(["NA", "007", "Zürich", "a, b", 'say "no"', "=A1", "x;-y"]),
    ),
    min_size=1,
    max_size=12,
)


def assert_round_trip(rows, write, name):
    rows = rows | {("P", 2000): (0, 0.5, 0.5, "007")}  # a clear decimal mark, and a clear factor
    records = [(*key, *values) for key, values in rows.items()]
    frame = pd.DataFrame(records, columns=["id", "t", "n", "e", "x", "zone"])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(ids differ|no row is free)")  # by chance
        write(frame, Path(folder, name))
        panel = read_panel(Path(folder, name), policy="id", period="t", claims="n", exposure="e")
        direct = read_columns(dict(frame), exposure="e")
    found = panel.frame[["id", "t", "n", "e"]].join(panel.covariates(["x", "zone"]))
    assert sorted(found.itertuples(index=False, name=None)) == sorted(records)
    assert panel.fingerprint == direct.fingerprint


@given(BOOKS, st.sampled_from(["book.csv", "book.xlsx", "book.parquet"]))
def test_what_was_written_is_read_back(rows, name):
    assert_round_trip(rows, lambda frame, path: write_table(frame, path, index=False), name)


@given(
    BOOKS,
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_dialect_is_read_back(rows, marks, encoding, line_end, quoting):
    def write(frame, path):
        for name in ("e", "x"):
            frame = frame.assign(**{name: frame[name].map(repr).str.replace(".", marks[1])})
        frame.to_csv(
            path, sep=marks[0], encoding=encoding, lineterminator=line_end, quoting=quoting
        )

    # Other programs do not escape, so a leading apostrophe or =" would be taken for an escape.
    plain = {key: row for key, row in rows.items() if "'" not in key[0] and '="' not in key[0]}
    assert_round_trip(plain, write, "book.csv")
