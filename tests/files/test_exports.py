"""Files as databases, statistical packages and archivers write them."""

import bz2
import gzip
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import bayes_bm as bm
from bayes_bm.files import archives

pytestmark = pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
NAMES = {name: name for name in ("policy", "period", "claims", "exposure")}
BOOK = pd.DataFrame(
    {
        "policy": ["K1", "K1", "K2"],
        "period": [2021, 2022, 2022],
        "claims": [0, 2, 1],
        "exposure": [1.0, 0.25, 0.5],
        "zone": ["east", "east", "west"],
    }
)
CSV = BOOK.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "export"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bm.read_panel(path, **NAMES | options)

    return read


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return content.getvalue()


def workbook(rows, **others):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for name, cell in others.items():
        (book.active if name == "own" else book.create_sheet(name))[cell] = "stray"
    book.save(content := io.BytesIO())
    return content.getvalue()


ROWS = [list(BOOK), *BOOK.values.tolist()]
TWO_ROWS = [
    ["policy", "period", "Experience", None, "zone"],
    [None, None, "claims", "exposure", None],
]
EXPORTS = {
    "write.table": '"policy" "period" "claims" "exposure" "zone"\n"1" "K1" 2021 0 1 "east"\n'
    '"2" "K1" 2022 2 0.25 "east"\n"3" "K2" 2022 1 0.5 "west"\n',
    "sqlcmd": CSV.replace("zone\n", "zone\n------,--,---,---,----\n") + "\n(3 rows affected)\n",
    "pasted": BOOK[:1].to_csv(index=False) + BOOK[1:].iloc[:, ::-1].to_csv(index=False),
    "pasted sheet": workbook([*ROWS[:2], *(row[::-1] for row in (ROWS[0], *ROWS[2:]))]),
    "two header rows": workbook(TWO_ROWS + ROWS[1:]),
    "far cell elsewhere": workbook(ROWS, notes="XFD1048576"),
    "bzip2": bz2.compress(CSV.encode(), 3),
    "zipped workbook": zipped(book_xlsx=workbook(ROWS)),
    "zip with documents": zipped(README_txt="About", layout_pdf="%PDF", book_txt=CSV),
    "gzipped parquet": gzip.compress(BOOK.to_parquet()),
    "old stata": lambda path: BOOK.to_stata(path, version=114, write_index=False),
    "stata": lambda path: BOOK.astype({"zone": "category"}).to_stata(path, version=118),
    "sas 5": lambda path: pyreadstat.write_xport(BOOK, path, file_format_version=5),
    "sas 8": lambda path: pyreadstat.write_xport(BOOK, path),
    "spss": lambda path: pyreadstat.write_sav(BOOK, path),
    "rds": lambda path: rdata.write_rds(path, BOOK.astype({"policy": object, "zone": object})),
    "rda": lambda path: rdata.write_rda(
        path,
        {"other": BOOK[["claims"]], "book": BOOK.astype({"policy": object, "zone": object})},
        compression="xz",
    ),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_is_read_as_the_book(read, kind):
    panel = read(EXPORTS[kind])
    assert panel.fingerprint == bm.read_panel(BOOK, **NAMES).fingerprint
    assert panel.covariates(["zone"])["zone"].tolist() == BOOK["zone"].tolist()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (workbook(ROWS, own="WWW4000"), "spans 4,000 rows.*stray"),
        (workbook([ROWS[0], ["K1", 2021, 0, "=1/2", "east"]]), "no stored result, in 'exposure'"),
        (zipped(a_csv=CSV, b_csv=CSV), "several files"),
        (CSV + "claims,policy,period,other,zone\n1,K3,2022,1,east\n", "other columns"),
        (b"<stata_dta><header><release>118", "file of Stata"),
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00"), "file of R"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 40 else "",
)
def test_a_refusal_names_the_cause(read, content, words):
    with pytest.raises(bm.DataError, match=words):
        read(content)


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda x: zipped(a_csv=x), lambda x: zipped(mimetype="", part_xml=x)]
)
def test_an_archive_that_unpacks_past_the_limit_is_refused(read, pack, monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_FINE", 10**6)
    with pytest.raises(bm.DataError, match="unpacks to more than 1 MB"):
        read(pack((b"a" * 9999 + b"\n") * 500))


def with_column(values, delimiter=","):
    return BOOK.assign(x=values).to_csv(index=False, sep=delimiter)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["3.400 €"] * 3, [3400] * 3),
        (["£1,200", "£3,400", "£5,600"], [1200, 3400, 5600]),
        (["NZD 2,000", "NZD 75", "NZD 1,250"], [2000, 75, 1250]),
        (["12 000 Ft", "900 Ft", "5 Ft"], [12000, 900, 5]),
        (["$2,000.50", "$(35.00)", " $-  "], [2000.5, -35, 0]),
        (["RON95", "RON98", "RON95"], ["RON95", "RON98", "RON95"]),
    ],
)
def test_money_is_read_as_numbers(read, written, expected):
    assert read(with_column(written)).covariates(["x"])["x"].tolist() == expected


@pytest.mark.parametrize("delimiter", ",;")
def test_a_list_in_one_column_does_not_make_thousands_of_another(read, delimiter):
    book = BOOK.assign(exposure="1.000", covers=["1,4", "2", "3,4"], rate="1.250")
    panel = read(book.to_csv(index=False, sep=delimiter))
    assert panel.exposure.tolist() == [1, 1, 1]
    if delimiter == ",":
        with pytest.raises(bm.DataError, match="option decimal"):
            panel.covariates(["rate"])


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", ["£0 to £99", "£100+", "£100+"]),
        ("cp1252", ["Málaga", "Genève", "Tromsø"]),
        ("cp1252", ["Reykjavík", "Þórshöfn", "Borgarfjörður"]),
        ("cp1250", ["Příbram", "Děčín", "Brno"]),
        ("cp1250", ["Łódź", "Poznań", "Gdańsk"]),
        ("cp1254", ["İzmir", "Eskişehir", "Iğdır"]),
    ],
)
def test_the_code_page_is_found(read, page, words):
    assert read(with_column(words).encode(page)).frame["x"].tolist() == words


def test_mysqls_backslashes_are_undone_and_a_paths_are_not(read):
    rows = CSV.replace("east", r'"19\" \\ wide"').replace("west", r'"20\""')
    assert read(rows).frame["zone"].tolist() == ['19" \\ wide', '19" \\ wide', '20"']
    assert read(CSV.replace("west", '"C:\\"')).frame["zone"].iloc[-1] == "C:\\"


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["18-12-31", "19-03-31", "19-06-30"], "2018-12-31"),
        (["311218", "310319", "300619"], "2018-12-31"),
        (["1218", "0119", "0219"], "2018-12"),
        (["9911", "9912", "0001"], "1999-11"),
        (["12/18", "01/19", "02/19"], "2018-12"),
        ([f"15{m}2019:08:30:00" for m in ("APR", "JUN", "AUG")], "2019-04-15 08:30:00"),
        ([f"201{k}-01-01 00:00:00+01" for k in (7, 8, 9)], "2017-01-01"),
        ([f"01-APR-1{k} 12.00.00.000000 AM" for k in (7, 8, 9)], "2017-04-01"),
    ],
)
def test_periods_with_short_years_or_times_are_put_in_order(read, labels, first):
    panel = read(BOOK.assign(policy="K", period=labels, exposure=1.0)[::-1].to_csv(index=False))
    assert (panel.periods[0], panel.claims.tolist()) == (first, [0, 2, 1])


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (["19-12-15", "20-03-14", "20-06-13"], {}, "day or the year first"),
        (["1011", "1012", "1101"], {}, "MMYY or YYMM"),
        (["12/31/2019", "03/31/2020", "06/30/2020"], {"day_first": True}, "as day_first says"),
    ],
)
def test_where_two_readings_differ_it_asks(read, labels, options, words):
    with pytest.raises(bm.DataError, match=words):
        read(BOOK.assign(period=labels).to_csv(index=False), **options)


def test_rs_exponent_is_the_whole_number_and_a_rounded_id_is_refused(read):
    panel = read(BOOK.assign(policy=["2e+05", "200000", "3.5e+08"]).to_csv(index=False))
    assert panel.policies.tolist() == ["200000", "350000000"]
    with pytest.raises(bm.DataError, match="lost their last digits"):
        read(BOOK.assign(policy=["1.23457e+07", "1", "2"]).to_csv(index=False))


JOINED = pd.concat([BOOK.assign(exposure=1.0)[:1], *[BOOK.assign(exposure=1.0, claims=1)[1:2]] * 2])
CLAIMS_ONLY = pd.DataFrame({"policy": range(30), "period": 2020, "claims": 1, "exposure": 1})


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (JOINED, "join to the claims"),
        (pd.concat([BOOK[1:].assign(claims=[0, 1])] * 2), "in it twice"),
        (CLAIMS_ONLY, "no row is free of claims"),
        (BOOK.assign(policy=["k1", "K1", "K2"]), "'K1', 'k1'"),
        (BOOK.assign(policy=["042", "42", "43"]), "'42', '042'"),
        (BOOK.assign(policy=["K-1", "K1", "K2"]), "'K-1', 'K1'"),
        (BOOK.assign(zone=["East", "EAST", "west"]), "'EAST', 'East'"),
        (BOOK.assign(x=["£5", "€6", "EUR 7"]), "mixes currencies"),
    ],
)
def test_rows_that_can_hardly_be_a_book_get_a_warning(read, frame, words):
    with pytest.warns(bm.BayesBMWarning, match=words):
        assert read(frame.to_csv(index=False)).n_rows == len(frame)


@pytest.mark.parametrize(
    "frame",
    [
        BOOK.assign(policy=["1-12", "11-2", "3"]),
        BOOK.assign(policy=["K1", "k1", "K1"]),
        BOOK.assign(period=2022, exposure=0.5),
        BOOK.assign(zone=["a", "A", "b"]),
    ],
)
def test_look_alikes_that_are_sound_get_none(read, frame):
    assert read(frame.to_csv(index=False)).n_rows == 3


def test_a_databases_null_is_missing_where_rows_are_to_be_dropped(read):
    content = BOOK.assign(zone=["NA", "NULL", r"\N"]).to_csv(index=False)
    with pytest.warns(bm.BayesBMWarning, match="Dropped 2 rows"):
        panel = read(content, drop_missing=["zone"])
    assert panel.frame["zone"].tolist() == ["NA"]
    assert "NULL" not in " ".join(panel.notes)


WIDE = pd.DataFrame(
    {
        "policy": ["K1", "K2"],
        "NbClaim2021": [0, np.nan],
        "NbClaim2022": [2, 1],
        "Expo2021": [1, np.nan],
        "Expo2022": [0.25, 0.5],
        "zone_2021": ["east", None],
        "zone_2022": ["east", "west"],
        "size": [3, 4],
    }
)


@pytest.mark.parametrize("patterns", [("NbClaim*", "Expo*"), ("nbclaim", "expo")])
def test_a_wide_table_is_the_same_book(read, patterns):
    names = {"claims": patterns[0], "exposure": patterns[1], "wide": True}
    for panel in (
        read(WIDE.to_csv(index=False), **names),
        bm.read_panel(WIDE, policy="policy", **names),
    ):
        assert panel.fingerprint == bm.read_panel(BOOK, **NAMES).fingerprint
        found = panel.covariates(["zone", "size"]).to_dict("list")
        assert found == {"zone": BOOK["zone"].tolist(), "size": [3, 3, 4]}


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (WIDE, {}, r"claims='NbClaim\*' and wide=True"),
        (
            WIDE.drop(columns="Expo2021"),
            {"claims": "NbClaim*", "exposure": "Expo*", "wide": True},
            "every period both",
        ),
        (
            WIDE.fillna({"Expo2021": 1}),
            {"claims": "NbClaim*", "exposure": "Expo*", "wide": True},
            "no count",
        ),
        (WIDE, {"claims": "Count*", "wide": True}, "no columns like"),
        (
            pd.DataFrame({"policy": [1], "Date of loss": "2020-01-01"}),
            {},
            "list of claims.*build_panel",
        ),
    ],
)
def test_another_shape_is_named(frame, options, words):
    with pytest.raises(bm.DataError, match=words):
        bm.read_panel(frame, **NAMES | options)


def r_object(kind, values, **attributes):
    """Serialise a vector as R does: of integers (13), doubles (14), text (16) or objects (19)."""

    def text(each):
        return struct.pack(">ii", 0x40009, len(each)) + each.encode()

    item = {13: struct.Struct(">i").pack, 14: struct.Struct(">d").pack, 16: text, 19: bytes}[kind]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    found = struct.pack(">ii", flags, len(values)) + b"".join(map(item, values))
    for name, value in attributes.items():
        found += struct.pack(">ii", 0x402, 1) + text(name) + value
    return found + struct.pack(">i", 254) * bool(attributes)


def test_rs_dates_and_times_are_read_on_their_own_clock(tmp_path):
    moment = {"class": r_object(16, ["POSIXct", "POSIXt"]), "tzone": r_object(16, ["Asia/Tokyo"])}
    columns = {
        "id": r_object(16, ["A"]),
        "from": r_object(14, [18262], **{"class": r_object(16, ["Date"])}),
        "to": r_object(14, [pd.Timestamp("2020-02-01", tz="Asia/Tokyo").timestamp()], **moment),
    }
    about = {"names": r_object(16, list(columns)), "class": r_object(16, ["data.frame"])}
    frame = r_object(19, list(columns.values()), **about, **{"row.names": r_object(13, [1])})
    path = tmp_path / "policies.rds"
    path.write_bytes(gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + frame))
    claims = pd.DataFrame({"id": ["A"], "date": "2020-01-31"})
    panel = bm.build_panel(path, claims, policy="id", start="from", end="to", loss_date="date")
    assert panel.frame[["period", "claims", "exposure"]].iloc[0].tolist() == [2020, 1, 31 / 366]
