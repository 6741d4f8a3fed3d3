"""What is left out in turn: whole policies, single periods, or each policy's last period."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.errors import DataError, SpecError, suggest
from bayes_bm.fit import Fit
from bayes_bm.inference.problem import Problem
from bayes_bm.likelihood.book import Book, Draws, Laws, distinct
from bayes_bm.likelihood.marginal import chunks
from bayes_bm.likelihood.shard import Shard, similar_first

type Unit = Literal["policy", "period", "last"]

UNITS = {
    "policy": "each policy's whole history",
    "period": "each period, given the policy's other periods",
    "last": "each policy's last period, given its earlier ones",
}


def require_unit(unit: object) -> None:
    """Refuse an unknown unit."""
    if not isinstance(unit, str) or unit not in UNITS:
        raise SpecError(f"Unknown unit {unit!r}. {suggest(unit, UNITS)}")


def fitted_problem(fit: Fit, panel: Panel, name: str = "The fit") -> Problem:
    """Return the problem that a fit solved, and refuse any panel but its own."""
    if not isinstance(fit, Fit):
        raise SpecError(f"{name} is a {type(fit).__name__}, not a Fit. Make one with Model.fit.")
    require_panel(panel)
    record = fit._record
    remedy = "Leaving out needs the very data that were fitted: fit every model to this panel."
    if record.data["fingerprint"] != panel.fingerprint:
        sizes = f"{record.data['n_rows']:,} rows there, {panel.n_rows:,} here"
        if record.data["n_rows"] == panel.n_rows:
            sizes = "as many rows, but other ids, periods, claims, exposure or tariff"
        raise DataError(f"{name} was fitted to other data than {panel.source} ({sizes}). {remedy}")
    problem = Problem(record.spec, record.formula, record.book(panel))
    # The fingerprint leaves covariates out, but the prior remembers each term's mean and spread.
    now, then = np.array(problem.centre_and_scale), [record.prior.centre, record.prior.scale]
    if (moved := (np.abs(now - then) > 1e-5 * record.prior.scale).any(axis=0)).any():
        raise DataError(
            f"{name} was fitted to other data than {panel.source} (the values of "
            f"{record.formula.terms[moved.argmax()]} differ). {remedy}"
        )
    return problem


def periods_as_policies(book: Book) -> Book:
    """Return a book in which each policy-period is a history of its own."""
    return replace(book, n_policies=len(book.cell_start), policy=book.cell)


@dataclass(frozen=True, eq=False)
class Units:
    """The units of a book, each with its policy and, unless it is a whole policy, its cell."""

    book: Book
    laws: Laws
    policy: np.ndarray
    cell: np.ndarray | None

    @classmethod
    def of(cls, book: Book, laws: Laws, unit: Unit) -> Self:
        if unit == "policy":
            return cls(book, laws, np.arange(book.n_policies), None)
        cell = np.arange(len(book.cell_start))
        if unit == "last":
            cell = book.cell[book.policy_start[1:] - 1]
        return cls(book, laws, book.policy[book.cell_start[cell]], cell)

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def claims(self) -> np.ndarray:
        return self.book.policy_claims if self.cell is None else self.book.cell_claims[self.cell]

    def labels(self, panel: Panel) -> pd.Index:
        """Return each unit's policy, with its period if it has one."""
        if self.cell is None:
            return panel.policies
        period = self.book.period[self.book.cell_start[self.cell]]
        return pd.MultiIndex(
            [panel.policies, panel.periods],
            [self.policy, period],
            names=[panel.columns.policy, panel.columns.period],
        )

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one unit of each kind that has the same likelihood, and each unit's kind."""
        keys = []
        if self.cell is None or self.laws.shared:
            keys.append(self.book.history_keys()[self.policy])
        if self.cell is not None:
            keys.append(periods_as_policies(self.book).history_keys()[self.cell])
        return distinct(*keys)

    def in_parts(self, which: np.ndarray, n_draws: int) -> list[np.ndarray]:
        """Split positions in ``which`` into runs of similar histories that fit in memory."""
        rank = np.argsort(similar_first(self.book))
        order = np.argsort(rank[self.policy[which]], kind="stable")
        return [order[chunk] for chunk in chunks(len(which), n_draws)]

    def split(self, which: np.ndarray) -> tuple[Book, Book]:
        """Return the units' own rows and their policies' other rows, one history for each unit."""
        whole = self.book.take(self.policy[which])
        held = np.ones(len(whole.policy), bool)
        if self.cell is not None:
            period = self.book.period[self.book.cell_start[self.cell[which]]]
            held = whole.period == period[whole.policy]
        return whole.rows(held), whole.rows(~held)

    def log_likelihood(self, which: np.ndarray, draws: Draws) -> np.ndarray:
        """Return log p(unit | the rest of its policy's history, draw), as draws × units."""
        own, rest = self.split(which)
        if self.laws.shared is None or not len(rest.policy):
            return Shard(own, self.laws).log_likelihood(draws)
        policies, place = np.unique(self.policy[which], return_inverse=True)
        whole = Shard(self.book.take(policies), self.laws).log_likelihood(draws)
        return whole[:, place] - Shard(rest, self.laws).log_likelihood(draws)

    def without(self, unit: int) -> Book:
        """Return the book with one unit's rows removed."""
        if self.cell is None:
            return self.book.rows(self.book.policy != unit)
        return self.book.rows(self.book.cell != self.cell[unit])
