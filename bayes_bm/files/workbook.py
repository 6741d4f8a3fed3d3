"""Spreadsheets, whose cells are numbers, dates or text in any mixture."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayes_bm.errors import DataError, suggest
from bayes_bm.files.cells import Cells, Column
from bayes_bm.files.header import SEARCHED_ROWS, assemble, find_header, no_header
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table, name_key, some

_MOST_CELLS = 200_000_000
_EXTENT = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>')


def read_workbook(data: bytes, source: str, wanted: Sequence[str], options: Options) -> Table:
    """Return the table on the sheet that was named, or else on the one that has the columns."""
    _check_extent(data, source)
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
            names = [each.name for each in sheets]
            if options.sheet is not None:
                name = _named_sheet(options.sheet, names, source)
            elif len(names) == 1:
                name = names[0]
            else:
                name = _sheet_with_columns(book, sheets, source, wanted, options)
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
    table = assemble(source, list(cells[0]), place, [_column(each) for each in cells[1:].T])
    if options.header_row is not None:
        table.notes.clear()
    if len(names) > 1 and options.sheet is None:
        table.notes.insert(0, f"Read the sheet {name!r}, of {len(names)} (option: sheet).")
    return table


def _check_extent(data: bytes, source: str) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could exhaust the memory."""

    def area(corners: list[tuple[bytes, bytes]]) -> int:
        letters = max((each for each, _ in corners), key=lambda x: (len(x), x), default=b"")
        width = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
        return width * max((int(row) for _, row in corners), default=0)

    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for name in archive.namelist():
        if not name.startswith("xl/worksheets/"):
            continue
        with archive.open(name) as sheet:
            if area(_EXTENT.findall(sheet.read(4000))) <= _MOST_CELLS:
                continue
        # The declared extent counts cells that are only formatted, and those do no harm.
        if area(_FILLED_CELL.findall(archive.read(name))) > _MOST_CELLS:
            raise DataError(
                f"{source} has a sheet that spans more than {_MOST_CELLS:,} cells. Delete stray "
                "cells far from the table (Ctrl+End finds them), or save the table as CSV."
            )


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
) -> str:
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
        raise no_header(source, None)
    top = max(scores.values())
    best = [name for name, score in scores.items() if score == top]
    if len(best) > 1 and top[0] == len(wanted):
        raise DataError(
            f"{source} has {len(best)} sheets with these columns: {some(best)}. Name one in the "
            "option sheet or, if each holds part of the book, put their rows on one sheet."
        )
    return best[0]


def _column(cells: np.ndarray) -> Column:
    filled = cells != ""
    if filled.any() and set(map(type, cells[filled])) <= {int, float}:
        return pd.Series(np.where(filled, cells, np.nan).astype(float))
    return Cells.of(pd.Series(cells, dtype=object))
