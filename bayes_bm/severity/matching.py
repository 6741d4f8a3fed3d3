"""Which policy-period of a panel each claim belongs to, and how the two differ."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import COVER_ROW, Panel, match_policies
from bayes_bm.data.timeline import cell_starts
from bayes_bm.data.years import Years
from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import cell_text
from bayes_bm.files.table import some

_MATERIAL = 0.03  # of the claims or the money
_NAMING = " They belong to "


class Matched(NamedTuple):
    """A cell is a policy's year, unless the panel's reader said to keep shorter periods apart."""

    cell_of_row: np.ndarray
    row: np.ndarray  # by claim, or −1. Unless ``exact``, some row of its cell
    exact: bool
    amount: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return (self.row >= 0) & ~np.isnan(self.amount)


def require_losses(losses: object) -> Losses:
    """Refuse anything else, with the remedy."""
    if not isinstance(losses, Losses):
        given = "none" if losses is None else type(losses).__name__
        raise DataError(
            f"This needs the claims' amounts, and has {given}. Read them with bm.read_losses("
            "source, policy=..., period=..., amount=...) and pass them as losses (--losses), or "
            "name the amount when you build the panel."
        )
    return losses


def match(panel: Panel, losses: Losses) -> Matched:
    """Find each claim's row."""
    period, policy = Years.of(panel).panel.period_index, panel.policy_index
    cell = np.searchsorted(cell_starts(policy, period), np.arange(panel.n_rows), "right") - 1
    amount = losses.frame["amount"].to_numpy(float)
    if losses is panel.losses and panel._loss_rows is not None:
        return Matched(cell, panel._loss_rows, True, amount)
    holder, ids = pd.factorize(losses.frame["policy"])
    owner = match_policies(ids, panel.policies)[holder]
    when, periods = pd.factorize(losses.frame["period"])
    labels = pd.Index(periods.map(cell_text), object)
    as_read, read = pd.factorize(panel.frame[panel.columns.period])
    years = labels.str.replace(r"^(\d{4})-\d\d-\d\d.*", r"\1", regex=True)
    row = np.full(len(amount), -1)
    tries = [(as_read, read, labels), (panel.period_index, panel.periods, labels)]
    days = pd.to_datetime(labels.str.extract(r"^(\d{4}-\d\d-\d\d)", expand=False), errors="coerce")
    if (
        all(each is not None for each in panel._cover)
        and not days.hasnans
        and not labels.isin(read).all()
    ):
        row, tries = (
            _covering(panel, cell, owner, days.to_numpy("datetime64[D]").astype(np.int64)[when]),
            [],
        )
    else:
        tries.append((as_read, read, years))
    for index, own, theirs in tries:
        place = pd.Index(own.map(cell_text), object).get_indexer(theirs)[when]
        if (open_ := (row < 0) & (place >= 0) & (owner >= 0)).any():
            keys, first = np.unique(policy * len(own) + index, return_index=True)
            found = pd.Index(keys).get_indexer((owner * len(own) + place)[open_])
            row[open_] = np.append(first, -1)[found]
    if COVER_ROW in losses.frame and COVER_ROW in panel.frame:
        own = pd.MultiIndex.from_arrays(
            [cell, pd.to_numeric(panel.frame[COVER_ROW], errors="coerce") * 1.0]
        )
        theirs = pd.MultiIndex.from_arrays([cell[row], losses.frame[COVER_ROW] * 1.0])
        if own.is_unique and ((exact := own.get_indexer(theirs)) >= 0)[row >= 0].all():
            return Matched(cell, np.where(row >= 0, exact, -1), True, amount)
    return Matched(cell, row, False, amount)


def _covering(panel: Panel, cell: np.ndarray, owner: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return a row of the policy's year that covers each date of loss, or −1."""
    starts, (first, last) = np.flatnonzero(np.diff(cell, prepend=-1)), cast("Any", panel._cover)
    first, last, policy = (
        np.minimum.reduceat(first, starts),
        np.maximum.reduceat(last, starts),
        panel.policy_index[starts],
    )
    found = np.searchsorted(policy * 2**20 + first, owner * 2**20 + day, "right") - 1
    return np.where(
        (found >= 0) & (policy[found] == owner) & (day <= last[found]), starts[found], -1
    )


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

    # A list often runs on beyond the panel, which is no fault.
    labels = {cell_text(each) for each in panel.periods} | {
        cell_text(each) for each in losses.frame["period"][placed].unique()
    }
    when, periods = pd.factorize(losses.frame["period"])
    within = np.array([cell_text(each) in labels for each in periods])[when]
    if (beyond := ~placed & ~within).any():
        note(f"Left out {these(beyond)}, whose periods the panel does not have.")
    if (lost := ~placed & within).any():
        money = np.nansum(np.abs(amount[lost])) / max(np.nansum(np.abs(amount[within])), 1e-300)
        named = some(losses.frame["policy"][lost].unique().tolist(), 3)
        note(
            f"Left out {these(lost)}, whose policy is not in the panel for that period."
            f"{_NAMING}{named}.",
            max(lost.sum() / within.sum(), money),
        )
    if (unknown := placed & np.isnan(amount)).any():
        note(
            f"{unknown.sum():,} of the claims have no amount. They are priced like the others.",
            unknown.sum() / placed.sum(),
        )
    if (nil := placed & (amount <= 0)).any():
        note(
            f"{these(nil)} have an amount of zero or less. They count as claims that cost nothing."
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
