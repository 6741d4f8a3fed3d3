"""A book as a rater takes it: the columns of its history and its renewals, and its periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError
from bayes_bm.export.tables import Axis, Rows
from bayes_bm.files.cells import cell_text
from bayes_bm.formula.covariates import covariates_of
from bayes_bm.formula.factor import Covariates, Factor
from bayes_bm.periods.exported import are_dates


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of the history, and after them the priced ones.

    Attributes
    ----------
    history, upcoming
        As a model sees them, so on its clock if time matters to it.
    labels, position
        The history's periods as a system has them, and each row's place among those. A priced row
        is one place beyond the last.
    counted
        Whether each row of the history lies in the window.
    """

    history: Panel
    upcoming: Renewals
    labels: tuple[Any, ...]
    position: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(cls, history: Panel, upcoming: Renewals, labels: pd.Series, counted: np.ndarray) -> Self:
        index, found = pd.factorize(labels)
        order = np.lexsort(
            (
                pd.Series(history._times.index).groupby(index).min(),
                pd.Series(history.period_index).groupby(index).min(),
            )
        )
        named = [
            float(x) if found.dtype.kind in "iuf" else cell_text(x).strip() for x in found[order]
        ]
        position = np.append(np.argsort(order)[index], np.full(upcoming.n_rows, len(named)))
        return cls(history, upcoming, tuple(named), position, counted)

    @cached_property
    def periods(self) -> Axis:
        return Axis(self.history.columns.period, "period", self.labels)

    @cached_property
    def weight(self) -> np.ndarray:
        return np.append(self.history.exposure, self.upcoming.exposure) + 1e-12

    def by_period(self, past: np.ndarray, priced: Any) -> np.ndarray:
        """Return a value for each position: its rows' mean if they are floats, or the commonest."""
        values = np.append(past, np.broadcast_to(priced, self.upcoming.n_rows))
        sums = pd.Series(self.weight).groupby([self.position, values]).sum()
        usual = np.array([value for _, value in sums.groupby(level=0).idxmax()], values.dtype)
        if values.dtype.kind != "f":
            return usual
        gaps = self.weight * (values - usual[self.position])
        return usual + np.bincount(self.position, gaps) / np.bincount(self.position, self.weight)

    def rows(self, past: bool, priced: bool) -> np.ndarray:
        """Mark the history's rows that count, or the priced ones, or both."""
        return np.append(self.counted & past, np.full(self.upcoming.n_rows, priced))

    def beginnings(self, period: np.ndarray, **more: np.ndarray) -> pd.DataFrame:
        """Return the least ``label``, ``day`` of cover and so on of each period that counts."""
        past, days, kept = self.history, self.history._times.first, self.counted
        rows = {"label": self.position[: past.n_rows], "day": 0 if days is None else days} | more
        return pd.DataFrame(rows)[kept].groupby([past.policy_index[kept], period[kept]]).min()

    def name(self, name: str) -> str:
        """Return how the book spells a column."""
        return self.history._own_name(name) or self.upcoming._own_name(name) or name

    def columns(
        self, factors: Sequence[Factor], priced_only: bool = False
    ) -> dict[str, np.ndarray]:
        """Return the factors' columns, as floats or text, in all rows or in the priced ones."""
        tables: list[Any] = [self.upcoming] if priced_only else [self.history, self.upcoming]
        read = [covariates_of(table, factors).columns for table in tables]
        found = {}
        for name in read[0]:
            parts = [np.asarray(each[name]) for each in read]
            if len({each.dtype.kind for each in parts}) > 1:
                parts = [pd.Series(each).map(cell_text).to_numpy(object) for each in parts]
            found[self.name(name)] = np.concatenate(parts)
        return found

    def covariates(self, rows: Rows, factor: Factor) -> Covariates:
        """Return made-up rows for a factor to read."""
        columns: dict[str, Any] = {x: rows[self.name(x)] for x in factor.expression.names}
        size = len(next(iter(rows.values())))
        columns = {x: pd.Categorical(v) if v.dtype == object else v for x, v in columns.items()}
        return Covariates(columns, size, "the rater's table", lambda _: "some cells", lambda _: "")

    def kind(self, name: str, values: Any) -> str:
        """Say how a system must read a column that has such values."""
        if isinstance(values[0], str):
            return "date" if name == self.periods.column and are_dates(values) else "text"
        return (
            "flag" if name != self.periods.column and set(np.unique(values)) == {0, 1} else "number"
        )


def cannot_export(what: str, why: str) -> DataError:
    """Return the error for a part of a model that a rater cannot hold."""
    return DataError(f"A rater cannot hold {what}: {why}")
