"""The permutation test for a shared effect, which no shape of overdispersion can fool."""

from collections.abc import Iterator
from contextlib import nullcontext
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import betainc

from bayes_bm.checks.score.regression import Floats, Integers
from bayes_bm.progress import progress_bar

STRATUM_SIZE = 25
_SMALLEST_PERIOD = 10
_CELLS = 8_000_000


def permutation_test(
    counts: Floats,
    mean: Floats,
    alpha: float,
    policy: Integers,
    period: Integers,
    permutations: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the standardised sum of squared policy totals of residuals, and its p-value.

    Residuals are asinh((N − λ)/√(λ + αλ²)) less their expectation. They are centred and shuffled
    among policies of similar λ in one period. So a stratum holds many policies however long the
    histories are, and whatever a period does to the whole book cancels.
    """
    order = np.lexsort((mean, period))
    counts, mean, policy = counts[order], mean[order], policy[order]
    starts = np.flatnonzero(np.diff(period[order], prepend=-1))
    within = [a + stratum_edges(mean[a:b])[:-1] for a, b in pairwise([*starts, len(mean)])]
    edges = np.concatenate([*within, [len(mean)]])
    sizes = np.diff(edges)
    residuals = _residual(counts, mean, alpha) - _expected_residual(mean, alpha)
    residuals -= np.repeat(np.add.reduceat(residuals, edges[:-1]) / sizes, sizes)
    sums = _sums_of_squares(residuals, edges, policy, permutations + 1, rng)
    observed, shuffled = sums[0], rng.choice(sums[1:], permutations, replace=False)

    # A shuffle that ties with the data must count as a tie, whatever the rounding.
    rounding = 1e-10 * observed + 1e-20
    p_value = (1 + np.count_nonzero(shuffled >= observed - rounding)) / (1 + permutations)
    spread = shuffled.std()
    statistic = (observed - shuffled.mean()) / spread if spread > rounding else np.nan
    return float(statistic), float(p_value)


def _residual(counts: Floats, mean: Floats, alpha: float) -> Floats:
    return np.arcsinh((counts - mean) / np.sqrt(mean * (1 + alpha * mean)))


def _expected_residual(mean: Floats, alpha: float) -> Floats:
    """It varies with λ, and in a small book's wide strata would pass for a lasting difference."""
    grid = np.geomspace(mean.min(), mean.max(), 40)[:, None]
    # Every small count, and then bands that are narrow beside the standard deviation.
    tops = np.floor(grid + np.sqrt(grid * (1 + alpha * grid)) * np.sinh(np.linspace(-3, 5, 160)))
    tops = np.sort(np.hstack([tops.clip(0), np.tile(np.arange(20.0), (len(grid), 1))]), axis=1)
    alpha = max(alpha, 1e-8)
    below = betainc(1 / alpha, tops + 1, 1 / (1 + alpha * grid))
    middles = tops - np.maximum(np.diff(tops, prepend=-1) - 1, 0) / 2
    expected = (np.diff(below, prepend=0) * _residual(middles, grid, alpha)).sum(axis=1)
    return np.interp(np.log(mean), np.log(grid[:, 0]), expected)


def pooled_periods(period: Integers, at_risk: np.ndarray) -> Integers:
    """Number the periods from zero, and join neighbours that are too small to shuffle within."""
    place = np.unique(period, return_inverse=True)[1]
    sizes = np.bincount(place, at_risk)
    groups, group, held = [], 0, 0.0
    for size in sizes.tolist():
        if held >= _SMALLEST_PERIOD:
            group, held = group + 1, 0
        groups.append(group)
        held += size
    last = max(group - (held < _SMALLEST_PERIOD), 0)
    return np.minimum(groups, last)[place]


def stratum_edges(mean: Floats) -> Integers:
    """Cut increasing fitted means into strata of about 25, never between equal means."""
    n = len(mean)
    runs = np.flatnonzero(np.concatenate([[True], np.diff(mean) > 1e-12 * mean[1:], [True]]))
    stratum = (runs[:-1] + runs[1:]) * max(round(n / STRATUM_SIZE), 1) // (2 * n)
    return np.append(runs[:-1][np.diff(stratum, prepend=-1) > 0], n)


def _sums_of_squares(
    residuals: Floats, edges: Integers, policy: Integers, count: int, rng: np.random.Generator
) -> Floats:
    """The sum of squared policy totals for the data, and for shuffles up to `count` or more.

    Shuffling is the slow part, so a few shuffles of the residuals are crossed with a few of the
    policies. Any two crossings are independent, and the data, as the crossing of the two
    identities, are exchangeable with the rest: the test stays exact, and no noisier.
    """
    n = len(residuals)
    width = int(np.clip(_CELLS // n, 4, 32))
    rounds = -(-count // width)
    values = np.empty((n, width))
    for column, shuffle in enumerate(_shuffles(edges, width, rng)):
        values[:, column] = residuals[shuffle]
    owners = sparse.csc_array((np.ones(n), policy.copy(), np.arange(n + 1)))
    sums = np.empty((rounds, width))
    # Studies run this on small books by the thousand, where even a hidden bar would be felt.
    with progress_bar("Shuffling", rounds) if n * count > _CELLS else nullcontext() as bar:
        for out, shuffle in zip(sums, _shuffles(edges, rounds, rng), strict=True):
            owners.indices[:] = policy[shuffle]
            totals = owners @ values
            out[:] = np.einsum("ij,ij->j", totals, totals)
            if bar is not None:
                bar.update()
    return sums.ravel()


def _shuffles(edges: Integers, count: int, rng: np.random.Generator) -> Iterator[Integers]:
    """The identity, then `count` − 1 shuffles within strata; each overwrites the last."""
    sizes = np.diff(edges)
    alike = [edges[:-1][sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
    shuffle = np.arange(edges[-1])
    yield shuffle
    for _ in range(count - 1):
        for strata in alike:
            shuffle[strata] = rng.permuted(strata, axis=1)
        yield shuffle
