"""A panel's amounts, where each row has one total beside its count."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError


def with_totals(panel: Panel, name: str) -> Panel:
    """Return the panel with a column of it as its ``losses``."""
    column = panel.frame[name]
    if column.dtype.kind not in "iuf" and column.notna().any():
        text = f"{panel.source}: column {name!r} holds text. It must hold what the claims cost."
        raise DataError(panel._faults.get(name, text))
    amount, counted = (
        column.to_numpy(float, na_value=np.nan),
        panel.frame[panel.columns.claims].to_numpy(),
    )
    # A quote's year may have been cut into periods, which share its claims and its total.
    amount = amount * np.divide(panel.claims, counted, out=np.ones(len(amount)), where=counted > 0)
    rows = np.flatnonzero((panel.claims > 0) | (np.nan_to_num(amount) != 0))
    frame = {
        "policy": panel.policies.array.take(panel.policy_index[rows]),
        "period": panel.frame[panel.columns.period].array.take(rows),
        "claims": panel.claims[rows],
        "amount": amount[rows],
    }
    losses = Losses(pd.DataFrame(frame), panel.source, totals=name)
    return replace(panel, losses=losses, _loss_rows=rows)
