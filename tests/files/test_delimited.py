import codecs
import csv

import pytest
from written import assert_is_book, book, book_text, read_text, save

from bayes_bm.errors import BayesBMWarning, DataError

TEXT = book_text()
LINES = TEXT.splitlines(keepends=True)
SAME_BOOK = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "doubled line ends": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT.rstrip(),
    "end-of-file mark": TEXT + "\x1a",
    "empty rows": "\n\n" + TEXT.replace("\n", "\n,,,,,\n\n"),
    "empty columns": "".join(f",{line.strip().replace(',', ',,', 1)},,\n" for line in LINES),
    "delimiter after data only": LINES[0] + "".join(line[:-1] + ",\n" for line in LINES[1:]),
    "stray spaces": TEXT.replace(",", " ,\u00a0 "),
    "all quoted": book().to_csv(index=False, quoting=csv.QUOTE_ALL),
    "space before quotes": book().to_csv(index=False, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "upper-case names": LINES[0].upper() + "".join(LINES[1:]),
    "plain names": TEXT.replace("Région", "region").replace("Sum insured", "sum_insured"),
    "decomposed accent": TEXT.replace("Région", "Re\u0301gion"),
    "line break in a name": TEXT.replace("Sum insured", '"Sum\ninsured"'),
    "index column": book().to_csv(),
    "counts as 2.0": book().astype({"Claims": float, "Year": float}).to_csv(index=False),
    "ids kept for Excel": TEXT.replace("007", '="007"'),
}


@pytest.mark.parametrize("form", SAME_BOOK)
def test_forms_of_the_same_book(tmp_path, form):
    assert_is_book(save(tmp_path, SAME_BOOK[form]))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (book_text("\t"), "'\\t' as the delimiter"),
        (book_text("|"), "'|' as the delimiter"),
        ("sep=;\n" + book_text(";"), "';' as the delimiter"),
        ("Claims\nRun 1, by year, in EUR, all, of, them, too\n\n" + TEXT, "row 4 as the header"),
        ('"Two\nlines"\n' + TEXT, "row 2 as the header"),
        (TEXT + "\nSource: the claims system\nPrinted on Monday\n", "2 rows of text under"),
        ("".join(LINES[:3] + LINES[:1] + LINES[3:]), "header repeated: row 4"),
    ],
)
def test_guesses_are_noted(tmp_path, text, note):
    assert note in assert_is_book(save(tmp_path, text))


def test_options_override_the_guesses(tmp_path):
    path = save(tmp_path, ("".join(LINES[:2]) + TEXT).replace(",", ":").encode("mac_roman"))
    assert "option" not in assert_is_book(path, header_row=3, delimiter=":", encoding="mac_roman")
    with pytest.raises(DataError, match="nothing in row 30"):
        assert_is_book(path, header_row=30)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    assert_is_book(save(tmp_path, TEXT.encode(encoding)))


def test_byte_order_mark_outranks_the_option(tmp_path):
    path = save(tmp_path, codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"))
    assert_is_book(path, encoding="cp1252")


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich"]),
        ("cp1252", ["São Paulo", "Århus", "Besançon", "Köln", "A Coruña"]),
        ("cp1250", ["Łódź", "Kraków", "Wrocław", "Gdańsk"]),
        ("cp1251", ["Москва", "Казань", "Санкт-Петербург"]),
        ("cp932", ["東京都", "大阪府", "さいたま市"]),
    ],
)
def test_code_pages_are_guessed_and_noted(tmp_path, encoding, towns):
    text = "id,t,n,town\n" + "".join(f"{i},1,0,{town}\n" for i, town in enumerate(towns))
    panel = read_text(tmp_path, text.encode(encoding))
    assert panel.frame["town"].tolist() == towns
    assert f"as {encoding}, which gives {towns[0]!r} (option: encoding)" in panel.notes[0]


def test_a_column_name_settles_the_code_page(tmp_path):
    panel = read_text(tmp_path, "id,t,počet\n1,1,4\n".encode("cp1250"), claims="Počet")
    assert (panel.columns.claims, panel.claims[0]) == ("počet", 4)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("id,t,n\né,1,0\n".encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8 .* line 2"),
        ("id,t,n\né,1,0\n".encode() + "ü,1,0\n".encode("cp1252"), {}, "not valid utf-8 .* line 3"),
        ("id,t,n,e\n1,1,0,1\n2,1,0,0,5\n", {}, "row 3 has 5 cells, but the header has 4"),
        ('id,t,n,x\n1,1,0,"a\n2,1,5,b\n3,1,0,c\n', {}, "row 2 opens a quote"),
        ('id,t,n,x\n1,1,0,"a\n2,1,5,b"\n3,1,0,c\n', {}, "row 2 opens a quote"),
        ('id,t,n,x\n1,1,0,"a\n' + "2,1,5,b\n" * 20_000, {}, "row 2 opens a quote"),
        ("id,t,n\n1,1,0\n2", {}, "'t' has no period in row 3"),
        ("id,t,n,n\n1,1,0,1\n", {}, "2 columns that could be 'n'"),
        ("1,2019,0\n2,2019,1\n", {}, "no column 'id'"),
    ],
    ids=range(9),
)
def test_broken_text_is_refused(tmp_path, content, options, message):
    with pytest.raises(DataError, match=message):
        read_text(tmp_path, content, **options)


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    text = 'Title\n\nid,t,n,address\n1,1,0,"1 High St,\nLeeds"\n\n2,1,-1,York\n'
    with pytest.raises(DataError, match=r"book.csv: column 'n' .* in row 6 \('-1'\)"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text.replace("-1", "1")).frame["address"][0] == "1 High St,\nLeeds"


def test_short_rows_give_a_warning(tmp_path):
    with pytest.warns(BayesBMWarning, match="fewer cells than the header.*row 2"):
        panel = read_text(tmp_path, "id,t,n,remark\n1,1,2\n2,1,0,late\n")
    assert panel.claims.tolist() == [2, 0]
