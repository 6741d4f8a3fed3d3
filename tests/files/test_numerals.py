import pytest
from written import assert_is_book, book_text, read_columns, read_text, save

from bayes_bm.errors import DataError


def read_x(folder, cells, delimiter=";", exposure="1", **options):
    rows = [("id", "t", "n", "e", "x"), *((i, 1, 0, exposure, x) for i, x in enumerate(cells))]
    text = "".join(delimiter.join(f'"{cell}"' for cell in row) + "\n" for row in rows)
    panel = read_text(folder, text, **options)
    return panel.covariates(["x"])["x"].tolist(), " ".join(panel.notes)


@pytest.mark.parametrize("marks", [",", ".,", " ,", "\u00a0,", "\u202f,", ",.", "'.", "’."])
def test_decimal_marks_and_thousands_separators(tmp_path, marks):
    swap = str.maketrans({",": marks[:-1], ".": marks[-1]})
    notes = assert_is_book(save(tmp_path, book_text(";", lambda x: f"{x:,}".translate(swap))))
    assert ("',' as the decimal mark" in notes) == marks.endswith(",")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1e3", "-1.5E-2", "+4", ".5", "6."], [1000, -0.015, 4, 0.5, 6]),
        (["1,5E+03", "2"], [1500, 2]),
        (["$1,200.50", "-$3", "($4.00)"], [1200.5, -3, -4]),
        (["1.200,50 €", "EUR 7", "−2", "3,50-"], [1200.5, 7, -2, -3.5]),
        (["50%", "12,5 %"], [0.5, 0.125]),
        (["12,34,567", "1,000"], [1234567, 1000]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["0.753", "1.234"], [0.753, 1.234]),
        (["０．５", "１２"], [0.5, 12]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_ways_to_write_a_number(tmp_path, cells, values):
    assert read_x(tmp_path, cells)[0] == values


@pytest.mark.parametrize(("cell", "delimiter"), [("1.234", ";"), ("1,234", "\t"), ("1,234", ",")])
def test_an_ambiguous_mark_needs_the_option(tmp_path, cell, delimiter):
    with pytest.raises(DataError, match=rf"'x' .* in row 3 \('{cell}'\). Set the option decimal"):
        read_x(tmp_path, ["5", cell], delimiter)
    assert read_x(tmp_path, ["5", cell], delimiter, decimal=cell[1])[0] == [5, 1.234]
    assert read_x(tmp_path, ["5", cell], delimiter, thousands=cell[1])[0] == [5, 1234]


def test_other_columns_settle_an_ambiguous_mark(tmp_path):
    values, notes = read_x(tmp_path, ["1.234"], exposure="0,5")
    assert values == [1234]
    assert "'.' as a thousands separator in column 'x'" in notes
    assert read_x(tmp_path, ["1.234"], exposure="0.5")[0] == [1.234]
    assert read_x(tmp_path, ["1.234"], ",")[0] == [1.234]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["1.5", "2.5", "3,5"], {}, r"mixes decimal points and decimal commas.* row 4 \('3,5'\)"),
        (
            ["31", "45", "unknown"],
            {},
            r"text where a number belongs in row 4 \('unknown'\).*factors",
        ),
        (["31", "45", "?", "?", "?"], {}, "text where a number belongs in rows 4"),
        (["31", "4O"], {}, "text where a number belongs in row 3"),
        (["1.5", "inf"], {}, "text where a number belongs"),
        (["1.5", "1e999"], {}, "infinite in row 3"),
        (["1,5"], {"decimal": "."}, "text where a number belongs.*decimal"),
        (["1 500"], {"thousands": "", "numbers": "x"}, "text where a number belongs"),
        (["31", "NA", "", "#N/A", "null"], {}, "no value in rows 3, 4, 5, 6.*drop_missing"),
        (["north", ""], {}, "no value in row 3"),
    ],
)
def test_refusals(tmp_path, cells, options, message):
    with pytest.raises(DataError, match=message):
        read_x(tmp_path, cells, **options)


def test_codes_stay_text_unless_declared_numbers(tmp_path):
    values, notes = read_x(tmp_path, ["01", "02", "10", "2A"])
    assert values == ["01", "02", "10", "2A"]
    assert "option: numbers" in notes
    assert read_x(tmp_path, ["01", "10"], numbers=["X"])[0] == [1, 10]
    for cells in (["01/02", "02/03"], ["18-25", "26-40", "65+"], ["A", "B", "1"], ["NA", "EU"]):
        assert read_x(tmp_path, cells)[0] == cells


def test_factors_option(tmp_path):
    assert read_x(tmp_path, ["1", "2.0", "3+"], factors=["x"])[0] == ["1", "2.0", "3+"]


def test_stray_text_fails_only_where_numbers_are_needed():
    panel = read_columns({"age": [31, "?", 45], "x": [1, 2, 3]})
    assert panel.covariates(["x"])["x"].tolist() == [1, 2, 3]
    assert panel.covariates(["age"], factors=["age"])["age"].tolist() == ["31", "?", "45"]
    with pytest.raises(DataError, match=r"the data frame: column 'age' .* row 2 \('\?'\)"):
        panel.covariates(["age"])


def test_digits_that_a_frame_holds_as_text_are_a_factor():
    panel = read_columns({"zone": ["1", "2"]})
    assert panel.covariates(["zone"])["zone"].tolist() == ["1", "2"]
    assert "stored as text" in panel.notes[0]
