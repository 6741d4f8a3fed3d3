"""Limits on each premium's move from today's, with the total kept."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_bm.data.panel import match_policies
from bayes_bm.errors import DataError, SpecError, suggest, warn

NEEDS_CURRENT = "max_rise, max_fall and rate_change need today's premiums, as current (--current)."
_ROUNDING, _MOST_RENEWALS = 1e-12, 30


@dataclass(frozen=True)
class Change:
    """Shares of today's premium: the most that one may rise and fall, and the total's change."""

    max_rise: float | None = None
    max_fall: float | None = None
    rate_change: float = 0.0

    def __post_init__(self) -> None:
        ranges = {"max_rise": (0, np.inf), "max_fall": (0, 1), "rate_change": (-1 + 1e-9, np.inf)}
        for name, (least, most) in ranges.items():
            if (value := getattr(self, name)) is None and name != "rate_change":
                continue
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not least <= float(value) < most
            ):
                raise SpecError(
                    f"{name} is a share of today's premium, such as 0.15 for 15%, not {value!r}."
                )

        if (self.max_rise or 0) >= 5 or self.rate_change >= 1:
            name, value = (
                ("rate_change", self.rate_change)
                if self.rate_change >= 1
                else ("max_rise", self.max_rise)
            )
            warn(
                f"{name}={value:g} means {value:.0%}. For {value:g}%, give {(value or 0) / 100:g}."
            )

    def __bool__(self) -> bool:
        return self != Change()

    def bounds(self, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A policy without a premium today has none."""
        rise, fall = (np.inf if x is None else x for x in (self.max_rise, self.max_fall))
        low, high = current * max(1 - fall, 0), current * (1 + rise)
        return np.nan_to_num(low), np.where(np.isnan(high), np.inf, high)


def todays(rates: pd.DataFrame, current: Any) -> np.ndarray:
    """Return each policy's premium today, or NaN where it has none."""
    if isinstance(current, str):
        if current not in rates:
            raise DataError(f"The rates have no column {current!r}. {suggest(current, rates)}")
        current = rates[current]
    if not isinstance(current, pd.Series) or not pd.api.types.is_numeric_dtype(current):
        raise SpecError("current must be a column of the rates, or a Series of numbers by policy.")
    values = current.to_numpy(float, na_value=np.nan)
    if not current.index.equals(rates.index):
        if not current.index.is_unique:
            raise DataError("current has a policy twice. Give each policy's whole premium once.")
        values = np.append(values, np.nan)[match_policies(rates.index, current.index)]
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(f"current is negative or infinite for {rates.index[bad][:5].tolist()}.")
    return np.where(values > 0, values, np.nan)


@dataclass(frozen=True, eq=False)
class Moving:
    """Premiums at the level of today's: as ``indicated``, and at the floor and at the cap."""

    change: Change
    current: np.ndarray
    counted: np.ndarray  # the policies whose total is kept
    indicated: np.ndarray
    floor: np.ndarray
    cap: np.ndarray

    def renewed(
        self, current: np.ndarray, balance: bool = True
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the balancing factor, the premiums, and what they would be if none were held."""
        least, most = self.change.bounds(current)
        low, high = (np.clip(each, least, most) for each in (self.floor, self.cap))
        factor = self._factor(low[self.counted], high[self.counted]) if balance else 1.0
        free = np.clip(self.factors(factor) * self.indicated, self.floor, self.cap)
        return factor, np.clip(free, least, most), free

    def factors(self, factor: float) -> np.ndarray:
        """A policy without a premium today has no part in what the limits on change cost."""
        return np.where(np.isnan(self.current), 1.0, factor)

    def _factor(self, low: np.ndarray, high: np.ndarray) -> float:
        indicated, change = self.indicated[self.counted], self.change
        total = indicated.sum()
        for limit, sign, name, other in (
            (high, 1, "max_rise", "cap"),
            (low, -1, "max_fall", "floor"),
        ):
            if sign * (limit.sum() / total - 1) < -_ROUNDING:
                own = getattr(change, name)
                alone = own is not None and own < sign * change.rate_change
                remedy = (
                    f"Raise {name} to {sign * change.rate_change:g} or more, "
                    "or make rate_change smaller."
                )
                if not alone:
                    remedy = f"{'Raise' if sign > 0 else 'Lower'} the {other}"
                    remedy += f", or raise {name}." if own is not None else "."
                raise SpecError(
                    "The limits make balance impossible: with every premium as "
                    f"{'high' if sign > 0 else 'low'} as they allow, the total still misses its "
                    f"aim by {limit.sum() / total - 1:+.2%}. {remedy}"
                )

        def excess(log: float) -> float:
            return np.clip(np.exp(log) * indicated, low, high).sum() / total - 1

        # Beyond these ends no premium moves any more.
        with np.errstate(divide="ignore"):
            ends = np.clip([np.log(low / indicated).min(), np.log(high / indicated).max()], -60, 60)
        for log in (0.0, *ends):
            if abs(excess(log)) <= 2 * _ROUNDING:
                return float(np.exp(log))
        return float(np.exp(brentq(excess, *ends, xtol=1e-15, rtol=1e-15, maxiter=500)))

    def path(self) -> pd.DataFrame:
        """Renew again and again at the same indicated premiums, until none is held."""
        rows, current, counted = [], self.current, self.counted
        unheld = replace(self, change=Change())
        try:
            aim = unheld.renewed(current)[1][counted]
        except SpecError:  # the floor and cap balance only while the limits on change override them
            aim = self.indicated[counted]
        for _ in range(_MOST_RENEWALS):
            try:
                _, premium, free = self.renewed(current)
            except SpecError:
                break
            gap = premium[counted] / free[counted] - 1
            rows.append(
                [
                    (gap < -1e-9).sum(),
                    (gap > 1e-9).sum(),
                    np.maximum(aim - premium[counted], 0).sum(),
                ]
            )
            if not any(rows[-1][:2]) or np.allclose(premium[counted], current[counted], 1e-9):
                break
            current = premium
        columns = ["at_max_rise", "at_max_fall", "moved"]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="renewal"), columns)

    def warn_of_clashes(self, premium: np.ndarray) -> None:
        outside = (premium < self.floor * (1 - 1e-9)) | (premium > self.cap * (1 + 1e-9))
        if count := np.count_nonzero(outside & self.counted):
            warn(
                f"For {count:,} policies, today's premium is too far from the floor or the cap to "
                "reach it within the limits on change. Those limits come first, and limited_bm "
                "shows the floor or cap that the premium is on its way to."
            )
