"""The columns of a table that a formula uses."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_bm.data.panel import Panel, Renewals, list_policies
from bayes_bm.errors import SpecError
from bayes_bm.files.table import list_rows, name_key
from bayes_bm.formula.factor import Covariates, Factor

# With these a formula reads a label such as 202403 as it is written.
_ON_THE_DIGITS = {"%", "//", "floor", "<", "<=", ">", ">=", "==", "in", "C", "cut"}


def variables_of(factors: Sequence[Factor], panel: Panel) -> tuple[str, ...]:
    """Return the columns that some factors use, and refuse the claims among them.

    They are spelt as in the panel. A name that matches no column stays, for the reader to refuse.
    """
    names = [name for each in factors for name in each.expression.names]
    variables = tuple(dict.fromkeys(_resolve(name, panel.column_names) for name in names))
    if panel.columns.claims in variables:
        raise SpecError(
            f"The formula uses the claims column, {panel.columns.claims!r}, as a covariate. "
            "It is what the model predicts: leave it out."
        )
    if panel.losses is not None and panel.losses.totals in variables:
        raise SpecError(
            f"The formula uses the amounts, {panel.losses.totals!r}, as a covariate. They are an "
            "outcome of the claims: leave them out."
        )
    return variables


def _resolve(name: str, available: Sequence[str]) -> str:
    if name in available:
        return name
    alike = [each for each in available if name_key(each) == name_key(name)]
    return alike[0] if len(alike) == 1 else name


def covariates_of(table: Panel | Renewals, factors: Sequence[Factor]) -> Covariates:
    """Return the columns of some factors."""
    names = list(dict.fromkeys(name for each in factors for name in each.expression.names))
    columns: dict[str, Any] = {}
    period = (
        table.columns.period if isinstance(table, Panel) else table._when and table._when.column
    )
    periods = [name for name in names if period and name_key(name) == name_key(period)]
    if names:
        # Codes such as 1, 2 and 2A are stray text to the reader, unless it is told otherwise.
        numeric = {name for each in factors for name in each.numeric_names()}
        frame = table.covariates(names, factors=[name for name in names if name not in numeric])
        for name, column in frame.items():
            is_text = isinstance(column.dtype, pd.CategoricalDtype)
            columns[str(name)] = column.array if is_text else column.to_numpy(np.float64)
        for name in periods:
            columns[name] = _as_time(table, factors, name, columns[name])

    def name_policies(rows: NDArray[np.bool_]) -> str:
        return list_policies(table.policies[np.unique(table.policy_index[rows])])

    name_rows = partial(list_rows, table._numbers)
    ahead = frozenset(periods if table._when and table._when.near else ())
    return Covariates(columns, table.n_rows, table.source, name_rows, name_policies, ahead)


def _as_time(table: Panel | Renewals, factors: Sequence[Factor], name: str, labels: Any) -> Any:
    """Return the period's column as a trend must see it: rising evenly with time."""
    using = [each for each in factors if name in each.expression.names]
    if isinstance(labels, pd.Categorical):
        # Standing alone, a column of text makes a factor.
        must = (x for x in using if x.reach or x.expression.tree.operation != "column")
        when = table._on_a_clock if any(name in each.numeric_names() for each in must) else None
        return when.time if when else labels
    steps = {node.operation for each in using for node in each.expression.tree.walk()}
    if labels.max() < 19_000 or steps & _ON_THE_DIGITS or any(each.levels for each in using):
        return labels
    return when.time * when.scale if (when := table._on_a_clock) and when.scale else labels
