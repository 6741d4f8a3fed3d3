import bz2
import gzip
import lzma
import zipfile
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest
from written import HEADER, ROLES, ROWS, assert_is_book, book, book_text, save

from bayes_bm.data.read import read_panel
from bayes_bm.errors import DataError, SpecError
from bayes_bm.files import options


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_compressed_text(tmp_path, module, delimiter):
    assert_is_book(save(tmp_path, module.compress(book_text(delimiter).encode()), "book.gz"))


def test_zip_archive_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/book.csv", book_text())
    assert_is_book(tmp_path / "book.zip")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("str"),
        lambda frame: frame.astype(
            {"Policy": "category", "Year": "category", "Région": "category"}
        ),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_index(["Policy", "Year"]),
        lambda frame: frame.set_index("Policy", drop=False).iloc[::-1],
        lambda frame: frame.assign(Exposure=[Decimal(str(each)) for each in frame["Exposure"]]),
        lambda frame: frame.assign(unused=[[1]] * 5),
    ],
)
def test_pandas_frames_and_parquet(tmp_path, change):
    frame = change(book())
    before = frame.copy()
    assert_is_book(frame)
    pd.testing.assert_frame_equal(frame, before)
    frame.to_parquet(tmp_path / "book.parquet")
    assert_is_book(tmp_path / "book.parquet")


def test_polars_frames():
    frame = pl.DataFrame(ROWS, schema=HEADER, orient="row")
    assert_is_book(frame)
    assert_is_book(frame.lazy())
    assert_is_book(frame.with_columns(pl.col("Policy", "Région").cast(pl.Categorical)))


def test_later_changes_to_the_frame_do_not_reach_the_panel():
    frame = book()
    panel = read_panel(frame, **ROLES, exposure="Exposure")
    frame.loc[:, ["Exposure", "Sum insured"]] = -1.0
    assert panel.exposure.min() == 0.25
    assert panel.frame["Sum insured"].min() == 999


def test_content_outranks_the_ending(tmp_path):
    book().to_excel(tmp_path / "real.xlsx", index=False)
    assert_is_book((tmp_path / "real.xlsx").rename(tmp_path / "book.csv"))
    assert_is_book(save(tmp_path, book_text(), "book.xlsx"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "book.csv is empty"),
        (b"\xef\xbb\xbf\r\n \r\n", "book.csv is empty"),
        (b"Policy,Year,Claims", "header but no rows"),
        (b"Policy,Year,Claims\n,,\n\n", "header but no rows"),
        (gzip.compress(book_text().encode())[:-20], "damaged or cut short"),
        (book().to_parquet()[:-20], "damaged or cut short"),
        (book().to_parquet().replace(b'"columns"', b'"columns!'), "damaged or cut short"),
        (b"PK\x03\x04 cut", "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot be opened as a workbook"),
        (bytes(range(256)), "not a CSV, TSV, xlsx or Parquet file"),
        (b"<html><table></table></html>", "not a CSV file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_empty_damaged_and_foreign_files(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_panel(save(tmp_path, content), **ROLES)


def test_what_is_not_a_table(tmp_path):
    save(tmp_path, book_text())
    for source, message in [
        (tmp_path / "boook.csv", "no file .*Did you mean 'book.csv'"),
        (tmp_path, "is a folder"),
        ([1, 2], "Cannot read a list"),
        (pd.DataFrame(), "is empty"),
        (pd.DataFrame({"Policy": ["\udce9"]}, dtype=object), "decoded wrongly"),
        (book()[:0], "no rows"),
    ]:
        with pytest.raises(DataError, match=message):
            read_panel(source, **ROLES)


def test_limit_on_rows(tmp_path, monkeypatch):
    book().to_parquet(tmp_path / "book.parquet")
    packed = save(tmp_path, gzip.compress(book_text().encode()), "book.gz")
    for source in (book(), save(tmp_path, book_text()), packed, tmp_path / "book.parquet"):
        monkeypatch.setattr(options, "MAX_ROWS", 5)
        assert_is_book(source)
        monkeypatch.setattr(options, "MAX_ROWS", 4)
        with pytest.raises(DataError, match="more than 4 rows"):
            read_panel(source, **ROLES)


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"thousands": "x"},
        {"decimal": ",", "thousands": ","},
        {"delimiter": "::"},
        {"header_row": 0},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"day_first": "yes"},
        {"factors": 3},
    ],
)
def test_wrong_options_are_named(option):
    with pytest.raises(SpecError, match=next(iter(option))):
        read_panel(book(), **ROLES, **option)


@pytest.mark.parametrize(
    ("name", "columns", "rows", "policies"),
    [
        ("lgpif.csv", ("PolicyNum", "Year", "Freq", None), 5639, 1227),
        ("fremotor2.csv.gz", ("IDpol", "Year", "NbClaim", "Expo"), 366_354, 72_749),
        ("ships.csv", ("type", "period", "incidents", "service"), 34, 5),
    ],
)
def test_real_panels_agree_with_pandas(real_data, name, columns, rows, policies):
    roles = dict(zip(("policy", "period", "claims", "exposure"), columns, strict=True))
    panel, plain = read_panel(real_data / name, **roles), pd.read_csv(real_data / name)
    assert (panel.n_rows, panel.n_policies) == (rows, policies)
    expected = plain.groupby(plain[columns[0]].astype(str))[columns[2]].sum()
    assert panel.frame.groupby(columns[0])[columns[2]].sum().to_dict() == expected.to_dict()
