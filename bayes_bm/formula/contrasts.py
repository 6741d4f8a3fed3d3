"""How far each level, and each combination of levels, lies from the others: linear functions of β.

They are the terms of an analysis of variance, so they do not depend on the base level, on the
intercept, or on a covariate's origin and units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from bayes_bm.expressions.tree import BASES
from bayes_bm.formula.bases import Floats
from bayes_bm.formula.design import Column, Design, Formula
from bayes_bm.formula.support import row_chunks, triangle


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The cells of one factor, or of several crossed.

    Attributes
    ----------
    cell
        Each design row's cell.
    matrix
        Cells × parts × terms. The squares of a cell's parts, times β, add up to the mean square
        of its log relativity. There are several parts where it has slopes of its own.
    """

    cell: NDArray[np.int64]
    matrix: Floats


def contrasts(formula: Formula, design: Design, weight: Floats) -> Iterator[Contrasts]:
    """Yield those of every factor and interaction. ``weight`` is by design row, and adds to one."""
    levels = _discrete(formula, design)
    codes = {owner: code for owner, code, _ in levels.values()}
    shares = {owner: np.bincount(code, weight) for owner, code in codes.items()}
    patterns: list[dict[int, Floats]] = [{} for _ in formula.columns]
    for pattern, column in zip(patterns, formula.columns, strict=True):
        for k, reduced, j in (part for part in column if part[0] in levels):
            owner, _, values = levels[k]
            pattern[owner] = (
                pattern.get(owner, 1.0) * formula.factors[k].expand(values, reduced)[:, j]
            )
    slopes = [tuple(part for part in column if part[0] not in levels) for column in formula.columns]
    subsets = (combinations(sorted(p), size) for p in patterns for size in range(1, len(p) + 1))
    for owners in sorted({each for subset in subsets for each in subset}):
        terms = [j for j, pattern in enumerate(patterns) if set(owners) <= set(pattern)]
        kinds = list(dict.fromkeys(slopes[j] for j in terms))
        root = _root_mean_square(formula, design, weight, kinds)
        shape = [len(shares[owner]) for owner in owners]
        matrix = np.zeros((np.prod(shape), len(root), len(patterns)))
        for j in terms:
            means = {owner: shares[owner] @ each for owner, each in patterns[j].items()}
            # Against the mean of the other levels, and averaged over the factors left out.
            gaps = [(patterns[j][k] - means[k]) / np.maximum(1 - shares[k], 1e-12) for k in owners]
            rest = np.prod([mean for owner, mean in means.items() if owner not in owners])
            crossed = reduce(np.multiply.outer, gaps)
            matrix[:, :, j] = rest * np.outer(crossed, root[:, kinds.index(slopes[j])])
        yield Contrasts(np.ravel_multi_index([codes[owner] for owner in owners], shape), matrix)


def _discrete(formula: Formula, design: Design) -> dict[int, tuple[int, NDArray, NDArray]]:
    """Return, by factor: the factor whose levels it follows, their codes, and its value at each.

    A number with two values counts as a factor. An outer factor follows the one nested in it.
    """
    found = {}
    for k, (factor, values) in enumerate(zip(formula.factors, design.values, strict=True)):
        low, high = values.min(), values.max()
        if factor.levels:
            found[k] = k, values.astype(np.int64), np.arange(len(factor.levels))
        elif (
            factor.expression.tree.operation not in BASES
            and low < high
            and np.isin(values, (low, high)).all()
        ):
            found[k] = k, (values == high).astype(np.int64), np.array([low, high])
    for each in sorted(formula.nestings, key=lambda n: -len(formula.factors[n.outer].levels)):
        owner, codes, values = found[each.inner]
        if len(values) > len(found[each.outer][2]):
            found[each.outer] = owner, codes, np.array(each.parents)[values]
    return found


def _root_mean_square(
    formula: Formula, design: Design, weight: Floats, kinds: list[Column]
) -> Floats:
    """Return R such that |R b|² is the weighted mean square of those products times b."""
    if kinds == [()]:
        return np.ones((1, 1))

    def weighted(rows: slice) -> Floats:
        products = np.tile(np.sqrt(weight[rows])[:, None], len(kinds))
        for product, kind in zip(products.T, kinds, strict=True):
            for k, reduced, j in kind:
                product *= formula.factors[k].expand(design.values[k][rows], reduced)[:, j]
        return products

    return triangle(map(weighted, row_chunks(design.matrix)))
