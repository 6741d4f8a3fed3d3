"""How a list of amounts differs from its panel, and what is done about it."""

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses, booked_negative
from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import cell_text
from bayes_bm.files.table import some
from bayes_bm.periods.days import named_days, named_years
from bayes_bm.severity.matching import Matched

_MATERIAL = 0.03  # of the claims or the money
_NAMING = " They belong to "


def _differences(panel: Panel, found: Matched) -> np.ndarray:
    """Return by cell the claims that are listed, less those that the panel counts."""
    counted = np.bincount(found.cell_of_row, panel.claims)
    listed = np.bincount(found.cell_of_row[found.row[found.row >= 0]], minlength=len(counted))
    return listed - counted.astype(np.int64)


def reconcile(panel: Panel, losses: Losses, found: Matched) -> list[str]:
    """Say what becomes of every claim that is not an ordinary one. Warn where that matters."""
    placed, amount, notes = found.row >= 0, found.amount, []
    if not placed.any():
        ids, periods = (losses.frame[name].unique().tolist() for name in ("policy", "period"))
        raise DataError(
            f"No claim of {losses.source} has a policy and period in {panel.source}. Its ids look "
            f"like {some(ids, 2)} and its periods like {some(periods, 2)}; the panel's like "
            f"{some(panel.policies, 2)} and {some(panel.periods, 2)}."
        )

    def note(text: str, share: float = 0.0) -> None:
        notes.append(text)
        if share > _MATERIAL:
            warn(f"{losses.source}: {text}")

    def these(which: np.ndarray) -> str:
        return f"{which.sum():,} of the claims ({np.nansum(amount[which]):,.0f} in all)"

    if text := booked_negative(amount[placed]):
        raise DataError(f"{losses.source}: {text}")
    # A list often runs on beyond the panel, which is no fault.
    listed = losses.frame if found.listed is None else losses.frame.iloc[found.listed]
    labels = {cell_text(each) for each in (*panel.periods, *listed["period"][placed].unique())}
    when, periods = pd.factorize(listed["period"])
    named = pd.Index(periods.map(cell_text), object)
    within, times = named.isin(labels) | named_years(named).isin(labels), panel._times
    if times.by_dates and (days := named_days(named)) is not None:
        first, last = times.cover_days
        within = (first.min() <= days) & (days <= last.max())
    within = within[when] | placed
    money = max(np.nansum(np.abs(amount[within])), 1e-300)
    if found.listed is not None:
        idle = (
            losses.frame["amount"][np.bincount(found.listed, minlength=len(losses)) == 0]
            .abs()
            .fillna(0)
        )
        if idle.any():
            note(
                f"Left out {np.count_nonzero(idle):,} totals ({idle.sum():,.0f} in all) that stand "
                "beside no claim. Move each to the period in which its claim is counted.",
                idle.sum() / money,
            )
    if (beyond := ~placed & ~within).any():
        note(f"Left out {these(beyond)}, whose periods the panel does not have.")
    if (lost := ~placed & within).any():
        named = some(listed["policy"][lost].unique().tolist(), 3)
        note(
            f"Left out {these(lost)}, whose policy is not in the panel for that period."
            f"{_NAMING}{named}.",
            max(lost.sum() / within.sum(), np.nansum(np.abs(amount[lost])) / money),
        )
    if (unknown := placed & np.isnan(amount)).any():
        note(
            f"{unknown.sum():,} of the claims have no amount. They are priced like the others.",
            unknown.sum() / placed.sum(),
        )
    if (nil := placed & (amount == 0)).any():
        note(f"{nil.sum():,} of the claims are nil. They count as claims that cost nothing.")
    if (back := placed & (amount < 0)).any():
        note(
            f"{these(back)} are net recoveries. They lower the expected cost of their class, "
            "and any part beyond the cap "
            "lowers the loading."
        )
    if (gap := _differences(panel, found)).any():
        more, fewer = gap[gap > 0].sum(), -gap[gap < 0].sum()
        note(
            f"In {np.count_nonzero(gap):,} policy-periods the panel counts another number of "
            f"claims: it lacks {more:,} that are listed, and has {fewer:,} that are not. A premium "
            "is the panel's frequency times the cost of a listed claim.",
            max(more, fewer) / placed.sum(),
        )
    return notes


def unplaced_share(panel: Panel, found: Matched, kind: np.ndarray) -> float:
    """Return the share of the claims that could belong to rows of more than one kind."""
    if found.exact:
        return 0.0
    claimed = panel.claims > 0
    kinds = pd.Series(kind[claimed]).groupby(found.cell_of_row[claimed]).nunique()
    return float(np.isin(found.cell_of_row[found.row[found.used]], kinds.index[kinds > 1]).mean())


def without_ids(note: str) -> str:
    """Return a note of `reconcile` for the report, which names a policy only in a warning."""
    return note.partition(_NAMING)[0]


def warn_of_unlisted(panel: Panel, losses: Losses, found: Matched) -> None:
    """Warn at rating of histories whose amounts are missing."""
    gap = _differences(panel, found)
    if (fewer := -gap[gap < 0].sum()) > _MATERIAL * panel.claims.sum():
        warn(
            f"{fewer:,} claims of {panel.source} have no amount in {losses.source}, so they do not "
            "move their policies' severity coefficients. Pass all amounts as losses (--losses), "
            "with the history's own ids and periods."
        )
    if (more := gap[gap > 0].sum()) > _MATERIAL * panel.claims.sum():
        warn(
            f"{losses.source} lists {more:,} more claims than {panel.source} counts in the same "
            "policy-periods, and they move the severity coefficients. If they came after the "
            "history's valuation date, leave them out."
        )
