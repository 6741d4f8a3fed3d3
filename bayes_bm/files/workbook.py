"""Spreadsheets, whose cells are numbers, dates or text in any mixture."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayes_bm.errors import DataError, suggest, warn
from bayes_bm.files.cells import Cells, Column
from bayes_bm.files.header import SEARCHED_ROWS, assemble, find_header, header_at, no_header
from bayes_bm.files.options import Options
from bayes_bm.files.sheets import Sheet, survey_sheets
from bayes_bm.files.table import Table, name_key, some


def read_workbook(data: bytes, source: str, wanted: Sequence[str], options: Options) -> Table:
    """Return the table on the sheet that was named, or else on the one that has the columns."""
    extents = survey_sheets(data, source)
    too_large = [name for name, each in extents.items() if each.too_large]
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
            names = [each.name for each in sheets]
            if options.sheet is not None:
                name = _named_sheet(options.sheet, names, source)
            elif len(names) == 1:
                name = names[0]
            else:
                loadable = [each for each in sheets if each.name not in too_large]
                name, whole = _sheet_with_columns(book, loadable, source, wanted, options)
                name = too_large[0] if too_large and not whole else name
            if not name:
                raise no_header(source, None)
            if name in too_large:
                raise extents[name].refusal(f"The sheet {name!r} of {source}")
            rows = _rows(book, name)
    except CalamineError as error:
        raise DataError(
            f"{source} cannot be opened as a workbook ({error}). If it has a password, remove it; "
            "otherwise save it again as xlsx or CSV."
        ) from None
    if len(names) > 1:
        source = f"{source} (sheet {name!r})"
    depth = options.header_row or SEARCHED_ROWS
    place, (_, width) = find_header(rows[:depth], wanted, options.header_row)
    if not width:
        raise no_header(source, options.header_row)
    cells = np.array(rows[place:], object)
    header = header_at(rows, place, wanted)
    if unworked := [str(header[k]) for k in sorted(extents.get(name, Sheet()).uncomputed)]:
        message = (
            f"{source} has formulas with no stored result, in {some(unworked)}. Open it in a "
            "spreadsheet program and save it, which works them out."
        )
        if {*map(name_key, unworked)} & {*map(name_key, wanted)}:
            raise DataError(message)
        warn(message)
    table = assemble(source, header, place, [_column(each) for each in cells[1:].T])
    if options.header_row is not None:
        table.notes.clear()
    if len(names) > 1 and options.sheet is None:
        table.notes.insert(0, f"Read the sheet {name!r}, of {len(names)} (option: sheet).")
    return table


def _rows(book: CalamineWorkbook, name: str, most: int | None = None) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(name)
    return sheet.to_python(skip_empty_area=False, nrows=most) if sheet.height else []


def _named_sheet(sheet: str | int, names: list[str], source: str) -> str:
    """A name comes before a position, for a sheet called 2019 or 2."""
    for same in (str, name_key):
        for name in names:
            if same(name) == same(sheet):
                return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"{source} has no sheet {sheet!r}. {suggest(sheet, names)}")


def _sheet_with_columns(
    book: CalamineWorkbook, sheets: list[Any], source: str, wanted: Sequence[str], options: Options
) -> tuple[str, bool]:
    """Also return whether it has them all."""
    scores = {}
    for sheet in sheets:
        rows = _rows(book, sheet.name, (options.header_row or SEARCHED_ROWS) + 1)
        place, (found, width) = find_header(rows, wanted, options.header_row)
        scores[sheet.name] = (
            found,
            width > 0,
            len(rows) > place + 1,
            sheet.visible == SheetVisibleEnum.Visible,
        )
    if not scores:
        return "", False
    top = max(scores.values())
    best = [name for name, score in scores.items() if score == top]
    if len(best) > 1 and top[0] == len(wanted):
        raise DataError(
            f"{source} has {len(best)} sheets with these columns: {some(best)}. Name one in the "
            "option sheet or, if each holds part of the book, put their rows on one sheet."
        )
    return best[0], top[0] == len(wanted)


def _column(cells: np.ndarray) -> Column:
    filled = cells != ""
    if filled.any() and set(map(type, cells[filled])) <= {int, float}:
        return pd.Series(np.where(filled, cells, np.nan).astype(float))
    return Cells.of(pd.Series(cells, dtype=object))
