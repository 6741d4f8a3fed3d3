"""The distinct rows of a table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def rank_rows(
    values: Sequence[NDArray], n_rows: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return each row's rank among the distinct rows, in dictionary order, and one row of each."""
    key, span = np.zeros(n_rows, dtype=np.int64), min(n_rows, 1)
    for each in values if n_rows else ():
        if each.dtype.kind == "f":
            each = np.unique(each, return_inverse=True)[1]
        base = int(each.max()) + 1
        if span * base >= 2**62:
            key, span = _compress(key, span)
        key, span = key * base + each, span * base
    rank, count = _compress(key, span)
    example = np.empty(count, dtype=np.int64)
    example[rank] = np.arange(n_rows)
    return rank, example


def _compress(key: NDArray[np.int64], span: int) -> tuple[NDArray[np.int64], int]:
    if span > 8 * len(key):
        distinct, rank = np.unique(key, return_inverse=True)
        return rank.astype(np.int64, copy=False), len(distinct)
    occurs = np.zeros(span, dtype=bool)
    occurs[key] = True
    return np.cumsum(occurs, dtype=np.int32)[key].astype(np.int64) - 1, int(occurs.sum())
