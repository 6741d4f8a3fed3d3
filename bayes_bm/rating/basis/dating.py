"""When the priced period lies: after the history and the fit, or where the renewals say."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_bm.data.clock import Clock, period_times
from bayes_bm.data.cuts import CALENDAR
from bayes_bm.data.in_force import said_in_force
from bayes_bm.data.panel import Columns, Panel, Renewals
from bayes_bm.data.periods import read_periods
from bayes_bm.data.spans import SLACK, is_dated, label_times, rule_beside
from bayes_bm.data.timeline import Timeline, When, cell_starts
from bayes_bm.errors import DataError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.table import Table
from bayes_bm.rating.basis.basis import Basis

_FARTHEST = 50  # years from the fit, beyond which a label is not a date
_EARLIER = 0.1  # policy years centre on New Year, which is also the usual edge of a window


def on_clock(basis: Basis, clock: Clock) -> tuple[Panel | None, Renewals | Panel, np.ndarray]:
    """Return the history and the priced rows on a fit's clock, and which rows keep a label."""
    return _placed(basis, clock)[:3]


def counted(basis: Basis) -> np.ndarray | None:
    """Return which rows of the history lie in the window, or None if there is none to apply."""
    if not basis.window or basis.history is None or basis.clock is None:
        return None
    history, upcoming, _, runs = cast("Any", _placed(basis, basis.clock))
    starts = np.full(upcoming.n_policies, np.inf)
    np.minimum.at(starts, upcoming.policy_index, upcoming._when.middle - runs / 2)
    priced = np.full(history.n_policies + 1, np.median(starts))
    priced[basis.known] = starts
    first = cell_starts(history.policy_index, history.period_index)
    # A period counts for all policies or for none, unless each has years and a renewal of its own.
    middle, clock = history._when.time, basis.clock
    if clock.offset:
        valued = clock.cut is not None and abs(clock.horizon - clock.cut) < SLACK
        middle = middle - _EARLIER if valued else history._when.middle
    weights = (history.exposure * each for each in (middle, 1))
    middle = np.divide(*(np.add.reduceat(each, first) for each in weights))
    inside = basis.window.holds(priced[history.policy_index[first]] - middle)
    return np.repeat(inside, np.diff(first, append=history.n_rows))


def years_ahead(basis: Basis, history: Panel, known: np.ndarray, clock: Clock) -> np.ndarray:
    """Return how long after each priced policy's last period its priced one lies.

    ``history`` is the part of the basis that counts, in a fit's periods, with those at ``known``.
    """
    _, priced, labelled = on_clock(basis, clock)
    history = history if history._when else clock.place(history)
    first = cell_starts(history.policy_index, history.period_index)
    last = first[np.diff(history.policy_index[first], append=history.n_policies) > 0]
    time, later = period_times(history), cast("When", priced._when).time
    if isinstance(priced, Panel):
        later = period_times(priced) if priced._cut == history._cut else later
    elif history._cover[0] is None and clock.shift_of(history, clock.spans(history)) is None:
        # It counts back from the priced period, wherever in a year that starts.
        cell = np.searchsorted(first, np.arange(history.n_rows), side="right") - 1
        time = _mean_by(cell, cast("When", history._when).middle, history.exposure)[cell]
    elif history._cut == CALENDAR:
        time = time - clock.offset
    elif history._cut or (clock.offset and not labelled.all()):  # years start on their own dates
        spans = clock.spans(history)
        time = cast("When", history._when).time + spans.start - spans.label - clock.offset
    return np.maximum(_mean_by(priced.policy_index, later, priced.exposure) - time[last][known], 0)


def _mean_by(group: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    weight = exposure + 1e-12
    return np.bincount(group, weight * values) / np.bincount(group, weight)


def within_window(basis: Basis, history: Panel | None) -> tuple[Panel | None, np.ndarray]:
    """Return the `counted` part of the history, on any clock, and the priced policies' places."""
    if history is None or (rows := counted(basis)) is None:
        return history, basis.known
    left = np.bincount(history.policy_index, rows) > 0
    place = np.append(np.where(left, np.cumsum(left) - 1, -1), -1)
    return history.subset(rows) if rows.any() else None, place[basis.known]


def _placed(
    basis: Basis, clock: Clock
) -> tuple[Panel | None, Renewals | Panel, np.ndarray, np.ndarray]:
    """Also return how long each priced row runs."""
    history, upcoming, spans, horizon = basis.history, basis.upcoming, basis.spans, basis.horizon
    own = None
    if basis.renewals and isinstance(upcoming, Renewals):
        own = _labelled(upcoming, basis.columns, clock)
    fit_end = np.fmax(clock.horizon, basis.not_before if clock.dated else math.nan)
    shift = 0.0 if horizon and horizon.dated == clock.dated else None
    if history is not None and spans and horizon:
        shift = clock.shift_of(history, spans)
        if shift is None:  # it counts back from the period that is priced
            named = own.starts(clock, None) if own else None
            shift = (fit_end if named is None else np.median(named)) - horizon.usual
        history = clock.place(history, spans, np.nan_to_num(shift))
    if isinstance(upcoming, Panel):
        ahead, whole = clock.spans(upcoming), np.ones(upcoming.n_rows, bool)
        return history, clock.place(upcoming, ahead, shift), whole, ahead.end - ahead.start
    length = spans.length if spans else 1 / clock.rule.per_year
    after = _after_the_history(basis, fit_end, shift, length)[upcoming.policy_index]
    alike = own and horizon and is_dated(own.timeline) == horizon.dated
    named = own.starts(clock, shift if alike else None) if own else None
    if own and named is not None:
        runs = _durations(upcoming, basis.columns, own.length, own.timeline.index)
        _warn_if_past(basis, named + runs / 2, shift, own.labels)
        middle, whole = named + runs / 2, runs < own.length + SLACK
    else:
        if own:
            warn(
                f"The period {own.labels[0]} of {upcoming.source} is not labelled like the "
                "fitted ones, so it is taken as the one after the history."
            )
        runs = _durations(upcoming, basis.columns, length)
        middle, whole = after + runs / 2, np.zeros(len(runs), bool)
    if np.isnan(middle).any() or (shift is not None and np.isnan(shift)):
        raise DataError(
            "The model depends on the period, and this older fit does not know when its book "
            f"ended. Give the history and the renewal a column {basis.columns.period!r}."
        )
    time, near = middle - clock.lag, bool((middle < clock.horizon + 1 + SLACK).all())
    when = When(basis.columns.period, time, time, clock.year_at(time), clock.scale, near)
    return history, replace(upcoming, _when=when), whole, runs


def _own_ends(basis: Basis) -> np.ndarray:
    """Return when each priced policy's history ends, by its own labels, or NaN."""
    if basis.history is None or basis.spans is None:
        return np.full(len(basis.known), np.nan)
    return np.append(basis.spans.policy_ends(basis.history.policy_index), np.nan)[basis.known]


def _after_the_history(
    basis: Basis, fit_end: float, shift: float | None, length: float
) -> np.ndarray:
    """Return when each policy's next period starts: as its cover ends, or with the book's."""
    book_end = fit_end
    if basis.horizon and shift is not None:
        usual = basis.horizon.usual + shift
        # A history a little older than the fit goes on from its own end, unless it has lapsed.
        older = fit_end - (length if basis.horizon.ends.any() else 0)
        book_end = fit_end if usual <= older + SLACK else usual
    ends = _own_ends(basis) + (shift or 0.0)
    current = ends > book_end - length + SLACK
    if basis.history is not None and (said := said_in_force(basis.history)) is not None:
        current &= said[basis.known]
    return np.where(current, ends, np.fmax(ends, book_end))


def _warn_if_past(basis: Basis, middle: np.ndarray, shift: float | None, labels: pd.Index) -> None:
    covered = (_own_ends(basis) + (shift or 0.0))[basis.upcoming.policy_index]
    if (middle < covered - SLACK).mean() > 0.5:
        warn(
            f"{basis.upcoming.source} is labelled {labels[0]}, a period that the history covers "
            "already, so trends and inflation run only to then. For next period, correct its "
            f"column {basis.columns.period!r} or leave that out."
        )


class _Labelled(NamedTuple):
    """The periods that renewals name."""

    timeline: Timeline
    labels: pd.Index
    times: np.ndarray  # at which each period starts, by its own label
    length: float

    def starts(self, clock: Clock, shift: float | None) -> np.ndarray | None:
        """Return when each row starts. ``shift`` places labels that the clock alone cannot."""
        own = clock.shift(self.timeline, self.labels, self.times)
        if (shift := shift if own is None else own) is None:
            return None
        starts = self.times + shift + clock.offset * (self.timeline.rule.unit == "year")
        far = np.abs(starts - clock.horizon) > _FARTHEST
        return None if far.any() else starts[self.timeline.index]


def _labelled(renewals: Renewals, columns: Columns, clock: Clock) -> _Labelled | None:
    """Read the renewals' own periods, if they have that column."""
    if (name := renewals._own_name(columns.period)) is None or renewals.frame[name].isna().all():
        return None
    table = Table(renewals.source, [name], [renewals.frame[name]], renewals._numbers, typed=True)
    try:
        index, labels = read_periods(table, 0, Options())
    except DataError as error:
        warn(f"{error} Until then, the renewals are priced for the period after the history.")
        return None
    timeline = Timeline.of(labels, index, np.arange(len(index)), np.ones(len(index)), None)
    rule = rule_beside(timeline, clock.rule)
    return _Labelled(timeline, labels, label_times(timeline, rule), 1 / rule.per_year)


def _durations(
    upcoming: Renewals, columns: Columns, length: float, labels: np.ndarray | None = None
) -> np.ndarray:
    """Return how long each row runs: for its policy's exposure, from one period up to a year.

    Where a policy's rows have several ``labels``, each runs for its own period.
    """
    policy = upcoming.policy_index
    years = np.bincount(policy, upcoming.exposure) * (1 if columns.exposure else length)
    if labels is not None:
        first = labels[np.flatnonzero(np.diff(policy, prepend=-1))]
        years[policy[labels != first[policy]]] = 0
    return years.clip(length, 1)[policy]
