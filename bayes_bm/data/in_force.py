"""Each policy's first and latest rows, and whether it is still in force."""

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel

# The columns that `build_panel` makes. They are also used where a panel was read with them.
COVERED_FROM, COVERED_TO, IN_FORCE = "covered_from", "covered_to", "in_force"


def _at_end(panel: Panel, column: str, sign: int) -> np.ndarray:
    """Return whether each row is in its policy's last period as it was read, or in its first."""
    policy, rank = panel.policy_index, panel._timeline.index
    if (days := panel.frame.get(column)) is not None:
        if days.dtype.kind != "M":
            days = pd.to_datetime(days.astype("str"), format="ISO8601", errors="coerce")
        if not days.isna().any():
            rank = days.to_numpy("datetime64[s]").astype(np.int64)
    ends = np.maximum.reduceat(sign * rank, np.flatnonzero(np.diff(policy, prepend=-1)))
    return sign * rank == ends[policy]


def latest_rows(panel: Panel) -> np.ndarray:
    """Return the rows of each policy's last period or, with their dates, those that end last."""
    return np.flatnonzero(_at_end(panel, COVERED_TO, 1))


def earliest_rows(panel: Panel) -> np.ndarray:
    """Return whether each row is in its policy's first period or, with dates, starts first."""
    return _at_end(panel, COVERED_FROM, -1)


def in_force(panel: Panel) -> np.ndarray:
    """Return whether each policy is: by the column ``in_force``, or by being in the last period."""
    rows, timeline = latest_rows(panel), panel._timeline
    column = panel.frame.get(IN_FORCE)
    if column is not None and column.dtype.kind in "biuf" and column.isin([0, 1]).all():
        still = column.to_numpy(bool)[rows]
    elif timeline.rule.unit == "day":  # policies renew on their own dates
        days = timeline.times[timeline.index]
        still = days[rows] > days.max() - (365 // timeline.rule.per_year - 3)
    else:
        still = timeline.index[rows] == timeline.index.max()
    return np.bincount(panel.policy_index[rows], still, panel.n_policies) > 0
