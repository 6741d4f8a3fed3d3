"""Files of Stata, SAS, SPSS, R and Arrow, read by what their formats say."""

import io
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather

import bayes_bm as bm

pytestmark = pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
NAMES = {name: name for name in ("policy", "period", "claims")}
SPELLS = {"policy": "policy", "start": "start", "end": "stop", "loss_date": "loss"}
BOOK = pd.DataFrame({"policy": ["a", "b"], "period": 2021, "claims": [0, 2]})
FROM_R = Path(__file__).parent / "from_r"
WRITE = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def since(origin, unit, *dates):
    return (
        (np.array(dates, "datetime64[s]") - np.datetime64(origin)).astype(float) / unit
    ).tolist()


@pytest.mark.parametrize(
    ("kind", "form", "unit"),
    [
        *(("dta", form, 86_400) for form in ("%tdMon_dd,_CCYY", "%-td", "%dD_m_Y", "%10.0g")),
        *(("dta", form, 0.001) for form in ("%tcDDmonCCYY_HH:MM", "%tC", "%16.0f")),
        *(
            ("xpt", form, 86_400)
            for form in ("WORDDATX18.", "YYQ6.", "JULIAN7.", "DEUDFDE9.", "8.")
        ),
        *(("xpt", form, 1) for form in ("DTDATE9.", "NLDATM20.", "E8601DN10.", "BEST12.")),
        *(("sav", form, 1) for form in ("SDATE10", "MOYR8", "QYR8", "DATETIME20", "F12.0")),
    ],
)
def test_dates_count_from_the_packages_origin_in_any_display_format(kind, form, unit, tmp_path):
    origin = "1582-10-14" if kind == "sav" else "1960-01-01"
    start, stop, loss = since(origin, unit, "2018-12-01", "2019-01-31", "2019-01-02")
    frames = {"start": start, "stop": stop}, {"loss": loss}
    for k, dates in enumerate(frames):
        frame = pd.DataFrame({"policy": ["A"]} | dates)
        WRITE[kind](frame, tmp_path / str(k), variable_format=dict.fromkeys(dates, form))
    frame = bm.build_panel(tmp_path / "0", tmp_path / "1", **SPELLS).frame
    assert frame[["period", "claims"]].to_numpy().tolist() == [[2018, 0], [2019, 1]]
    assert frame["exposure"].tolist() == pytest.approx([31 / 365] * 2)


@pytest.mark.parametrize(
    ("form", "first"), [("tm", "04-01"), ("tq", "04-01"), ("th", "01-01"), ("tw", "04-16")]
)
def test_statas_weeks_months_quarters_and_halves_are_their_first_days(form, first, tmp_path):
    book = BOOK.assign(when=pd.Timestamp("2021-04-20"))
    book.to_stata(path := tmp_path / "a.dta", convert_dates={"when": form}, write_index=False)
    assert (
        bm.read_panel(path, **NAMES).frame["when"].tolist() == [pd.Timestamp(f"2021-{first}")] * 2
    )


def test_a_spreadsheets_dates_in_a_sas_file_and_years_with_a_format_keep_their_meaning(tmp_path):
    spells = pd.DataFrame({"policy": ["a"], "start": 44197.0, "stop": 44561.0, "built": 2015.0})
    pyreadstat.write_xport(spells, path := tmp_path / "a", variable_format={"built": "YEAR4."})
    claims = pd.DataFrame({"policy": ["a"], "loss": "2021-05-05"})
    frame = bm.build_panel(path, claims, **SPELLS).frame
    assert frame[["period", "exposure", "built"]].iloc[0].tolist() == [2021, 1, 2015]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_encoded_text_goes_by_its_labels_and_a_described_number_by_itself(kind, tmp_path):
    labels = {"policy": {1: "K9", 2: "K3"}, "period": {1: "2020", 2: "2021"}}
    labels |= {"claims": {0: "none", 2: "2 or more"}, "exposure": {1: "0.5", 2: "1"}}
    book = pd.DataFrame({"policy": [1, 2], "period": [1, 2], "claims": [0, 2], "exposure": [1, 2]})
    WRITE[kind](book, path := tmp_path / "a", variable_value_labels=labels)
    frame = bm.read_panel(path, **NAMES, exposure="exposure").frame
    assert frame.to_numpy().tolist() == [["K3", 2021, 2, 1.0], ["K9", 2020, 0, 0.5]]
    assert bm.read_panel(path, **NAMES, numbers="policy").policies.tolist() == [1, 2]


def test_a_short_float_is_what_it_prints_as_and_cannot_hold_a_long_id(tmp_path):
    claims = pd.DataFrame({"policy": "a", "loss": "2021-05-05", "paid": np.float32([0.1, 2.7])})
    claims.assign(ref=np.float32([30_000_001, 30_000_002])).to_stata(path := tmp_path / "a.dta")
    spells = pd.DataFrame({"policy": ["a"], "start": "2021-01-01", "stop": "2021-12-31"})
    losses = bm.build_panel(spells, path, **SPELLS, amount="paid").losses
    assert losses.frame["amount"].tolist() == [0.1, 2.7]
    with pytest.raises(bm.DataError, match="'ref' has long ids"):
        bm.build_panel(spells, path, **SPELLS, claim_id="ref")


def test_an_unused_column_of_bad_text_or_impossible_dates_does_not_refuse_a_file(tmp_path):
    book = BOOK.assign(zone="Köln", remark="ab", when=[1e15, -1e12])
    pyreadstat.write_dta(book, path := tmp_path / "a.dta", variable_format={"when": "%td"})
    path.write_bytes(path.read_bytes().replace(b"abab", b"a\xe9ab").replace(b"ab\0", b"a\xe9\0"))
    frame = bm.read_panel(path, **NAMES).frame
    assert (frame["zone"][0], frame["remark"][0]) == ("Köln", "aé")


@pytest.mark.parametrize("name", ["frame.rds", "table.rda", "tibble.rds"])
def test_rs_classes(name):
    frame = bm.read_panel(FROM_R / name, **NAMES).frame.iloc[[1, 2, 0]]
    days = [pd.Timestamp("2021-01-01"), pd.Timestamp("2021-07-01"), None]
    expected = {
        "policy": [2**53 + 1, 2**53 + 3, 7],
        "claims": [0, 1, 2],
        "long": [5, None, -3],
        "zone": ["South", "North", "South"],
        "age": [30, None, 41],
        "kind": ["b", None, "a"],
        "word": ["é", None, "x"],
        "flag": [1, None, 0],
        "never": [None, None, pd.Timestamp("9999-12-31")],
        **dict.fromkeys(["day", "whole_day", "local", "zoned"], days),
    }
    expected |= {"parts": days, "square": [None] * 3} if name == "frame.rds" else {}
    if name == "tibble.rds":  # as text, R itself loses a negative integer64
        del expected["long"]
    found = frame[list(expected)].astype(object)
    assert found.where(found.notna(), None).to_dict("list") == expected


def test_a_sas_data_set():
    claims = pd.DataFrame({"policy": ["B"], "loss": "2021-12-31 22:00"})
    panel = bm.build_panel(FROM_R / "spells.sas7bdat.gz", claims, **SPELLS)
    assert (panel.exposure * 365).tolist() == pytest.approx([365, 184])
    assert panel.claims.tolist() == [0, 1]


@pytest.mark.parametrize("options", [{"version": 1}, {"compression": "zstd"}])
@pytest.mark.filterwarnings("ignore:Feather V1")
def test_feather(options, tmp_path):
    feather.write_feather(BOOK, path := tmp_path / "book", **options)
    assert bm.read_panel(path, **NAMES).fingerprint == bm.read_panel(BOOK, **NAMES).fingerprint


def test_an_arrow_column_that_pandas_cannot_hold_is_refused_only_if_used(tmp_path):
    odd = pa.array([1, 2], pa.timestamp("s", "Nowhere/Land"))
    feather.write_feather(pa.table(BOOK).append_column("odd", odd), path := tmp_path / "book")
    with pytest.raises(bm.DataError, match="'odd' has no value"):
        bm.read_panel(path, **NAMES).covariates(["odd"])


def test_a_database_is_named_with_the_way_out_of_it(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "book.csv")) as base:
        BOOK.to_sql("book", base)
    with pytest.raises(bm.DataError, match=r"SQLite database.*sqlite3 -header -csv"):
        bm.read_panel(path, **NAMES)
    path.write_bytes(b"\0\1\0\0Standard ACE DB\0" + bytes(99))
    with pytest.raises(bm.DataError, match=r"Access database.*Export"):
        bm.read_panel(path, **NAMES)


@pytest.mark.parametrize("far", ["", "<t:table-cell o:value-type='float' o:value='1'/>"])
def test_an_ods_sheet_may_end_in_empty_rows_but_not_in_a_far_cell(far, tmp_path):
    cell = "<table:table-cell office:value-type='string'><text:p>{}</text:p></table:table-cell>"
    rows = ["".join(map(cell.format, row)) for row in (BOOK.columns, *BOOK.to_numpy())]
    gap = "<table:table-cell table:number-columns-repeated='900'/>"
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    body += f"<table:table-row table:number-rows-repeated='900000'>{gap}</table:table-row>"
    body += f"<table:table-row>{gap}{far}</table:table-row>".replace("<t:", "<table:").replace(
        " o:", " office:"
    )
    spaces = (
        f"xmlns:{x}='urn:oasis:names:tc:opendocument:xmlns:{x}:1.0'"
        for x in ("office", "table", "text")
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f"<table:table table:name='a'>{body}</table:table>"
        book.writestr(
            "content.xml", f"<office:document {' '.join(spaces)}>{table}</office:document>"
        )
    (path := tmp_path / "book.ods").write_bytes(content.getvalue())
    if far:
        with pytest.raises(bm.DataError, match="spans 900,004 rows and 901 columns"):
            bm.read_panel(path, **NAMES)
    else:
        assert bm.read_panel(path, **NAMES).claims.tolist() == [0, 2]


@pytest.mark.parametrize(
    "loss",
    [
        "2021-12-31 23:30 CEST",
        "31.12.2021 11:30 PM EST",
        "2021-12-31T23:30:00+01:00[Europe/Paris]",
        1211231,
        2021365,
    ],
)
def test_named_zones_and_a_mainframes_dates_keep_their_day(loss):
    spells = pd.DataFrame({"policy": ["a"], "start": 1211231, "stop": 1220101})
    claims = pd.DataFrame({"policy": ["a"], "loss": loss})
    assert bm.build_panel(spells, claims, **SPELLS, end_inclusive=True).claims.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("levels", "alike"),
    [
        *(
            (each, True)
            for each in (["North", "North."], ["St. Ives", "St Ives"], ["Mid-Size", "Midsize"])
        ),
        *(
            (each, False)
            for each in (["AA+", "AA-"], ["V1.5", "V15"], ["1-2 y", "12 y"], ["A B", "A C"])
        ),
    ],
)
def test_levels_that_differ_in_punctuation_get_a_warning(levels, alike):
    if alike:
        with pytest.warns(bm.BayesBMWarning, match="punctuation"):
            bm.read_panel(BOOK.assign(zone=levels), **NAMES)
    else:
        assert bm.read_panel(BOOK.assign(zone=levels), **NAMES).frame["zone"].tolist() == levels
