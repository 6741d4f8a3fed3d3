"""The table of time: when each row of a book ran, in which term, and to what date the book runs.

Reading makes it, and every later question of time is a subtraction. Periods that are only numbered
have times too, of which only differences mean anything.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.files.date_columns import day_text
from bayes_bm.periods import days
from bayes_bm.periods.days import DRIFT, SLACK
from bayes_bm.periods.rule import YearRule, cell_starts, label_times, placed, years_of
from bayes_bm.periods.valuation import Latest, Valuation

CALENDAR, POLICY = "calendar", "policy"  # the kinds of year
_BY_ROW = ("index", "exposure", "first", "last", "spell", "said", "offset")
_OPTION = "valuation_date (--valuation-date)"


@dataclass(frozen=True, eq=False, kw_only=True)
class Times:
    """The rows of a book in time. They are in the order of policy and then period.

    Attributes
    ----------
    names, points, index
        The periods as they were read, where each lies in its rule's unit, and each row's period.
    rule, read_rule
        How periods make up years: as it is applied, and as this table alone shows it.
    labelled
        False if we numbered the periods, which then say only in what order they come.
    policy, exposure
        Each row's policy and, if the table has that column, its exposure.
    first, last, spell, said
        If the table has them: each row's first and last day of cover, the spell that it is a piece
        of, and whether its policy is said to be in force.
    valued
        For a table without those days, the date to which it runs.
    offset
        For such a table, how long after its label's time each row's term starts.
    cut
        The kind of year, if the rows were cut again into another kind than their labels name.
    """

    names: pd.Index
    points: np.ndarray
    index: np.ndarray
    rule: YearRule
    read_rule: YearRule
    policy: np.ndarray
    labelled: bool = True
    exposure: np.ndarray | None = None
    first: np.ndarray | None = None
    last: np.ndarray | None = None
    spell: np.ndarray | None = None
    said: np.ndarray | None = None
    valued: Valuation = field(default_factory=Valuation)
    offset: np.ndarray | None = None
    cut: str | None = None
    _whole: "tuple[Times, np.ndarray] | None" = None  # the book that these rows were taken from

    @classmethod
    def of_labels(
        cls,
        names: pd.Index,
        index: np.ndarray,
        policy: np.ndarray,
        day_first: bool | None = None,
        **by_row: Any,
    ) -> Self:
        """Place periods, earliest first, by their labels."""
        exposure = np.ones(len(index)) if by_row.get("exposure") is None else by_row["exposure"]
        points, rule = placed(names, index, policy, exposure, day_first)
        known: Any = {"rule": rule, "read_rule": rule, "policy": policy}
        return cls(names=names, points=points, index=index, **known, **by_row)

    @classmethod
    def unlabelled(cls, policy: np.ndarray, index: np.ndarray, per_year: int) -> Self:
        """Number periods of which only the order and the length are known."""
        points, rule = np.arange(index.max() + 1), YearRule("count", per_year)
        known: Any = {"rule": rule, "read_rule": rule, "policy": policy, "labelled": False}
        return cls(names=pd.Index(points + 1), points=points, index=index, **known)

    def with_valuation(self, day: int | None, years: str | None, source: str) -> Self:
        """Settle the date to which a table runs, from its exposure and what the user stated."""
        if years not in (None, CALENDAR, POLICY):
            raise SpecError(f"years must be 'calendar' or 'policy', not {years!r}.")
        found, own = Valuation(), None if years is None else years == POLICY and self._by_year
        latest = None if self.by_dates else self._latest
        common = latest.common_share() if latest and self._by_year else None
        if own and common and (day is not None or common[0] < 0.98):
            own = False  # all terms start on one day, so the policies' years are the book's
        found = latest.valuation(self._by_year, own) if latest else found
        found = found._replace(own_years=found.own_years or bool(own))
        if day is None:
            return self.valued_as(found)
        if common and self.dated and years != CALENDAR and (years or (common[1] and found.time)):
            time = float(days.time_of(np.array([day + 1]))[0])
            starts = time - self.label.max() - common[0]
            if (2 * SLACK if common[1] else 0.12) < starts < 1:
                return self.valued_as(Valuation(time, stated=True, starts=float(starts)))
        return self._stated(day, found, source)

    def valued_as(self, valued: Valuation) -> Self:
        """Take a valuation, and with it the day on which each policy's own terms start."""
        offset = np.full(len(self.index), valued.starts) if valued.starts else None
        if valued.own_years and not self.by_dates:
            latest = self._latest
            offset = latest.offsets(valued.time)[self.policy] if latest else 0.5 + 0 * self.label
        return replace(self, valued=valued, offset=offset) if valued != self.valued else self

    def _stated(self, day: int, shown: Valuation, source: str) -> Self:
        if not self.dated:
            raise SpecError(
                f"The periods of {source} are only numbered, so {_OPTION} has no place among them. "
                "Label them by years or dates."
            )
        time, date = float(days.time_of(np.array([day + 1]))[0]), day_text(day)
        stated, end = Valuation(time, shown.own_years, stated=True), float(self.end.max())
        if self.by_dates:
            if end > time + SLACK:
                raise DataError(
                    f"{source} has cover after {date}. Give {_OPTION} where the table is made, to "
                    "build_panel or bayes-bm prepare, which leave that cover out."
                )
            return self
        own = shown.time or end
        financial = self._by_year and self.names.dtype.kind not in "iuf" and not shown.own_years
        if financial and self._latest and 2 * SLACK < abs(time - own) < 1:
            return self.valued_as(stated._replace(starts=time - own))
        if (late := self.start > time - 1e-6).any():
            raise DataError(
                f"{source} has the period {self.names[self.index[late].max()]}, which starts after "
                f"{_OPTION}, {date}. Correct the date, or leave out the later periods."
            )
        if time > end + SLACK and not shown.own_years:
            warn(
                f"{source} has no period that reaches {date}, so the date is not used. If a label "
                "is the year in which a term starts, give years='policy' (--years policy)."
            )
            return self.valued_as(shown)
        if self.exposure is None and time < end - SLACK:
            warn(
                f"{source} runs to {date}, and without an exposure column its unfinished periods "
                "count as whole ones. So the frequency is too low. Name the column with exposure."
            )
        elif own - time > 0.1 * self.length and not (shown.doubtful or shown.own_years):
            warn(
                f"The latest periods of {source} have more exposure than can be earned by {date}. "
                "If that is the exposure written, the frequency is too low: give the part earned."
            )
        return self.valued_as(stated)

    @property
    def note(self) -> tuple[str, ...]:
        """What a reader says of a valuation that it worked out."""
        time, own_years, _, stated, starts = self.valued
        kind = "each policy's own years, which start all year round (option: years)"
        found = [f"Took the periods for {kind}."] * own_years
        if starts:
            first = day_text(np.rint(days.day_at(self.start.max())))
            found.append(f"By its exposure, the last year starts about {first} (option: years).")
        if time is not None and not stated:
            run = time - self.start.max()
            date = day_text(np.rint(days.day_at(time)) - 1) if self.dated else None
            when = f"about {date}" if date else f"{run / self.length:.0%} of its last period"
            found.append(f"By its exposure, the table runs to {when} (option: valuation_date).")
        return tuple(found)

    def take(self, rows: np.ndarray, policy: np.ndarray) -> Self:
        """Return some rows, with their policies as now numbered. They keep the book's dates."""
        own = {x: v[rows] for x in _BY_ROW if (v := getattr(self, x)) is not None}
        valued = self.valued._replace(doubtful=False)
        if valued.time is not None and self.end[rows].max() < valued.time - 1e-6:
            valued = Valuation(own_years=valued.own_years, starts=valued.starts)
        whole = (self, rows) if self.has_terms else None
        return replace(self, **own, policy=policy, valued=valued, _whole=whole)

    # The labels

    @property
    def dated(self) -> bool:
        """Whether the labels name years of the calendar, as FY2019 does and Year 3 does not."""
        rule = self.read_rule
        return rule.unit != "count" or bool(rule.per_year == 1 and 1900 <= self.points[0] <= 2100)

    @property
    def length(self) -> float:
        """That of a whole period as it was read."""
        return 1 / self.rule.per_year

    @property
    def _by_year(self) -> bool:
        return self.rule.per_year == 1 and self.rule.unit != "day"

    @cached_property
    def starts(self) -> np.ndarray:
        """When each of the periods as read starts, by its label."""
        return label_times(self.points, self.rule)

    @cached_property
    def used(self) -> np.ndarray:
        """The periods that have rows, earliest first."""
        return np.flatnonzero(np.bincount(self.index))

    def rule_beside(self, fitted: YearRule) -> YearRule:
        """A few policies cannot show their book's rule, so take a fit's if it suits them."""
        own = self.read_rule
        return fitted if self.labelled and own.suits(fitted, len(self.index)) else own

    def years(self, rule: YearRule | None = None) -> np.ndarray:
        """Return each row's year: the one in which it starts, or for numbered periods 1, 2, ..."""
        return years_of(self.points, self.index, self.policy, rule or self.rule)

    # Each row's times

    @cached_property
    def label(self) -> np.ndarray:
        """When its period starts, by its label."""
        return self.starts[self.index]

    @cached_property
    def _cover(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.first is None or self.last is None or not self.labelled:
            return None
        start, end = days.time_of(self.first), days.time_of(self.last + 1)
        near = self.rule.unit != "count" and (np.abs(start - self.label - 0.5) < 2).all()
        return (start, end) if near else None

    @property
    def by_dates(self) -> bool:
        """Whether the rows have their own days of cover."""
        return self._cover is not None

    @cached_property
    def start(self) -> np.ndarray:
        """When its cover starts. Without its days, that is when its period or term does."""
        if self._cover:
            return self._cover[0]
        if self.rule.unit == "day" and self.rule.per_year == 1:  # a change does not move the term
            cells = cell_starts(self.policy, self.years())
            term = (np.maximum if self.rule.marks_ends else np.minimum).reduceat(self.label, cells)
            return np.repeat(term, np.diff(cells, append=len(self.index)))
        return self.label if self.offset is None else self.label + self.offset

    @cached_property
    def end(self) -> np.ndarray:
        """When its cover ends."""
        if self._cover:
            return self._cover[1]
        end, valuation = self.start + self.length, self.valued.time
        return end if valuation is None else np.clip(valuation, self.start + 1e-6, end)

    @cached_property
    def term(self) -> np.ndarray:
        """When the term starts that holds its middle. A plain table's terms are its periods."""
        if not self.has_terms:
            return self.label if self.by_dates and self.length < 1 else self.start
        first, last = self.cover_days
        year = days.year_of(self.anniversary, (first + last) // 2)
        return days.time_of(days.year_start(self.anniversary, year))

    @property
    def cover_days(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first and last day, for a table that has them."""
        assert self.first is not None
        assert self.last is not None
        return self.first, self.last

    @cached_property
    def has_terms(self) -> bool:
        """Whether the periods are years, and days of cover show each policy's terms."""
        first, last = self.first, self.last
        if first is None or last is None or self.rule.unit != "year" or self.rule.per_year > 1:
            return False
        return bool(
            first.min() >= days.EARLIEST and last.max() < days.NO_END and (first <= last).all()
        )

    @cached_property
    def anniversary(self) -> np.ndarray:
        """A day on which its policy renews, for a table that `has_terms`."""
        if self._whole:
            return self._whole[0].anniversary[self._whole[1]]
        first, last = self.cover_days
        return days.anniversaries(self.policy, first, last + 1, self.spell)[self.policy]

    def spans_two(self, kind: str) -> np.ndarray:
        """Say of each row with days of cover whether it lies in more than one year of a kind."""
        (first, last), own = self.cover_days, self.anniversary if kind == POLICY else None
        return days.year_of(own, first + DRIFT) < days.year_of(own, last - DRIFT)

    @cached_property
    def own_years(self) -> bool:
        """Whether the labelled years start on each policy's own date, and not on the book's."""
        if self._whole:
            return self._whole[0].own_years
        if self._cover and self.rule.unit == "year":
            return self.length == 1 and bool((self.end > self.label + 1 + SLACK).any())
        return self.valued.own_years or (self.rule.unit == "day" and self.length == 1)

    def periods(self, grouped: bool) -> tuple[np.ndarray, float]:
        """Return when each row's period starts, and how long a whole one is.

        The periods are those of the `cut`, or else years if they were ``grouped``, or else as read.
        """
        if self.cut:
            return self.term if self.cut == POLICY else np.floor((self.start + self.end) / 2), 1.0
        if self.length < 1 and grouped:
            first, year = np.searchsorted(self.policy, self.policy), self.years()
            start = self.label[first]
            if self.rule.unit != "day" or self.rule.start:  # the book's years, not each policy's
                before = self.rule.start * self.length if self.rule.unit == "count" else 0
                start = np.floor(start - before + 1e-6) + before
            return start + year - year[first], 1.0
        if self.by_dates and self.own_years and self.rule.unit == "year":
            return self.label - self._by_policy(self.label - self.start)[self.policy], 1.0
        as_labelled = self.by_dates or (self.rule.unit == "day" and not grouped)
        return self.label if as_labelled else self.start, self.length

    def middles(self, grouped: bool) -> np.ndarray:
        """Return the middle of each row's period, as far as that has run by the valuation."""
        (start, length), book = self.periods(grouped), self
        while book._whole:  # a window's rows end sooner than their book does
            book = book._whole[0]
        return (start + np.clip(book.valuation or np.inf, start, start + length)) / 2

    # The book, and each policy

    @cached_property
    def valuation(self) -> float | None:
        """When all cover ends, unless a plain table runs to the end of its periods."""
        return float(self.end.max()) if self.by_dates else self.valued.time

    @cached_property
    def _latest(self) -> Latest | None:
        if self.exposure is None or not self.labelled:
            return None
        start = self.start if self.rule.unit == "day" else self.label
        return Latest.of(self.policy, start, self.exposure, self.length)

    @property
    def hides_fleets_terms(self) -> bool:
        """Whether fleets' running terms are dated by exposures that are not shares of a year."""
        by_share = self.valued.own_years and self.valued.time is not None and not self.by_dates
        return bool(by_share and self._latest and self._latest.has_unsteady_fleets)

    @property
    def earned(self) -> float:
        """About how much of its latest period the typical policy has earned."""
        return self._latest.typical_share if self._latest else 1.0

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.policy, prepend=-1))

    def _by_policy(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self._first_rows)

    @cached_property
    def policy_ends(self) -> np.ndarray:
        """When each policy's cover ends."""
        return self._by_policy(self.end)

    @cached_property
    def is_latest(self) -> np.ndarray:
        """Whether each row is in its policy's last period as read or, with days, ends last."""
        rank = self.index if self.last is None else self.last
        return rank == self._by_policy(rank)[self.policy]

    @property
    def is_earliest(self) -> np.ndarray:
        """Whether each row is in its policy's first period as read or, with days, starts first."""
        rank = -(self.index if self.first is None else self.first)
        return rank == self._by_policy(rank)[self.policy]

    @cached_property
    def said_in_force(self) -> np.ndarray | None:
        """Whether each policy is in force by the table's own column, if it has that."""
        return None if self.said is None else self._by_policy(self.said & self.is_latest)

    @property
    def last_point(self) -> float:
        """Where the last period lies, in the rule's unit."""
        return float(self.points[self.index.max()])

    def in_force(self, last_point: float | None = None) -> np.ndarray:
        """Say of each policy whether it is in force. A part of a book takes the whole's last point.

        A policy is if the table says so, or if its own term runs at the valuation, or else if it
        has a row in the last period.
        """
        if self.said_in_force is not None:
            return self.said_in_force
        if self.own_years and (valuation := self.valued.time) is not None:
            return self.policy_ends > valuation - (1.5 / 365 if self.rule.unit == "day" else 1e-6)
        since = self.last_point if last_point is None else last_point
        if self.read_rule.unit == "day":  # policies renew on their own dates
            since -= 365 // self.read_rule.per_year - DRIFT - 1
        return self._by_policy(self.is_latest & (self.points[self.index] >= since))

    def years_back(self, book_end: float) -> np.ndarray:
        """Return how many years each row lies before the last whole one, which is at zero."""
        start, length = self.periods(self.own_years)
        if self.own_years:  # the last whole one is each policy's own
            book_end = float(self.end.max())
        return np.floor(book_end - length - start + SLACK).astype(np.int64)

    def is_over(self) -> np.ndarray:
        """Say of each row whether the year that holds it had ended by the valuation."""
        exact = self.by_dates or self.valued.stated
        slack = 0.5 / 365 if exact else 3 * SLACK
        over = self.periods(True)[0] + 1 < self.end.max() + slack
        if self.by_dates:  # terms of 365 days drift from their anniversary
            over |= np.subtract(*self.cover_days[::-1]) >= 364
        return over

    def last_year(self) -> np.ndarray:
        """Return each row's weight in a year of its policy's cover, counted back from its end.

        A first term that is still running stands for the whole of that term.
        """
        start, end, ends = self.start, self.end, self.policy_ends[self.policy]
        spans = [start, end, ends - 1]
        if self.valued.stated:  # exposure is earned by the day, and months differ in length
            spans = [days.day_at(each) for each in spans]
        share = ((spans[1] - spans[2]) / np.maximum(spans[1] - spans[0], 1e-9)).clip(0, 1)
        if self.rule.unit == "day" and not self.by_dates and not self.valued.stated:
            whole = self.valued.time is None  # terms of 365 days drift
            share = np.where(whole | (np.abs(share - 0.5) > 0.5 - SLACK), np.rint(share), share)
        if self.valuation is not None and (self.own_years or self.by_dates):
            begun = -self._by_policy(-start)[self.policy]
            new = (ends > self.valuation - 1e-6) & (ends - begun < 1 - 1e-6)
            run = (days.day_at(ends) - days.day_at(begun)) / 365
            share = np.where(new, share / run.clip(1 / 365, 1), share)
        return share.round(9)
