"""A fit's clock: where its book lay in time, and how any other table is placed beside it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_bm.errors import warn
from bayes_bm.files.cells import cell_text
from bayes_bm.periods.days import SLACK
from bayes_bm.periods.rule import YearRule
from bayes_bm.periods.times import Times
from bayes_bm.periods.valuation import Valuation

_FARTHEST = 10  # numbered periods after a fit's last, beyond which they are numbered another way
_A_FEW = 0.1  # of the policies that end a period earlier


class BookEnd(NamedTuple):
    """Where a book's cover ends, by its own labels. Those of a book's parts add up."""

    ends: pd.Series  # how many policies end at each time, but for those said to have lapsed
    last_point: float
    length: float  # of a period
    dated: bool
    valued: Valuation

    @classmethod
    def of(cls, times: Times) -> Self:
        ends, said = times.policy_ends, times.said_in_force
        counts = pd.Series(ends if said is None else ends[said]).value_counts()
        counts = counts if len(counts) else pd.Series(0, [ends.max()])
        return cls(counts, times.last_point, times.length, times.dated, times.valued)

    @classmethod
    def of_parts(cls, parts: Sequence["BookEnd | None"]) -> Self:
        """Join the parts of a book. Its valuation is the middle one of those that they show."""
        found = [each for each in parts if each is not None]
        ends = pd.concat([each.ends for each in found]).groupby(level=0).sum()
        shown = sorted(x.valued for x in found if x.valued.time is not None)
        shown = (
            shown
            if 2 * len(shown) >= len(found)
            else [x.valued for x in found if not x.valued.time]
        )
        last, length = max(x.last_point for x in found), min(x.length for x in found)
        return cls(ends, last, length, found[0].dated, shown[len(shown) // 2])

    @property
    def usual(self) -> float:
        """The median end of the policies in force. A few that run far ahead do not move it."""
        if self.valued.time is not None:
            return self.valued.time
        ends = self.ends.sort_index()
        ends = ends[ends > 0] if ends.any() else ends[-1:] + 1

        def latest(some: pd.Series) -> pd.Series:
            return some[some.index > some.index.max() - self.length + SLACK]

        while (current := latest(ends)).sum() < _A_FEW * latest(ends.drop(current.index)).sum():
            ends = ends.drop(current.index)
        return float(current.index[np.searchsorted(current.cumsum(), current.sum() / 2)])


class When(NamedTuple):
    """Each row of a table as a fit's terms in time see it.

    ``time`` is that of the row's label, and ``middle`` that of its cover. Both are in years, on a
    scale where the whole of the fit's 2020 is at 2020. The table's own `Times` plus ``shift`` are
    the fit's.
    """

    column: str  # that holds the labels
    time: np.ndarray
    middle: np.ndarray
    year: np.ndarray
    scale: float = 0.0  # of labels such as 202403 to their time, or zero if they are a time already
    near: bool = False  # whether the rows are to be priced, within a year of the fit's end
    shift: float = 0.0

    def take(self, rows: np.ndarray) -> "When":
        return self._replace(time=self.time[rows], middle=self.middle[rows], year=self.year[rows])


@dataclass(frozen=True)
class Clock:
    """Trends, inflation and the calendar take their time from this, and never from a label.

    Attributes
    ----------
    dated
        Whether the fitted periods were years of the calendar, and not merely numbered.
    horizon
        When the fitted book's cover usually ended, or NaN if that is unknown.
    offset
        How long after 1 January the year of a label starts on average.
    cut
        The valuation date, if the last year ended there.
    labels, times
        The fitted periods as they were read, and when each starts. Of policies' own start dates
        only the first and the last are kept.
    scale
        How many times its time a label such as 202403 is, or zero for other labels.
    own_years, doubtful, stated
        As in the fitted book's `Valuation`. A fit of format 3 or less does not know the first.
    """

    rule: YearRule
    dated: bool
    horizon: float
    offset: float = 0.0
    cut: float | None = None
    labels: tuple[Any, ...] = ()
    times: tuple[float, ...] = ()
    scale: float = 0.0
    own_years: bool | None = None
    doubtful: bool = False
    stated: bool = False

    @classmethod
    def of(cls, times: Times) -> Self:
        rule, offset = times.rule, 0.0
        own_years = times.own_years and rule.unit != "day"
        if times.offset is not None:
            offset = float(np.average(times.offset, weights=times.exposure))
        elif own_years:
            late = (times.start + times.end - 1) / 2 - times.label
            offset = float(np.average(late, weights=times.exposure))
        used = times.used[[0, -1]] if rule.unit == "day" and not rule.start else times.used
        labels, starts = times.names[used].tolist(), tuple(times.starts[used].tolist())
        ratio = labels[0] / starts[0] if times.dated and not isinstance(labels[0], str) else 1
        scale = next((float(x) for x in (10, 100, 10_000) if abs(ratio / x - 1) < 1e-3), 0.0)
        ended = BookEnd.of(times).usual, offset, times.valuation
        shown = own_years, times.valued.doubtful, times.valued.stated
        return cls(rule, times.dated, *ended, tuple(labels), starts, scale, *shown)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        lists: dict[str, Any] = {name: tuple(saved[name]) for name in ("labels", "times")}
        return replace(cls(**saved), rule=YearRule(**saved["rule"]), **lists)

    @property
    def lag(self) -> float:
        """How long after a label's time the middle of its period comes."""
        return self.offset + 0.5 / self.rule.per_year

    def completed(self, times: Times) -> Times:
        """Fill in from the fitted book what a table's own labels and exposure do not show."""
        rule = times.rule_beside(self.rule)
        if rule.unit == "year" and rule.per_year > 1 and self.rule.unit != "count":
            shows_none = len(times.points) == 1 or self.rule.per_year % rule.per_year == 0
            rule = replace(rule, per_year=self.rule.per_year) if shows_none else rule
        times = times if rule == times.rule else replace(times, rule=rule)
        own = times.valued
        if times.by_dates or own.stated or not times.labelled:
            return times
        by_year = rule.per_year == 1 and rule.unit != "day"
        starts = self.offset if by_year and self.own_years is False and not own.own_years else 0.0
        if starts and not own.starts:  # its years start on the day that the fitted ones do
            own = own._replace(time=own.time and own.time + starts, starts=starts)
            times = times.valued_as(own)
        if own.time is not None:  # the fit may know that same day more exactly
            # In policies' own years, the date is a little after the most that any has earned.
            late = np.inf if self.cut is None else self.cut - own.time
            if -SLACK / 2 < late < (4 if own.own_years else 0.5) * SLACK:
                own = own._replace(time=self.cut, doubtful=self.doubtful, stated=self.stated)
            return times.valued_as(own)
        own_years = by_year and bool(self.own_years or (self.own_years is None and self.offset))
        last = float(times.start.max()) if not own.own_years else float(times.label.max())
        cut = self.cut if abs(self.horizon - (self.cut or 0)) < SLACK or not own_years else None
        if cut is not None and times.exposure is not None:
            # Exposure that runs well past the fit's date shows that the table is a newer one.
            reach = times.length * (1 + own_years)
            fits = times.earned < min((cut - last) / times.length + 0.25, 0.99)
            if last < cut < last + reach and fits:
                times = times.valued_as(Valuation(cut, own_years, False, self.stated, starts))
                if own_years:
                    return times
        if (
            times.valued.doubtful
            and not self.doubtful
            and self.horizon > last + times.length - SLACK
        ):
            times = replace(times, valued=own._replace(doubtful=False))
        if (
            by_year
            and self.offset
            and not starts
            and (rule.unit == "year" or self.own_years is not None)
        ):
            return replace(times, offset=np.full(len(times.index), self.offset))
        return times

    def shift(self, table: Times) -> float | None:
        """Return what takes a table's own times to this clock, or None if they have no place."""
        if not table.labelled:
            return None
        if math.isnan(self.horizon):
            return 0.0
        if self.dated or table.dated:
            return 0.0 if self.dated == table.dated else None
        labels, times = table.names[table.used], table.starts[table.used]
        known = dict(zip(map(cell_text, self.labels), self.times, strict=True))
        for label, time in zip(map(cell_text, labels), times, strict=True):
            if label in known:
                return known[label] - time
        step = np.diff(self.times).min() if len(self.times) > 1 else 1.0
        if _numbered(labels[-1], times[-1] * self.rule.per_year):
            first = self.times[0] if self.times else -math.inf
            near = first - step <= times[-1] and times[0] <= self.horizon + _FARTHEST * max(step, 1)
            return 0.0 if near else None
        # Words that the fit never saw are later periods.
        wordy = self.labels and not _numbered(self.labels[-1], self.times[-1] * self.rule.per_year)
        return self.horizon - times[0] if wordy else None

    def place(self, table: Times, column: str, source: str, shift: float | None = None) -> When:
        """Put a `completed` table on this clock. Periods with no place count back from its end."""
        own = self.shift(table)
        if shift is None:
            shift = self.horizon - BookEnd.of(table).usual if own is None else own
        if own is None and table.dated and table.labelled:
            warn(
                f"The model was fitted to numbered periods, so {table.names[table.used[-1]]} of "
                f"{source} is taken as the last before the one that is priced. If the fit "
                "ended earlier, label the periods as they were at fitting."
            )
        middle = (table.start + table.end) / 2 + shift - self.lag
        time, length = table.label + shift, 1 / self.rule.per_year
        if own is None and self.rule.unit != "day":  # a label stays on a whole period
            time = table.label + np.rint((shift - self.offset) / length) * length
        alike = table.rule == self.rule or "count" not in (table.rule.unit, self.rule.unit)
        year = table.years() if own == 0 and alike else self.year_at(time)
        if table.length < length:  # a quarter has the time of the fitted year that holds it
            anchored = self.times and (self.rule.start or self.rule.unit != "day")
            first = self.times[0] if anchored else 0
            time = first + np.floor((time - first) / length + SLACK) * length
        else:  # and a year that of the fitted quarter at its middle
            time = time + (table.length - length) / 2
        return When(column, time, middle, year, self.scale, shift=shift)

    def year_at(self, time: np.ndarray) -> np.ndarray:
        """Return the year that holds each time, as `Times.years` numbers them."""
        before = self.rule.start / self.rule.per_year - 1 if self.rule.unit == "count" else 0
        return np.floor(time - before + 1e-6).astype(np.int64)

    def labels_at(self, when: When, given: pd.Series | None, own: np.ndarray | None) -> Any:
        """Return the labels that the fitted book would have had for some rows on this clock.

        ``own`` marks the rows whose ``given`` label may stay if it is of that style, by default
        all. The result is None if nothing is known of the fitted labels, and nothing need change.
        """
        if not self.labels:
            return None if own is None or own.all() else when.time
        place, times = pd.factorize(when.time)
        nearest = np.abs(np.subtract.outer(times, self.times)).argmin(axis=1)
        fitted = (np.abs(times - np.take(self.times, nearest)) < 1e-4)[place]
        numeric = not isinstance(self.labels[0], str)
        if numeric:
            slope, line = self._line(times)
            found = line[place]
        else:
            found = np.array([f"{each:.6g}" for each in times], object)[place]
        if given is not None and (own is None or own.any()):
            values, stays = given.to_numpy(), True if own is None else own
            if numeric and values.dtype.kind in "iuf":
                found = np.where(stays & (np.abs(values - found) < 0.9 * abs(slope)), values, found)
            elif not numeric and values.dtype.kind not in "iuf":
                found = np.where(stays, given.map(cell_text).to_numpy(object), found)
        return np.where(fitted, np.array(self.labels, found.dtype)[nearest[place]], found)

    def _line(self, times: np.ndarray) -> tuple[float, np.ndarray]:
        """Return how much numeric labels rise in a year, and their value at those times."""
        labels, known = np.array(self.labels, float), np.array(self.times)
        slope = np.polyfit(known - known[0], labels, 1)[0] if np.ptp(known) else 1.0
        return slope, (labels.mean() + slope * (times - known.mean())).round(6)


def _numbered(label: Any, count: float) -> bool:
    """Say whether a period's count is the number in its label, and not merely its position."""
    return [int(each) for each in re.findall(r"\d{1,9}", cell_text(label))] == [round(count)]
