import datetime

import openpyxl
import pytest
from written import HEADER, ROLES, ROWS, assert_is_book

from bayes_bm.data.read import read_panel
from bayes_bm.errors import DataError

TABLE = [HEADER, *ROWS]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_title_rows_and_margins(tmp_path):
    rows = [[], [None, "Motor book"], [], *([None, *row, None] for row in TABLE), [], [" "]]
    assert "row 4 as the header" in assert_is_book(workbook(tmp_path, Data=rows))


def test_numbers_stored_as_text_among_numbers(tmp_path):
    rows = [list(row) for row in TABLE]
    rows[3][1:4] = ["2020", " 2 ", "0,5"]
    rows[1][0] = 7
    assert_is_book(workbook(tmp_path, Data=rows))


def test_the_sheet_with_the_columns_is_found(tmp_path):
    path = workbook(tmp_path, Empty=[], Cover=[["Claims"]], Hidden=TABLE[:2], Data=TABLE)
    assert "sheet 'Data'" in assert_is_book(path)


def test_choice_of_sheet(tmp_path):
    path = workbook(tmp_path, Old=TABLE[:2], Données=TABLE)
    for sheet in ("Données", "donnees", 2, "2"):
        assert_is_book(path, sheet=sheet)
    with pytest.raises(DataError, match="2 sheets with these columns: 'Old', 'Données'"):
        assert_is_book(path)
    with pytest.raises(DataError, match=r"no sheet 'Olde'. Did you mean 'Old'"):
        assert_is_book(path, sheet="Olde")


def test_a_far_off_cell_is_refused_unless_it_is_only_formatted(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, Data=TABLE))
    book["Data"]["XFD100000"].number_format = "0.00"
    book.save(path)
    assert_is_book(path)
    book["Data"]["XFD100000"] = "x"
    book.save(path)
    with pytest.raises(DataError, match="stray cells far from the table"):
        assert_is_book(path)


def test_date_cells(tmp_path):
    dates = [datetime.datetime(2020, 2, 1), datetime.date(2019, 12, 1), "2020-01-02"]
    path = workbook(tmp_path, Data=[HEADER[:3], *([1, date, 0] for date in dates)])
    assert list(read_panel(path, **ROLES).periods) == ["2019-12-01", "2020-01-02", "2020-02-01"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        ([HEADER], "no rows"),
        ([HEADER[:3], [1234567890123456789, 2019, 0]], "lost their last digits, in row 2"),
        ([HEADER[:3], [1, 2019, 0], [2, 2019, "#N/A"]], "'Claims' has no count in row 3"),
        ([HEADER[:3], [1, 2019, datetime.date(2019, 1, 2)]], "text where a number belongs"),
        ([*TABLE, ["Total", None, "=SUM(C2:C6)"]], "totals row in row 7"),
    ],
)
def test_refusals(tmp_path, rows, message):
    with pytest.raises(DataError, match=message):
        read_panel(workbook(tmp_path, Data=rows), **ROLES)
