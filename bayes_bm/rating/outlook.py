"""A basis as the arrays of a model of counts: each history, lined up with its next period."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError, warn
from bayes_bm.files.table import name_key, some
from bayes_bm.inference.problem import as_book
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book, distinct
from bayes_bm.likelihood.chunks import in_chunks, joined
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.periods.clock import Clock
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Cost, Costs, costs_of
from bayes_bm.rating.plausible import absurd
from bayes_bm.rating.sample import PosteriorSample


@dataclass(frozen=True, eq=False)
class Outlook:
    """Two books with the policies of a basis. A new policy's history is empty."""

    record: Record
    basis: Basis
    history: Histories
    upcoming: Book
    table: Panel | Renewals  # the priced rows, as the formula saw them
    table_rows: np.ndarray  # where each row of ``upcoming`` comes from
    past: Panel | None  # the rows that count, in the fit's periods
    known: np.ndarray  # each priced policy's position there, or −1

    @classmethod
    def of(cls, record: Record, basis: Basis) -> Self:
        past, table = dated(record, basis)
        past, known = basis.within_window(past)
        if past is not None and past._when:
            _warn_of_other_years(record, past)
        past = past and record.aligned(past)
        # A policy keeps the class of its first period, so only a new one needs any here.
        new = (known < 0).any()
        variance = record.refinements.variance if new else None
        refinements = replace(record.refinements, variance=variance, levels=None)
        book = record.by_row(past) if past else None
        upcoming = as_book(table, record.formula.design(table), refinements)
        book = book.before(upcoming, known) if book else upcoming.rows(np.zeros(0, np.int64))
        if past and book.time is not None:
            book = book.timed(
                book.time, basis.years_ahead(past, known, record.clock_for(basis.history))
            )
        upcoming, rows = replace(upcoming, classes=book.classes), np.arange(table.n_rows)
        if isinstance(table, Panel):  # one held-out period, whatever it was read as
            upcoming = replace(upcoming, period=0 * upcoming.period)
        elif record.periods and record.periods.per_year > 1:
            upcoming, rows = upcoming.in_parts(record.periods.parts(basis.exposure))
        return cls(record, basis, Histories(book, record.laws), upcoming, table, rows, past, known)

    @property
    def policies(self) -> pd.Index:
        return self.basis.policies

    def refused(self, draws: Draws) -> np.ndarray:
        """Return which policies cannot be priced, as some a priori rate of theirs is absurd."""
        books = self.upcoming, self.history.book
        return np.logical_or(*(absurd(self.record, each, draws) for each in books))

    def representatives(
        self, among: np.ndarray, costs: Costs | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one of each kind of those policies, and each policy's place among the kinds."""
        keys = [self.history.book.history_keys(), self.upcoming.history_keys()]
        first, place = distinct(*(each[among] for each in keys + (costs.keys() if costs else [])))
        return among[first], place

    def distinct(self) -> tuple[Histories, Book, np.ndarray]:
        """Return both books with equal policies merged, and each policy's place in them."""
        first, place = self.representatives(np.arange(len(self.policies)))
        return self.history.take(first), self.upcoming.take(first), place

    def frequencies(self, most_draws: int) -> pd.Series:
        """Return the column ``frequency`` of `rate` alone, for policies known to be sound."""
        history, upcoming, place = self.distinct()
        sample = PosteriorSample.of(self.record).for_means(most_draws)

        def work(part: np.ndarray) -> np.ndarray:
            return sample.mean_frequency(history.take(part), upcoming.take(part))

        pieces = in_chunks("Rating", history.book, len(sample.draws), work)
        return pd.Series(
            joined(pieces, upcoming.n_policies)[place], self.policies, name="frequency"
        )

    def costs(self, severity: Cost, point: Draws) -> Costs:
        """Return what the policies' claims cost. A policy's rows count by their expected claims."""
        upcoming, seed = self.upcoming, self.record.settings["seed"]
        rates = np.exp(np.minimum(upcoming.log_rates(point)[0], 300))
        claims = np.bincount(self.table_rows, upcoming.base * rates[upcoming.design])
        return costs_of(severity, self.basis, claims, seed)


def covering(record: Record, basis: Basis) -> Record:
    """Return the record with any extra term evaluated on the history and on the priced rows."""
    return record.covering(*dated(record, basis)) if record.refinements.extra else record


def dated(record: Record, basis: Basis) -> tuple[Panel | None, Any]:
    """Return the history and the priced rows, on the fit's clock if it matters when they are."""
    if not record.uses_time:
        return basis.history, basis.upcoming
    clock = record.clock_for(basis.history)
    past, table, priced = basis.on(clock)
    if record.uses(basis.columns.period):
        past, table = (
            past and past._labelled(clock),
            table._labelled(clock, own := priced.keeps_label),
        )
        table = table if own.all() else _at_a_fitted_level(record, table, clock)
    return past, table


def _at_a_fitted_level(record: Record, table: Any, clock: Clock) -> Any:
    """Where the period is a factor, next period has no level, and so takes the latest."""
    period, formula = table._when.column, record.formula
    for factor in (each for each in formula.factors if each.levels):
        label, names = factor.expression.label, map(name_key, factor.expression.names)
        if name_key(period) in names and label in formula.unseen_levels(table):
            if not clock.labels:
                raise DataError(f"{label} needs a period. Give the renewal a column {period!r}.")
            warn(
                f"{label} is a factor, and has no level for the period that is priced. The "
                f"premiums are at the level of {clock.labels[-1]}. For a trend, write "
                f"center({period}); for a level that is drawn forward, fit with calendar=True."
            )
            return table._with_column(period, clock.labels[-1])
    return table


def _warn_of_other_years(record: Record, panel: Panel) -> None:
    when: Any = panel._when
    calendar, levels = record.refinements.calendar, record.refinements.levels
    if calendar:
        unknown = ~np.isin(when.year, calendar.years)
        fitted = f"The calendar was fitted from {calendar.labels[0]} to {calendar.labels[-1]}, and"
        taken = "That is carried on from the nearest earlier year, or from the first."
    elif levels:
        unknown = np.isnan(record.refinements.levels_of(panel))
        fitted = "The fit judges each period at its own level, and"
        taken = "Those claims are judged against the average level."
    if (calendar or levels) and unknown.any():
        periods = panel.periods[np.unique(panel.period_index[unknown])].tolist()
        warn(
            f"{fitted} has no level for {some(periods)} of {panel.source}. {taken} Fit again to "
            "learn it from those claims.",
            "other years",
        )
