"""Next period's table beside a history: reading it, and what it must hold."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals, list_policies
from bayes_bm.data.read import read_renewals
from bayes_bm.data.rows import A_YEAR
from bayes_bm.data.timeline import cell_exposure
from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.files.table import name_key, some


def as_renewals(source: Any, panel: Panel, **options: Any) -> Renewals:
    """Read renewals by the column names of the history, unless they are read already."""
    if isinstance(source, Renewals):
        return source
    renewals = read_renewals(source, panel.columns, **options)
    if not panel.columns.exposure and "exposure" in map(name_key, renewals.column_names):
        warn(
            f"The exposure column of {renewals.source} is not used, because the history was read "
            "without exposure: every renewal is rated for one full period. To use it, give the "
            "history an exposure column too."
        )
    return renewals


def require_one_period(renewals: Renewals, panel: Panel) -> None:
    """Refuse renewals in which a policy's rows, which add up, are of several periods.

    The parts of one year are one renewal, whatever their labels.
    """
    policy = renewals.policy_index
    too_much = (np.bincount(policy) > 1) & (np.bincount(policy, renewals.exposure) > A_YEAR)
    if not too_much.any():
        return
    for name in renewals.column_names:
        if name_key(name) == name_key(panel.columns.period):
            labels = renewals.frame[name]
            if (several := too_much & (labels.groupby(policy).nunique() > 1).to_numpy()).any():
                raise DataError(
                    f"{renewals.source} holds several periods ({some(labels.unique().tolist())}) "
                    f"for {list_policies(renewals.policies[several])}, and their premiums would be "
                    "added up. Keep only the rows of the period to be rated."
                )
            return
    if cell_exposure(panel.policy_index, panel.period_index, panel.exposure).max() <= A_YEAR:
        warn(
            f"In {renewals.source} the rows of {list_policies(renewals.policies[too_much])} add up "
            "to over a year of exposure, as no period of the history does. They are priced "
            "together. If they are several periods, keep only the one to be rated."
        )


def read_severity(severity: Any, table: Panel | Renewals, rows: np.ndarray) -> np.ndarray:
    """Return the cost of a claim in the given rows, from a number or a column's name."""
    if not isinstance(severity, str):
        if not isinstance(severity, Real) or not 0 < float(severity) < np.inf:
            raise SpecError(
                "severity must be a positive number, a column's name, or a fit such as "
                f"bm.Severity().fit(panel, losses), not {severity!r}."
            )
        return np.full(len(rows), float(severity))
    column = table.covariates([severity])[severity]
    where = f"{table.source}: the severity column {severity!r}"
    if not pd.api.types.is_numeric_dtype(column):
        raise DataError(f"{where} holds text. It must hold the expected cost of a claim.")
    cost = column.to_numpy()[rows]
    if (bad := ~(np.isfinite(cost) & (cost > 0))).any():
        policies = table.policies[np.unique(table.policy_index[rows][bad])[:5]].tolist()
        raise DataError(
            f"{where} is not positive for policies {policies}. Give the expected cost of a claim, "
            "not the cost of past claims."
        )
    return cost
