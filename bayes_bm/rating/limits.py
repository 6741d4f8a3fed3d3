"""Commercial limits on the coefficients, with rebalancing, and what they cost."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import kl_div

from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.rating.changes import NEEDS_CURRENT, Change, Moving, todays
from bayes_bm.rating.limited import LimitedRates

_ROUNDING = 1e-12


def check_limits(floor: float | None, cap: float | None) -> None:
    """Refuse limits that make no sense for any book."""
    if floor is None and cap is None:
        raise SpecError("Give a floor, a cap or both, such as floor=0.5 and cap=2.")
    for name, limit in (("floor", floor), ("cap", cap)):
        if limit is None or (name == "floor" and limit == 0):
            continue
        if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 < limit < np.inf:
            raise SpecError(
                f"{name} must be a positive coefficient, such as 0.5 or 2, not {limit!r}."
            )
    if floor is not None and cap is not None and floor > cap:
        raise SpecError(f"The floor, {floor:g}, is above the cap, {cap:g}. Swap them.")


def apply_limits(
    rates: pd.DataFrame,
    *,
    floor: float | None = None,
    cap: float | None = None,
    balance: Literal["frequency", "premium"] | None = "frequency",
    in_force: bool = False,
    current: str | pd.Series | None = None,
    max_rise: float | None = None,
    max_fall: float | None = None,
    rate_change: float = 0.0,
) -> LimitedRates:
    """Hold coefficients between a floor and a cap, or premiums near today's, and keep the total.

    The limited coefficient is min(max(k × bm, floor), cap), with the one factor k that keeps the
    total. Each policy's frequency and premium change in proportion to its coefficient. With a
    fit of amounts, the limits are on all that history does: bm × severity_bm. The frequency then
    takes only the part of the change that is due to ``bm``.

    Parameters
    ----------
    rates
        The table from `Fit.rate`.
    floor, cap
        The least and the greatest coefficient.
    balance
        The column whose total is kept. With one severity for the whole book, either keeps both.
        None applies the limits without rebalancing.
    in_force
        Whether the total, and every figure beside the table, is that of the policies in force
        alone. The others get the same factor and limits.
    current
        Today's premiums: a column of the rates, or a Series by policy. ``limited_premium`` then
        adds up to their total times 1 + ``rate_change``, and so includes today's loadings. A policy
        without one pays its pure premium at that level, and is in no total.
    max_rise, max_fall
        The most that a premium may move from today's, such as 0.25 for 25%. Where they clash with
        the floor or the cap, they come first.

    Raises
    ------
    SpecError
        If no coefficients within the limits keep the total.

    Examples
    --------
    >>> rates = pd.DataFrame({"prior_frequency": 0.1, "bm": [0.4, 0.6, 1.0, 2.0]})
    >>> rates["frequency"] = rates["prior_frequency"] * rates["bm"]
    >>> apply_limits(rates, floor=0.6, cap=1.4).table["limited_bm"].round(3).tolist()
    [0.6, 0.75, 1.25, 1.4]
    """
    change = Change(max_rise, max_fall, rate_change)
    if change and current is None:
        raise SpecError(NEEDS_CURRENT)
    if current is None or floor is not None or cap is not None:
        check_limits(floor, cap)
    if balance not in ("frequency", "premium", None):
        raise SpecError(f"balance must be 'frequency', 'premium' or None, not {balance!r}.")
    _check_rates(rates, balance)
    low, high = floor or 0.0, cap or np.inf
    coefficient, counted = rates["bm"].to_numpy(float), np.ones(len(rates), bool)
    if "severity_bm" in rates:
        coefficient = coefficient * rates["severity_bm"].to_numpy(float)
    if in_force:
        if "in_force" not in rates or not rates["in_force"].any():
            raise DataError("The rates show no policy in force. Use the table from fit.rate.")
        counted = rates["in_force"].to_numpy(bool)
    factor, moving = 1.0, None
    if current is not None:
        moving = _moving(
            rates, todays(rates, current), change, counted, low / coefficient, high / coefficient
        )
        (factor, premium, free), counted = (
            moving.renewed(moving.current, bool(balance)),
            moving.counted,
        )
        moving.warn_of_clashes(premium)
    elif balance is not None:
        factor = _balancing_factor(
            coefficient[counted], rates[balance].to_numpy(float)[counted], low, high
        )
    limited = np.clip((moving.factors(factor) if moving else factor) * coefficient, low, high)
    at_floor, at_cap = (int((limited == end)[counted].sum()) for end in (low, high))
    if moving:
        held = np.select(
            [premium < free * (1 - 1e-9), premium > free * (1 + 1e-9)], ["rise", "fall"], ""
        )
        limited = np.clip(
            limited * np.divide(premium, free, where=held != "", out=np.ones(len(free))), low, high
        )
    table, totals = rates.assign(limited_bm=limited), {}
    for name in rates.columns.intersection(["frequency", "premium"]):
        ratio = limited / coefficient
        if name == "frequency" and "severity_bm" in rates:
            ratio = _on_the_counts(rates, ratio, factor, counted, balance == "frequency")
        table[f"limited_{name}"] = rates[name] * ratio
        totals[name] = table[f"limited_{name}"][counted].sum() / rates[name][counted].sum()
    if moving:
        table = table.assign(limited_premium=premium, held=held)
        totals["premium"] = premium[counted].sum() / moving.current[counted].sum()
    book = table[counted]
    best, charged = book["frequency"], book["limited_frequency"]
    extra, gain = (2 * float(kl_div(best, g).sum()) for g in (charged, book["prior_frequency"]))
    return LimitedRates(
        table,
        floor,
        cap,
        factor,
        at_floor=at_floor,
        at_cap=at_cap,
        claims_change=float(totals["frequency"] - 1),
        premium_change=float(totals["premium"] - 1) if "premium" in totals else None,
        claims_moved=float((best - charged).clip(lower=0).sum() / best.sum()),
        extra_deviance=extra,
        gain_lost=extra / gain if gain > _ROUNDING * best.sum() else np.nan,
        _counted=len(book),
        path=moving.path() if moving and balance else None,
        _change=change,
    )


def _moving(
    rates: pd.DataFrame,
    current: np.ndarray,
    change: Change,
    counted: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Moving:
    """``low`` and ``high`` are what the floor and the cap would multiply each premium by."""
    pure = rates.get("premium", rates["frequency"]).to_numpy(float)
    current = np.where(pure > 0, current, np.nan)  # without exposure there is nothing to charge
    if not (known := counted & ~np.isnan(current)).any():
        raise DataError("No policy of the rates has a premium in current. Compare the ids.")
    if missing := np.count_nonzero(counted & ~known & ~rates.get("is_new", np.False_)):
        warn(f"{missing:,} policies with a history have no premium today, so no limit on change.")
    indicated = pure * (1 + change.rate_change) * current[known].sum() / pure[known].sum()
    return Moving(
        change, current, known, indicated, indicated * low, np.maximum(indicated, 1e-300) * high
    )


def _on_the_counts(
    rates: pd.DataFrame, ratio: np.ndarray, factor: float, counted: np.ndarray, keep: bool
) -> np.ndarray:
    """Return the part of each policy's change that falls on its frequency, and not its severity.

    The two share a limit as they pushed the policy toward it, and the factor as in the whole book.
    """
    logs = np.log(rates[["bm", "severity_bm"]].to_numpy(float))
    frequency, size = rates["frequency"].to_numpy(float) * counted, np.abs(logs)
    in_book = (frequency @ size[:, 0] + _ROUNDING) / (frequency @ size.sum(axis=1) + _ROUNDING)
    push = np.maximum(logs * np.sign(factor - ratio)[:, None], 0)
    share = (push[:, 0] + 1e-9 * in_book) / (push.sum(axis=1) + 1e-9)
    held = (ratio / factor) ** share
    return held * (frequency.sum() / (frequency @ held) if keep else factor**in_book)


def limit_book(
    rates: pd.DataFrame,
    floor: float | None,
    cap: float | None,
    in_force: bool,
    current: np.ndarray | None = None,
    change: Change | None = None,
) -> LimitedRates:
    """Apply limits as the commands do: where amounts are modelled, they keep the premium."""
    balance: Any = "premium" if "severity_bm" in rates else "frequency"
    moved: dict[str, Any] = {}
    if change and current is not None:
        moved = {"current": pd.Series(current, rates.index), **vars(change)}
    return apply_limits(rates, floor=floor, cap=cap, balance=balance, in_force=in_force, **moved)


def _check_rates(rates: pd.DataFrame, balance: str | None) -> None:
    needed = ["prior_frequency", "bm", "frequency"]
    if not isinstance(rates, pd.DataFrame) or not set(needed) <= set(rates.columns):
        raise DataError(f"Limits apply to the table from fit.rate, with the columns {needed}.")
    if "premium" in rates:
        needed += rates.columns.intersection(["premium", "severity_bm"]).tolist()
    elif balance == "premium":
        raise DataError("The rates have no premium to balance. Rate with a severity first.")
    for name in needed:
        values = rates[name]
        if not pd.api.types.is_numeric_dtype(values):
            raise DataError(f"The rates' column {name!r} does not hold numbers.")
        values = values.to_numpy(float, na_value=np.nan)
        # A policy without exposure has no frequency, but it still has a coefficient.
        good = np.isfinite(values) & (values > 0 if name.endswith("bm") else values >= 0)
        if not good.all():
            raise DataError(
                f"The rates' column {name!r} is missing or not positive for policies "
                f"{rates.index[~good][:5].tolist()}. Use the table from fit.rate as it is."
            )
        if not values.any():
            raise DataError(f"The rates hold no policy with a positive {name}: nothing to limit.")


def _balancing_factor(
    coefficient: np.ndarray, amount: np.ndarray, low: float, high: float
) -> float:
    """Solve for k. The total rises with k, from everybody at the floor to everybody at the cap."""
    # Not prior_frequency: frequency is a mean of products, and idle limits must leave it alone.
    weight = amount / coefficient
    weight /= weight.sum()
    average = weight @ coefficient
    if not low * (1 - _ROUNDING) <= average <= high * (1 + _ROUNDING):
        name, limit, remedy = ("floor", low, "Lower") if low > average else ("cap", high, "Raise")
        raise SpecError(
            f"The limits make balance impossible: the book's average coefficient is {average:.4f}, "
            f"so even with every policy at the {name} of {limit:g} the total would change by "
            f"{limit / average - 1:+.2%}. {remedy} the {name} past that average, or do without "
            "rebalancing."
        )

    def excess(factor: float) -> float:
        return weight @ np.clip(factor * coefficient, low, high) / average - 1

    if abs(excess(1.0)) <= _ROUNDING:
        return 1.0
    # At these ends every coefficient lies on one side of the average.
    ends = average / coefficient.max(), average / coefficient.min()
    for end in ends:
        if abs(excess(end)) <= 2 * _ROUNDING:
            return float(end)
    return float(brentq(excess, *ends, xtol=1e-300, rtol=1e-15, maxiter=500))
