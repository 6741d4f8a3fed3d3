"""A quote's book without pandas, which would take longer than the rating.

This takes only what the readers would take unchanged. For anything else, and for any error or
warning, the readers have the word.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data import rows as checks
from bayes_bm.errors import BayesBMError, DataError, held_back
from bayes_bm.files.table import name_key
from bayes_bm.formula.factor import Covariates
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book
from bayes_bm.periods.labels import are_plain
from bayes_bm.rating.quotes.rows import Rows, column, n_rows

_NUMBERS = {int, float, bool, np.int64, np.float64}
_MOST_PERIODS = 29  # from 30 on, numbered periods may be taken for parts of a year


class _Table:
    """What the readers' checks of a column need, without their wording."""

    source, names = "", ("",)

    def refuse(self, place: int, bad: np.ndarray, *words: str, values: bool = True) -> None:
        _require(not bad.any())


def _require(condition: Any) -> None:
    if not condition:
        raise DataError("This is for the readers.")


def _numbers(values: Any) -> np.ndarray:
    _require(values is not None and {*map(type, values)} <= _NUMBERS)
    found = np.array(values, float)
    _require(np.isfinite(found).all())
    return found


def plain_book(record: Record, history: Rows, renewal: Rows) -> Book | None:
    """Return the history and then the renewal as one book, or None if they need the readers."""
    try:
        with held_back() as held:
            book = _book(record, history, renewal)
    except (BayesBMError, OverflowError):
        return None
    return None if held else book


def _book(record: Record, history: Rows, renewal: Rows) -> Book:
    names, size, periods = record.columns, n_rows(history), record.periods
    _require(not record.refinements.coords and n_rows(renewal) == 1 and size <= _MOST_PERIODS)
    _require(not record.uses_time)
    _require(periods is None or (periods.yearly and periods.rule.per_year == 1))
    for rows in (history, renewal):
        keys = {name_key(name) for name in rows}
        _require(len(keys) == len(rows) and (names.exposure or "exposure" not in keys))

    def both(name: str) -> list[Any]:
        past, upcoming = column(history, name) if size else [], column(renewal, name)
        _require(past is not None and upcoming is not None)
        return [*(past or ()), *(upcoming or ())]

    table: Any = _Table()
    claims, base = np.zeros(size + 1, np.int64), np.ones(size + 1)
    if size:
        labels = _numbers(column(history, names.period))
        _require((np.diff(labels) > 0).all() and not (labels % 1).any())
        _require(labels[0] >= 0 and are_plain(labels[0], labels[-1]))
        claims[:size] = checks.check_claims(table, 0, _numbers(column(history, names.claims)))
    for name, check in (
        (names.exposure, checks.check_exposure),
        (names.tariff, checks.check_tariff),
    ):
        if name:
            values = _numbers(both(name))
            for part in (values[:size], values[size:])[not size :]:
                check(table, 0, part)
            base *= values
    _require(base.all())

    levels = {level for each in record.formula.factors for level in each.levels}
    columns: dict[str, Any] = {}
    for name in {name for each in record.formula.factors for name in each.expression.names}:
        given = both(name)
        is_text = all(isinstance(each, str) and each in levels for each in given)
        columns[name] = pd.Categorical(given) if is_text else _numbers(given)
    design = record.formula.design_of(Covariates(columns, size + 1, "", str, str))
    return Book(1, claims * 0, np.arange(size + 1), claims, base, design.row, design.matrix)
