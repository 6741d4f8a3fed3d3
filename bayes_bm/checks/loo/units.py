"""What is left out in turn: whole policies, single periods, or each policy's last period."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, suggest
from bayes_bm.likelihood.book import Book, distinct
from bayes_bm.likelihood.chunks import chunks, similar_first
from bayes_bm.likelihood.expansion import expand
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws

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


@dataclass(frozen=True, eq=False)
class Units:
    """The units of a book, each with its policy and, unless it is a whole policy, its cell."""

    histories: Histories
    policy: np.ndarray
    cell: np.ndarray | None

    @classmethod
    def of(cls, histories: Histories, unit: Unit) -> Self:
        book = histories.book
        if unit == "policy":
            return cls(histories, np.arange(book.n_policies), None)
        cell = np.arange(len(book.cell_start))
        if unit == "last":
            cell = book.cell[book.policy_start[1:] - 1]
        return cls(histories, book.policy[book.cell_start[cell]], cell)

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def book(self) -> Book:
        return self.histories.book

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
        if self.cell is None or self.histories.laws.shared:
            keys.append(self.book.history_keys()[self.policy])
        if self.cell is not None:
            keys.append(self.book.by_period().history_keys()[self.cell])
        return distinct(*keys)

    def in_parts(self, which: np.ndarray, n_draws: int) -> list[np.ndarray]:
        """Split positions in ``which`` into runs of similar histories that fit in memory."""
        rank = np.argsort(similar_first(self.book))
        order = np.argsort(rank[self.policy[which]], kind="stable")
        return [order[chunk] for chunk in chunks(len(which), n_draws)]

    def split(self, which: np.ndarray) -> tuple[Histories, Histories]:
        """Return the units' own rows and their policies' other rows, one history for each unit."""
        whole = self.histories.take(self.policy[which])
        held = np.ones(len(whole.book.policy), bool)
        if self.cell is not None:
            period = self.book.period[self.book.cell_start[self.cell[which]]]
            held = whole.book.period == period[whole.book.policy]
        return whole.rows(held), whole.rows(~held)

    def log_likelihood(self, which: np.ndarray, draws: Draws) -> np.ndarray:
        """Return log p(unit | the rest of its policy's history, draw), as draws × units."""
        own, rest = self.split(which)
        if self.histories.laws.shared is None or not len(rest.book.policy):
            return own.log_likelihood(draws)
        policies, place = np.unique(self.policy[which], return_inverse=True)
        whole = self.histories.take(policies).log_likelihood(draws)
        return whole[:, place] - rest.log_likelihood(draws)

    def expanded(self, which: np.ndarray, draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield positions in ``which`` with their `log_likelihood`, by `expand`."""
        shared = self.histories.laws.shared
        history = self.histories.take(self.policy[which]) if shared else self.split(which)[0]

        def exact(_: Histories, some: np.ndarray, at: Draws) -> list[np.ndarray]:
            return [self.log_likelihood(which[some], at)]

        for some, (values,) in expand(history, draws, exact, [False]):
            yield some, values

    def without(self, unit: int) -> Book:
        """Return the book with one unit's rows removed."""
        if self.cell is None:
            return self.book.rows(self.book.policy != unit)
        return self.book.rows(self.book.cell != self.cell[unit])
