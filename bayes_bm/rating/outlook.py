"""The policies to be rated: each one's history, lined up with its next period."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.in_force import latest_rows
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals, match_policies
from bayes_bm.data.renewing import as_renewals, require_one_period
from bayes_bm.errors import warn
from bayes_bm.files.table import name_key, some
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book, distinct
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.costs import Cost, Costs, Upcoming, costs_of
from bayes_bm.rating.plausible import absurd


def _in_periods(record: Record, upcoming: Book, exposure: np.ndarray) -> tuple[Book, np.ndarray]:
    """Cut exposure into periods of the fitted length. Also return each new row's source."""
    if record.periods is None or record.periods.per_year == 1:
        return upcoming, np.arange(len(upcoming.policy))
    return upcoming.in_parts(record.periods.parts(exposure))


def _warn_of_other_years(record: Record, panel: Panel) -> None:
    if (calendar := record.refinements.calendar) and (unknown := calendar.unknown(panel)).any():
        periods = panel.periods[np.unique(panel.period_index[unknown])].tolist()
        warn(
            f"The calendar was fitted from {calendar.labels[0]} to {calendar.labels[-1]}, and has "
            f"no level for {some(periods)} of {panel.source}. That is carried on from the nearest "
            "earlier year, or from the first. Fit again to learn it from those claims."
        )


@dataclass(frozen=True, eq=False)
class Outlook:
    """Two books with the same policies. A new policy's history is empty."""

    policies: pd.Index
    history: Histories
    upcoming: Book
    table: Panel | Renewals  # where the upcoming rows come from
    table_rows: np.ndarray

    @classmethod
    def of(cls, record: Record, panel: Panel, renewals: Any = None) -> Self:
        """Line up the renewals, or without them each policy's latest period at exposure one."""
        history = record.histories(panel)
        _warn_of_other_years(record, panel)
        if renewals is None:
            rows = latest_rows(panel)
            latest = history.book.rows(rows)
            # Of several rows in the period none is known to be last, so each counts by exposure.
            exposure = np.bincount(latest.policy, panel.exposure[rows])[latest.policy]
            upcoming = replace(latest, base=latest.base / exposure, claims=latest.claims * 0)
            table = panel
            if (name := panel.columns.exposure) and name_key(name) in map(
                name_key, record.variables
            ):
                table = replace(panel, frame=panel.frame.assign(**{name: 1.0}))
                full = record.arranged(table.subset(np.isin(np.arange(panel.n_rows), rows)))
                upcoming = replace(
                    upcoming, design=full.design, matrix=full.matrix, levels=full.levels
                )
            upcoming = record.refinements.a_year_on(upcoming, history.book)
            upcoming, source = _in_periods(record, upcoming, np.ones(panel.n_policies))
            return cls(panel.policies, history, upcoming, table, rows[source])
        renewals = as_renewals(renewals, panel)
        require_one_period(renewals, panel)
        upcoming = record.arranged(renewals)
        known = match_policies(renewals.policies, panel.policies)
        if (known < 0).all():
            warn(
                f"No policy in {renewals.source} has a history in {panel.source}, so all are rated "
                f"as new. If that is wrong, compare the ids: {renewals.policies[0]!r} there, "
                f"{panel.policies[0]!r} in the history."
            )
        history = history.before(upcoming, known)
        upcoming = record.refinements.a_year_on(upcoming, history.book)
        exposure = np.bincount(renewals.policy_index, renewals.exposure)
        upcoming, rows = _in_periods(record, upcoming, exposure)
        return cls(renewals.policies, history, upcoming, renewals, rows)

    def refused(self, record: Record, draws: Draws) -> np.ndarray:
        """Return which policies cannot be priced, as some a priori rate of theirs is absurd."""
        return absurd(record, self.upcoming, draws) | absurd(record, self.history.book, draws)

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

    def _to_price(self, point: Draws) -> Upcoming:
        """A policy's rows count by their expected claims."""
        upcoming = self.upcoming
        rates = np.exp(np.minimum(upcoming.log_rates(point)[0], 300))
        return Upcoming.of(self.table, self.table_rows, upcoming.base * rates[upcoming.design])

    def costs(self, severity: Cost, panel: Panel, losses: Losses | None, point: Draws) -> Costs:
        """Return what the policies' claims cost."""
        return costs_of(severity, panel, self._to_price(point), losses)
