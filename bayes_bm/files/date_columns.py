"""A column of dates, whatever wrote it: date cells, text, or a spreadsheet's serial numbers."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.files.cells import NO_VALUE, Cells, matches
from bayes_bm.files.dates import CLOCK, DAY, FIRST, not_far_ahead, orders_for, read_date
from bayes_bm.files.table import Table

_EPOCH, _EXCEL_ZERO = datetime.datetime(1970, 1, 1), -25_569  # the latter in days from the former
_SERIALS = 10_000, 2_958_466  # 1927 to 9999. A year, or an age, is no date
_CENTURY, _ORDINAL = r"^1([0-4]\d)(0[1-9]|1[0-2])([0-3]\d)$", r"^(19|20)\d\d[0-3]\d\d$"
_NO_DATE = rf"{NO_VALUE}|^(0+|-+|0000-00-00.*|00[./]00[./]0+)$"


class Dates(NamedTuple):
    """Seconds since 1970 on the local clock or NaN, and which rows hold text that is no date."""

    seconds: np.ndarray
    unreadable: np.ndarray


def read_dates(table: Table, places: list[int], day_first: bool | None) -> list[Dates]:
    """Read columns that have their day and month in one order, so that each can settle the rest."""
    columns = [_Column(table, place) for place in places]
    labels = list(dict.fromkeys(label for each in columns for label in each.labels))
    orders = orders_for(labels, day_first) if labels else ("dmy",)
    readings = {order: [read_date(label, order) for label in labels] for order in orders}
    if day_first is not None:
        _refuse_wrong_option(table, columns, labels, readings[orders[0]], orders[0])
    most = max(sum(map(bool, dates)) for dates in readings.values())
    fullest = {
        k: [x for x in dates if x] for k, dates in readings.items() if sum(map(bool, dates)) == most
    }
    order, *others = not_far_ahead(fullest) if most else orders[:1]
    differing = {
        x
        for k in others
        for x, a, b in zip(labels, readings[order], readings[k], strict=True)
        if a != b
    }
    for column in columns if differing else ():
        firsts = " or the ".join(FIRST[k] for k in (order, *others))
        problem = f"has dates that could have the {firsts} first"
        remedy = "Set the option day_first to true or false, or write dates as 2024-02-01."
        table.refuse(column.place, column.rows_with(differing), problem, remedy)
    if any(dates != readings[order] for dates in readings.values()):
        table.notes.append(f"Read the dates with the {FIRST[order]} first (option: day_first).")
    known = dict(zip(labels, readings[order], strict=True))
    return [each.dates(known) for each in columns]


def _refuse_wrong_option(
    table: Table, columns: list["_Column"], labels: list[str], dates: list, order: str
) -> None:
    other = "mdy" if order == "dmy" else "dmy"
    wrong = {x for x, date in zip(labels, dates, strict=True) if not date and read_date(x, other)}
    for column in columns if wrong else ():
        problem = f"has dates that cannot have the {FIRST[order]} first, as day_first says,"
        remedy = "Leave that option out, or turn it round."
        table.refuse(column.place, column.rows_with(wrong), problem, remedy)


class _Column:
    """All of a column that can be read without knowing the order. The rest are its ``labels``."""

    def __init__(self, table: Table, place: int) -> None:
        self.place, column = place, table.columns[place]
        self.labels: list[str] = []
        self._codes: np.ndarray | slice = slice(None)
        if isinstance(column, pd.Series) and column.dtype.kind == "M":
            local = column.dt.tz_localize(None) if column.dt.tz else column
            times = local.to_numpy("datetime64[s]", na_value=np.datetime64("NaT", "s"))
            self._seconds = np.where(np.isnat(times), np.nan, times.astype(np.int64))
            self._given = ~np.isnat(times)
            self._label = np.full(len(times), -1)
            return
        cells = Cells.of(column)
        self._codes, text = cells.codes, cells.text
        self._given, self._label = ~cells.blank, np.full(len(text), -1)
        self._seconds = np.full(len(text), np.nan)
        if (iso := matches(text, r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d)?$")).any():
            try:
                times = text.filter(iso).cast(pa.timestamp("s"))
                self._seconds[iso] = times.cast(pa.int64()).to_numpy()
            except pa.ArrowInvalid:  # such as 30 February
                iso[:] = False
        if len(rest := np.flatnonzero(self._given & ~iso)):
            self._read_rest(table, text.take(rest), rest)

    def _read_rest(self, table: Table, text: pa.Array, rest: np.ndarray) -> None:
        self._given[rest] = given = ~matches(text, _NO_DATE)
        # Mainframes write the century as one digit, or the day as its number in the year.
        text = pc.replace_substring_regex(text, _CENTURY, r"20\1-\2-\3")
        if (ordinal := matches(text, _ORDINAL)).any():
            dates = pd.to_datetime(text.filter(ordinal).to_pandas(), format="%Y%j", errors="coerce")
            written = pa.array(dates.dt.strftime("%Y-%m-%d").fillna("?").tolist(), text.type)
            text = pc.replace_with_mask(text, pa.array(ordinal), written)
        serial = matches(text, r"^\d{5,7}([.,]\d+)?$") & given
        if serial.any():
            days = pc.replace_substring(text.filter(serial), ",", ".").cast(pa.float64()).to_numpy()
            # Nor is 311219 one. Those past the year 2200 that occur stand for no end.
            sound = (days >= _SERIALS[0]) & (
                (days < 110_000) | (days >= 400_000) & (days < _SERIALS[1])
            )
            self._seconds[rest[serial]] = np.where(
                sound, np.rint((days + _EXCEL_ZERO) * DAY), np.nan
            )
            table.notes.append(
                f"Read the numbers in column {table.names[self.place]!r} as a spreadsheet's dates."
            )
        text, rest = text.filter(given & ~serial), rest[given & ~serial]
        # Times make every cell distinct, so they are taken off before each date is read once.
        clock = pc.extract_regex(text, CLOCK)
        hour, minute, second = (_whole(clock, name) for name in ("hour", "minute", "second"))
        half = pc.utf8_lower(pc.struct_field(clock, "half").fill_null("")).to_numpy(
            zero_copy_only=False
        )
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
        self._seconds[rest] = np.where(
            (hour < 25) & (minute < 60), hour * 3600 + minute * 60 + second, np.nan
        )
        days = pc.replace_substring_regex(text, CLOCK, "")
        days = pc.replace_substring_regex(days, r"^((?:19|20|99)\d\d)([01]\d)(\d\d)$", r"\1-\2-\3")
        encoded = pc.dictionary_encode(
            pc.replace_substring_regex(days, r"^(\d\d?)(\d\d)(\d{4})$", r"\1-\2-\3")
        )
        self.labels, self._label[rest] = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def rows_with(self, labels: set[str]) -> np.ndarray:
        return np.array([*(each in labels for each in self.labels), False])[self._label][
            self._codes
        ]

    def dates(self, known: dict[str, datetime.datetime | None]) -> Dates:
        days = [
            (x - _EPOCH).total_seconds() if (x := known[each]) else np.nan for each in self.labels
        ]
        seconds = self._seconds + np.array([*days, 0.0])[self._label]
        return Dates(seconds[self._codes], (self._given & np.isnan(seconds))[self._codes])


def _whole(clock: pa.Array, name: str) -> np.ndarray:
    digits = pc.utf8_lpad(pc.struct_field(clock, name).fill_null(""), 1, "0")
    return digits.cast(pa.int64()).to_numpy()


def as_dates(days: np.ndarray) -> np.ndarray:
    """Return days since 1970 in the type in which pandas keeps dates."""
    return np.multiply(days, DAY, dtype=np.int64).view("datetime64[s]")


def day_text(day: float) -> str:
    """Return a day since 1970 as 2024-02-01."""
    return str(np.datetime64(int(day), "D"))
