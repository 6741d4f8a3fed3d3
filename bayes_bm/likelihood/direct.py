"""A small book's log-likelihood and slopes, for callers that are compiled themselves.

It is `Shard.gradients` at one draw of a model without refinements. On such a book NumPy's calls
take longer than the kernel does, and hold the lock that keeps chains off a second core.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bm.likelihood import kernel
from bayes_bm.likelihood.lanes import inner


class Direct(NamedTuple):
    """A shard's arrays, and one caller's working memory."""

    layout: kernel.Layout
    laws: tuple[int, int]
    matrix: np.ndarray
    ceiling: np.ndarray
    constant: float
    by_beta: np.ndarray
    histogram: np.ndarray
    scratch: np.ndarray


@inner
def log_likelihood(
    book: Direct,
    table_space: np.ndarray | None,
    beta: np.ndarray,
    variances: np.ndarray,
    by_beta: np.ndarray,
    by_log: np.ndarray,
) -> float:
    """Fill in the slopes against β, and against the logs of the ``variances``, which are 1 × 3.

    Past the ceiling on a rate, far beyond any posterior's mass, the value is −∞.
    """
    layout, (n_rows, n_terms) = book.layout, book.matrix.shape
    rates, lanes = np.empty((1, n_rows)), np.empty((1, 4, layout.weight.size))
    for i in range(n_rows):
        log_rate = 0.0
        for j in range(n_terms):
            log_rate += book.matrix[i, j] * beta[j]
        if not log_rate < book.ceiling[i]:
            return -np.inf
        rates[0, i] = math.exp(log_rate)
    no_classes, terms = np.empty((1, 0)), np.empty((2, 1, layout.counts.size))
    task = np.int64(kernel.GRADIENT)  # not a literal, for which the kernel would be compiled anew
    kernel.integrate_shard(
        task, layout, book.laws, rates, variances, no_classes, 1.0, book.scratch, table_space, lanes
    )
    kernel.count_terms(layout.counts, variances[0, 1:2], terms)
    value = book.constant
    for k in range(3):
        by_log[k] = 0.0
    for i in range(layout.weight.size):
        value += lanes[0, 0, i] * layout.weight[i]
        for k in range(3):
            by_log[k] += lanes[0, k + 1, i] * layout.weight[i]
    for i in range(layout.counts.size):
        value += terms[0, 0, i] * book.histogram[i]
        by_log[1] += terms[1, 0, i] * book.histogram[i]
    for j in range(n_terms):
        value += book.by_beta[j] * beta[j]
        by_beta[j] = book.by_beta[j]
    for i in range(n_rows):
        for j in range(n_terms):
            by_beta[j] += rates[0, i] * book.matrix[i, j]
    return value
