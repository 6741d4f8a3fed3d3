"""Days, counted from 1970, and the times in years at which they start.

A time of 2020.0 is the start of 1 January 2020, and every month is a twelfth of a year.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.errors import SpecError
from bayes_bm.files.dates import orders_for, read_date

EARLIEST, NO_END = (int(np.datetime64(x, "D").astype(int)) for x in ("1901-01-01", "2099-12-31"))
DRIFT = 3  # days by which an anniversary may move, as with terms of 365 days
SLACK = 0.01  # the same in years: within it, two times are one

_MONTHS = (
    np.arange("1900-01", "2103-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int32)
)
_MONTH_OF = np.repeat(np.arange(len(_MONTHS) - 1, dtype=np.int32), np.diff(_MONTHS))  # by day


def day_of(name: str, value: Any, day_first: bool | None) -> int | None:
    """Return an option's date as a day."""
    if value is None:
        return None
    dates = {read_date(str(value), order) for order in orders_for([str(value)], day_first)} - {None}
    if (
        len(dates) != 1
        or not EARLIEST <= (day := np.datetime64(dates.pop(), "D").astype(int)) < NO_END
    ):
        raise SpecError(f"{name} must be a date from 1901 to 2099, as 2024-02-01, not {value!r}.")
    return int(day)


def days_in(column: pd.Series | None) -> np.ndarray | None:
    """Return a column of dates, or of text such as 2024-02-01, as days. None if one is missing."""
    if column is not None and column.dtype.kind != "M":
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        column = pd.to_datetime(labels.astype("str"), format="ISO8601", errors="coerce")[codes]
    if column is None or column.isna().any():
        return None
    return column.to_numpy("datetime64[D]").astype(np.int64)


def named_days(labels: pd.Index) -> np.ndarray | None:
    """Return labels that begin with a date, as 2024-02-01 does, as days. None unless all do."""
    return days_in(pd.Series(labels.str.extract(r"^(\d{4}-\d\d-\d\d)", expand=False)))


def named_years(labels: pd.Index) -> pd.Index:
    """Return labels with each such date cut down to its year."""
    return labels.str.replace(r"^(\d{4})-\d\d-\d\d.*", r"\1", regex=True)


def time_of(days: np.ndarray) -> np.ndarray:
    """Return the time at which each day starts."""
    dates = np.arange(days.min(), days.max() + 1).astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    first, following = (x.astype("datetime64[D]") for x in (month, month + np.timedelta64(1, "M")))
    times = 1970 + (month.astype(np.int64) + (dates - first) / (following - first)) / 12
    return times[days - days.min()]


def day_at(time: Any) -> Any:
    """Return the day that starts at each time, with any fraction. It undoes `time_of`."""
    return np.interp(time, 1900 + np.arange(len(_MONTHS)) / 12, _MONTHS)


def year_start(anniversary: np.ndarray | None, year: np.ndarray) -> np.ndarray:
    """Return the first day of a year. An anniversary on 29 February moves to the 28th."""
    if anniversary is None:
        return _MONTHS[::12][year - 1900]
    own = _MONTH_OF[anniversary - _MONTHS[0]]
    month = 12 * (year - 1900) + own % 12
    return np.minimum(_MONTHS[month] + anniversary - _MONTHS[own], _MONTHS[month + 1] - 1)


def year_of(anniversary: np.ndarray | None, day: np.ndarray) -> np.ndarray:
    """Return the year that each day is in, counted from its anniversary if there is one."""
    year = _MONTH_OF[day - _MONTHS[0]] // 12 + 1900
    return year if anniversary is None else year - (day < year_start(anniversary, year))


def day_in_year(day: np.ndarray) -> np.ndarray:
    """Return a number that a day shares with its anniversaries. That of 1 January is zero."""
    month = _MONTH_OF[day - _MONTHS[0]]
    return (month % 12 * 32 + day - _MONTHS[month]).astype(np.int64)


def anniversaries(
    policy: np.ndarray, first: np.ndarray, stop: np.ndarray, spell: np.ndarray | None
) -> np.ndarray:
    """Return a day of each policy's on which most of its spells start or stop.

    The rows may be pieces of spells, and ``spell`` says of which.
    """
    ends = pd.DataFrame({"policy": policy, "first": first, "stop": stop})
    if spell is not None:
        whole = {"policy": "first", "first": "min", "stop": "max"}
        ends = ends.groupby([policy, spell], dropna=False).agg(whole)
    owner, own = ends["policy"].to_numpy(), ends.groupby(ends["policy"].to_numpy())
    entry, leaving = own["first"].transform("min"), own["stop"].transform("max")
    # Cover of up to a year is one term, whatever changed in it, unless the book cuts it off.
    uncut = (entry > first.min()) | ((leaving - entry >= 365) & (leaving < stop.max()))
    opens_its_term = ((leaving - entry <= 366) & uncut & (ends["first"] == entry)).to_numpy()
    policy, day = np.tile(owner, 2), np.concatenate([ends["first"], ends["stop"]])
    # The book's own first and last day are where it was cut off, and New Year may be a cut too.
    weight = np.where((day == first.min()) | (day == stop.max()), 0.01, 1.0)
    weight *= np.where((day_in_year(day) == 0) & (spell is None), 0.4, 1)
    weight[: len(owner)][opens_its_term] = len(weight)
    _, example, vote = np.unique(policy * 512 + day_in_year(day), True, True)
    order = np.lexsort((day[example], -np.bincount(vote, weight).round(2), policy[example]))
    return day[example[order]][np.flatnonzero(np.diff(policy[example[order]], prepend=-1))]
