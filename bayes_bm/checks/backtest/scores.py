"""Scores, lift and calibration of one forecast's rows, which also hold the tariff's forecast."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kl_div

BINS = 10


def scores(rows: pd.DataFrame, parts: pd.DataFrame | None = None) -> dict[str, float]:
    """Return one line of the backtest's table.

    ``parts`` split each policy's row by the factor that it was charged. A loss is then the tariff's
    on the policies, plus what the factors change of it part by part.
    """
    parts = rows if parts is None else parts
    claims, expected = parts["claims"].to_numpy(float), parts["expected"].to_numpy()

    def mean_loss(loss: Callable[[Any, Any], Any]) -> float:
        change = loss(claims, expected).sum() - loss(claims, parts["tariff"]).sum()
        return float(loss(rows["claims"], rows["tariff"]).sum() + change) / len(rows)

    line = {"log_score": rows["log_score"].sum()}
    for name in ("gain", "history_gain"):
        # A policy's periods are dependent, so the policy is the unit of the standard error.
        totals = rows[name].groupby(rows["policy"], sort=False).sum()
        line[name], line[f"{name}_se"] = totals.sum(), totals.std() * np.sqrt(len(totals))
    return line | {
        "deviance": 2 * mean_loss(kl_div),
        "mse": mean_loss(lambda seen, due: (seen - due) ** 2),
        "gini": gini(claims, expected, parts["exposure"].to_numpy()),
        "gini_over_tariff": gini(claims, expected, parts["tariff"].to_numpy()),
        "actual_over_expected": claims.sum() / expected.sum(),
        "coverage": rows["claims"].between(rows["lower"], rows["upper"]).mean(),
        "expected_coverage": rows["p_inside"].mean(),
    }


def _rank(expected: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Rank by expected / base. Ratios that differ only by rounding share a rank."""
    ratio, place = np.unique(np.log(expected / base), return_inverse=True)
    return np.cumsum(np.diff(ratio, prepend=ratio[0]) > 1e-10)[place]


def gini(claims: np.ndarray, expected: np.ndarray, base: np.ndarray) -> float:
    """Return 1 − 2 × the area under the Lorenz curve of claims against ``base``.

    Policies are ordered by expected / base, and the curve runs straight through ties.

    Examples
    --------
    >>> gini(np.array([0, 3]), np.array([0.1, 0.2]), np.ones(2))
    0.5
    """
    if not claims.any():
        return np.nan
    rank = _rank(expected, base)
    width, rise = np.bincount(rank, base) / base.sum(), np.bincount(rank, claims) / claims.sum()
    return float(1 - 2 * width @ (np.cumsum(rise) - rise / 2))


def binned(rows: pd.DataFrame, base: str, bins: int = BINS) -> pd.DataFrame:
    """Sum the rows in up to so many bins of about equal ``base``, ordered by expected / base."""
    weight = rows[base].to_numpy()
    rank = _rank(rows["expected"].to_numpy(), weight)
    share = np.bincount(rank, weight) / weight.sum()
    place = np.minimum((np.cumsum(share) - share / 2) * bins // 1, bins - 1)
    number = pd.Series(np.unique(place, return_inverse=True)[1][rank] + 1, rows.index, name="bin")
    sums = rows[["exposure", "claims", "expected", "tariff"]].groupby(number).sum()
    sums.insert(0, "policies", number.groupby(number).size())
    sums["forecast_rate"] = sums["expected"] / sums[base]
    sums["actual_rate"] = sums["claims"] / sums[base]
    errors = (rows["claims"] - rows["expected"]).groupby([number, rows["policy"]]).sum()
    sums["actual_rate_se"] = np.sqrt((errors**2).groupby(level="bin").sum()) / sums[base]
    return sums.reset_index()
