"""Factors of which one lies within another, such as districts within regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from bayes_bm.errors import DataError
from bayes_bm.files.table import some
from bayes_bm.formula.factor import Covariates, Factor
from bayes_bm.formula.support import row_chunks, triangle


@dataclass(frozen=True)
class Nesting:
    """Two factors by position, and the outer one's level for each level of the inner one."""

    outer: int
    inner: int
    parents: tuple[int, ...]

    def refuse_strays(
        self, factors: Sequence[Factor], values: Sequence[NDArray], table: Covariates
    ) -> None:
        """Refuse rows that put an inner level under another outer one than at fitting."""
        outer, inner = factors[self.outer], factors[self.inner]
        if (stray := np.array(self.parents)[values[self.inner]] != values[self.outer]).any():
            levels = [inner.levels[k] for k in np.unique(values[self.inner][stray])]
            raise DataError(
                f"{inner.expression.label} was nested in {outer.expression.label} at fitting, but "
                f"{table.source} has {some(levels)} under another {outer.expression.label} "
                f"({table.name_rows(stray)}). Correct those rows."
            )


def find_nestings(
    terms: Sequence[tuple[int, ...]], factors: Sequence[Factor], values: Sequence[NDArray]
) -> tuple[Nesting, ...]:
    """Return the pairs that share a term, and in which one factor's level fixes the other's."""
    pairs = {pair for term in terms for pair in permutations(term, 2)}
    found: list[Nesting] = []
    for outer, inner in sorted(pairs):
        if 0 < len(factors[outer].levels) < len(factors[inner].levels):
            parents = np.zeros(len(factors[inner].levels), np.int64)
            parents[values[inner]] = values[outer]
            if (parents[values[inner]] == values[outer]).all():
                found.append(Nesting(outer, inner, tuple(parents.tolist())))
    return tuple(found)


def independent_columns(matrix: NDArray, optional: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the columns to keep: all but the optional ones that earlier ones determine."""
    root = triangle(matrix[rows] for rows in row_chunks(matrix))
    basis, kept = np.empty((len(root), 0)), []
    for k, column in enumerate(root.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if new := np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        if new or not optional[k]:
            kept.append(k)
    return np.array(kept)
