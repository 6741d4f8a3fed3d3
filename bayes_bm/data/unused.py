"""The columns that no option names, in which an export's shape shows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_bm.data.reader import Reader
from bayes_bm.errors import DataError
from bayes_bm.files.cells import Cells, matches
from bayes_bm.files.date_columns import read_dates
from bayes_bm.files.package_values import unformatted_dates
from bayes_bm.files.table import name_key

_FEW = 50
_LIKE_A_DATE = r"^(\d{1,4}[-./ ]\w{1,9}[-./ ]\d{2,4}|\d\d[A-Za-z]{3}\d{2,4}|(19|20)\d{6}$)"


def is_called(name: str, pattern: str) -> bool:
    """Say whether a name holds the pattern, once its words are apart and in lower case."""
    return bool(re.search(pattern, name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def unused(reader: Reader, called: str = "") -> list[int]:
    """Return their places, or those of the ones whose names hold a pattern."""
    used = set[int]().union(reader.places.values(), *reader.parts.values())
    names = reader.table.names
    return [k for k, name in enumerate(names) if k not in used and is_called(name, called)]


def of_words(reader: Reader) -> Iterator[tuple[int, Cells]]:
    """Yield those that hold a few different words or codes."""
    for place in unused(reader):
        column = reader.table.columns[place]
        if isinstance(column, Cells) or column.dtype.kind in "Ob":
            cells = Cells.of(column)
            if len(cells.text) <= _FEW:
                yield place, cells


def dates_in(reader: Reader, place: int, expected: bool = False) -> np.ndarray | None:
    """Return a column's seconds if it holds dates. Plain numbers count only where ``expected``."""
    table, column = reader.table, reader.table.columns[place]
    if expected and table.package and (own := unformatted_dates(table.package, column)) is not None:
        column = own
    if not (expected or (isinstance(column, pd.Series) and column.dtype.kind == "M")):
        some = column.dropna()[:20] if isinstance(column, pd.Series) else column
        if not matches(Cells.of(some).text[:20], _LIKE_A_DATE).any():
            return None
    alone = replace(table, names=[""], columns=[column], notes=[])
    for day_first in (None, True):
        with suppress(DataError):
            (dates,) = read_dates(alone, [0], day_first)
            known = np.count_nonzero(~np.isnan(dates.seconds))
            return dates.seconds if known > dates.unreadable.sum() else None
    return None


def numbers_in(reader: Reader, place: int) -> np.ndarray | None:
    """Return a column's numbers, with zero for none, if it holds numbers."""
    notes = list(reader.table.notes)
    try:
        return np.nan_to_num(reader.numbers(place))
    except DataError:
        return None
    finally:
        reader.table.notes[:] = notes
