"""`build_panel`, from a policy list and a claim list."""

from collections.abc import Mapping
from typing import Any, Literal

from bayes_bm.data.panel import Panel
from bayes_bm.data.reader import Reader
from bayes_bm.data.spells.claims import Claims
from bayes_bm.data.spells.joining import joined
from bayes_bm.data.spells.shape import Shape
from bayes_bm.errors import SpecError
from bayes_bm.files.options import Options
from bayes_bm.periods.days import day_of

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
    overlaps: Literal["add", "replace"] | None = None,
    cancelled: str | None = None,
    booked: str | None = None,
    term_suffix: str | int | None = None,
    renewal_of: str | None = None,
    as_of: str | None = None,
    claim_suffix: str | int | None = None,
    count_if: str | None = None,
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
        Columns of the claims. Rows of a policy with one claim id are one claim. The amount may be
        worked out of columns, as ``"paid + reserve - recovered"``.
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
    overlaps
        ``"replace"`` for a log of transactions, where a later row replaces earlier ones from its
        start. Otherwise overlapping rows add up, with a warning unless this is ``"add"``.
    cancelled
        A column of dates: a row's cover ends there, where it is filled. Or a condition, such as
        ``"type == 'Cancellation'"``, that marks rows which end the cover from their start.
    booked
        A column with the date or number of each transaction, or ``"row"`` for the file's order. By
        default the later row is the one that starts later, or else stands later in the file.
    term_suffix, renewal_of
        For ids that change at each renewal: the mark before the term's number, such as ``"-"``, or
        the number of its characters. Or else the column with the earlier term's id.
    as_of
        For snapshots and stacked loss runs, the column with each row's date, or ``"row"`` for the
        file's order. A claim is worth its latest rows up to ``valuation_date``.
    claim_suffix
        As ``term_suffix``, for claim ids that number the claimants of one claim.
    count_if
        A condition on the claims' columns, such as ``"fault == 'Y'"``. Other claims are left out.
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
    own = Options.of(options)
    theirs = {k: x for k, x in options.items() if k not in _OF_THE_POLICIES}
    theirs |= dict(claim_options or {})
    shape = Shape(
        years=years,
        since=day_of("since", since, own.day_first),
        valuation=day_of("valuation_date", valuation_date, own.day_first),
        end_inclusive=end_inclusive,
        overlaps=overlaps,
        term_suffix=term_suffix,
        claim_suffix=claim_suffix,
        count_if=count_if,
        count_nil=count_nil,
        max_unplaced=max_unplaced,
        day_first=own.day_first,
    )
    of_spells = {"tariff": tariff, "item": item, "cancelled": cancelled}
    of_spells |= {"booked": booked, "renewal_of": renewal_of}
    of_claims = {"amount": amount, "claim_id": claim_id, "item": item, "as_of": as_of}
    _check(shape, of_spells | of_claims, own)
    spells = Reader(policies, {"policy": policy, "start": start, "end": end}, of_spells, own)
    spells.drop_missing()
    names = {"policy": theirs.pop("policy", policy), "loss_date": loss_date}
    listed = Reader(claims, names, of_claims, Options.of(theirs))
    return joined(spells, listed, Claims.read(listed, shape, Options.of(theirs).day_first), shape)


def _check(shape: Shape, columns: Mapping[str, str | None], options: Options) -> None:
    """Refuse options that need another, or that exclude each other."""
    named = {role for role, name in columns.items() if name is not None}
    faults = {
        "Nil claims are known by their amount. Name its column, with amount.": (
            not shape.count_nil and "amount" not in named
        ),
        "as_of and claim_suffix join the rows of a claim by its id. Name that, with claim_id.": (
            ("as_of" in named or shape.claim_suffix) and "claim_id" not in named
        ),
        'booked orders rows that end others. Give overlaps="replace" or cancelled too.': (
            "booked" in named and shape.overlaps != "replace" and "cancelled" not in named
        ),
        "Give term_suffix or renewal_of, not both.": shape.term_suffix and "renewal_of" in named,
        "The periods are years here, so period_order and group_periods do not apply.": (
            options.period_order or options.group_periods
        ),
    }
    for message in (text for text, found in faults.items() if found):
        raise SpecError(message)
