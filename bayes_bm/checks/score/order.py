"""The test of whether claims fade: do a policy's neighbouring periods resemble each other most?

Without fading, any two periods of a policy are equally alike, whatever the noise. That must hold
for the residuals too, or part years at a history's ends and a storm in its middle would pass for
fading. If N is Poisson around λθε, then (1 − s/λ)^N has the mean exp(−sθε) for every λ above s. So
with one s for each policy, these bounded values have the same covariance in all pairs of periods.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.checks.score.regression import Floats, Integers

LEVEL = 0.05
_TYPICAL = 0.8  # the persistence that the weights suit best
_OWN_SHUFFLES, _SHUFFLES, _MOST_GROUPS = 32, 1999, 500
_PAIRS_AT_ONCE = 2**19
_PERSISTENCES = np.linspace(0.01, 1, 100)


class Order(NamedTuple):
    """The test's result, and the persistence that the residuals show, with its 90% interval."""

    statistic: float
    p_value: float
    persistence: float
    lower: float
    upper: float

    @property
    def rejects(self) -> bool:
        return self.p_value <= LEVEL


def order_test(
    counts: Floats,
    mean: Floats,
    alpha: float,
    policy: Integers,
    time: Floats,
    rng: np.random.Generator,
) -> Order | None:
    """Test policy-periods that are sorted by policy. Return None if no policy's order tells."""
    usual = pd.Series(mean).groupby(policy).transform("median").to_numpy()
    s, alpha = usual / (2 + 2 * usual), max(alpha, 1e-6)
    kept = mean >= s
    counts, mean, policy, time, usual, s = (x[kept] for x in (counts, mean, policy, time, usual, s))
    weight = usual / (1 + alpha * usual)
    residuals = (np.exp(-np.log1p(alpha * s) / alpha) - (1 - s / mean) ** counts) * weight / s

    tables, alike, curves = [], [], np.zeros((2, len(_PERSISTENCES)))
    for rows in _histories(policy):
        first, second = np.triu_indices(rows.shape[1], 1)
        apart, own = np.abs(time[rows[:, first]] - time[rows[:, second]]), residuals[rows]
        near = _TYPICAL**apart
        near -= near.mean(axis=1, keepdims=True)
        orders = [own, *(rng.permuted(own, axis=1) for _ in range(_OWN_SHUFFLES - 1))]
        tables.append(np.transpose([(x[:, first] * x[:, second] * near).sum(1) for x in orders]))
        alike.append((own[:, first] * own[:, second]).sum(axis=1))
        # What both sums would be under each persistence, but for a common factor.
        place, years = pd.factorize(apart.round(2).ravel())
        sums = [np.bincount(place, (x * weight[rows[:, :1]] ** 2).ravel()) for x in (near, near**0)]
        curves += sums @ _PERSISTENCES ** years[:, None]
    if (
        not tables
        or not (variance := (table := np.vstack(tables)).var(axis=1, ddof=1).sum()) > 1e-20
    ):
        return None

    # Periods with less exposure are noisier, and a shuffle hides where they stood.
    error = np.sqrt(max(variance, table[:, 0] @ table[:, 0]))
    statistic = table[:, 0].sum() / error
    p_value = _p_value(table, statistic * np.sqrt(variance), rng)
    return Order(
        float(statistic), float(p_value), *_persistence(table[:, 0], np.hstack(alike), curves)
    )


def _histories(policy: Integers) -> Iterator[Integers]:
    """Yield the rows of policies with three periods or more, as policies × periods."""
    starts = np.flatnonzero(np.diff(policy, prepend=-1))
    sizes = np.diff(starts, append=len(policy))
    for size in np.unique(sizes[sizes > 2]):
        rows = starts[sizes == size, None] + np.arange(size)
        yield from np.array_split(rows, min(len(rows), len(rows) * size**2 // _PAIRS_AT_ONCE + 1))


def _p_value(table: Floats, observed: float, rng: np.random.Generator) -> float:
    """A shuffle of the book takes any column for each policy, or for each group of them."""
    groups = np.add.reduceat(table, np.arange(0, len(table), -(-len(table) // _MOST_GROUPS)))
    picks = rng.integers(_OWN_SHUFFLES, size=(len(groups), _SHUFFLES))
    shuffled = np.take_along_axis(groups, picks, axis=1).sum(axis=0)
    return (1 + np.count_nonzero(shuffled >= observed - 1e-9 * shuffled.std())) / (1 + _SHUFFLES)


def _persistence(near: Floats, alike: Floats, curves: Floats) -> list[float]:
    """Return the ρ at which the two sums have their expected ratio, and those that could have.

    Under ρ, the covariance of any function of the counts falls by ρ a year, whatever the noise.
    """
    ratio = curves[0] / np.maximum(curves[1], 1e-300)
    squares = near @ near - 2 * ratio * (near @ alike) + ratio**2 * (alike @ alike)
    z = (near.sum() - ratio * alike.sum()) / np.sqrt(np.maximum(squares, 1e-300))
    # By chance the ratio can lie beyond that of ρ = 1, which must not make the interval narrower.
    possible = _PERSISTENCES[np.abs(z - z[best := np.abs(z).argmin()]) < 1.645]
    return [round(float(x), 2) for x in (_PERSISTENCES[best], possible.min(), possible.max())]
