"""Actual against expected claims and money, by the levels of any columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_bm.data.panel import Panel
from bayes_bm.files.table import find_column
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.rating.classes import classes_of

BOOK = ("(book)", "all")  # the row of the whole book
_CHANCE, _LARGE = 0.02, 1.1  # of any false alarm in a table; a ratio
_DRAWS, _MOST_NAMED = 200, 4


class Paid(NamedTuple):
    """By row: what its claims cost, how many have an amount, and the share of its period's."""

    amount: np.ndarray
    listed: np.ndarray
    known: np.ndarray


def expected_claims(record: Record, panel: Panel) -> np.ndarray:
    """Return each row's a priori mean."""
    record = record.covering(panel)
    book, draws = record.by_row(panel), record.draws().thin(_DRAWS)
    parts = chunks(len(book.matrix), len(draws))
    rates = [np.exp(book.log_rates(draws, rows)).mean(axis=0) for rows in parts]
    return book.base * np.concatenate(rates)[book.design]


def experience_rows(
    panel: Panel, expected: np.ndarray, cost: np.ndarray | None, paid: Paid | None
) -> pd.DataFrame:
    """Return what `by_level` adds up, given each row's expected claims and cost of a claim."""
    rows = {"policy": panel.policy_index, "exposure": panel.exposure}
    rows |= {"claims": panel.claims, "expected_claims": expected}
    if cost is not None and paid is not None:
        rows |= {"losses": paid.amount, "expected_losses": expected * cost * paid.known}
        rows |= {"listed": paid.listed * cost, "as_in_period": panel.claims * cost * paid.known}
    return pd.DataFrame(rows)


def covariates(record: Record, panel: Panel, others: Sequence[str] = ()) -> pd.DataFrame:
    """Return the model's rating factors and some other columns, with each factor as categories."""
    names = panel.column_names
    wanted = [names[find_column(x, names, panel.source)] for x in (*record.variables, *others)]
    gaps = [x for x in wanted[len(record.variables) :] if panel.frame[x].isna().any()]
    table = panel.covariates([x for x in wanted if x not in gaps], factors=wanted)
    table = table.join(panel.frame[list(dict.fromkeys(gaps))])[list(dict.fromkeys(wanted))]
    factors = [names[find_column(x, names, panel.source)] for x in record.factors]
    return table.astype(dict.fromkeys(factors, "category"))


def by_level(rows: pd.DataFrame, columns: pd.DataFrame, held_out: bool = False) -> pd.DataFrame:
    """Return the table that `Fit.actual_vs_expected` describes.

    A ``held_out`` year may be good or bad as a whole, so its levels are judged against the book's.
    """
    levels = {BOOK[0]: pd.Series(BOOK[1], rows.index, "category")}
    levels |= {str(name): classes_of(column, False) for name, column in columns.items()}
    table = pd.concat(
        {name: _sums(rows, x) for name, x in levels.items()}, names=["factor", "value"]
    )
    kinds = [kind for kind in ("claims", "losses") if kind in rows]
    clear = ndtri(1 - _CHANCE / 2 / (len(table) * len(kinds)))
    for kind in kinds:
        ratio, error = table[f"{kind}_ratio"], table[f"{kind}_ratio_se"]
        if held_out:  # the forecast has an error of its own, from fewer years than one might wish
            ratio, error = ratio / ratio[BOOK], error * np.sqrt(1.5) / min(ratio[BOOK], 1)
        large = ~ratio.between(1 / _LARGE, _LARGE)
        table[f"{kind}_flagged"] = large & ((ratio - 1).abs() > clear * error)
    return table


def _sums(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    level, found = pd.factorize(values, sort=True)
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in found]
    if (level < 0).any():
        level, labels = np.where(level < 0, len(labels), level), [*labels, "(missing)"]
    pairs = (
        rows.groupby([level, rows["policy"]], sort=False)
        .sum()
        .drop(columns="policy", errors="ignore")
    )
    level, mean = pairs.index.get_level_values(0), pairs["expected_claims"]
    if "losses" in pairs:  # open claims gather in some levels, where less money is then expected
        known = pairs.groupby(level)[["listed", "as_in_period"]].transform("sum")
        pairs["expected_losses"] *= (known["listed"] / known["as_in_period"]).fillna(1)
    sums = pairs.groupby(level).sum()
    table = {"policies": np.bincount(level), "exposure": sums["exposure"]}
    for kind in pairs.columns.intersection(["claims", "losses"]):
        name = f"expected_{kind}"
        squares = np.bincount(level, (pairs[kind] - pairs[name]) ** 2)
        # A level that happened to have no large claim looks surer than it is, so it gets at least
        # the variance that the book has for its size.
        size = np.bincount(level, (pairs[name] ** 2 * (1 + 1 / mean)).fillna(0))
        error = np.sqrt(np.maximum(squares, size * squares.sum() / max(size.sum(), 1e-300)))
        table |= {kind: sums[kind], name: sums[name], f"{kind}_ratio": sums[kind] / sums[name]}
        table[f"{kind}_ratio_se"] = error / sums[name]
    return pd.DataFrame(table).set_axis(pd.Index(labels, dtype=object))


def misses(table: pd.DataFrame) -> str:
    """Name the levels that are flagged, the clearest first, or return "" if there are none."""
    found = []
    for kind in ("claims", "losses"):
        for (factor, value), row in table[
            table.get(f"{kind}_flagged", [False] * len(table))
        ].iterrows():
            ratio, error = row[f"{kind}_ratio"], row[f"{kind}_ratio_se"]
            value = f"{value:g}" if isinstance(value, float) else value
            where = "in the whole book" if factor == BOOK[0] else f"where {factor} is {value}"
            text = (
                f"{kind} are {ratio:.2f} times those expected {where} (standard error {error:.2f})"
            )
            found.append((kind, -abs(ratio - 1) / error, text))
    if not found:
        return ""
    named = [
        text
        for kind in ("claims", "losses")
        for text in [x[2] for x in sorted(found) if x[0] == kind][:_MOST_NAMED]
    ]
    more = f"; and {len(found) - len(named)} more" * (len(found) > len(named))
    return (
        f"Actual against expected: {'; '.join(named)}{more}. The formula may lack a factor, an "
        "interaction or a curve there."
    )
