"""The one object that says what is priced. Every route to a premium reads it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_bm.data.cuts import within_terms
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Columns, Panel, Renewals, require_panel
from bayes_bm.data.renewing import as_renewals, require_one_period
from bayes_bm.errors import warn
from bayes_bm.inference.sampled import Sampled
from bayes_bm.periods.clock import BookEnd, Clock
from bayes_bm.periods.priced import Priced, Upcoming, named_periods
from bayes_bm.periods.rule import cell_starts
from bayes_bm.rating.basis.exposure import (
    Exposure,
    carried_on,
    require_exposure,
    suited_exposure,
    warn_if_cut_short,
)
from bayes_bm.rating.basis.window import WHOLE, Window


class OnClock(NamedTuple):
    """The history and the priced rows on one fit's clock, and when the latter run."""

    history: Panel | None
    upcoming: Any
    priced: Priced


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
    book_end
        Where the history's book ends, by its own labels.
    not_before
        The end of the newest fit in use, if any was fitted to dated periods.
    day_first
        How the renewals' dates are read: as was stated for them, or else for the history or a fit.
    window, clock
        Which years of the history count, and the clock that places them. `counted` has the rows.
    """

    history: Panel | None
    losses: Losses | None
    columns: Columns
    upcoming: Renewals | Panel
    renewals: bool
    known: np.ndarray
    in_force: np.ndarray
    book_end: BookEnd | None
    not_before: float
    day_first: bool | None
    window: Window = WHOLE
    clock: Clock | None = None
    _placed: dict[Clock, OnClock] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        panel: Panel,
        renewals: Any,
        *fits: Any,
        exposure: Exposure = None,
        losses: Losses | None = None,
        book_end: BookEnd | None = None,
        window: Window = WHOLE,
    ) -> Self:
        """Decide what these fits price. For a part of a book, ``book_end`` is that of the whole."""
        require_panel(panel)
        require_exposure(exposure, renewals is not None)
        clocks = clocks_of(panel, *fits) or [panel._clock]
        if not (is_whole := book_end is None) and not panel._times.by_dates:
            panel = replace(panel, _times=panel._times.valued_as(book_end.valued))
        panel = panel._completed(clocks[0])
        book_end = book_end or BookEnd.of(panel._times)
        if renewals is None:
            rows, priced, seen = carried_on(panel, exposure)
            upcoming = replace(Renewals._of_rows(panel, rows), exposure=priced)
            if panel.columns.exposure:
                upcoming = upcoming._with_column(panel.columns.exposure, seen)
            known, staying = np.arange(panel.n_policies), panel._times.in_force(book_end.last_point)
        else:
            upcoming = renewals
            if not isinstance(renewals, Panel):
                require_one_period(
                    upcoming := as_renewals(renewals, panel.columns), panel.columns, panel
                )
            known = panel._find(upcoming)
            staying = np.ones(len(known), bool)
            if (known < 0).all() and is_whole and not isinstance(renewals, Panel):
                warn(
                    f"No policy in {upcoming.source} has a history in {panel.source}, so all are "
                    "rated as new. If that is wrong, compare the ids: "
                    f"{upcoming.policies.tolist()[0]!r} there, "
                    f"{panel.policies.tolist()[0]!r} in the history."
                )
        return cls(
            history=panel,
            losses=losses,
            columns=panel.columns,
            upcoming=upcoming,
            renewals=renewals is not None,
            known=known,
            in_force=staying,
            book_end=book_end,
            not_before=_newest(clocks),
            day_first=_day_first(fits, panel, upcoming),
            clock=clocks[0],
        ).with_window(window)

    @classmethod
    def of_newcomers(
        cls,
        renewals: Any,
        columns: Columns,
        *fits: Any,
        losses: Losses | None = None,
        book_end: BookEnd | None = None,
    ) -> Self:
        """Decide what is priced without any history: renewals, or a panel's own rows."""
        upcoming = renewals
        if not isinstance(renewals, Panel):
            require_one_period(upcoming := as_renewals(renewals, columns), columns, None)
        return cls(
            history=None,
            losses=losses,
            columns=columns,
            upcoming=upcoming,
            renewals=True,
            known=np.full(upcoming.n_policies, -1),
            in_force=np.ones(upcoming.n_policies, bool),
            book_end=book_end,
            not_before=_newest(clocks_of(None, *fits)),
            day_first=_day_first(fits, upcoming),
        )

    @classmethod
    def of_book(cls, panel: Panel, *fits: Any, **options: Any) -> Self:
        """Price a book as it stands, with fleets at their latest year's exposure."""
        require_panel(panel)
        suited = suited_exposure(panel._completed((clocks_of(panel, *fits) or [panel._clock])[0]))
        return cls.of(panel, None, *fits, exposure=suited, **options)

    def with_window(self, window: Window) -> Self:
        """Count only some terms of each history. A row that spans a renewal is split there."""
        history, losses = self.history, self.losses
        if window and history is not None:
            if (split := within_terms(history)) is None:
                warn(
                    f"Some rows of {history.source} span a renewal, and without the claims' dates "
                    "the window takes each whole or not at all. Build it with years='policy' "
                    "(--years policy)."
                )
            elif split is not history:
                history, losses = split, split.losses if losses is history.losses else losses
                losses = None if self.losses is None else losses
        return replace(self, history=history, losses=losses, window=window)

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

    @cached_property
    def _upcoming(self) -> Upcoming:
        rows, history, named = self.upcoming, self.history, None
        if self.renewals and isinstance(rows, Renewals):
            column = rows._column(self.columns.period)
            named = named_periods(column, rows._numbers, rows.source, self.day_first)
        if history and not named and history._times.valued.doubtful and history.n_policies > 2:
            warn_if_cut_short(history)
        return Upcoming(
            source=rows.source,
            column=self.columns.period,
            policy=rows.policy_index,
            exposure=rows.exposure,
            in_years=bool(self.columns.exposure),
            named=named,
            history=history._times if history else None,
            book_end=self.book_end,
            known=self.known,
            not_before=self.not_before,
        )

    def on(self, clock: Clock) -> OnClock:
        """Return both tables on a fit's clock. That is worked out once for each."""
        if clock not in self._placed:
            shift, rows = self._upcoming.shift(clock), self.upcoming
            history = self.history and self.history._on(clock, np.nan_to_num(shift or 0.0))
            if isinstance(rows, Panel):
                rows = rows._completed(clock)._on(clock, shift)
                when, times = rows._on_a_clock, rows._times
                runs = times.start + when.shift, times.end + when.shift
                priced = Priced(when, *runs, np.ones(rows.n_rows, bool))
            else:
                rows = replace(rows, _when=(priced := self._upcoming.on(clock)).when)
            self._placed[clock] = OnClock(history, rows, priced)
        return self._placed[clock]

    @cached_property
    def ages(self) -> np.ndarray:
        """By row of the history: the years from its term's middle to its policy's priced period."""
        assert self.clock is not None
        history, upcoming, priced = self.on(self.clock)
        assert history is not None
        starts = np.full(upcoming.n_policies, np.inf)
        np.minimum.at(starts, upcoming.policy_index, priced.start)
        ahead = np.full(history.n_policies + 1, np.median(starts))
        ahead[self.known] = starts
        middle = history._times.term + history._times.length / 2  # a shorter period shows no term
        return ahead[history.policy_index] - middle - history._on_a_clock.shift

    @cached_property
    def counted(self) -> np.ndarray:
        """Whether each row of the history lies in the window."""
        size = self.history.n_rows if self.history else 0
        return self.window.holds(self.ages) if self.window and size else np.ones(size, bool)

    def within_window(self, history: Panel | None) -> tuple[Panel | None, np.ndarray]:
        """Return the `counted` part of the history, on any clock, and the priced policies there."""
        if history is None or (rows := self.counted).all():
            return history, self.known
        left = np.bincount(history.policy_index, rows) > 0
        place = np.append(np.where(left, np.cumsum(left) - 1, -1), -1)
        return history.subset(rows) if rows.any() else None, place[self.known]

    def years_ahead(self, past: Panel, known: np.ndarray, clock: Clock) -> np.ndarray:
        """Return the years from the middle of each policy's last period to that of its priced one.

        ``past`` is what `within_window` gave, in a fit's periods, with the policies at ``known``.
        """
        history, rows, priced = self.on(clock)
        shift = history._on_a_clock.shift if history else 0.0
        later = (priced.start + priced.end) / 2
        later = rows._middles + priced.when.shift if isinstance(rows, Panel) else later
        weight = rows.exposure + 1e-12
        later = np.bincount(rows.policy_index, weight * later) / np.bincount(
            rows.policy_index, weight
        )
        first = cell_starts(past.policy_index, past.period_index)
        last = first[np.diff(past.policy_index[first], append=past.n_policies) > 0]
        return np.maximum(later - shift - past._middles[last][known], 0)


def _day_first(fits: tuple[Any, ...], *tables: Panel | Renewals) -> bool | None:
    fitted = (getattr(getattr(each, "record", each), "reading", {}) for each in fits)
    options = [*fitted, *(each._reading for each in tables)]
    return next((x["day_first"] for x in reversed(options) if "day_first" in x), None)


def _newest(clocks: list[Clock]) -> float:
    return float(np.fmax.reduce([math.nan, *(each.horizon for each in clocks if each.dated)]))
