"""Whether ranks are uniform, judged at all points of their distribution function at once.

The statistic is the smallest two-sided binomial tail probability of the empirical distribution
function, and its null distribution is simulated (Säilynoja, Bürkner and Vehtari's method).
"""

from functools import cache

import numpy as np
from scipy.stats import binom

RANK_DRAWS = 199  # so that a rank is one of 200 values
_STEP = 5
GRID = np.arange(_STEP, RANK_DRAWS + 1, _STEP) / (RANK_DRAWS + 1)
_SIMULATIONS = 20_000


def counts_below(ranks: np.ndarray) -> np.ndarray:
    """Return the number of ranks below each point of `GRID`."""
    return np.cumsum(np.bincount(np.asarray(ranks, int) // _STEP, minlength=len(GRID) + 1))[:-1]


def _tails(n: int) -> np.ndarray:
    """The tail probability of each count from 0 to n, at each point of the grid."""
    count = np.arange(n + 1)[:, None]
    return np.minimum(binom.cdf(count, n, GRID), binom.sf(count - 1, n, GRID))


@cache
def _null(n: int) -> np.ndarray:
    cells = np.full(len(GRID) + 1, 1 / (len(GRID) + 1))
    counts = np.random.default_rng(n).multinomial(n, cells, _SIMULATIONS).cumsum(axis=1)[:, :-1]
    return np.sort(_tails(n)[counts, np.arange(len(GRID))].min(axis=1))


def _p_value(n: int, tail: np.ndarray) -> np.ndarray:
    return (1 + np.searchsorted(_null(n), tail, side="right")) / (1 + _SIMULATIONS)


def p_value(ranks: np.ndarray) -> float:
    """Return the chance that uniform ranks stray as far from their distribution function."""
    tails = _tails(len(ranks))[counts_below(ranks), np.arange(len(GRID))]
    return float(_p_value(len(ranks), tails.min()))


def band(n: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits that `counts_below` keeps exactly when `p_value` exceeds ``level``."""
    inside = _p_value(n, _tails(n)) > level
    return inside.argmax(axis=0), n - inside[::-1].argmax(axis=0)
