"""Find the row of column names among title rows, and put a table together under it."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from bayes_bm.errors import DataError
from bayes_bm.files.cells import Column, cell_text, is_blank
from bayes_bm.files.table import Table, name_key

SEARCHED_ROWS = 100

type Score = tuple[int, int]  # wanted names found, then a measure of width


def _keys(row: Sequence[Any]) -> list[str]:
    return [key for cell in row if (key := name_key(cell_text(cell)[:300]))]


def header_at(rows: Sequence[Sequence[Any]], place: int, wanted: Sequence[str]) -> list[Any]:
    """Return a row as a header. In one of two rows, an empty cell takes the name above it."""
    row, keys = list(rows[place]), {name_key(name) for name in wanted}
    if place and keys.intersection(_keys(row)):
        pairs = zip_longest(row, rows[place - 1][: len(row)], fillvalue="")
        filled = [own if cell_text(own).strip() else above for own, above in pairs]
        return max(row, filled, key=lambda each: len(keys.intersection(_keys(each))))
    return row


def find_header(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str], header_row: int | None
) -> tuple[int, Score]:
    """Return the position of the first row with most of the wanted names, and its score.

    >>> find_header([["Claims"], [], ["Policy", "Claims"], [1, 0]], ["policy", "claims"], None)
    (2, (2, 2))
    """
    keys, best = {name_key(name) for name in wanted}, (0, (0, 0))
    for place in range(len(rows)):
        if header_row in (None, place + 1):
            cells = _keys(header_at(rows, place, wanted))
            found = len(keys.intersection(cells))
            score = (found, min(len(cells), 2) if found else len(cells))
            best = (place, score) if score > best[1] else best
            if score == (len(keys), 2):
                break
    return best


def no_header(source: str, header_row: int | None) -> DataError:
    """Return the error for a file with nothing where the column names should be."""
    if header_row is None:
        return DataError(f"{source} is empty. Check the export that made it.")
    return DataError(f"{source} has nothing in row {header_row}. Check the option header_row.")


def assemble(source: str, header: Sequence[Any], place: int, columns: Sequence[Column]) -> Table:
    """Return the table under the header at that position, without its empty, unnamed columns."""
    table = Table(source, [], [], np.arange(place + 2, len(columns[0]) + place + 2))
    for number, (cell, column) in enumerate(zip(header, columns, strict=True), 1):
        name = " ".join(cell_text(cell).replace("\ufeff", "").split())
        if name or not is_blank(column).all():
            table.names.append(name or f"column {number}")
            table.columns.append(column)
    if place:
        table.notes.append(f"Took row {place + 1} as the header (option: header_row).")
    return table
