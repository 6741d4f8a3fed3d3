"""A panel's claims as arrays, in the money of one date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.data.timeline import When
from bayes_bm.formula.design import Design
from bayes_bm.severity.cells import Cells, summing
from bayes_bm.severity.matching import Matched

_OVER_THE_CAP = 0.01  # of the claims, by default


def cell_times(panel: Panel, cell_of_row: np.ndarray) -> np.ndarray:
    """Return by row the middle of its cell's cover, for a panel that is on a clock."""
    middle = cast("When", panel._when).middle
    sums = (np.bincount(cell_of_row, panel.exposure * each) for each in (middle, 1))
    return np.divide(*sums).round(9)[cell_of_row]


def default_cap(amounts: np.ndarray) -> float:
    """Return the amount that one positive claim in a hundred exceeds."""
    return float(np.quantile(amounts[amounts > 0], 1 - _OVER_THE_CAP, method="higher"))


@dataclass(frozen=True, eq=False)
class Claims:
    """The claims that have a policy-period and an amount, by cell. A nil claim costs zero."""

    n_policies: int
    policy: np.ndarray
    cell: np.ndarray
    terms: np.ndarray
    amount: np.ndarray
    cap: float

    @classmethod
    def of(
        cls, panel: Panel, found: Matched, design: Design, growth: np.ndarray, cap: float | None
    ) -> Self:
        """``growth`` takes each row's money to the common date."""
        row = found.row[found.used]
        amount, cell = np.maximum(found.amount[found.used], 0) * growth[row], found.cell_of_row[row]
        order = np.lexsort((amount, cell))  # so that the list's order changes nothing
        row, amount, cell = row[order], amount[order], cell[order]
        if found.exact:
            terms = design.matrix[design.row[row]]
        else:  # the rows of its cell count by their claims, or if it has none by their exposure
            weight = panel.claims + 1e-12 * panel.exposure
            sums = np.bincount(found.cell_of_row, weight)
            by_row = summing(found.cell_of_row, len(sums), weight / sums[found.cell_of_row])[cell]
            terms = by_row @ summing(design.row, len(design.matrix)).T @ design.matrix
        policy = panel.policy_index[row]
        return cls(panel.n_policies, policy, cell, terms, amount, cap or default_cap(amount))

    @cached_property
    def capped(self) -> np.ndarray:
        return np.minimum(self.amount, self.cap)

    @cached_property
    def positive(self) -> np.ndarray:
        return np.flatnonzero(self.amount > 0)

    @cached_property
    def rows(self) -> np.ndarray:
        """The positive claims' terms, and last their capped log amounts."""
        return np.column_stack([self.terms[self.positive], np.log(self.capped[self.positive])])

    @cached_property
    def place(self) -> np.ndarray:
        """Each positive claim's position among the `cells`."""
        return np.unique(self.cell[self.positive], return_inverse=True)[1]

    @cached_property
    def cells(self) -> Cells:
        count = np.bincount(self.place)
        means = summing(self.place, len(count), 1 / count[self.place]) @ self.rows
        policy = self.policy[self.positive][np.cumsum(count) - count]
        return Cells(self.n_policies, policy, count, means)

    @property
    def deviations(self) -> np.ndarray:
        """The `rows`, less the means of their cells."""
        return self.rows - self.cells.means[self.place]
