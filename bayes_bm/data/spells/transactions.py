"""Rows that end other rows' cover: cancellations, and the transactions of a log.

A term is a run of overlapping rows of one owner. Within it, each such row ends all that were booked
before it, from its own start.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayes_bm.data.reader import Reader
from bayes_bm.data.spells.cover import EARLIEST, NO_END, Cover, by_owner, stops
from bayes_bm.data.unused import numbers_in
from bayes_bm.errors import warn
from bayes_bm.files.cells import is_blank
from bayes_bm.files.date_columns import Dates, read_dates
from bayes_bm.files.dates import DAY
from bayes_bm.files.table import Table, count_rows, list_rows

_IN_ORDER = 0.8  # of neighbouring rows, for a file's own order to count as that of booking
_NEVER = (NO_END - EARLIEST + 2) * DAY


@dataclass(frozen=True, eq=False)
class Cancellations:
    """By row: whether it is itself a cancellation, and when its own cover was cancelled, or NaN."""

    marked: np.ndarray
    seconds: np.ndarray

    @classmethod
    def read(cls, reader: Reader, day_first: bool | None) -> tuple[Self, list[Dates]]:
        """Also return the rows' starts and ends, of which a cancellation may lack one."""
        table, at, size = reader.table, reader.places, len(reader.table.numbers)
        marked, seconds, places = (
            np.zeros(size, bool),
            np.full(size, np.nan),
            [at["start"], at["end"]],
        )
        if "cancelled" not in at:
            return cls(marked, seconds), read_dates(table, places, day_first)
        flags = _flags(reader, at["cancelled"])
        start, end, *own = read_dates(
            table, places + [at["cancelled"]] * (flags is None), day_first
        )
        opens, closes = start.seconds, end.seconds
        if flags is None:
            remedy = "Give dates, or a condition such as cancelled=\"type == 'Cancellation'\"."
            table.refuse(at["cancelled"], own[0].unreadable, "has text that is no date", remedy)
            real = (own[0].seconds >= EARLIEST * DAY) & (own[0].seconds < NO_END * DAY)
            seconds = np.where(real, own[0].seconds, np.nan)
            opens = np.where(np.isnan(opens), seconds, opens)
            closes = np.where(real & ~(closes < NO_END * DAY), np.fmax(seconds, opens), closes)
            marked = seconds // DAY == opens // DAY
        else:
            marked = flags
            opens = np.where(marked & ~(opens <= closes + DAY), np.fmin(opens, closes), opens)
        closes = np.where(marked & ~((closes >= opens) & (closes < NO_END * DAY)), opens, closes)
        return cls(marked, seconds), [start._replace(seconds=opens), end._replace(seconds=closes)]


def _flags(reader: Reader, place: int) -> np.ndarray | None:
    column = reader.table.columns[place]
    if (
        len(reader.table.cells(place).text) > 3
        or getattr(column, "dtype", np.dtype("f")).kind == "M"
    ):
        return None
    values = numbers_in(reader, place)
    return values == 1 if values is not None and np.isin(values, (0, 1)).all() else None


class Log(NamedTuple):
    """The spells that are left. By each: the row that it took over from, or −1."""

    cover: Cover
    before: np.ndarray
    to_the_end: np.ndarray  # whether it was written to run as long as its term


def worked_through(
    reader: Reader,
    cover: Cover,
    ended: Cancellations,
    replacing: bool,
    end_inclusive: bool,
    day_first: bool | None,
) -> Log:
    """Apply the cancellations and, if ``replacing``, let each row replace the earlier ones."""
    table, size = reader.table, len(cover.row)
    if not (replacing or "cancelled" in reader.places):
        return Log(cover, np.full(size, -1), np.ones(size, bool))
    marked = ended.marked[cover.row]
    reach = np.maximum.accumulate(by_owner(cover.owner, np.maximum(cover.stop, cover.first + 1)))
    opens_term = by_owner(cover.owner, cover.first) >= np.append(np.iinfo(np.int64).min, reach[:-1])
    term = np.cumsum(opens_term) - 1
    full = cover.stop == np.maximum.reduceat(cover.stop, np.flatnonzero(opens_term))[term]
    cuts = np.where(marked | replacing, cover.opens.astype(np.int64) - EARLIEST * DAY, _NEVER)
    # A cancellation may write its term out again with an earlier end. Cover stops at that end.
    twin = (np.diff(term) == 0) & (np.diff(cover.first) == 0) & (np.diff(cover.stop) == 0)
    mirrors = np.append(twin, False) | np.append(False, twin)
    restates = marked & ~full & ~mirrors & (cover.stop - cover.first > 1)
    cuts[restates] = (cover.stop[restates] - EARLIEST) * DAY
    start = np.where(restates, cover.stop, cover.first)

    order = _booked(reader, cover.row, cover.owner, term, start, marked | replacing, day_first)
    cover, marked, term, full = cover.take(order), marked[order], term[order], full[order]
    soonest = np.minimum.accumulate((term * 2 * _NEVER + cuts[order])[::-1])[::-1]
    follows = np.append(False, np.diff(term) == 0)
    closes = np.where(np.roll(follows, -1), np.roll(soonest, -1) % (2 * _NEVER), _NEVER)
    closes += EARLIEST * DAY
    stop, closes = np.minimum(cover.stop, closes // DAY), np.minimum(cover.closes, closes)
    cancelled = ended.seconds[cover.row]
    if (dated := ~np.isnan(cancelled) & ~marked).any():
        own = stops(cancelled[dated], end_inclusive)
        stop[dated] = np.minimum(stop[dated], own)
        closes[dated] = np.minimum(closes[dated], np.maximum(cancelled[dated], own * DAY))
    stop[marked] = cover.first[marked]
    numbers, kept = table.numbers[cover.row], stop > cover.first
    idle = marked & ~follows & np.isnan(cancelled)
    _account(table, numbers, marked, idle, dated, cancelled < cover.opens)
    if replacing:
        _warn_of_temporary_rows(table, cover, term, kept & follows & ~full & ~dated)
        table.notes.append(
            f"Let {count_rows(follows & ~marked)} replace earlier ones from their start."
        )
    left = np.flatnonzero(kept)
    left = left[np.argsort(by_owner(cover.owner, cover.first)[left], kind="stable")]
    before = np.where(follows & replacing, np.roll(cover.row, 1), -1)
    return Log(replace(cover, stop=stop, closes=closes).take(left), before[left], full[left])


def _warn_of_temporary_rows(
    table: Table, cover: Cover, term: np.ndarray, short: np.ndarray
) -> None:
    """Warn of a ``short`` row that is its term's last, if the term was renewed at its full end."""
    starts = np.flatnonzero(np.diff(term, prepend=-1))
    first, stop = np.minimum.reduceat(cover.first, starts), np.maximum.reduceat(cover.stop, starts)
    renewed = np.append((np.diff(cover.owner[starts]) == 0) & (first[1:] <= stop[:-1] + 1), False)
    short = short & renewed[term] & (np.diff(term, append=-1) != 0) & (cover.stop < stop[term] - 1)
    if short.any():
        warn(
            f"{table.source}: a row that ends early leaves the rest of its term without "
            "cover, though "
            f"the term was renewed: {list_rows(table.numbers[cover.row], short)}. "
            "If it is a temporary "
            "change, add a row that restores the cover from its end."
        )


def _account(
    table: Table,
    numbers: np.ndarray,
    marked: np.ndarray,
    idle: np.ndarray,
    dated: np.ndarray,
    late: np.ndarray,
) -> None:
    if (marked | dated).any():
        table.notes.append(f"Ended cover at the cancellation in {count_rows(marked | dated)}.")
    if idle.any():
        warn(
            f"{table.source}: {count_rows(idle)} that cancelled marks end no other row, and have "
            f"no cover of their own: {list_rows(numbers, idle)}. If they are spells that ended "
            "early, name the column with the date of cancellation."
        )
    if (late := late & dated).any():
        warn(
            f"{table.source} has {count_rows(late)} with a start after the date of "
            "cancellation, and so "
            f"without cover: {list_rows(numbers, late)}. If they are reinstatements, empty that "
            "date in those rows (option: cancelled)."
        )


def _booked(
    reader: Reader,
    row: np.ndarray,
    owner: np.ndarray,
    term: np.ndarray,
    start: np.ndarray,
    cutting: np.ndarray,
    day_first: bool | None,
) -> np.ndarray:
    """Return the order of booking within each term, and warn where the file leaves it open."""
    if "booked" in reader.in_order:
        return np.lexsort((row, term))
    table, apart = reader.table, (np.diff(owner) == 0) & (np.diff(start) > 0)
    rising = np.mean(np.diff(row)[apart] > 0) if apart.any() else 1.0
    when = _times(reader, day_first)[row] if "booked" in reader.places else np.zeros(len(row))
    if "booked" in reader.places:  # the file may follow either
        apart = (np.diff(owner) == 0) & (np.diff(when) != 0)
        rising = max(
            rising, np.mean((np.diff(row) * np.diff(when))[apart] > 0) if apart.any() else 0
        )
    order = np.lexsort((row if rising > 1 - _IN_ORDER else -row, start, when, term))
    together = np.append(False, (np.diff(term[order]) == 0) & (np.diff(when[order]) == 0))
    together &= cutting[order] | np.roll(cutting[order], 1)
    tied, back = (
        np.append(False, x) for x in (np.diff(start[order]) == 0, np.diff(row[order]) < 0)
    )
    remedy = (
        "Name a column with each row's date or number of booking as booked (--booked), or give "
        'booked="row" if the file is in that order.'
    )
    if rising < _IN_ORDER and (tied := tied & together).any():
        warn(
            f"{table.source} is not in order of time, so it does not show which came last where "
            f"rows of a policy start on one day: {list_rows(table.numbers[row[order]], tied)}. "
            + remedy
        )
    elif rising >= _IN_ORDER and (back := back & together & ~tied).any():
        warn(
            f"{table.source} has {count_rows(back)} followed by a row that starts earlier, as if "
            f"it were backdated: {list_rows(table.numbers[row[order]], back)}. The row that starts "
            f"later was kept. {remedy}"
        )
    return order


def _times(reader: Reader, day_first: bool | None) -> np.ndarray:
    table, place = reader.table, reader.places["booked"]
    remedy = "Give every row its date or number of booking."
    table.refuse(place, is_blank(table.columns[place]), "is empty", remedy, values=False)
    is_date = getattr(table.columns[place], "dtype", np.dtype("f")).kind == "M"
    if not is_date and (numbers := numbers_in(reader, place)) is not None:
        return numbers
    seconds = read_dates(table, [reader.places["start"], place], day_first)[1].seconds
    table.refuse(place, np.isnan(seconds), "has neither a date nor a number", remedy)
    return seconds
