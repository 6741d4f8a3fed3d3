"""The one object that says what is priced. Every route to a premium reads it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.clock import Clock
from bayes_bm.data.horizon import Horizon
from bayes_bm.data.in_force import in_force
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Columns, Panel, Renewals, require_panel
from bayes_bm.data.renewing import as_renewals, require_one_period
from bayes_bm.data.spans import Spans
from bayes_bm.errors import warn
from bayes_bm.inference.sampled import Sampled
from bayes_bm.rating.basis.exposure import (
    Exposure,
    carried_on,
    require_exposure,
    suited_exposure,
)
from bayes_bm.rating.basis.window import WHOLE, Window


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
    window, clock
        Which years of the history count, and the clock that places them. `counted` applies it.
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
    window: Window = WHOLE
    clock: Clock | None = None

    @classmethod
    def of(
        cls,
        panel: Panel,
        renewals: Any,
        *fits: Any,
        exposure: Exposure = None,
        losses: Losses | None = None,
        horizon: Horizon | None = None,
        window: Window = WHOLE,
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
            spans=spans,
            horizon=horizon,
            not_before=_newest(clocks),
            window=window,
            clock=clocks[0],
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
            spans=None,
            horizon=horizon,
            not_before=_newest(clocks_of(None, *fits)),
        )

    @classmethod
    def of_book(cls, panel: Panel, *fits: Any, **options: Any) -> Self:
        """Price a book as it stands, with fleets at their latest year's exposure."""
        require_panel(panel)
        spans = (clocks_of(panel, *fits) or [Clock.of(panel)])[0].spans(panel)
        return cls.of(panel, None, *fits, exposure=suited_exposure(panel, spans), **options)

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


def _newest(clocks: list[Clock]) -> float:
    return float(np.fmax.reduce([math.nan, *(each.horizon for each in clocks if each.dated)]))
