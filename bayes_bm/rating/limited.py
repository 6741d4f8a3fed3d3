"""Rates under limits, and how they print."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_bm.rating.changes import Change


@dataclass(frozen=True, eq=False, repr=False)
class LimitedRates:
    """Rates under a floor and a cap, or limits on change, and what those cost.

    Attributes
    ----------
    table
        The rates, with ``limited_bm``, ``limited_frequency`` and, if they have a premium,
        ``limited_premium``. With today's premiums, ``held`` is ``"rise"`` or ``"fall"`` for a
        policy at a limit on change. The other columns are as they were.
    floor, cap
        The limits, or None.
    factor
        What every coefficient was multiplied by before the limits were applied.
    at_floor, at_cap
        How many policies stand at each limit.
    claims_change, premium_change
        The relative change in the book's total frequency and premium (None without a premium).
        With today's premiums, the latter is against those.
    claims_moved
        The share of the book's expected claims that policies are no longer charged for
        themselves.
    extra_deviance
        The expected rise in next period's Poisson deviance: 2Σ(f log(f/g) − f + g), with f the
        frequency and g the limited frequency.
    gain_lost
        That as a share of what experience rating gains on the a priori frequency. NaN if it
        gains nothing.
    path
        With today's premiums: by ``renewal`` from the next on, how many policies are
        ``at_max_rise`` and ``at_max_fall``, and the premium that is ``moved`` onto other policies.
        It assumes that the book and its indicated premiums stay as they are.
    """

    table: pd.DataFrame
    floor: float | None
    cap: float | None
    factor: float
    at_floor: int
    at_cap: int
    claims_change: float
    premium_change: float | None
    claims_moved: float
    extra_deviance: float
    gain_lost: float
    _counted: int
    path: pd.DataFrame | None = None
    _change: Change | None = None

    @property
    def renewals_needed(self) -> int | None:
        """The first renewal at which no policy is held, or None if `path` shows none."""
        if self.path is None or self.path.iloc[-1, :2].any():
            return None
        return len(self.path)

    def _of_change(self) -> list[str]:
        if self.path is None or (change := self._change) is None:
            return []
        lines = [
            f"{words} of {limit:.0%}: {self.path[name].iloc[0]:,} policies are held there."
            for words, limit, name in (
                ("Largest rise", change.max_rise, "at_max_rise"),
                ("Largest fall", change.max_fall, "at_max_fall"),
            )
            if limit is not None
        ]
        if len(self.path) == 1 and self.renewals_needed:
            return lines
        reach = f"takes {self.renewals_needed} renewals"
        reach = reach if self.renewals_needed else f"is not done in {len(self.path)} renewals"
        moved = f"That moves {self.path['moved'].iloc[0]:,.0f} of premium onto other policies."
        return [*lines, f"{moved} To reach every indicated premium {reach}."]

    def __repr__(self) -> str:
        which = " in force" * (self._counted < len(self.table))
        lines = [
            f"{name} {limit:g}: {count:,} of {self._counted:,} policies{which}."
            for name, limit, count in (
                ("Floor", self.floor, self.at_floor),
                ("Cap", self.cap, self.at_cap),
            )
            if limit is not None
        ]
        lines += self._of_change()
        if self.factor != 1:
            lines.append(f"Rebalanced: coefficients × {self.factor:.4f}, then limited.")
        for name, change in (("frequency", self.claims_change), ("premium", self.premium_change)):
            if change is not None and (name == "premium" or self.path is None):
                words = "is unchanged" if abs(change) < 1e-9 else f"changes by {change:+.2%}"
                lines.append(f"The book's total {name} {words}.")
        cost = (
            f"Cost in accuracy: the expected Poisson deviance rises by {self.extra_deviance:,.1f}"
        )
        if not np.isnan(self.gain_lost):
            cost += f", which is {self.gain_lost:.1%} of what experience rating gains"
        moved = f"{self.claims_moved:.1%} of expected claims are not charged to their own policy."
        return "\n".join([*lines, f"{cost}.", moved])
