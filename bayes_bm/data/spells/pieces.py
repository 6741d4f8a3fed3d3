"""Spells cut into years: the calendar's, or each policy's own."""

from typing import NamedTuple

import numpy as np

from bayes_bm.data.spells.cover import Cover
from bayes_bm.files.options import check_size

_MONTHS = (
    np.arange("1900-01", "2103-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int32)
)
_MONTH_OF = np.repeat(np.arange(len(_MONTHS) - 1, dtype=np.int32), np.diff(_MONTHS))  # by day


class Pieces(NamedTuple):
    """Each spell's part in each year, spell after spell."""

    spell: np.ndarray
    year: np.ndarray  # the one in which a policy's own year starts
    first: np.ndarray
    stop: np.ndarray
    exposure: np.ndarray
    start_of_spell: np.ndarray  # by spell: its first piece


def _year_start(anniversary: np.ndarray | None, year: np.ndarray) -> np.ndarray:
    """Return the first day of a year. An anniversary on 29 February moves to the 28th."""
    if anniversary is None:
        return _MONTHS[::12][year - 1900]
    own = _MONTH_OF[anniversary - _MONTHS[0]]
    month = 12 * (year - 1900) + own % 12
    return np.minimum(_MONTHS[month] + anniversary - _MONTHS[own], _MONTHS[month + 1] - 1)


def year_of(anniversary: np.ndarray | None, day: np.ndarray) -> np.ndarray:
    """Return the year that each day is in, counted from its anniversary if there is one."""
    year = _MONTH_OF[day - _MONTHS[0]] // 12 + 1900
    return year if anniversary is None else year - (day < _year_start(anniversary, year))


def day_in_year(day: np.ndarray) -> np.ndarray:
    """Return a number that a day shares with its anniversaries. That of 1 January is zero."""
    month = _MONTH_OF[day - _MONTHS[0]]
    return (month % 12 * 32 + day - _MONTHS[month]).astype(np.int64)


def cut(cover: Cover, anniversary: np.ndarray | None, source: str) -> Pieces:
    """Cut every spell. A day is a 365th or a 366th of its year, so that a whole year is one."""
    first, stop = cover.first.astype(np.int32), cover.stop.astype(np.int32)  # half the memory
    first_year = year_of(anniversary, first)
    count = year_of(anniversary, stop - 1) - first_year + 1
    check_size(int(count.sum()), f"{source}, cut into years,")
    starts, spell = np.cumsum(count) - count, np.repeat(np.arange(len(count)), count)
    year = np.arange(len(spell), dtype=np.int32)
    year += (first_year - starts).astype(np.int32)[spell]
    own = None if anniversary is None else anniversary[spell]
    opens, closes = _year_start(own, year), _year_start(own, year + 1)
    first, stop = np.maximum(first[spell], opens), np.minimum(stop[spell], closes)
    return Pieces(spell, year, first, stop, (stop - first) / (closes - opens), starts)
