"""The clocks of fits in formats 1 to 3, which take what they lack from the rated history."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_bm.periods.clock import Clock
from bayes_bm.periods.days import SLACK
from bayes_bm.periods.rule import YearRule
from bayes_bm.periods.times import Times


def of_format_3(clock: Clock, history: Times | None) -> Clock:
    """Such a fit took a plain table's years to start on 1 January, even if they were terms."""
    if clock.own_years is not None or clock.offset or history is None or history.offset is None:
        return clock
    own = Clock.of(history)
    return replace(clock, offset=own.offset, own_years=own.own_years)


def of_format_2(history: Times | None, last: float | None = None) -> Clock:
    """Such a fit, like one of format 1, knows at most the time of its ``last`` period."""
    own = replace(Clock.of(history), scale=0.0) if history and history.labelled else None
    if last is None:
        return own or Clock(YearRule("year"), True, math.nan)
    if own is None or own.dated != (last >= 1900):
        return Clock(YearRule("year" if last >= 1900 else "count"), last >= 1900, last + 1)
    if own.rule.marks_ends:  # it took the last day of a year for its first
        own = replace(own, offset=-1 / own.rule.per_year)
    last += own.offset
    return own if own.horizon > last + SLACK else replace(own, horizon=last + 1)


def of_a_calendar(
    history: Times | None, rule: YearRule, years: Sequence[int], labels: Sequence[str]
) -> Clock:
    """A fit of format 2 with a calendar knows its years."""
    if rule.unit != "count":
        return replace(of_format_2(history, float(years[-1])), rule=rule)
    times = np.array(years, float) - 1 + rule.start / rule.per_year
    clock = Clock(rule, bool(times[0] >= 1900), times[-1] + 1)
    named = tuple(int(each) if each.isdecimal() else each for each in labels)
    return (
        replace(clock, labels=named, times=tuple(times.tolist())) if rule.per_year == 1 else clock
    )
