"""The one object that says what is priced. Every route to a premium reads it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.clock import Clock
from bayes_bm.data.horizon import Horizon
from bayes_bm.data.in_force import in_force, said_in_force
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Columns, Panel, Renewals, match_policies, require_panel
from bayes_bm.data.renewing import as_renewals, require_one_period
from bayes_bm.data.spans import SLACK, Spans, is_dated
from bayes_bm.data.timeline import When
from bayes_bm.errors import DataError, warn
from bayes_bm.inference.sampled import Sampled
from bayes_bm.rating.basis.dating import durations, labelled
from bayes_bm.rating.basis.exposure import (
    Exposure,
    carried_on,
    require_exposure,
    suited_exposure,
)


def clocks_of(panel: Panel | None, *fits: Any) -> list[Clock]:
    """Return the clocks among some fits, records and clocks. A fixed severity has none."""
    records = (getattr(each, "record", each) for each in fits)
    found = (each.clock_for(panel) if isinstance(each, Sampled) else each for each in records)
    return [each for each in found if isinstance(each, Clock)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """For each policy that is priced: next period's rows, their exposure and date, and its past.

    Attributes
    ----------
    history, losses
        The claims that count, and any amounts that were given for them.
    upcoming
        The rows that are priced, each with its exposure. They are the ``renewals``, or else repeat
        the history's latest. In a backtest they are the held-out period, with its claims.
    known
        Each priced policy's position in the history, or −1 for a new one.
    spans, horizon
        When the history's rows ran and where its book ends, by its own labels.
    not_before
        The end of the newest fit in use, if any was fitted to dated periods.
    """

    history: Panel | None
    losses: Losses | None
    columns: Columns
    upcoming: Renewals | Panel
    renewals: bool
    known: np.ndarray
    in_force: np.ndarray
    spans: Spans | None
    horizon: Horizon | None
    not_before: float

    @classmethod
    def of(
        cls,
        panel: Panel,
        renewals: Any,
        *fits: Any,
        exposure: Exposure = None,
        losses: Losses | None = None,
        horizon: Horizon | None = None,
    ) -> Self:
        """Decide what these fits price. For a part of a book, ``horizon`` is that of the whole."""
        require_panel(panel)
        require_exposure(exposure, renewals is not None)
        clocks = clocks_of(panel, *fits) or [Clock.of(panel)]
        spans, is_whole = clocks[0].spans(panel), horizon is None
        horizon = horizon or Horizon.of(panel, spans)
        if renewals is None:
            rows, priced, seen = carried_on(panel, spans, exposure)
            upcoming = replace(Renewals._of_rows(panel, rows), exposure=priced)
            if panel.columns.exposure:
                upcoming = upcoming._with_column(panel.columns.exposure, seen)
            known, staying = np.arange(panel.n_policies), in_force(panel, horizon.last)
        else:
            upcoming = renewals
            if not isinstance(renewals, Panel):
                require_one_period(
                    upcoming := as_renewals(renewals, panel.columns), panel.columns, panel
                )
            known = match_policies(upcoming.policies, panel.policies)
            staying = np.ones(len(known), bool)
            if (known < 0).all() and is_whole and not isinstance(renewals, Panel):
                warn(
                    f"No policy in {upcoming.source} has a history in {panel.source}, so all are "
                    "rated as new. If that is wrong, compare the ids: "
                    f"{upcoming.policies[0]!r} there, {panel.policies[0]!r} in the history."
                )
        return cls(
            history=panel,
            losses=losses,
            columns=panel.columns,
            upcoming=upcoming,
            renewals=renewals is not None,
            known=known,
            in_force=staying,
            spans=spans,
            horizon=horizon,
            not_before=_newest(clocks),
        )

    @classmethod
    def of_newcomers(
        cls,
        renewals: Any,
        columns: Columns,
        *fits: Any,
        losses: Losses | None = None,
        horizon: Horizon | None = None,
    ) -> Self:
        """Decide what is priced where there is no history at all."""
        require_one_period(upcoming := as_renewals(renewals, columns), columns, None)
        return cls(
            history=None,
            losses=losses,
            columns=columns,
            upcoming=upcoming,
            renewals=True,
            known=np.full(upcoming.n_policies, -1),
            in_force=np.ones(upcoming.n_policies, bool),
            spans=None,
            horizon=horizon,
            not_before=_newest(clocks_of(None, *fits)),
        )

    @classmethod
    def of_book(cls, panel: Panel, *fits: Any) -> Self:
        """Price a book as it stands, with fleets at their latest year's exposure."""
        require_panel(panel)
        spans = (clocks_of(panel, *fits) or [Clock.of(panel)])[0].spans(panel)
        return cls.of(panel, None, *fits, exposure=suited_exposure(panel, spans))

    @property
    def policies(self) -> pd.Index:
        return self.upcoming.policies

    @property
    def exposure(self) -> np.ndarray:
        """That of each policy."""
        return np.bincount(self.upcoming.policy_index, self.upcoming.exposure)

    def only(self, kept: np.ndarray) -> Self:
        """Price only the policies of a mask, each as it is priced among all."""
        upcoming = Renewals._of_rows(
            self.upcoming, np.flatnonzero(kept[self.upcoming.policy_index])
        )
        return replace(
            self, upcoming=upcoming, known=self.known[kept], in_force=self.in_force[kept]
        )

    def on(self, clock: Clock) -> tuple[Panel | None, Renewals | Panel, np.ndarray]:
        """Return the history and the priced rows on a fit's clock, and which rows keep a label."""
        history, upcoming, spans, horizon = self.history, self.upcoming, self.spans, self.horizon
        own = None
        if self.renewals and isinstance(upcoming, Renewals):
            own = labelled(upcoming, self.columns, clock)
        fit_end = np.fmax(clock.horizon, self.not_before if clock.dated else math.nan)
        shift = 0.0 if horizon and horizon.dated == clock.dated else None
        if history is not None and spans and horizon:
            shift = clock.shift_of(history, spans)
            if shift is None:  # it counts back from the period that is priced
                named = own.starts(clock, None) if own else None
                shift = (fit_end if named is None else np.median(named)) - horizon.usual
            history = clock.place(history, spans, np.nan_to_num(shift))
        if isinstance(upcoming, Panel):
            return history, clock.place(upcoming, None, shift), np.ones(upcoming.n_rows, bool)
        length = spans.length if spans else 1 / clock.rule.per_year
        after = self._after_the_history(fit_end, shift, length)[upcoming.policy_index]
        alike = own and horizon and is_dated(own.timeline) == horizon.dated
        named = own.starts(clock, shift if alike else None) if own else None
        if own and named is not None:
            runs = durations(upcoming, self.columns, own.length, own.timeline.index)
            self._warn_if_past(named + own.length, shift, own.labels)
            middle, whole = named + runs / 2, runs < own.length + SLACK
        else:
            if own:
                warn(
                    f"The period {own.labels[0]} of {upcoming.source} is not labelled like the "
                    "fitted ones, so it is taken as the one after the history."
                )
            middle = after + durations(upcoming, self.columns, length) / 2
            whole = np.zeros(len(middle), bool)
        if np.isnan(middle).any() or (shift is not None and np.isnan(shift)):
            raise DataError(
                "The model depends on the period, and this older fit does not know when its book "
                f"ended. Give the history and the renewal a column {self.columns.period!r}."
            )
        time, near = middle - clock.lag, bool((middle < clock.horizon + 1 + SLACK).all())
        when = When(self.columns.period, time, time, clock.year_at(time), near)
        return history, replace(upcoming, _when=when), whole

    def _own_ends(self) -> np.ndarray:
        """Return when each priced policy's history ends, by its own labels, or NaN."""
        if self.history is None or self.spans is None:
            return np.full(len(self.known), np.nan)
        return np.append(self.spans.policy_ends(self.history.policy_index), np.nan)[self.known]

    def _after_the_history(self, fit_end: float, shift: float | None, length: float) -> np.ndarray:
        """Return when each policy's next period starts: as its cover ends, or with the book's."""
        book_end = fit_end
        if self.horizon and shift is not None:
            usual = self.horizon.usual + shift
            # A history a little older than the fit goes on from its own end, unless it has lapsed.
            older = fit_end - (length if self.horizon.ends.any() else 0)
            book_end = fit_end if usual <= older + SLACK else usual
        ends = self._own_ends() + (shift or 0.0)
        current = ends > book_end - length + SLACK
        if self.history is not None and (said := said_in_force(self.history)) is not None:
            current &= said[self.known]
        return np.where(current, ends, np.fmax(ends, book_end))

    def _warn_if_past(self, ends: np.ndarray, shift: float | None, labels: pd.Index) -> None:
        covered = (self._own_ends() + (shift or 0.0))[self.upcoming.policy_index]
        if (ends < covered + SLACK).mean() > 0.5:
            warn(
                f"{self.upcoming.source} is labelled {labels[0]}, a period that the history covers "
                "already, so trends and inflation run only to then. For next period, correct its "
                f"column {self.columns.period!r} or leave that out."
            )


def _newest(clocks: list[Clock]) -> float:
    return float(np.fmax.reduce([math.nan, *(each.horizon for each in clocks if each.dated)]))
