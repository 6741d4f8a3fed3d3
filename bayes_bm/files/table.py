"""A table as it was found, which knows how to point at its own columns and rows."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_bm.errors import DataError, suggest
from bayes_bm.files.cells import Cells, Column, text_at

FRAME = "the data frame"
_ROWS_SHOWN = 5
# These letters have no decomposition into a plain letter and an accent.
_STROKED = str.maketrans("łøđı_", "lodi ")


def name_key(name: object) -> str:
    """Return a column's name without its letter case, accents, underscores and stray spaces.

    >>> name_key("  Année  de_Survenance")
    'annee de survenance'
    """
    if (text := str(name)).isascii():
        return " ".join(text.lower().replace("_", " ").split())
    letters = unicodedata.normalize("NFKD", text).casefold().translate(_STROKED)
    kept = (each for each in letters if unicodedata.category(each) not in ("Mn", "Cf"))
    return " ".join("".join(kept).split())


def find_column(name: object, names: Sequence[str], source: str) -> int:
    """Return the position of the one column that a name means."""
    found = [place for place, each in enumerate(names) if each == str(name)]
    if not found:
        key = name_key(name)
        found = [place for place, each in enumerate(names) if name_key(each) == key]
    if not found:
        raise DataError(f"{source} has no column {name!r}. {suggest(name, names)}")
    if len(found) > 1:
        raise ambiguous_column(name, [names[place] for place in found], source)
    return found[0]


def ambiguous_column(name: object, found: Sequence[str], source: str) -> DataError:
    """Return the error for a name that fits several columns."""
    return DataError(
        f"{source} has {len(found)} columns that could be {name!r}: "
        f"{', '.join(map(repr, found))}. Rename or remove all but one."
    )


def list_rows(
    numbers: np.ndarray, bad: np.ndarray, value: Callable[[int], str] | None = None
) -> str:
    """Name the first rows of a mask by their numbers in the source.

    >>> list_rows(np.arange(2, 10), np.arange(8) > 0)
    'rows 3, 4, 5, 6, 7 and 2 more'
    """
    rows = np.flatnonzero(bad)
    first = rows[np.argsort(numbers[rows], kind="stable")[:_ROWS_SHOWN]]
    shown = [f"{numbers[row]}" + (f" ({value(row)[:40]!r})" if value else "") for row in first]
    more = f" and {len(rows) - len(first):,} more" if len(rows) > len(first) else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(shown)}{more}"


def count_rows(bad: np.ndarray) -> str:
    """Return "1 row" or "1,200 rows"."""
    count = int(np.count_nonzero(bad))
    return f"{count:,} row{'s' * (count != 1)}"


def some(values: Iterable[object], most: int = 4) -> str:
    """Quote the first few values."""
    listed = [repr(each) for each in values]
    return ", ".join(listed[:most]) + ", ..." * (len(listed) > most)


@dataclass(eq=False)
class Table:
    """Columns before they are checked and typed."""

    source: str
    names: list[str]
    columns: list[Column]
    numbers: np.ndarray  # each row's number in the source, as a spreadsheet would show it
    typed: bool = False  # a frame or Parquet file, whose text is text on purpose
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    day_first: bool | None = None  # if its periods are dates that show it
    package: str | None = None  # such as Stata, whose plain numbers may be dates
    codes: dict[str, pd.Series] = field(default_factory=dict)  # of columns that show value labels
    meanings: dict[int, dict[str, float]] = field(default_factory=dict)  # each label's code

    def find(self, name: object) -> int:
        """Return the position of a column."""
        return find_column(name, self.names, self.source)

    def named(self, name: str) -> Cells | None:
        """Return the first column of that name in any spelling, if there is one."""
        keys = [*map(name_key, self.names)]
        return self.cells(keys.index(name_key(name))) if name_key(name) in keys else None

    def drop(self, rows: np.ndarray, reason: str | None = None) -> None:
        """Remove the rows of a mask, and note the reason."""
        if not rows.any():
            return
        if reason:
            where = list_rows(self.numbers, rows)
            self.notes.append(f"Dropped {count_rows(rows)} {reason}: {where}.")
        kept = np.flatnonzero(~rows)
        self.columns = [column.take(kept) for column in self.columns]
        self.numbers = self.numbers[kept]

    def cells(self, place: int) -> Cells:
        """Return a column as distinct values, whatever its type."""
        return Cells.of(self.columns[place])

    def describe(
        self, place: int, bad: np.ndarray, problem: str, remedy: str, *, values: bool = True
    ) -> str:
        """Return a message that names the source, the column, the first rows and the remedy."""
        column = self.columns[place]
        where = list_rows(self.numbers, bad, (lambda row: text_at(column, row)) if values else None)
        return f"{self.source}: column {self.names[place]!r} {problem} in {where}. {remedy}"

    def refuse(
        self, place: int, bad: np.ndarray, problem: str, remedy: str, *, values: bool = True
    ) -> None:
        """Raise that message, if any row is bad."""
        if bad.any():
            raise DataError(self.describe(place, bad, problem, remedy, values=values))
