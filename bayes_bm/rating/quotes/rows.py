"""The forms that a history or a renewal may be given in."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.panel import COVERED_FROM, COVERED_TO, Columns
from bayes_bm.errors import DataError, warn
from bayes_bm.files.table import name_key, some
from bayes_bm.inference.record import Record
from bayes_bm.periods.valuation import WELL_OVER_ONE

type Rows = dict[str, list[Any]]  # by column

_LISTS: Any = (list, tuple, range, np.ndarray, pd.Series, pd.Index)


def n_rows(rows: Rows) -> int:
    return len(next(iter(rows.values()), ()))


def column(rows: Rows, name: str | None) -> list[Any] | None:
    """Return the first column that a name could mean."""
    if name is None or name in rows:
        return rows.get(name or "")
    return next((x for other, x in rows.items() if name_key(other) == name_key(name)), None)


def as_rows(given: Any, what: str) -> Rows:
    """Read a list of mappings, one a row, or a mapping from columns to lists or single values."""
    if isinstance(given, pd.DataFrame) and given.columns.is_unique:
        return {str(name): list(values.to_numpy()) for name, values in given.items()}
    if isinstance(given, Mapping | pd.Series):
        lists = {str(name): list(x) for name, x in given.items() if isinstance(x, _LISTS)}
        if len(sizes := {len(each) for each in lists.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(each)}" for name, each in lists.items())
            raise DataError(f"The lists in {what} differ in length: {lengths}.")
        size = next(iter(sizes), 1)
        return {str(name): lists.get(str(name), [x] * size) for name, x in given.items()}
    if isinstance(given, _LISTS) and all(isinstance(row, Mapping) for row in given):
        names = dict.fromkeys(name for row in given for name in row)
        return {str(name): [row.get(name) for row in given] for name in names}
    raise DataError(
        f"Give {what} as a list with a mapping for each row, or as a mapping from each column to a "
        f"list or to one value. Got {type(given).__name__}."
    )


def history_rows(record: Record, given: Any, renewal: Rows | None) -> tuple[Rows, bool]:
    """Also read a bare list of counts. Say whether the rows came with their periods."""
    names = record.columns
    if given is None or (isinstance(given, _LISTS) and not len(given)):
        return {}, True
    if isinstance(given, list | tuple | np.ndarray) and not isinstance(given[0], Mapping):
        rows = _full_years(names, renewal or {}, given)
    else:
        rows = as_rows(given, "the history")
    if not n_rows(rows) or column(rows, names.period) is not None:
        return rows, True
    return rows | {names.period: list(range(1, n_rows(rows) + 1))}, False


def _full_years(names: Columns, renewal: Rows, claims: Sequence[Any] | np.ndarray) -> Rows:
    """Return years of one unit with these claims and the renewal's other columns, but no labels."""
    if n_rows(renewal) > 1:
        raise DataError("Beside a bare list of counts, the renewal must be a single row.")
    own: Rows = {names.claims: list(claims)}
    if names.exposure:
        own[names.exposure] = [1] * len(claims)
        (units,) = column(renewal, names.exposure) or [1]
        if isinstance(units, Real) and float(units) > WELL_OVER_ONE:
            warn(
                f"A bare list of counts means years of one unit, and the renewal has {units}. If "
                f"the claims are those of a fleet, give the history its {names.exposure!r} too."
            )
    taken = {name_key(name) for name in (names.period, COVERED_FROM, COVERED_TO, *own)}
    return own | {n: x[:1] * len(claims) for n, x in renewal.items() if name_key(n) not in taken}


def policy_id(record: Record, *tables: Rows) -> Any:
    """Return the id that the tables give, if any, and refuse several."""
    given = [x for rows in tables for x in column(rows, record.columns.policy) or ()]
    if len(ids := dict.fromkeys(map(str, given))) > 1:
        raise DataError(f"quote takes one policy, and was given {some(list(ids))}. Use rate.")
    return given[0] if given else None
