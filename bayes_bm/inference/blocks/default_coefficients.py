"""The default prior of β: a normal distribution that is stated on the rates, not on the terms.

It is a sum of squares in three parts. The book's mean log rate lies near its own frequency. The
log rates' mean square about that mean is near 4, which treats alike all formulas that span the same
columns. And each level lies near the others, the more firmly the less the data say of it.
"""

import numpy as np

from bayes_bm.formula.contrasts import contrasts
from bayes_bm.formula.support import row_chunks, triangle
from bayes_bm.inference.problem import Problem

INTERCEPT_SIGMA = 2.5
EFFECT_SIGMA = 2.0


def level_precision(claims: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the prior precision of the log relativity of levels with so many claims.

    A price is a mean of exp(β), and under a prior of variance s² a level without data would be
    charged exp(s²/2) times the rest. So the first part holds it within about 35%, and is gone
    after a few claims, seen or expected. The second keeps a level without claims above zero.
    """
    return 8 / (1 + np.maximum(claims, expected)) ** 2 + 0.25 / (1 + claims / 10)


def default_squares(
    problem: Problem, to_beta: np.ndarray, sigma: float, with_level: bool
) -> np.ndarray:
    """Return rows [A, b] such that the log density of s is −|A s − b|²/2, where β = to_beta @ s."""
    assert problem.design is not None
    book = problem.book
    claims = np.bincount(book.design, book.claims, len(book.matrix))
    expected = np.bincount(book.design, book.base, len(book.matrix)) * np.exp(problem.log_frequency)
    # With these weights the mean of the log rates is close to the log of the mean rate.
    weight = (claims + expected) / (claims + expected).sum()
    mean = weight @ book.matrix
    # The directions share the mean square, so that many terms do not add up to absurd rates.
    root = np.sqrt(weight * max(len(mean) - 1, 1))[:, None] / EFFECT_SIGMA
    rows = triangle((book.matrix[at] - mean) @ to_beta * root[at] for at in row_chunks(book.matrix))
    for each in contrasts(problem.formula, problem.design, weight):
        totals = (np.bincount(each.cell, x, len(each.matrix)) for x in (claims, expected))
        firm = each.matrix * np.sqrt(level_precision(*totals))[:, None, None]
        rows = np.vstack([rows, firm.reshape(-1, len(mean)) @ to_beta])
    rows = np.column_stack([rows * EFFECT_SIGMA / sigma, np.zeros(len(rows))])
    level = np.append(mean @ to_beta, problem.log_frequency) / INTERCEPT_SIGMA
    return np.vstack([level, rows]) if with_level else rows
