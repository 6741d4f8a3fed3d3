"""The ways in which a number of claims can fall over equal periods."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from bayes_bm.errors import SpecError
from bayes_bm.likelihood.book import Book

_MOST_WAYS = 300


def _patterns(claims: int, periods: int, most: int) -> Iterator[tuple[int, ...]]:
    if claims == 0:
        yield (0,) * periods
    for first in range(min(claims, most), max(-(-claims // max(periods, 1)), 1) - 1, -1):
        yield from ((first, *rest) for rest in _patterns(claims - first, periods - 1, first))


def spreads(upcoming: Book) -> Iterator[tuple[np.ndarray, Book, float]]:
    """Yield policies, their rows with the claims spread in one way, and the log of its orders."""
    kinds = np.column_stack([upcoming.policy_claims, upcoming.policy_periods])
    for claims, periods in np.unique(kinds, axis=0).tolist():
        policies = np.flatnonzero((kinds == [claims, periods]).all(axis=1))
        book, patterns = upcoming.take(policies), _patterns(claims, periods, claims)
        if len(ways := list(islice(patterns, _MOST_WAYS + 1))) > _MOST_WAYS:
            raise SpecError(
                f"{claims} claims can fall over {periods} periods in too many ways for a model "
                "with a saturated effect. Lower max_claims, or fit by years."
            )
        for way in ways:
            counts = np.zeros_like(book.claims)
            counts[book.cell_start] = np.tile(way, len(policies))
            alike = sum(math.lgamma(count + 1) for count in Counter(way).values())
            yield policies, replace(book, claims=counts), math.lgamma(periods + 1) - alike
