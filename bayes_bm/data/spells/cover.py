"""Spells of cover as whole days from 1970. A spell holds its first day, and not its stop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_bm.errors import DataError, warn
from bayes_bm.files.date_columns import DAY, Dates, day_text
from bayes_bm.files.table import Table, count_rows, list_rows
from bayes_bm.periods.days import EARLIEST, NO_END

_SPAN = 2**17  # more days than lie between those two
_END_OF_DAY = DAY - 60
_SPLIT_VOTE = 0.1


@dataclass(frozen=True, eq=False)
class Cover:
    """Spells by owner and then first day. An owner is a policy, or one insured item of it.

    ``opens`` and ``closes`` are in seconds, for a claim on a day that two spells share.
    """

    row: np.ndarray  # of the table
    owner: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    opens: np.ndarray
    closes: np.ndarray

    def take(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, name)[which] for name in self.__dataclass_fields__))

    @cached_property
    def _longest(self) -> np.ndarray:
        """For each spell, the one that stops last among it and its owner's earlier ones."""
        key = by_owner(self.owner, self.stop)
        if (key[1:] >= key[:-1]).all():
            return np.arange(len(key))
        return np.maximum.accumulate(
            np.where(key == np.maximum.accumulate(key), np.arange(len(key)), 0)
        )

    def overlapping(self) -> np.ndarray:
        """Return which spells start while an earlier one of their owner runs."""
        found = (self.first[1:] < self.stop[self._longest[:-1]]) & (
            self.owner[1:] == self.owner[:-1]
        )
        return np.append(False, found)

    def _on(self, owner: np.ndarray, day: np.ndarray) -> np.ndarray:
        day = day.clip(EARLIEST - 1, NO_END + 1)
        latest = (
            np.searchsorted(by_owner(self.owner, self.first), by_owner(owner, day), "right") - 1
        )
        found = np.where(day < self.stop[latest], latest, self._longest[latest])
        return np.where(
            (latest >= 0) & (self.owner[found] == owner) & (day < self.stop[found]), found, -1
        )

    def covering(self, owner: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return a spell that covers each moment, or −1. Of several, the latest is tried first."""
        day = (seconds // DAY).astype(np.int64)
        found = self._on(owner, day)
        # On a day of change the time decides, where the claim and the spell both have one.
        timed = np.flatnonzero(seconds % DAY > 0)
        before = self._on(owner[timed], day[timed] - 1)
        not_begun = (found[timed] < 0) | (seconds[timed] < self.opens[found[timed]])
        earlier = not_begun & (before >= 0) & (seconds[timed] < self.closes[before])
        found[timed[earlier]] = before[earlier]
        return found


def by_owner(owner: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return a key that sorts by owner and then day."""
    key = owner * _SPAN
    key += day
    return key


def read_cover(
    table: Table,
    places: tuple[int, int],
    dates: list[Dates],
    owner: np.ndarray,
    end_inclusive: bool | None,
    valuation: int | None,
) -> tuple[Cover, bool]:
    """Check the spells' dates, and say whether an end is a covered day."""
    (start, end), (opens, closes) = places, (each.seconds for each in dates)
    for place, each in zip(places, dates, strict=True):
        table.refuse(place, each.unreadable, "has text that is no date", "Write it as 2024-02-01.")
    table.refuse(start, np.isnan(opens), "has no date", "Give every spell its start.", values=False)
    strange = (opens < EARLIEST * DAY) | (opens >= NO_END * DAY)
    table.refuse(start, strange, "has a start before 1901 or after 2099", "Correct those dates.")
    if (endless := ~(closes < NO_END * DAY)).any():
        if valuation is None:
            remedy = (
                "Give the day on which the files were drawn as valuation_date (--valuation-date)."
            )
            table.refuse(end, endless, "has spells with no end", remedy)
        closes = np.where(endless, NO_END * DAY, closes)
        table.notes.append(
            f"Ran {count_rows(endless)} with no end up to {day_text(valuation or 0)}."
        )
    first, last = (each.astype(np.int64) // DAY for each in (opens, closes))
    late = closes - last * DAY >= _END_OF_DAY
    key = by_owner(owner, first) * _SPAN + (last - EARLIEST)
    row = slice(None) if (key[1:] >= key[:-1]).all() else np.argsort(key, kind="stable")
    if end_inclusive is None:
        # One that ends at 23:59 has covered that day, and one of no length may be a cancellation.
        voting = ~(endless | late) & (last > first)
        end_inclusive = _ends_are_covered(
            table, end, owner[row], first[row], last[row], voting[row]
        )
    stop = stops(closes, end_inclusive)
    remedy = "Correct those dates or, if those rows cancel others, say so with cancelled."
    table.refuse(end, stop < first, "ends before its spell starts", remedy)
    np.multiply(stop, DAY, out=closes, where=stop > last)
    return Cover(np.arange(len(key)), owner, first, stop, opens, closes).take(row), end_inclusive


def stops(closes: np.ndarray, end_inclusive: bool) -> np.ndarray:
    """Return the first day that is not covered, given ends in seconds."""
    last = closes.astype(np.int64) // DAY
    return last + (end_inclusive or closes - last * DAY >= _END_OF_DAY)


def _ends_are_covered(
    table: Table,
    place: int,
    owner: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    voting: np.ndarray,
) -> bool:
    """Say whether an end date is a covered day, from how spells follow or how long they run."""
    if not voting.any():
        return True
    followed, gap = (owner[1:] == owner[:-1]) & voting[:-1], first[1:] - last[:-1]
    covered, not_covered = followed & (gap == 1), followed & (gap == 0)
    reasons = "the next spell starts a day later", "the next spell starts on it"
    if not (covered | not_covered).any():
        covered, not_covered = (_same_day_of_month(first, last + k) & voting for k in (1, 0))
        reasons = "terms end a day short of whole months", "terms are whole months without it"
    votes = int(covered.sum()), int(not_covered.sum())
    inclusive, name = votes[0] >= votes[1], table.names[place]
    meaning = "a covered" if inclusive else "the first uncovered"
    reason = (
        f"because {reasons[not inclusive]}" if any(votes) else "though the spells do not show it"
    )
    table.notes.append(
        f"Took the date in column {name!r} as {meaning} day, {reason} (option: end_inclusive)."
    )
    if min(votes) > max(2, _SPLIT_VOTE * sum(votes)):
        warn(
            f"{table.source}: column {name!r} is a covered day in {votes[0]:,} spells and is not "
            f"in {votes[1]:,}, so some exposure is a day out. Write all ends in one way."
        )
    return inclusive


def _same_day_of_month(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    days = np.arange(EARLIEST - 1, NO_END + 2).astype("datetime64[D]")
    of_month = (days - days.astype("datetime64[M]")).astype(np.int8)
    return of_month[one - EARLIEST + 1] == of_month[(other - EARLIEST + 1).clip(0)]


def within(cover: Cover, table: Table, since: int | None, valuation: int | None) -> Cover:
    """Keep the cover between two days, both of which count."""
    if (empty := cover.stop == cover.first).any():
        where = list_rows(table.numbers[cover.row], empty)
        table.notes.append(f"Dropped {count_rows(empty)} without a day of cover: {where}.")
    first = cover.first if since is None else np.maximum(cover.first, since)
    stop = cover.stop if valuation is None else np.minimum(cover.stop, valuation + 1)
    if (outside := (stop <= first) & ~empty).any():
        table.notes.append(f"Dropped {count_rows(outside)} of cover outside the dates given.")
    closes = cover.closes
    if valuation is not None:
        closes = np.where(stop < cover.stop, stop * DAY, closes)
    cover = Cover(cover.row, cover.owner, first, stop, cover.opens, closes)
    if (outside | empty).all():
        raise DataError(f"{table.source} has no day of cover. Check since and valuation_date.")
    return cover.take(stop > first) if (outside | empty).any() else cover
