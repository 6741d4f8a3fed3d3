"""The panel and the losses, from spells that are cut and claims that are placed."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import (
    COVER_IN_FORCE,
    COVER_ROW,
    COVERED_FROM,
    COVERED_TO,
    IN_FORCE,
    Columns,
    Panel,
    dates_of_cover,
)
from bayes_bm.data.reader import Reader
from bayes_bm.data.spells.claims import Claims
from bayes_bm.data.spells.cover import Cover
from bayes_bm.data.spells.pieces import Pieces
from bayes_bm.errors import warn
from bayes_bm.files.date_columns import as_dates, day_text
from bayes_bm.files.table import Table, count_rows, list_rows, name_key
from bayes_bm.periods.days import EARLIEST
from bayes_bm.periods.times import Times

_MADE = (
    "period",
    "claims",
    "exposure",
    COVERED_FROM,
    COVERED_TO,
    IN_FORCE,
    COVER_IN_FORCE,
    COVER_ROW,
)
_SOON, _ISSUED_AHEAD = 14, 93  # days
_SURELY = 10  # claims


def day_in_force(table: Table, cover: Cover, claim_days: np.ndarray, valuation: int | None) -> int:
    """Return the day on which a policy must be covered to count as in force."""
    if valuation is not None:
        return min(valuation, int(cover.stop.max()) - 1)
    # Terms run on past the day of the export, which the latest starts and claims show.
    started, claimed = _last_of_many(cover.first), _last_of_many(claim_days)
    # Renewals are issued some weeks ahead, and in those weeks no claim has come.
    due = np.count_nonzero(claim_days > claimed - 365) / 365 * (started - claimed)
    latest = (
        claimed if started < claimed + _ISSUED_AHEAD and due > _SURELY else max(started, claimed)
    )
    running = cover.stop[(cover.stop > latest) & (cover.first <= latest)]
    day = int(running.max()) - 1 if np.mean(running == running.max()) > 0.5 else latest
    remedy = "To leave out all cover that is yet to come, give valuation_date (--valuation-date)."
    to_come = (cover.stop - np.maximum(cover.first, latest + _SOON)).clip(0).sum()
    due = len(claim_days) * to_come / max((cover.stop - cover.first).sum() - to_come, 1)
    if (ahead := cover.first > max(day, latest + _SOON)).any():
        warn(
            f"{table.source} seems to be of about {day_text(latest)}, and has {count_rows(ahead)} "
            f"that start later by over two weeks: {list_rows(table.numbers[cover.row], ahead)}. "
            f"They count as in force, and their cover as free of claims. {remedy}"
        )
    elif (
        day == latest
        and to_come > 50 * 365
        and due
        > max(_SURELY, 0.02 * len(claim_days), 10 * np.count_nonzero(claim_days > latest + _SOON))
    ):
        warn(
            f"{table.source} seems to be of about {day_text(latest)}, and has {to_come / 365:,.0f} "
            f"years of cover after that, which count as free of claims. {remedy}"
        )
    return day


def _last_of_many(days: np.ndarray) -> int:
    """Return the last of some days, but for any that trail off at under a quarter of the rate."""
    if not len(days):
        return EARLIEST
    counts = np.cumsum(np.bincount(days - (first := int(days.min()))))
    most = int(np.searchsorted(counts, 0.9 * len(days)))
    rate = (counts[most] - (counts[most - 365] if most >= 365 else 0)) / 365
    return first + most + int((counts - rate / 4 * np.arange(len(counts)))[most:].argmax())


def continued(cover: Cover, holder: np.ndarray, as_of: int) -> np.ndarray:
    """Return the spells that next year continues, given the policy of each.

    They are those that run when their owner's latest has begun, and on or after the day ``as_of``.
    A policy that has lapsed keeps those of its last day.
    """
    last_day = np.full(holder.max() + 1, EARLIEST)
    np.maximum.at(last_day, holder, cover.stop - 1)
    latest = np.flatnonzero(np.diff(cover.owner, append=-1))
    begun = np.repeat(cover.first[latest], np.diff(latest, prepend=-1))
    day = np.maximum(begun, np.minimum(last_day[holder], as_of))
    return cover.stop > day


def assemble(
    reader: Reader,
    ids: pd.Index,
    holder: np.ndarray,
    rows: np.ndarray,
    running: np.ndarray,
    goes_on: np.ndarray,
    pieces: Pieces,
    claim_piece: np.ndarray,
    as_of: int,
) -> tuple[Panel, np.ndarray]:
    """Return the panel, and each claim's row in it.

    By spell, ``holder`` is its policy, ``rows`` its row as read, and ``running`` whether it has
    cover on or after the day ``as_of``. ``goes_on`` marks the spells that are `continued`.
    """
    table, at = reader.table, reader.places
    insured = np.bincount(holder, minlength=len(ids)) > 0
    ids, holder = (
        (ids, holder) if insured.all() else (ids[insured], (np.cumsum(insured) - 1)[holder])
    )
    policy, low = holder[pieces.spell], pieces.year.min()
    period = np.subtract(pieces.year, low, dtype=np.int64)
    occurs = np.bincount(period) > 0
    years = np.flatnonzero(occurs) + low
    period = period if occurs.all() else (np.cumsum(occurs) - 1)[period]
    order: Any = slice(None)
    if ((period[1:] < period[:-1]) & (policy[1:] == policy[:-1])).any():  # policies are in order
        order = np.argsort(policy * len(years) + period, kind="stable")
        claim_piece = np.argsort(order)[claim_piece]
    policy, period = policy[order], period[order]
    counts = np.bincount(claim_piece, minlength=len(policy))
    for k, name in enumerate(table.names):
        if name_key(name) in map(name_key, _MADE):
            table.names[k] = f"{name} (as read)"
            table.notes.append(f"Column {name!r} is now {table.names[k]!r}: the panel has its own.")
    common = reader.finish(
        rows[pieces.spell[order]],
        {"policy": ids.array.take(policy)},
        without=("start", "end", "exposure", *reader.conditions),
    )
    lapsed = np.bincount(holder[running], minlength=len(ids)) == 0
    last = period[np.append(policy[1:] != policy[:-1], True)]
    ends = np.where(lapsed, last, len(years)).astype(np.int16)
    count, day = (~lapsed).sum(), day_text(as_of)
    table.notes.append(f"Took the {count:,} policies with cover on or after {day} as in force.")
    made = (
        years[period],
        counts,
        pieces.exposure[order],
        as_dates(pieces.first[order]),
        as_dates(pieces.stop[order] - 1),
        period != ends[policy],
        (goes_on[pieces.spell] & (np.diff(pieces.spell, append=-1) != 0))[order],
        common["_numbers"],
    )
    frame, name = common["frame"], table.names[at["policy"]]
    columns = {name: frame[name]} | dict(zip(_MADE, made, strict=True)) | dict(frame.items())
    common["frame"] = pd.DataFrame(columns, copy=False)
    common["exposure"], common["notes"] = made[2], tuple(table.notes)
    periods = pd.Index(years, name="period")
    cover: Any = dates_of_cover(common["frame"])
    panel = Panel(
        **common,
        columns=Columns(
            name,
            "period",
            "claims",
            "exposure",
            table.names[at["tariff"]] if "tariff" in at else None,
        ),
        policies=ids,
        policy_index=policy,
        periods=periods,
        period_index=period,
        claims=counts,
        group_periods=None,
        _times=Times.of_labels(periods, period, policy, exposure=made[2], **cover),
    )
    return panel, claim_piece


def losses_of(
    claims: Claims, day: np.ndarray, placed: np.ndarray, panel: Panel, rows: np.ndarray
) -> dict[str, Any]:
    """Return the panel's fields for the placed claims, which are of those days and rows."""
    order = np.lexsort((claims.seconds[placed], rows))
    placed, rows, dated = placed[order], rows[order], {"_claim_days": day[order]}
    if claims.amount is None:
        return dated
    columns = {
        "policy": panel.policies.array.take(panel.policy_index[rows]),
        "period": panel.periods[panel.period_index[rows]],
        "loss_date": claims.seconds[placed].astype(np.int64).view("datetime64[s]"),
        "amount": claims.amount[placed],
    }
    if claims.ids is not None:
        columns["claim_id"] = pd.array(claims.ids.take(placed), "str")
    columns[COVER_ROW] = panel._numbers[rows]
    return dated | {
        "losses": Losses(pd.DataFrame(columns), claims.table.source),
        "_loss_rows": rows,
    }
