"""Checks on the rows of a table: what is not data, what cannot be true, and what looks odd."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.data.panel import COVER_ROW
from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import Cells, is_blank, matches, stacked, text_at
from bayes_bm.files.options import MAX_COUNT
from bayes_bm.files.table import Table, list_rows, name_key

_TOTAL_WORD = (
    r"((grand|sub)[ -]?)?totals?|sum|totaa?l[et]?|total g[ée]n[ée]ral|totale complessivo|"
    r"eindtotaal|gesamt(summe|ergebnis)?|(zwischen)?summe|insgesamt|somme|summ?a|razem|celkem|"
    r"итого|всего|合計|合计|总计"
)
_TOTAL = rf"(?i)^({_TOTAL_WORD}) ?:?$"
_SUBTOTAL = r"(?i)^(\S+ (total|ergebnis)|(sub)?total:? .*)$"
_REMOVE_TOTAL = "Remove that row: its claims would be counted twice."
FROM_CLAIMS = (
    "A list with one row a claim goes, beside the list of policies, to bm.build_panel(policies, "
    "claims, policy=..., start=..., end=..., loss_date=...) or to bayes-bm prepare."
)
_IS_MONEY = f"The column must hold the number of claims, not their cost. {FROM_CLAIMS}"
A_YEAR = 1.02  # of exposure, with room for rounding and leap years


def drop_non_data(table: Table, policy: int, period: int | None = None) -> None:
    """Drop empty rows, repeats of the header and footnotes, and refuse rows of totals."""
    if (empty := is_blank(table.columns[policy])).any():
        for column in table.columns:
            empty = empty & is_blank(column)
        table.drop(empty)
    require_rows(table)
    if not table.typed:
        _drop_rule(table)
        _drop_repeated_headers(table, policy)
        _drop_footnotes(table)
    _refuse_totals(table, policy, period)
    require_rows(table)


def require_rows(table: Table) -> None:
    """Refuse a table with nothing in it, or nothing left."""
    if not len(table.numbers):
        message = f"{table.source} has a header but no rows of data. Check the export."
        raise DataError(" ".join([message, *(n for n in table.notes if n.startswith("Dropped"))]))


def _drop_repeated_headers(table: Table, policy: int) -> None:
    """Exports that were pasted together repeat the header, at times in another order."""
    ids, keys = table.columns[policy], [name_key(name) for name in table.names]
    if not isinstance(ids, Cells):
        return
    spellings = pa.array({x.lower() for x in (*table.names, *keys)}, ids.text.type)
    named = pc.is_in(pc.utf8_lower(ids.text), spellings).to_numpy(zero_copy_only=False)
    orders: dict[int, list[int]] = {}
    for row in np.flatnonzero(named[ids.codes]).tolist() if named.any() else ():
        found = [name_key(text_at(column, row)) for column in table.columns]
        if len(set(found) & set(keys)) < 2:
            break  # a policy whose id happens to be a column's name
        moved = [k for k, key in enumerate(found) if key in keys and key != keys[k]]
        if moved and sorted(found) != sorted(keys):
            problem = "repeats the header with other columns"
            remedy = "Give every part of the file the same columns."
            table.refuse(policy, np.arange(len(ids)) == row, problem, remedy, values=False)
        orders[row] = [found.index(key) for key in keys] if moved else [*range(len(keys))]
    if any(order != sorted(order) for order in orders.values()):
        parts = np.split(np.arange(len(ids)), list(orders))
        places = [[*range(len(keys))], *orders.values()]
        table.columns = [
            stacked(
                [
                    table.columns[order[k]].take(part)
                    for part, order in zip(parts, places, strict=True)
                ]
            )
            for k in range(len(keys))
        ]
        table.notes.append("Matched the columns by name where a repeated header has another order.")
    if orders:
        table.drop(np.isin(np.arange(len(ids)), list(orders)), "with the header repeated")


def _drop_rule(table: Table) -> None:
    """Drop the dashes that a database prints under the header."""
    if all(re.fullmatch("-{2,}|={2,}", text_at(column, 0)) for column in table.columns):
        table.drop(np.arange(len(table.numbers)) == 0, "of dashes under the header")


def _drop_footnotes(table: Table) -> None:
    footnote = np.zeros(len(table.numbers), bool)
    for row in range(len(footnote) - 1, max(len(footnote) - 20, 0), -1):
        first, *others = (text_at(column, row) for column in table.columns)
        # A lone id is a row that was cut short. A sentence after an empty row is a footnote.
        if not others or any(others) or not (" " in first and any(map(str.isalpha, first))):
            return
        footnote[row] = True
        if table.numbers[row] - table.numbers[row - 1] > 1 or first.startswith(("#", "*", "(")):
            table.drop(footnote, "of text under the table")
            return _drop_footnotes(table)


def _refuse_totals(table: Table, policy: int, period: int | None) -> None:
    keys = [policy] if period is None else [policy, period]
    unkeyed = np.logical_or.reduce([is_blank(table.columns[place]) for place in keys])
    for place in range(len(table.columns)) if unkeyed.any() else keys:
        column = table.columns[place]
        if isinstance(column, pd.Series) and not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        cells = Cells.of(column)
        total = cells.rows(matches(cells.text, _TOTAL)) & (unkeyed | (place in keys))
        if unkeyed.any():  # with a period of its own, "Total Logistics" is a policyholder
            total |= cells.rows(matches(cells.text, _SUBTOTAL)) & unkeyed
        table.refuse(place, total, "marks a totals row", _REMOVE_TOTAL)


def refuse_unlabelled_total(table: Table, place: int, claims: np.ndarray, keys: list[int]) -> None:
    """Refuse a row that lacks an id or a period and holds the sum of the others."""
    unkeyed = np.logical_or.reduce([is_blank(table.columns[key]) for key in keys])
    if unkeyed.any() and (total := np.nansum(claims[~unkeyed])) > 1:
        problem = "holds the sum of the other rows, as a totals row does,"
        table.refuse(place, unkeyed & np.isclose(claims, total, rtol=1e-9), problem, _REMOVE_TOTAL)


def warn_of_total(table: Table, claims: np.ndarray) -> None:
    """Warn if the first or last row holds the sum of many others, whatever it is called."""
    for row in (0, -1):
        if 2 * claims[row] == claims.sum() and np.count_nonzero(claims) > 10:
            warn(
                f"{table.source}: row {table.numbers[row]} holds as many claims as all other rows "
                "together. If it is a totals row, remove it."
            )


def check_claims(table: Table, place: int, claims: np.ndarray) -> np.ndarray:
    """Return the counts as integers."""
    remedy = "Write 0 where there was no claim, or remove those rows."
    table.refuse(place, np.isnan(claims), "has no count", remedy, values=False)
    remedy = "Net each reversal against the claim that it cancels."
    table.refuse(place, claims < 0, "has a negative count", remedy)
    table.refuse(place, claims > MAX_COUNT, f"is above the limit of {MAX_COUNT:,}", _IS_MONEY)
    if ((whole := claims.astype(np.int64)) != claims).any():
        whole = np.rint(claims).astype(np.int64)
        table.refuse(place, np.abs(claims - whole) > 1e-9, "has a fractional count", _IS_MONEY)
    positive = whole[whole > 0]
    # Counts in the hundreds come from fleets or groups, and those are almost never zero.
    if len(positive) and (typical := np.median(positive)) >= (
        50 if len(positive) < 0.7 * len(whole) else 1000
    ):
        warn(
            f"{table.source}: column {table.names[place]!r} looks like money: where it is not "
            f"zero, its median is {typical:,.0f}. {_IS_MONEY}"
        )
    if len(positive) == len(whole) and len(whole) * np.exp(-whole.mean()) > 3:
        warn(
            f"{table.source}: no row is free of claims. If the policy-periods without a claim were "
            f"left out, the frequency comes out far too high: add them. {FROM_CLAIMS}"
        )
    return whole


def warn_of_repeats(
    table: Table, cell: np.ndarray, claims: np.ndarray, exposure: np.ndarray
) -> None:
    """Warn of rows that share a policy and period as a faulty join or a double export leaves them.

    A change in mid-term cuts a period's exposure up. These repeat it.
    """
    rows = pd.DataFrame({"cell": cell, "claims": claims, "exposure": exposure})
    # Rows that `build_panel` made of different spells are different vehicles or covers.
    rows["spell"] = 0 if (spells := table.named(COVER_ROW)) is None else spells.codes
    rows = rows[rows.duplicated(["cell", "exposure", "spell"], keep=False)]
    if rows.empty:
        return
    cells = rows.groupby("cell")["exposure"]
    too_long = ((cells.transform("sum") > A_YEAR) & (rows["exposure"] <= A_YEAR)).to_numpy()
    whole = pd.DataFrame({k: table.cells(k).codes[rows.index] for k in range(len(table.columns))})
    copies = whole.duplicated(keep=False).to_numpy()
    if (rows["claims"] > 0).all() and (too_long.any() or cells.ngroups >= 5):
        cause = "Each has a claim, so a join to the claims has probably repeated the exposure"
    elif copies.mean() > 0.9 and (too_long.any() or copies.sum() > len(cell) / 2):
        cause = "They are copies of each other, so part of the file is probably in it twice"
    elif too_long.any() and not exposure.max() > A_YEAR:
        cause = "They add up to over a year, so a join may have repeated the exposure"
    else:
        return
    where = list_rows(table.numbers[rows.index], np.ones(len(rows), bool))
    warn(
        f"{table.source}: {len(rows):,} rows repeat a policy, period and exposure ({where}). "
        f"{cause}. That distorts the frequency and the credibility, unless they are the vehicles "
        "of a fleet. bm.build_panel (bayes-bm prepare) joins policies and claims without it."
    )


def check_exposure(table: Table, place: int, exposure: np.ndarray) -> None:
    """Refuse exposure that cannot be, and warn if it does not seem to be in years."""
    remedy = "Give each row's time at risk, in years."
    table.refuse(place, np.isnan(exposure), "has no exposure", remedy, values=False)
    table.refuse(place, np.isinf(exposure), "has infinite exposure", remedy)
    remedy = "Net each cancellation against the row that it corrects."
    table.refuse(place, exposure < 0, "has negative exposure", remedy)
    if exposure.max() < 12:
        return
    typical, high = np.median(exposure), np.quantile(exposure, 0.99)
    if typical > 25 and (high <= 366 or typical in (365, 366)):
        unit, divisor = "days", 365.25
    elif typical > 3 and high == 12:
        unit, divisor = "months", 12
    else:
        return
    warn(
        f"{table.source}: column {table.names[place]!r} looks like {unit}: its median is "
        f"{typical:g}. Exposure is taken as years, so next period's frequency would be for one "
        f"{unit[:-1]}. If it is {unit}, divide it by {divisor}."
    )


def check_tariff(table: Table, place: int, tariff: np.ndarray) -> None:
    """Refuse a tariff that is not a positive frequency."""
    remedy = "Give the tariff's annual claim frequency, above zero, on every row."
    table.refuse(place, np.isnan(tariff), "has no tariff", remedy, values=False)
    table.refuse(place, (tariff <= 0) | np.isinf(tariff), "is not a positive number", remedy)


def repeated_rows(key: np.ndarray) -> np.ndarray:
    """Return which rows share their key with another."""
    return pd.Index(key).duplicated(keep=False)
