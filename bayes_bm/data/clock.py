"""A fit's clock: where its book lay in time, and how any other table is placed beside it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from bayes_bm.data.horizon import Horizon
from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.data.spans import SLACK, Spans, is_dated, spans_of
from bayes_bm.data.timeline import Timeline, When, YearRule
from bayes_bm.errors import warn
from bayes_bm.files.cells import cell_text

_FARTHEST = 10  # numbered periods after a fit's last, beyond which they are numbered another way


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
        How long after 1 January the year of a label starts on average. Only policy years have one.
    cut
        The valuation date, if the last year ended there.
    labels, times
        The fitted periods as they were read, and when each starts. Of policies' own start dates
        only the first and the last are kept.
    scale
        How many times its time a label such as 202403 is, or zero for other labels.
    """

    rule: YearRule
    dated: bool
    horizon: float
    offset: float = 0.0
    cut: float | None = None
    labels: tuple[Any, ...] = ()
    times: tuple[float, ...] = ()
    scale: float = 0.0

    @classmethod
    def of(cls, panel: Panel) -> Self:
        spans, offset = spans_of(panel), 0.0
        if spans.rule.unit == "year" and (spans.end > spans.label + spans.length + SLACK).any():
            late = (spans.start + spans.end - spans.length) / 2 - spans.label
            offset = float(np.average(late, weights=panel.exposure))
        rows = _examples(panel._timeline)
        rows = rows[[0, -1]] if spans.rule.unit == "day" and not spans.rule.start else rows
        labels = panel.frame[panel.columns.period].iloc[rows].tolist()
        dated, horizon = is_dated(panel._timeline), Horizon.of(panel, spans).usual
        times = tuple(spans.label[rows].tolist())
        ratio = labels[0] / times[0] if dated and not isinstance(labels[0], str) else 1
        scale = next((float(x) for x in (10, 100, 10_000) if abs(ratio / x - 1) < 1e-3), 0.0)
        return cls(spans.rule, dated, horizon, offset, spans.cut, tuple(labels), times, scale)

    @classmethod
    def guessed(cls, panel: Panel | None, last: float | None = None) -> Self:
        """Return one for a fit of format 1 or 2, which knows at most its ``last`` period's time."""
        own = replace(cls.of(panel), scale=0.0) if panel and panel._timeline.labelled else None
        if last is None:
            return own or cls(YearRule("year"), True, math.nan)
        if own is None or own.dated != (last >= 1900):
            return cls(YearRule("year" if last >= 1900 else "count"), last >= 1900, last + 1)
        if own.rule.marks_ends:  # such a fit took the last day of a year for its first
            own = replace(own, offset=-1 / own.rule.per_year)
        last += own.offset
        return own if own.horizon > last + SLACK else replace(own, horizon=last + 1)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        lists: dict[str, Any] = {name: tuple(saved[name]) for name in ("labels", "times")}
        return replace(cls(**saved), rule=YearRule(**saved["rule"]), **lists)

    @property
    def lag(self) -> float:
        """How long after a label's time the middle of its period comes."""
        return self.offset + 0.5 / self.rule.per_year

    def spans(self, panel: Panel) -> Spans:
        """Return when a panel's rows ran, by its own labels."""
        return spans_of(panel, self.rule, self.offset, self.cut)

    def shift(self, timeline: Timeline, labels: pd.Index, times: np.ndarray) -> float | None:
        """Return what takes some labels' own times to this clock, or None if they have no place."""
        if not timeline.labelled:
            return None
        if math.isnan(self.horizon):
            return 0.0
        if self.dated or is_dated(timeline):
            return 0.0 if self.dated == is_dated(timeline) else None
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

    def shift_of(self, panel: Panel, spans: Spans) -> float | None:
        """Return the `shift` of a panel."""
        rows = _examples(panel._timeline)
        labels = pd.Index(panel.frame[panel.columns.period].iloc[rows])
        return self.shift(panel._timeline, labels, spans.label[rows])

    def place(self, panel: Panel, spans: Spans | None = None, shift: float | None = None) -> Panel:
        """Return the panel on this clock. Periods without a place count back from its horizon."""
        spans, timeline = spans or self.spans(panel), panel._timeline
        own = self.shift_of(panel, spans)
        if shift is None:
            shift = self.horizon - Horizon.of(panel, spans).usual if own is None else own
        if own is None and is_dated(timeline) and timeline.labelled:
            warn(
                f"The model was fitted to numbered periods, so {panel.periods[-1]} of "
                f"{panel.source} is taken as the last before the one that is priced. If the fit "
                "ended earlier, label the periods as they were at fitting."
            )
        middle = (spans.start + spans.end) / 2 + shift - self.lag
        time, length = spans.label + shift, 1 / self.rule.per_year
        if own is None and self.rule.unit != "day":  # a label stays on a whole period
            time = spans.label + np.rint((shift - self.offset) / length) * length
        year = self.year_at(time)
        if own == 0 and (
            spans.rule == self.rule or "count" not in (spans.rule.unit, self.rule.unit)
        ):
            year = timeline.years(panel.policy_index, spans.rule)
        if spans.length < length:  # a quarter has the time of the fitted year that holds it
            first = (
                self.times[0] if self.times and self.rule.start + (self.rule.unit != "day") else 0
            )
            time = first + np.floor((time - first) / length + SLACK) * length
        else:  # and a year that of the fitted quarter at its middle
            time = time + (spans.length - length) / 2
        return replace(panel, _when=When(panel.columns.period, time, middle, year, self.scale))

    def year_at(self, time: np.ndarray) -> np.ndarray:
        """Return the year that holds each time, as `Timeline.years` numbers them."""
        before = self.rule.start / self.rule.per_year - 1 if self.rule.unit == "count" else 0
        return np.floor(time - before + 1e-6).astype(np.int64)

    def labelled(self, table: Any, own: np.ndarray | None = None) -> Any:
        """Give a panel or renewals on this clock the labels that the fitted book would have had.

        ``own`` marks the rows whose label may stay if it is of that style, by default all.
        """
        when: Any = table._when
        if not self.labels:
            return table if own is None or own.all() else table._with_column(when.column, when.time)
        place, times = pd.factorize(when.time)
        nearest = np.abs(np.subtract.outer(times, self.times)).argmin(axis=1)
        fitted = (np.abs(times - np.take(self.times, nearest)) < 1e-4)[place]
        numeric = not isinstance(self.labels[0], str)
        if numeric:
            slope, line = self._line(times)
            found = line[place]
        else:
            found = np.array([f"{each:.6g}" for each in times], object)[place]
        if (name := table._own_name(when.column)) and (own is None or own.any()):
            given, stays = table.frame[name].to_numpy(), True if own is None else own
            if numeric and given.dtype.kind in "iuf":
                found = np.where(stays & (np.abs(given - found) < 0.9 * abs(slope)), given, found)
            elif not numeric and given.dtype.kind not in "iuf":
                found = np.where(stays, table.frame[name].map(cell_text).to_numpy(object), found)
        labels = np.array(self.labels, found.dtype)[nearest[place]]
        return table._with_column(when.column, np.where(fitted, labels, found))

    def _line(self, times: np.ndarray) -> tuple[float, np.ndarray]:
        """Return how much numeric labels rise in a year, and their value at those times."""
        labels, known = np.array(self.labels, float), np.array(self.times)
        slope = np.polyfit(known - known[0], labels, 1)[0] if np.ptp(known) else 1.0
        return slope, (labels.mean() + slope * (times - known.mean())).round(6)


def when_of(table: Panel | Renewals) -> When | None:
    """Return a table's times: on the clock that it was put on, or else a panel's on its own."""
    if table._when or not isinstance(table, Panel):
        return table._when
    return Clock.of(table).place(table)._when


def period_times(panel: Panel) -> np.ndarray:
    """Return each row's time as that of its period, where a year was made of other labels."""
    when, rule = cast("When", when_of(panel)), panel._timeline.rule
    if panel._cut:
        return panel.periods.to_numpy(float)[panel.period_index]
    if panel.group_periods != "year" or rule.per_year == 1:
        return when.time
    first = np.searchsorted(panel.policy_index, panel.policy_index)
    years = panel.periods.to_numpy(float)[panel.period_index]
    start = when.time[first]
    if rule.unit != "day" or rule.start:  # the years are the book's, and not each policy's own
        before = rule.start / rule.per_year if rule.unit == "count" else 0
        start = np.floor(start - before + 1e-6) + before
    return start + years - years[first] + 0.5 - 0.5 / rule.per_year


def _examples(timeline: Timeline) -> np.ndarray:
    """Return one row of each period that is in use, earliest first."""
    row = np.full(len(timeline.times), -1)
    row[timeline.index] = np.arange(len(timeline.index))
    return row[row >= 0]


def _numbered(label: Any, count: float) -> bool:
    """Say whether a period's count is the number in its label, and not merely its position."""
    return [int(each) for each in re.findall(r"\d{1,9}", cell_text(label))] == [round(count)]
