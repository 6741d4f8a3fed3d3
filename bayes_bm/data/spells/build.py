"""The join of a policy list and a claim list."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from bayes_bm.data.ids import read_ids
from bayes_bm.data.losses import booked_negative
from bayes_bm.data.panel import Panel
from bayes_bm.data.reader import Reader
from bayes_bm.data.spells import placing
from bayes_bm.data.spells import reconciling as account
from bayes_bm.data.spells.assembling import assemble, continued, day_in_force, losses_of
from bayes_bm.data.spells.claims import Claims
from bayes_bm.data.spells.cover import EARLIEST, NO_END, read_cover, within
from bayes_bm.data.spells.pieces import cut, year_of
from bayes_bm.errors import SpecError, warn
from bayes_bm.files.date_columns import DAY, read_dates
from bayes_bm.files.dates import orders_for, read_date
from bayes_bm.files.options import Options

_OF_THE_POLICIES = ("factors", "numbers", "drop_missing", "sheet", "header_row")


def build_panel(
    policies: Any,
    claims: Any,
    *,
    policy: str,
    start: str,
    end: str,
    loss_date: str,
    amount: str | None = None,
    claim_id: str | None = None,
    item: str | None = None,
    tariff: str | None = None,
    years: Literal["calendar", "policy"] = "calendar",
    since: Any = None,
    valuation_date: Any = None,
    end_inclusive: bool | None = None,
    count_nil: bool = True,
    max_unplaced: float = 0.1,
    claim_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Panel:
    """Make a panel from spells of cover and a list of claims.

    Each spell is cut into years, and a piece's exposure is its days over those of its year. A
    claim goes to the piece that covers its date. ``panel.reconciliation`` accounts for every
    claim, and ``panel.losses`` has the amounts.

    Parameters
    ----------
    policies, claims
        Files or frames, as for `read_panel`: one row a spell, and one row a claim or payment.
    policy
        The column with the policy's id, in both.
    start, end, tariff
        Columns of the spells. An empty end, or one such as 9999-12-31, needs ``valuation_date``.
    loss_date, amount, claim_id
        Columns of the claims. Rows of a policy with one claim id are one claim.
    item
        For fleets, a column in both that names the vehicle or other thing insured.
    years
        Whether to cut at each 1 January, or at the anniversaries of each policy's first start.
    since, valuation_date
        The first and the last day that count. Cover and claims beyond them are left out.
    end_inclusive
        Whether the end date is a covered day. By default it is worked out, and noted.
    count_nil
        Whether a claim counts if its amount is zero or less.
    max_unplaced
        The share of the claims that may find no cover before that is an error.
    claim_options
        Reading options for the claims alone, such as ``{"sheet": "Claims"}``. Its key ``policy``
        names their column of ids, if that differs.
    **options
        The reading options of `read_panel`. Those about a sheet, a header row or covariates apply
        to the spells alone.

    Examples
    --------
    >>> import pandas as pd
    >>> spells = pd.DataFrame({"id": ["A"], "from": ["2019-07-01"], "to": ["2020-06-30"]})
    >>> paid = pd.DataFrame({"id": ["A"], "date": ["2020-02-29"], "paid": [900]})
    >>> columns = {"policy": "id", "start": "from", "end": "to", "loss_date": "date"}
    >>> panel = build_panel(spells, paid, **columns, amount="paid")
    >>> panel.frame[["period", "claims", "exposure"]].round(3)
       period  claims  exposure
    0    2019       0     0.504
    1    2020       1     0.497
    """
    _check(years, end_inclusive, count_nil, max_unplaced, amount, options)
    own = Options.of(options)
    theirs = {k: x for k, x in options.items() if k not in _OF_THE_POLICIES} | dict(
        claim_options or {}
    )
    names = {"policy": theirs.pop("policy", policy), "loss_date": loss_date}
    first_day = _day("since", since, own.day_first)
    valuation = _day("valuation_date", valuation_date, own.day_first)

    spells = Reader(
        policies,
        {"policy": policy, "start": start, "end": end},
        {"tariff": tariff, "item": item},
        own,
    )
    spells.drop_missing()
    table, at = spells.table, spells.places
    optional = {"amount": amount, "claim_id": claim_id, "item": item}
    listed = Reader(claims, names, optional, Options.of(theirs))
    found = Claims.read(listed, Options.of(theirs).day_first)

    holder, ids = read_ids(table, at["policy"])
    owner, claim_owner = placing.owners(spells, listed, holder, ids)
    dates = read_dates(table, [at["start"], at["end"]], own.day_first)
    whole = read_cover(table, (at["start"], at["end"]), dates, owner, end_inclusive, valuation)
    cover = within(whole, table, first_day, valuation)
    anniversary = None
    if years == "policy":
        entry, real = np.full(len(ids), NO_END), whole.stop > whole.first
        np.minimum.at(entry, holder[whole.row[real]], whole.first[real])
        anniversary = entry[holder[cover.row]]

    spell, outcome = placing.place(found, claim_owner[found.row], cover, first_day, valuation)
    placing.judge(
        found, listed, outcome, cover, claim_owner[found.row], ids, table.source, max_unplaced
    )
    if found.amount is not None and (text := booked_negative(found.amount)):
        warn(f"{found.table.source}: {text}")
    if amount is not None and (nil := found.nil & (outcome == account.PLACED)).any():
        outcome[nil] = account.PLACED if count_nil else account.NIL
        done = "Counted" if count_nil else "Left out"
        found.table.notes.append(
            f"{done} {nil.sum():,} nil claims, of zero or less (option: count_nil)."
        )
    placed = np.flatnonzero(outcome == account.PLACED)
    spell = spell[placed]
    day = (
        (found.seconds[placed] // DAY)
        .astype(np.int64)
        .clip(cover.first[spell], cover.stop[spell] - 1)
    )
    pieces = cut(cover, anniversary, table.source)
    piece = pieces.start_of_spell[spell]
    piece += year_of(None if anniversary is None else anniversary[spell], day) - pieces.year[piece]

    as_of = day_in_force(cover, day, valuation)
    spell_rows, running = cover.row, cover.stop > as_of
    goes_on = continued(cover, holder[spell_rows], as_of)
    del dates, whole, cover  # their memory serves the panel
    panel, place = assemble(
        spells, ids, holder[spell_rows], spell_rows, running, goes_on, pieces, piece, as_of
    )
    account.warn_of_missing_claims(panel.period_index, panel.claims, panel.exposure, panel.periods)
    return replace(
        panel,
        notes=(*panel.notes, *(f"Claims: {note}" for note in found.table.notes)),
        reconciliation=account.reconcile(found, outcome),
        **losses_of(found, listed, placed, panel, place),
    )


def _check(
    years: object,
    end_inclusive: object,
    count_nil: object,
    share: object,
    amount: object,
    options: Mapping[str, Any],
) -> None:
    if years not in ("calendar", "policy"):
        raise SpecError(f"years must be 'calendar' or 'policy', not {years!r}.")
    if end_inclusive not in (None, True, False) or count_nil not in (True, False):
        raise SpecError("end_inclusive and count_nil must each be True or False.")
    if not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise SpecError(f"max_unplaced must be a share from 0 to 1, not {share!r}.")
    if not count_nil and amount is None:
        raise SpecError("Nil claims are known by their amount. Name its column, with amount.")
    if options.get("period_order") or options.get("group_periods"):
        raise SpecError(
            "The periods are years here, so period_order and group_periods do not apply."
        )


def _day(name: str, value: Any, day_first: bool | None) -> int | None:
    if value is None:
        return None
    dates = {read_date(str(value), order) for order in orders_for([str(value)], day_first)} - {None}
    if (
        len(dates) != 1
        or not EARLIEST <= (day := np.datetime64(dates.pop(), "D").astype(int)) < NO_END
    ):
        raise SpecError(f"{name} must be a date from 1901 to 2099, as 2024-02-01, not {value!r}.")
    return int(day)
