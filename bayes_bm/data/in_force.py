"""Each policy's first and latest rows, whether it is still in force, and what it has in force."""

import numpy as np

from bayes_bm.data.panel import COVER_IN_FORCE, IN_FORCE, Panel
from bayes_bm.data.rows import A_YEAR


def _at_end(panel: Panel, days: np.ndarray | None, sign: int) -> np.ndarray:
    """Return whether each row is in its policy's last period as it was read, or in its first."""
    policy, rank = panel.policy_index, panel._timeline.index if days is None else days
    ends = np.maximum.reduceat(sign * rank, np.flatnonzero(np.diff(policy, prepend=-1)))
    return sign * rank == ends[policy]


def _flags(panel: Panel, name: str) -> np.ndarray | None:
    column = panel._column(name)
    if column is None or column.dtype.kind not in "biuf" or not column.isin([0, 1]).all():
        return None
    return column.to_numpy(bool)


def latest_rows(panel: Panel) -> np.ndarray:
    """Return the rows of each policy's last period or, with their dates, those that end last."""
    return np.flatnonzero(_at_end(panel, panel._cover[1], 1))


def earliest_rows(panel: Panel) -> np.ndarray:
    """Return whether each row is in its policy's first period or, with dates, starts first."""
    return _at_end(panel, panel._cover[0], -1)


def said_in_force(panel: Panel) -> np.ndarray | None:
    """Return whether each policy is in force by the column ``in_force``, if there is one."""
    if (flags := _flags(panel, IN_FORCE)) is None:
        return None
    rows = latest_rows(panel)
    return np.bincount(panel.policy_index[rows], flags[rows], panel.n_policies) > 0


def last_time(panel: Panel) -> float:
    """Return the last period's place on the panel's timeline."""
    return float(panel._timeline.times[panel._timeline.index.max()])


def in_force(panel: Panel, last: float | None = None) -> np.ndarray:
    """Return whether each policy is: by the column ``in_force``, or by being in the last period.

    For a part of a book, ``last`` is the `last_time` of the whole.
    """
    if (said := said_in_force(panel)) is not None:
        return said
    rows, timeline = latest_rows(panel), panel._timeline
    since = last_time(panel) if last is None else last
    if timeline.rule.unit == "day":  # policies renew on their own dates
        since -= 365 // timeline.rule.per_year - 4
    still = timeline.times[timeline.index[rows]] >= since
    return np.bincount(panel.policy_index[rows], still, panel.n_policies) > 0


def cover_in_force(panel: Panel) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rows that next year continues and, if their dates show it, each one's units.

    A unit is what earns one exposure in a year, such as a vehicle. A lapsed policy has its last.
    """
    (first, last), policy = panel._cover, panel.policy_index
    kept = _at_end(panel, last, 1)
    if first is None or last is None or not panel.columns.exposure:
        return np.flatnonzero(kept), None
    if (flags := _flags(panel, COVER_IN_FORCE)) is not None:
        # A subset may end before the rows that are flagged.
        cut_short = np.bincount(policy, kept & ~flags) > 0
        kept = np.where(cut_short[policy], kept, flags)
    rows = np.flatnonzero(kept)
    units = panel.exposure[rows] * 365.25 / np.maximum(last[rows] - first[rows] + 1, 1)
    return rows, np.where(units > A_YEAR, units, 1.0)
