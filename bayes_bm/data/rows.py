"""Checks on the rows of a table: what is not data, what cannot be true, and what looks odd."""

import numpy as np
import pandas as pd

from bayes_bm.errors import DataError, warn
from bayes_bm.files.cells import Cells, is_blank, matches, text_at
from bayes_bm.files.options import MAX_COUNT
from bayes_bm.files.table import Table, name_key

_TOTAL_WORD = (
    r"((grand|sub)[ -]?)?totals?|sum|totaa?l[et]?|total g[ée]n[ée]ral|totale complessivo|"
    r"eindtotaal|gesamt(summe|ergebnis)?|(zwischen)?summe|insgesamt|somme|summ?a|razem|celkem|"
    r"итого|всего|合計|合计|总计"
)
_TOTAL = rf"(?i)^({_TOTAL_WORD}) ?:?$"
_SUBTOTAL = r"(?i)^(\S+ (total|ergebnis)|(sub)?total:? .*)$"
_REMOVE_TOTAL = "Remove that row: its claims would be counted twice."
_IS_MONEY = "The column must hold the number of claims, not their cost."


def drop_non_data(table: Table, policy: int, period: int | None = None) -> None:
    """Drop empty rows, repeats of the header and footnotes, and refuse rows of totals."""
    if (empty := is_blank(table.columns[policy])).any():
        for column in table.columns:
            empty = empty & is_blank(column)
        table.drop(empty)
    require_rows(table)
    if not table.typed:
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
    ids = table.columns[policy]
    if not isinstance(ids, Cells) or (code := ids.text.index(table.names[policy]).as_py()) < 0:
        return
    repeats = ids.codes == code
    key = name_key(table.names[policy - 1])
    for row in np.flatnonzero(repeats).tolist():
        repeats[row] = name_key(text_at(table.columns[policy - 1], row)) == key
    table.drop(repeats, "with the header repeated")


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
        total = matches(cells.text, _TOTAL)[cells.codes] & (unkeyed | (place in keys))
        if unkeyed.any():  # with a period of its own, "Total Logistics" is a policyholder
            total |= matches(cells.text, _SUBTOTAL)[cells.codes] & unkeyed
        table.refuse(place, total, "marks a totals row", _REMOVE_TOTAL)


def refuse_unlabelled_total(table: Table, place: int, claims: np.ndarray, keys: list[int]) -> None:
    """Refuse a row that lacks an id or a period and holds the sum of the others."""
    unkeyed = np.logical_or.reduce([is_blank(table.columns[key]) for key in keys])
    if unkeyed.any() and (total := np.nansum(claims[~unkeyed])) > 1:
        problem = "holds the sum of the other rows, as a totals row does,"
        table.refuse(place, unkeyed & (claims == total), problem, _REMOVE_TOTAL)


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
    whole = np.rint(claims)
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
    return whole.astype(np.int64)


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
