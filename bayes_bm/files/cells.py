"""A column of text or mixed cells, held as its distinct values so that each is examined once."""

import datetime
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SPACES = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
_SPREADSHEET_ERROR = r"^#(N/A|NV|VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!|SPILL!)$"
# Outside a column of numbers these are ordinary words: NA is North America, or Namur.
NO_VALUE = r"(?i)^(na|n/a|n\.a\.|nan|null|none|<na>|nat|\\N|\.)$"
NO_LEVEL = r"^(NULL|null|NaN|nan|<NA>|NaT|\\N)$"  # those of them that only a program writes


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Return which of the strings hold the regular expression."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def may_hold(text: pa.Array, characters: str) -> bool:
    """Say, far sooner than `matches`, whether any of those ASCII characters can be in the text."""
    everything = bytes(text.buffers()[2] or b"")
    return any(each in everything for each in characters.encode())


def as_seen(text: pa.Array) -> pa.Array:
    """Give text that looks the same one spelling: composed accents, and ordinary spaces."""
    unusual = pc.invert(pc.string_is_ascii(text))
    if not pc.any(unusual).as_py():
        return text
    plain = [
        " ".join(unicodedata.normalize("NFC", each).split())
        for each in text.filter(unusual).to_pylist()
    ]
    return pc.replace_with_mask(text, unusual, pa.array(plain, text.type))


def cell_text(value: Any) -> str:
    """Return a cell of any type as text: ``2010.0`` is ``"2010"``, and a missing cell ``""``."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def as_floats(column: pd.Series) -> np.ndarray:
    """Return stored numbers as doubles, with NaN where there is none.

    A short float becomes the decimal that it prints as. Merely widened, 1.4 would be 1.39999998,
    and fall below a band's edge at 1.4.
    """
    dtype: Any = getattr(
        column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype)
    )
    values = column.to_numpy(float, na_value=np.nan)
    if dtype == np.float32:
        return pa.array(values.astype(dtype)).cast(pa.string()).cast(pa.float64()).to_numpy().copy()
    return values.astype(dtype).astype(str).astype(float) if dtype == np.float16 else values


def _stored_number(value: Any) -> float:
    is_number = isinstance(value, Real | Decimal | np.bool_)
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))
    return float(value) if is_number and len(str(value)) < 300 else np.nan


@dataclass(frozen=True, eq=False)
class Cells:
    """Row ``i`` holds ``text[codes[i]]``. The text is trimmed, and empty for a missing cell."""

    codes: np.ndarray
    text: pa.Array
    stored: np.ndarray  # the value of a cell that was stored as a number, else NaN
    rounded: np.ndarray  # stored as a float too long to have kept all of an id's digits

    @classmethod
    def of_text(cls, strings: pa.Array | pa.ChunkedArray) -> Self:
        """Take a column of Arrow strings, which may be dictionary-encoded if none is null."""
        encoded = strings
        if not pa.types.is_dictionary(strings.type):
            encoded = pc.dictionary_encode(pc.fill_null(strings, ""))
        if isinstance(encoded, pa.ChunkedArray):
            encoded = encoded.combine_chunks()
        text = pc.utf8_trim(encoded.dictionary.cast(pa.large_string()), _SPACES)
        return cls(
            encoded.indices.to_numpy(), text, np.full(len(text), np.nan), np.zeros(len(text), bool)
        )

    @classmethod
    def of(cls, column: "pd.Series | Cells") -> "Cells":
        """Take a column of any type."""
        if isinstance(column, Cells):
            return column
        if isinstance(column.dtype, pd.StringDtype):
            return cls.of_text(pa.array(column))
        if column.dtype.kind == "f":
            column = pd.Series(as_floats(column))
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, pa.ArrowException):  # lists and the like, which no model can use
            return cls.of(column.map(str).astype("str"))
        values = list(distinct)
        text = pa.array([cell_text(each).strip(_SPACES) for each in values], pa.large_string())
        stored = np.array([_stored_number(each) for each in values], float)
        exact = np.array([isinstance(each, Integral | Decimal) for each in values], bool)
        return cls(codes, text, stored, ~exact & (np.abs(stored) >= 1e15))

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def blank(self) -> np.ndarray:
        """Which distinct values are empty, or a spreadsheet's error code."""
        if may_hold(self.text, "#"):
            return matches(self.text, f"^$|{_SPREADSHEET_ERROR}")
        return pc.binary_length(self.text).to_numpy() == 0

    def rows(self, which: np.ndarray) -> np.ndarray:
        """Return which rows hold one of those distinct values."""
        return which[self.codes] if which.any() else np.zeros(len(self.codes), bool)

    def take(self, rows: np.ndarray) -> Self:
        """Return those rows, and forget the values that only other rows held."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.text)) > 0
        if used.all():
            return replace(self, codes=codes)
        renumbered = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        return type(self)(renumbered, self.text.filter(used), self.stored[used], self.rounded[used])

    def categorical(self) -> pd.Categorical:
        """Return the column as text, with its levels sorted."""
        text = as_seen(self.text)
        levels = pc.unique(text.filter(~self.blank)).sort()
        place = pc.fill_null(pc.index_in(text, levels), -1).to_numpy()
        return pd.Categorical.from_codes(place, pd.Index(pd.array(levels, "str")))[self.codes]


type Column = pd.Series | Cells


def stacked(parts: Sequence[Column]) -> Column:
    """Return columns one under another."""
    series = [each for each in parts if isinstance(each, pd.Series)]
    if (
        len(series) == len(parts)
        and len({each.dtype.kind in "biuf" or each.dtype for each in series}) == 1
    ):
        return pd.concat(series, ignore_index=True)
    cells = [Cells.of(each) for each in parts]
    starts = np.cumsum([0, *(len(each.text) for each in cells)])
    codes = np.concatenate([each.codes + start for each, start in zip(cells, starts, strict=False)])
    text = pa.concat_arrays([each.text for each in cells])
    stored, rounded = (
        np.concatenate([getattr(x, name) for x in cells]) for name in ("stored", "rounded")
    )
    return Cells(codes, text, stored, rounded).take(np.arange(len(codes)))


def is_blank(column: Column) -> np.ndarray:
    """Return which rows hold nothing."""
    return column.rows(column.blank) if isinstance(column, Cells) else column.isna().to_numpy()


def text_at(column: Column, row: int) -> str:
    """Return one cell as text."""
    if isinstance(column, Cells):
        return column.text[column.codes[row]].as_py()
    return cell_text(column.iloc[row])
