"""A held-out period's claims and money against their forecast, by rating factor."""

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel
from bayes_bm.inference.record import Record
from bayes_bm.rating import experience

type Held = tuple[pd.DataFrame, pd.DataFrame]  # the rows' figures, and their rating factors


def held_rows(
    record: Record,
    panel: Panel,
    forecast: np.ndarray,
    cost: np.ndarray | None,
    paid: experience.Paid | None,
) -> Held:
    """Share each policy's forecast among its rows, as their a priori means do."""
    prior, policy = experience.expected_claims(record, panel), panel.policy_index
    expected = prior * (forecast / np.bincount(policy, prior))[policy]
    rows = experience.experience_rows(panel, expected, cost, paid)
    return rows.assign(policy=panel.policies[policy]), experience.covariates(record, panel)


def by_class(parts: list[Held]) -> pd.DataFrame:
    """Return the table of all held-out periods together."""
    rows, columns = (pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True))
    columns = columns.astype(dict.fromkeys(parts[0][1].select_dtypes("category"), "category"))
    return experience.by_level(rows, columns, held_out=True)
