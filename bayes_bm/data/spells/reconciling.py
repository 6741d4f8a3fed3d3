"""Every claim accounted for, and the doubts that the account raises."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.data.ids import near_misses
from bayes_bm.data.losses import Reconciliation
from bayes_bm.data.renaming import without_suffix
from bayes_bm.data.spells.claims import Claims
from bayes_bm.data.spells.cover import Cover
from bayes_bm.errors import warn
from bayes_bm.files.date_columns import DAY, day_text

OUTCOMES = (
    *("placed", "unknown policy", "outside cover", "no date"),
    *("outside the dates", "nil", "not yet reported", "not counted"),
)
PLACED, UNKNOWN, UNCOVERED, UNDATED, OUTSIDE, NIL, UNREPORTED, UNCOUNTED = range(8)
FAULTS = (UNKNOWN, UNCOVERED, UNDATED)
_SHORTFALL, _SURE = 0.9, 3.0  # of a period's claims: as a share of those expected, and in errors


def reconcile(claims: Claims, outcome: np.ndarray) -> Reconciliation:
    """Add the claims up by outcome."""
    size = len(OUTCOMES)
    totals = {
        "rows": np.bincount(outcome[claims.claim], minlength=size),
        "claims": np.bincount(outcome, minlength=size),
    }
    table = pd.DataFrame(totals, OUTCOMES)
    read = {"rows": len(claims.claim), "claims": len(outcome)}
    if claims.amount is not None:
        table["amount"] = np.bincount(outcome, np.nan_to_num(claims.amount), size)
        read["amount"] = np.nansum(claims.amount)
    table = pd.concat(
        [pd.DataFrame([read], ["read"]), table[(table["rows"] > 0) | (np.arange(size) < OUTSIDE)]]
    )
    unplaced = claims.as_read(outcome != PLACED)
    about = {
        "row": claims.table.numbers[unplaced.index],
        "reason": np.array(OUTCOMES)[outcome[claims.claim[unplaced.index]]],
    }
    unplaced = unplaced.rename(columns={name: f"{name} (as read)" for name in about}).assign(
        **about
    )
    return Reconciliation(table.rename_axis("outcome"), unplaced.reset_index(drop=True))


def why_unknown(unknown: pa.Array, known: pa.Array, source: str) -> str:
    """Name the likely cause of claims whose policy is not in the list."""
    near = near_misses(unknown, known)
    if near.null_count < len(near) / 2:
        here, there = unknown.filter(near.is_valid())[0], known[near.drop_null()[0].as_py()]
        return (
            "The ids differ in leading zeros, letter case or separators, as "
            f"{here.as_py()!r} does from {there.as_py()!r}. Write them in the same way."
        )
    for mark in "-/._":
        pairs = (without_suffix(unknown, mark), known), (unknown, without_suffix(known, mark))
        if any(pc.is_in(*pair).true_count > len(unknown) / 2 for pair in pairs):
            return f"One list's ids have a suffix. Give term_suffix={mark!r} (--term-suffix)."
    return (
        f"Ids such as {unknown[0].as_py()!r} are not in {source}, whose own look like "
        f"{known[0].as_py()!r}. Either the columns hold different numbers, or that list has "
        "only the policies in force and must have the lapsed ones too."
    )


def why_uncovered(cover: Cover, owner: np.ndarray, seconds: np.ndarray) -> str:
    """Name the likely cause of claims that fall outside their policy's cover."""
    day = seconds // DAY
    first, last = cover.first.min(), cover.stop.max() - 1
    if np.mean((day < first) | (day > last)) > 0.5:
        return (
            f"The claims run from {day_text(day.min())} to {day_text(day.max())}, and the cover "
            f"only from {day_text(first)} to {day_text(last)}. Export the spells of those years "
            "too, or limit both files with since and valuation_date."
        )
    if np.mean(cover.covering(owner, (day - 1) * DAY) >= 0) > 0.5:
        return "They fall on their spell's end date. If that is covered, set end_inclusive=True."
    dates = pd.DatetimeIndex(day.astype("datetime64[D]"))
    if np.mean(dates.day <= 12) > 0.9 and len(dates) >= 5:
        return "Nearly all could have their day and month swapped. Check the option day_first."
    if np.mean(cover.covering(owner, (day - 90) * DAY) >= 0) > 0.5:
        return "They come soon after the cover ends. Is the column the date of report, not of loss?"
    return "The list may hold only each policy's latest spell. It needs the earlier ones too."


def warn_of_missing_claims(
    period: np.ndarray, claims: np.ndarray, exposure: np.ndarray, years: pd.Index
) -> None:
    """Warn if the last or the first period has clearly fewer claims than its neighbours suggest."""
    counts, at_risk = np.bincount(period, claims), np.bincount(period, exposure)
    if len(counts) < 2:
        return
    # How much more than a Poisson count a period's claims vary, as single rows show it.
    noise = max(1.0, (claims @ claims) / max(claims.sum(), 1) - counts.sum() / len(claims))
    if (found := _shortfall(counts, at_risk, noise)) is not None:
        warn(
            f"The last period, {years[-1]}, has {counts[-1]:,.0f} claims where the ones before it "
            f"suggest at least {found:,.0f}. Claims that are reported late may be missing, or the "
            "cover may run on past the day on which the claims were drawn. Every policy then looks "
            "better than it is. Set valuation_date to a day up to which the claims are complete."
        )
    if (found := _shortfall(counts[::-1], at_risk[::-1], noise)) is not None and counts[
        0
    ] < found / 2:
        warn(
            f"The first period, {years[0]}, has {counts[0]:,.0f} claims where the ones after it "
            f"suggest at least {found:,.0f}. If the claims begin later than the cover does, set "
            "since to the day from which they are complete."
        )


def _shortfall(counts: np.ndarray, exposure: np.ndarray, noise: float) -> float | None:
    """Return the claims that the last period should have, if it falls clearly short of them."""
    empty = len(counts) - len(np.trim_zeros(counts, "b"))
    if empty == len(counts):
        return None
    held = max(empty, 1)  # periods without any claim are judged together
    earlier, at_risk = counts[:-held][-3:], exposure[:-held][-3:]
    solid = at_risk >= at_risk.max() / 4
    rates = (earlier / at_risk)[solid]
    trend = min(1.0, rates[-1] / rates[-2]) if len(rates) > 1 and rates[-2] else 1.0
    expected = rates.min() * trend * exposure[-held:].sum()
    error = np.sqrt(noise * expected * (1 + exposure[-held:].sum() / at_risk[solid].sum()))
    short = counts[-1] < min(_SHORTFALL * expected, expected - _SURE * error)
    return float(expected) if short else None
