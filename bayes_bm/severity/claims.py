"""A panel's claims as arrays, in the money of one date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.formula.design import Design
from bayes_bm.severity.cells import Cells, summing
from bayes_bm.severity.matching import Matched


def cell_times(panel: Panel, cell_of_row: np.ndarray) -> np.ndarray:
    """Return by row the middle of its cell's cover, for a panel that is on a clock."""
    middle = panel._on_a_clock.middle
    sums = (np.bincount(cell_of_row, panel.exposure * each) for each in (middle, 1))
    return np.divide(*sums).round(9)[cell_of_row]


@dataclass(frozen=True, eq=False)
class Claims:
    """The claims that have a policy-period and an amount, by cell. A recovery is negative.

    Where only totals are known, each claim has its total's average, and ``total`` says which that
    is. `Sizes` gives ``cap``, ``large`` and ``least``, and the ``lift`` of an average's logarithm.
    """

    n_policies: int
    policy: np.ndarray
    cell: np.ndarray
    terms: np.ndarray
    amount: np.ndarray
    total: np.ndarray | None
    cap: np.ndarray | float = np.inf
    large: np.ndarray | float = np.inf  # for its class, and at most the cap
    least: np.ndarray | float = 0.0
    lift: np.ndarray | float = 0.0

    @classmethod
    def of(cls, panel: Panel, found: Matched, design: Design, growth: np.ndarray) -> Self:
        """``growth`` takes each row's money to the common date."""
        row, total = found.row[found.used], None if found.total is None else found.total[found.used]
        amount, cell = found.amount[found.used] * growth[row], found.cell_of_row[row]
        order = np.lexsort((row, amount, cell))  # so that the list's order changes nothing
        row, amount, cell = row[order], amount[order], cell[order]
        if found.exact:
            terms = design.matrix[design.row[row]]
        else:  # the rows of its cell count by their claims, or if it has none by their exposure
            weight = panel.claims + 1e-12 * panel.exposure
            sums = np.bincount(found.cell_of_row, weight)
            by_row = summing(found.cell_of_row, len(sums), weight / sums[found.cell_of_row])[cell]
            terms = by_row @ summing(design.row, len(design.matrix)).T @ design.matrix
        total = None if total is None else total[order]
        return cls(panel.n_policies, panel.policy_index[row], cell, terms, amount, total)

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The first claim of each amount that was observed, and how many claims share it."""
        size = len(self.amount)
        first = (
            np.arange(size)
            if self.total is None
            else np.flatnonzero(np.diff(self.total, prepend=-1))
        )
        return first, np.diff(first, append=size)

    @cached_property
    def capped(self) -> np.ndarray:
        return np.clip(self.amount, -self.cap, self.cap)

    @cached_property
    def positive(self) -> np.ndarray:
        """The claims that say something of their policy: not the nil or nominal, nor recoveries."""
        return np.flatnonzero(self.amount > self.least)

    @cached_property
    def rows(self) -> np.ndarray:
        """The positive claims' terms, and last their capped log amounts."""
        lift = np.broadcast_to(self.lift, self.amount.shape)[self.positive]
        return np.column_stack(
            [self.terms[self.positive], np.log(self.capped[self.positive]) - lift]
        )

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
        """The `rows`, less the means of their cells. Totals do not show them."""
        return (self.rows - self.cells.means[self.place]) * (self.total is None)
