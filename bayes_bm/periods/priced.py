"""When the priced period lies: after the history and the fit, or where the renewals say."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.errors import DataError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table
from bayes_bm.periods.clock import BookEnd, Clock, When
from bayes_bm.periods.days import SLACK
from bayes_bm.periods.labels import read_periods
from bayes_bm.periods.times import Times

_FARTHEST = 50  # years from the fit, beyond which a label is not a date


class Priced(NamedTuple):
    """The priced rows on a fit's clock."""

    when: When
    start: np.ndarray
    end: np.ndarray
    keeps_label: np.ndarray  # whether the row is the very period that its label names


def named_periods(
    column: pd.Series | None, numbers: np.ndarray, source: str, day_first: bool | None
) -> Times | None:
    """Read the periods that renewals name, if they do. ``day_first`` settles what is ambiguous."""
    if column is None or column.isna().all():
        return None
    for order in dict.fromkeys([day_first, None]):
        table = Table(source, [str(column.name)], [column], numbers, typed=True)
        try:
            index, names = read_periods(table, 0, Options(day_first=order))
            return Times.of_labels(names, index, np.arange(len(index)), order)
        except DataError as error:
            fault = error
    warn(f"{fault} Until then, the renewals are priced for the period after the history.")
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Upcoming:
    """The rows that are priced, and all that decides their date.

    Attributes
    ----------
    policy, exposure, in_years
        Each row's policy and exposure, and whether that is in years and not in periods.
    named
        The periods that the rows name, if any.
    history, book_end
        The history, and the end of the book that it is all or part of.
    known
        Each priced policy's position in the history, or −1.
    not_before
        The end of the newest fit in use, or NaN if none was fitted to dated periods.
    """

    source: str
    column: str  # of the period
    policy: np.ndarray
    exposure: np.ndarray
    in_years: bool
    named: Times | None
    history: Times | None
    book_end: BookEnd | None
    known: np.ndarray
    not_before: float

    def _fit_end(self, clock: Clock) -> float:
        return float(np.fmax(clock.horizon, self.not_before if clock.dated else math.nan))

    def shift(self, clock: Clock) -> float | None:
        """Return what takes the history's own times to a clock."""
        if self.history is None or self.book_end is None:
            return 0.0 if self.book_end and self.book_end.dated == clock.dated else None
        if (shift := clock.shift(self.history)) is not None:
            return shift
        named = self._named_starts(clock, None)  # it counts back from the period that is priced
        return (
            float(self._fit_end(clock) if named is None else np.median(named)) - self.book_end.usual
        )

    def on(self, clock: Clock) -> Priced:
        """Return when each row runs."""
        shift, end = self.shift(clock), self.book_end
        alike = self.named and end and self.named.dated == end.dated
        start = self._named_starts(clock, shift if alike else None)
        if self.named and start is not None:
            length = clock.completed(self.named).length
            runs = self._durations(length, self.named.index)
            self._warn_if_past(start + runs / 2 - (shift or 0.0))
            whole = runs < length + SLACK
        else:
            if self.named:
                warn(
                    f"The period {self.named.names[0]} of {self.source} is not labelled like the "
                    "fitted ones, so it is taken as the one after the history."
                )
            length = self.history.length if self.history else 1 / clock.rule.per_year
            start = self._after_the_history(self._fit_end(clock), shift, length)[self.policy]
            runs, whole = self._durations(length), np.zeros(len(start), bool)
        if np.isnan(middle := start + runs / 2).any() or (shift is not None and np.isnan(shift)):
            raise DataError(
                "The model depends on the period, and this older fit does not know when its book "
                f"ended. Give the history and the renewal a column {self.column!r}."
            )
        time, near = middle - clock.lag, bool((middle < clock.horizon + 1 + SLACK).all())
        when = When(self.column, time, time, clock.year_at(time), clock.scale, near)
        return Priced(when, start, start + runs, whole)

    def _named_starts(self, clock: Clock, shift: float | None) -> np.ndarray | None:
        """Return when each row starts by its label. ``shift`` places those that a clock cannot."""
        if self.named is None:
            return None
        named = clock.completed(self.named)
        if (shift := shift if (own := clock.shift(named)) is None else own) is None:
            return None
        starts = named.label + shift + (0 if named.offset is None else named.offset)
        return None if (np.abs(starts - clock.horizon) > _FARTHEST).any() else starts

    @property
    def _own_ends(self) -> np.ndarray:
        """When each priced policy's history ends, by its own labels, or NaN."""
        if self.history is None:
            return np.full(len(self.known), np.nan)
        return np.append(self.history.policy_ends, np.nan)[self.known]

    def _after_the_history(self, fit_end: float, shift: float | None, length: float) -> np.ndarray:
        """Return when each policy's next period starts: as its cover ends, or with the book's."""
        book_end = fit_end
        if self.book_end and shift is not None:
            usual = self.book_end.usual + shift
            # A history a little older than the fit goes on from its own end, unless it has lapsed.
            older = fit_end - (length if self.book_end.ends.any() else 0)
            book_end = fit_end if usual <= older + SLACK else usual
        ends = self._own_ends + (shift or 0.0)
        current, past = ends > book_end - length + SLACK, self.history
        if past and self.book_end and (past.said is not None or past.valued.time is not None):
            current &= past.in_force(self.book_end.last_point)[self.known]
        return np.where(current, ends, np.fmax(ends, book_end))

    def _warn_if_past(self, middle: np.ndarray) -> None:
        if self.named and (middle < self._own_ends[self.policy] - SLACK).mean() > 0.5:
            warn(
                f"{self.source} is labelled {self.named.names[0]}, a period that the history "
                "covers already, so trends and inflation run only to then. For next period, "
                f"correct its column {self.column!r} or leave that out."
            )

    def _durations(self, length: float, labels: np.ndarray | None = None) -> np.ndarray:
        """Return how long each row runs: for its policy's exposure, from one period up to a year.

        Where a policy's rows have several ``labels``, each runs for its own period.
        """
        policy = self.policy
        years = np.bincount(policy, self.exposure) * (1.0 if self.in_years else length)
        if labels is not None:
            first = labels[np.flatnonzero(np.diff(policy, prepend=-1))]
            years[policy[labels != first[policy]]] = 0
        return years.clip(length, 1)[policy]
