"""Who moves by how much from today's premium, by band and by rating factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals, list_policies
from bayes_bm.errors import DataError, warn
from bayes_bm.files.table import find_column
from bayes_bm.inference.record import Record
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.classes import classes_of

BANDS = {
    "Over 25% less": -0.25,
    "10% to 25% less": -0.10,
    "2% to 10% less": -0.02,
    "Within 2%": 0.02,
    "2% to 10% more": 0.10,
    "10% to 25% more": 0.25,
    "Over 25% more": np.inf,
}
_MOST_VALUES, _LARGE_MOVE = 25, 0.1


@dataclass(frozen=True, eq=False)
class Moves:
    """The new rates against today's premiums, for the policies in force that have one.

    The rates have no expenses or profit, so they are first scaled to today's total.

    Attributes
    ----------
    by_band, by_factor
        The ``policies``, their ``current`` premium, its ``change`` in all, and the shares of them
        that go ``up`` and ``down`` by over 10%. The first is by size of move, and the second by
        ``factor`` and ``value``. A number with many values is cut into fifths, and a factor with
        many levels shows those with the most premium.
    loss_ratio
        The pure premium over today's, or None without a severity.
    """

    by_band: pd.DataFrame
    by_factor: pd.DataFrame
    loss_ratio: float | None


def current_premiums(name: str, basis: Basis) -> np.ndarray:
    """Return each policy's premium today, or NaN. It is for the cover that is priced.

    So a policy's rows of renewals add up. A row of the history gives a full year's premium, and
    counts for as much of a year as is priced.
    """
    table = basis.upcoming
    name = table.column_names[find_column(name, table.column_names, table.source)]
    column = table.frame[name]
    if name in table._faults or not pd.api.types.is_numeric_dtype(column):
        raise DataError(
            table._faults.get(name)
            or f"{table.source}: column {name!r} holds text. It must hold today's premium."
        )
    share = 1.0 if basis.renewals else np.minimum(table.exposure, 1)
    premium = np.bincount(table.policy_index, column.to_numpy(float, na_value=np.nan) * share)
    counted = basis.in_force
    known = (premium > 0) & (premium < np.inf)
    if not (known & counted).any():
        raise DataError(f"{table.source}: no policy in force has a premium in column {name!r}.")
    if (missing := counted & ~known).any():
        warn(
            f"{table.source} has no positive premium in column {name!r} for "
            f"{list_policies(table.policies[missing])} ({missing.sum():,} in all). They are left "
            "out of who moves."
        )
    return np.where(known, premium, np.nan)


def moves(
    record: Record, rates: pd.DataFrame, table: Panel | Renewals, current: np.ndarray
) -> tuple[Moves, np.ndarray]:
    """Return the tables, and each policy's relative change."""
    name = "premium" if "premium" in rates else "frequency"
    new = rates.get(f"limited_{name}", rates[name]).to_numpy()
    counted = rates["in_force"].to_numpy() & ~np.isnan(current)
    pure = rates[name].to_numpy() if "held" in rates else new  # held premiums are at today's level
    ratio = pure[counted].sum() / current[counted].sum()
    charged = rates["limited_premium"].to_numpy() if "held" in rates else new / ratio
    change = np.where(counted, charged / current - 1, np.nan)
    parts = pd.DataFrame({"policies": 1, "current": current, "change": change * current})
    parts = parts.assign(up=change > _LARGE_MOVE + 1e-9, down=change < -_LARGE_MOVE - 1e-9)[counted]

    def summary(groups: pd.Series, observed: bool) -> pd.DataFrame:
        sums = parts.groupby(groups, observed=observed).sum()
        shares = sums[["up", "down"]].div(sums["policies"], axis=0)
        return sums.assign(change=sums["change"] / sums["current"], **shares)

    bands = pd.cut(pd.Series(change * (1 - 1e-9)), [-np.inf, *BANDS.values()], labels=list(BANDS))
    # A policy with several rows is shown under the one with the most exposure.
    rows = np.lexsort((table.exposure, table.policy_index))
    rows = rows[np.diff(table.policy_index[rows], append=-1) != 0]
    found = {}
    for factor, column in table.covariates(record.variables, factors=record.factors).items():
        values = column.iloc[rows].reset_index(drop=True)[counted]
        by_value = summary(classes_of(values, factor in record.factors), True)
        found[factor] = by_value[
            by_value["current"].rank(ascending=False, method="first") <= _MOST_VALUES
        ]
    by_factor = pd.concat(found, names=["factor", "value"]) if found else parts.iloc[:0]
    by_band = summary(bands, False).rename_axis("band")
    return Moves(by_band, by_factor, float(ratio) if name == "premium" else None), change
