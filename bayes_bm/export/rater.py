"""A price that runs without Python, and the proof that it equals the model."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from bayes_bm.errors import OutputError, warn
from bayes_bm.export.balancing import balanced
from bayes_bm.export.describing import describe
from bayes_bm.export.dialects import ARRAYS
from bayes_bm.export.plan import Plan
from bayes_bm.export.pricing import Inputs, priced
from bayes_bm.export.reconciliation import Reconciliation
from bayes_bm.export.rules import Limits
from bayes_bm.export.sql import query
from bayes_bm.export.tables import rounded
from bayes_bm.files.output import PathLike, check_output, write_text
from bayes_bm.inference.record import Record
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Cost
from bayes_bm.rating.limits import limit_book

ENDINGS = (".xlsx", ".sql", ".json")


def check_ending(path: Path) -> Path:
    """Refuse a file that is none of a rater's forms."""
    if path.suffix.lower() not in ENDINGS:
        raise OutputError(f"Cannot write {path}: a rater's file ends in .xlsx, .sql or .json.")
    return path


@dataclass(frozen=True, eq=False, repr=False)
class Rater:
    """A base rate, factor tables and a rule for the coefficient, from `Fit.rater`.

    Attributes
    ----------
    reconciliation
        The book's prices from the rounded tables, against those of `Fit.rate`.
    """

    reconciliation: Reconciliation
    _plan: Plan
    _inputs: Inputs

    @classmethod
    def _of(
        cls,
        record: Record,
        basis: Basis,
        severity: Cost,
        rates: pd.DataFrame,
        floor: float | None,
        cap: float | None,
    ) -> Self:
        """``rates`` are those of the basis."""
        plan, inputs = describe(record, basis, severity)
        model = rates[rates.columns.intersection(["prior_frequency", "bm", "frequency", "premium"])]
        plan, own = balanced(plan, inputs, rates)
        if floor is not None or cap is not None:
            limited = limit_book(rates.dropna(subset="frequency"), floor, cap, in_force=True)
            table, limits = limited.table, Limits(floor, cap, rounded(limited.factor), 1.0)
            if plan.amounts:
                counts, amounts = table["bm"], table["severity_bm"]
                held = replace(limits, factor=limited.factor).of_counts(
                    ARRAYS, counts, amounts, table["limited_bm"]
                )
                share = table["limited_frequency"] / table["frequency"] * counts / held
                limits = replace(limits, on_counts=rounded(np.nanmedian(share)))
            plan = replace(plan, limits=limits)
            own = priced(plan, inputs)
            model = model.assign(**{x: table[f"limited_{x}"] for x in model.columns[1:]})
        reconciliation = Reconciliation.of(model, own)
        if doubt := reconciliation.doubt:
            warn(doubt)
        return cls(reconciliation, plan, inputs)

    @property
    def inputs(self) -> dict[str, pd.DataFrame]:
        """The book as the query reads it: ``history``, ``renewals`` and perhaps ``losses``.

        They have each priced row's exposure, and any column that the rater needs because a period's
        label does not say when a row ran. A saved rater holds none of this.
        """
        return self._inputs.tables(self._plan)

    def save(self, path: PathLike) -> None:
        """Write a workbook, an SQL query or JSON, by the ending: .xlsx, .sql or .json."""
        ending = check_ending(check_output(path)).suffix.lower()
        if ending == ".xlsx":
            from bayes_bm.export.workbook.book import write_workbook

            write_workbook(self._plan, self._inputs, self.reconciliation, path)
        elif ending == ".sql":
            write_text(query(self._plan), path)
        else:
            write_text(
                json.dumps(self._plan.to_dict(), ensure_ascii=False, allow_nan=False) + "\n", path
            )

    def __repr__(self) -> str:
        tables = [each for part in self._plan.parts.values() for each in part.tables]
        head = (
            f"Rater of {self._plan.about['Model']}: {len(tables)} tables of "
            f"{sum(len(each.cells) for each in tables):,} rows in all."
        )
        return "\n".join([head, *self._plan.notes, repr(self.reconciliation)])
