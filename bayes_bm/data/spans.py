"""From a period's label to a time in years. No other file makes that step.

A time of 2020.0 is the start of 1 January 2020. Periods that are only numbered have a time too,
of which only differences mean anything.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.data.timeline import Timeline, YearRule, cell_starts

SLACK = 0.01  # of a year, within which two times are the same
ENOUGH_POLICIES, _PART_OF_A_YEAR = 30, 0.75  # to tell from exposure that a year was cut short


class Spans(NamedTuple):
    """When each row of a panel ran, by the panel's own labels and dates."""

    rule: YearRule
    label: np.ndarray  # the start of its period
    start: np.ndarray
    end: np.ndarray
    cut: float | None  # the valuation date, if the last year ends there for all policies

    @property
    def length(self) -> float:
        """That of a whole period."""
        return 1 / self.rule.per_year

    def policy_ends(self, policy: np.ndarray) -> np.ndarray:
        """Return when each policy's cover ends."""
        return np.maximum.reduceat(self.end, np.flatnonzero(np.diff(policy, prepend=-1)))


def is_dated(timeline: Timeline) -> bool:
    """Say whether the labels name years of the calendar, as FY2019 does and Year 3 does not."""
    counted, first = timeline.rule.unit == "count", timeline.times[0]
    return not counted or bool(timeline.rule.per_year == 1 and 1900 <= first <= 2100)


def rule_beside(timeline: Timeline, fitted: YearRule | None) -> YearRule:
    """Return the timeline's rule, with what a fit knows and a few labels cannot show."""
    own = timeline.rule_beside(fitted) if fitted else timeline.rule
    if fitted and own.unit == "year" and own.per_year > 1 and fitted.unit != "count":
        shows_none = len(timeline.times) == 1 or fitted.per_year % own.per_year == 0
        return replace(own, per_year=fitted.per_year) if shows_none else own
    return own


def years_of_days(days: np.ndarray) -> np.ndarray:
    """Return the time at which each day starts. Every month is a twelfth of a year."""
    dates = np.arange(days.min(), days.max() + 1).astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    first, following = (
        month.astype("datetime64[D]"),
        (month + np.timedelta64(1, "M")).astype("datetime64[D]"),
    )
    times = 1970 + (month.astype(np.int64) + (dates - first) / (following - first)) / 12
    return times[days - days.min()]


def label_times(timeline: Timeline, rule: YearRule) -> np.ndarray:
    """Return the time at which each of a timeline's periods starts."""
    if rule.unit != "day":
        return timeline.times / (rule.per_year if rule.unit == "count" else 1)
    following = years_of_days(timeline.times + 1)
    month_ends = np.allclose(following * 12, np.rint(following * 12), rtol=0, atol=1e-6)
    if rule.marks_ends or (rule.per_year > 1 and rule.start and month_ends):
        return following - 1 / rule.per_year
    return years_of_days(timeline.times)


def spans_of(
    panel: Panel, fitted: YearRule | None = None, offset: float = 0.0, cut: float | None = None
) -> Spans:
    """Return a panel's spans. The other arguments are what a fit's `Clock` knows of its book."""
    timeline, policy = panel._timeline, panel.policy_index
    rule = rule_beside(timeline, fitted)
    label = label_times(timeline, rule)[timeline.index]
    first, last = panel._cover
    if first is not None and last is not None and timeline.labelled and rule.unit != "count":
        start, end = years_of_days(first), years_of_days(last + 1)
        if (np.abs(start - label - 0.5) < 2).all():
            return Spans(rule, label, start, end, float(end.max()))
    start = label + offset * (rule.unit == "year")
    if rule.unit == "day" and rule.per_year == 1:  # a change in mid-term does not move the term
        cells = cell_starts(policy, timeline.years(policy, rule))
        term = (np.maximum if rule.marks_ends else np.minimum).reduceat(label, cells)
        start = np.repeat(term, np.diff(cells, append=len(label)))
    end = start + 1 / rule.per_year
    cut = _cut(panel, start, cut) if rule.per_year == 1 and panel.columns.exposure else None
    return Spans(rule, label, start, end if cut is None else np.minimum(end, cut), cut)


def last_year_share(panel: Panel, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each continuing policy's exposure in the last year over that in the year before.

    Also return the median of the same a year earlier, or one if there is none.
    """
    now, before, earlier = (
        np.bincount(
            panel.policy_index, panel.exposure * (np.abs(start.max() - back - start) < SLACK)
        )
        for back in range(3)
    )
    both, twice = (now > 0) & (before > 0), (before > 0) & (earlier > 0)
    usual = np.median(before[twice] / earlier[twice]) if twice.any() else 1.0
    return now[both] / before[both] if both.any() else now[now > 0], float(usual)


def _cut(panel: Panel, start: np.ndarray, fitted: float | None) -> float | None:
    """Find a valuation date within the last year, from its exposure against the year before."""
    (shares, usual), last = last_year_share(panel, start), start.max()
    run = np.median(shares)
    if fitted is not None and last < fitted < last + 1 and run < min(fitted - last + 0.25, 0.99):
        return fitted
    # Fleets may shrink a little, but not all by the same share, nor in a single year.
    alike = np.mean(np.abs(shares - run) < 0.005) > 0.5 and abs(usual - 1) < 0.02
    short = run < (0.98 if alike else _PART_OF_A_YEAR * min(usual, 1))
    return (
        float(last + run)
        if short and len(shares) >= ENOUGH_POLICIES and start.min() < last
        else None
    )
