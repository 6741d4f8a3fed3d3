"""Which policy-period of a panel each claim belongs to."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import COVER_ROW, Panel
from bayes_bm.data.years import Years
from bayes_bm.errors import DataError
from bayes_bm.files.cells import cell_text
from bayes_bm.periods.days import named_days, named_years
from bayes_bm.periods.rule import cell_starts
from bayes_bm.rating.experience import Paid

_RESIDUE, _TELLING = 1e-9, 10
LISTED_TOTALS, SPREAD_EVENLY = "listed totals", "spread evenly"


class Matched(NamedTuple):
    """A cell is a policy's year, unless the panel's reader said to keep shorter periods apart."""

    cell_of_row: np.ndarray
    row: np.ndarray  # by claim, or −1. Unless ``exact``, some row of its cell
    exact: bool
    amount: np.ndarray
    total: np.ndarray | None = None  # where amounts are averages, which total each is from
    listed: np.ndarray | None = None  # each claim's row of the list, if that has a row a total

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
            "name the amount when you read or build the panel (--amount)."
        )
    return losses


def match(panel: Panel, losses: Losses, shape: str | None = None) -> Matched:
    """Find each claim's row. Of a total, each of its claims gets an equal part.

    ``shape`` is what `shape_of` found in the list that was fitted.
    """
    found = _rows(panel, losses)
    if losses.totals:
        return _shared_out(found, losses.frame["claims"].to_numpy())
    cell = np.where(found.row >= 0, found.cell_of_row[found.row], -1)
    if shape == LISTED_TOTALS and pd.Index(cell[cell >= 0]).is_unique:
        counted = np.bincount(found.cell_of_row, panel.claims).astype(np.int64)
        return _shared_out(found, np.where(cell >= 0, counted[cell], found.amount != 0))
    if shape == SPREAD_EVENLY:
        average = pd.Series(found.amount).groupby(cell).transform("mean").to_numpy()
        return found._replace(amount=np.where(found.used, average, found.amount), total=cell)
    return found


def _shared_out(found: Matched, counts: np.ndarray) -> Matched:
    total = np.repeat(np.arange(len(counts)), counts)
    return found._replace(
        row=found.row[total], amount=found.amount[total] / counts[total], total=total, listed=total
    )


def shape_of(panel: Panel, found: Matched) -> str | None:
    """Recognise a list that holds totals and not single claims."""
    if found.total is not None:
        return None
    cell, amount = found.cell_of_row[found.row[found.used]], found.amount[found.used]
    counted = np.bincount(found.cell_of_row, panel.claims)[cell]
    if pd.Index(cell).is_unique:
        telling = ((counted > 1) | ((counted == 0) & (amount == 0))).sum()
        return LISTED_TOTALS if telling >= _TELLING else None
    paid = pd.Series(amount[amount > 0]).groupby(cell[amount > 0]).agg(["size", "min", "max"])
    equal = (paid["max"] < 1.001 * paid["min"])[paid["size"] > 1]
    return SPREAD_EVENLY if len(equal) > 1 and equal.mean() > 0.9 else None


def _rows(panel: Panel, losses: Losses) -> Matched:
    period, policy = Years.of(panel).panel.period_index, panel.policy_index
    cell = np.searchsorted(cell_starts(policy, period), np.arange(panel.n_rows), "right") - 1
    amount = losses.frame["amount"].to_numpy(float)
    if (paid := np.abs(amount[np.abs(amount) > 0])).size:  # payments that cancel leave a residue
        amount = np.where(np.abs(amount) < _RESIDUE * np.quantile(paid, 0.9), 0.0, amount)
    if losses is panel.losses and panel._loss_rows is not None:
        return Matched(cell, panel._loss_rows, True, amount)
    holder, ids = pd.factorize(losses.frame["policy"])
    owner = panel._find(pd.Index(ids))[holder]
    when, periods = pd.factorize(losses.frame["period"])
    labels = pd.Index(periods.map(cell_text), object)
    as_read, read = pd.factorize(panel.frame[panel.columns.period])
    row = np.full(len(amount), -1)
    tries = [(as_read, read, labels), (panel.period_index, panel.periods, labels)]
    days, dated = (
        named_days(labels),
        panel._times.first is not None and panel._times.last is not None,
    )
    if dated and days is not None and not labels.isin(read).all():
        row, tries = _covering(panel, cell, owner, days[when]), []
    else:
        tries.append((as_read, read, named_years(labels)))
    for index, own, theirs in tries:
        place = pd.Index(own.map(cell_text), object).get_indexer(theirs)[when]
        if (open_ := (row < 0) & (place >= 0) & (owner >= 0)).any():
            keys, first = np.unique(policy * len(own) + index, return_index=True)
            found = pd.Index(keys).get_indexer((owner * len(own) + place)[open_])
            row[open_] = np.append(first, -1)[found]
    if COVER_ROW in losses.frame and (spells := panel._column(COVER_ROW)) is not None:
        own = pd.MultiIndex.from_arrays([cell, pd.to_numeric(spells, errors="coerce") * 1.0])
        theirs = pd.MultiIndex.from_arrays([cell[row], losses.frame[COVER_ROW] * 1.0])
        if own.is_unique and ((exact := own.get_indexer(theirs)) >= 0)[row >= 0].all():
            return Matched(cell, np.where(row >= 0, exact, -1), True, amount)
    return Matched(cell, row, False, amount)


def _covering(panel: Panel, cell: np.ndarray, owner: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return a row of the policy's year that covers each date of loss, or −1."""
    starts, (first, last) = np.flatnonzero(np.diff(cell, prepend=-1)), panel._times.cover_days
    first, last, policy = (
        np.minimum.reduceat(first, starts),
        np.maximum.reduceat(last, starts),
        panel.policy_index[starts],
    )
    found = np.searchsorted(policy * 2**20 + first, owner * 2**20 + day, "right") - 1
    return np.where(
        (found >= 0) & (policy[found] == owner) & (day <= last[found]), starts[found], -1
    )


def paid_by_row(panel: Panel, losses: Losses | None, shape: str | None = None) -> Paid | None:
    """Return what each row's claims cost, if any amount is known."""
    if losses is None or not (found := match(panel, require_losses(losses), shape)).used.any():
        return None
    row, size = found.row[found.used], panel.n_rows
    sums = [np.bincount(row, each, size) for each in (found.amount[found.used], None)]
    if not found.exact:  # the rows of a cell share its money as they do its claims
        weight, cell = panel.claims + 1e-12 * panel.exposure, found.cell_of_row
        sums = [weight * (np.bincount(cell, x) / np.bincount(cell, weight))[cell] for x in sums]
    period = Years.of(panel).panel.period_index
    counted = np.bincount(period, panel.claims)
    known = np.bincount(period[row], minlength=len(counted)) / np.maximum(counted, 1)
    return Paid(
        sums[0],
        np.minimum(sums[1], panel.claims),
        np.where(counted > 0, np.minimum(known, 1), 1)[period],
    )
