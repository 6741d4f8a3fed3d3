"""Next period's table beside a history: reading it, and what it must hold."""

from typing import Any

import numpy as np

from bayes_bm.data.panel import Columns, Panel, Renewals, list_policies
from bayes_bm.data.read import read_renewals
from bayes_bm.data.rows import A_YEAR
from bayes_bm.errors import DataError, warn
from bayes_bm.files.table import name_key, some
from bayes_bm.periods.rule import cell_exposure


def as_renewals(source: Any, columns: Columns, **options: Any) -> Renewals:
    """Read renewals by the column names of the history, unless they are read already."""
    if isinstance(source, Renewals):
        return source
    renewals = read_renewals(source, columns, **options)
    if not columns.exposure and "exposure" in map(name_key, renewals.column_names):
        warn(
            f"The exposure column of {renewals.source} is not used, because the history was read "
            "without exposure: every renewal is rated for one full period. To use it, give the "
            "history an exposure column too."
        )
    return renewals


def require_one_period(renewals: Renewals, columns: Columns, panel: Panel | None) -> None:
    """Refuse renewals in which a policy's rows, which add up, are of several periods.

    The parts of one year are one renewal, whatever their labels.
    """
    policy = renewals.policy_index
    too_much = (np.bincount(policy) > 1) & (np.bincount(policy, renewals.exposure) > A_YEAR)
    if not too_much.any():
        return
    if name := renewals._own_name(columns.period):
        labels = renewals.frame[name]
        if (several := too_much & (labels.groupby(policy).nunique() > 1).to_numpy()).any():
            raise DataError(
                f"{renewals.source} holds several periods ({some(labels.unique().tolist())}) for "
                f"{list_policies(renewals.policies[several])}, and their premiums would be added "
                "up. Keep only the rows of the period to be rated."
            )
    elif (
        panel
        and cell_exposure(panel.policy_index, panel.period_index, panel.exposure).max() <= A_YEAR
    ):
        warn(
            f"In {renewals.source} the rows of {list_policies(renewals.policies[too_much])} add up "
            "to over a year of exposure, as no period of the history does. They are priced "
            "together. If they are several periods, keep only the one to be rated."
        )
