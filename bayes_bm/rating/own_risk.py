"""The interval of a policy's own θ, over both its history's randomness and the posterior's."""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import ndtr, ndtri

from bayes_bm.likelihood.expansion import expand
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, remembered
from bayes_bm.rating.intervals import central_interval

_LEVELS = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_KNOTS = chebpts1(11)  # normal scores, as shares of the highest
_SLACK = 1.5  # the ends of the interval pool many draws, so their errors largely cancel
_ROUGHEST = 2e-3  # of the last Chebyshev coefficients of log θ against the normal score


def staggered_levels(count: int) -> np.ndarray:
    """Return rising levels × draws, which together fill (0, 1) evenly."""
    stagger = np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))
    return (np.arange(_LEVELS)[:, None] * count + stagger + 0.5) / (_LEVELS * count)


@lru_cache(8)
def _knots(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots' normal scores, and the weights that interpolate each draw's levels."""
    scores = ndtri(staggered_levels(count).T)
    weights = chebvander(scores / scores.max(), len(_KNOTS) - 1) @ _to_chebyshev()
    return _KNOTS * scores.max(), weights.swapaxes(1, 2).copy()


@cache
def _to_chebyshev() -> np.ndarray:
    return np.linalg.inv(chebvander(_KNOTS, len(_KNOTS) - 1))


@remembered
def _pooled(draws: Draws) -> Draws:
    count = int(np.clip(len(draws) // 8, 64, 512))
    return draws.thin(count)[np.arange(count) % min(count, len(draws))]


def theta_interval(
    history: Histories, draws: Draws, probability: float, exact: bool = False
) -> np.ndarray:
    """Return both ends by policy, pooling each draw's conditional quantiles at staggered levels.

    The levels fill (0, 1) evenly, so the result needs no random numbers.
    """
    ends = np.ones((2, history.book.n_policies))
    if not history.laws.shared:
        return ends
    count = len(some := _pooled(draws))
    # The k-th smallest stands at level (k + ½)/n, and central_interval puts it at k/(n − 1).
    widened = min(1.0, probability * count * _LEVELS / (count * _LEVELS - 1))
    left = np.ones(ends.shape[1], bool)
    for which, logs, smooth in () if exact else _interpolated(history, some, probability):
        with np.errstate(all="ignore"):
            ends[:, which], left[which] = np.exp(central_interval(logs, widened)), ~smooth
    if left.any():
        rest = history.take(np.flatnonzero(left))
        pooled = rest.theta_quantiles(some, staggered_levels(count)[:, :, None])
        ends[:, left] = central_interval(pooled.reshape(count * _LEVELS, -1), widened)
    return ends


def _interpolated(
    history: Histories, draws: Draws, probability: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield policies, their pooled log quantiles, and whether those are smooth enough to trust."""
    scores, weights = _knots(len(draws))
    # A quantile far out in a tail need only stay beyond the interval's end.
    beyond = np.maximum(np.abs(scores) - ndtri((1 + probability) / 2), 0)

    def at_knots(some: Histories, which: np.ndarray, at: Draws) -> list[np.ndarray]:
        with np.errstate(divide="ignore"):
            return list(np.log(some.theta_quantiles(at, ndtr(scores)[:, None, None])))

    slack = _SLACK * np.exp(beyond**2 / 2)
    for which, knots in expand(
        history, draws, at_knots, [False] * len(scores), None, lambda *_: slack, by_sd=True
    ):
        with np.errstate(invalid="ignore"):
            last = _to_chebyshev()[-2:] @ np.array([each.mean(axis=0) for each in knots])
            pooled = np.empty((len(which), len(draws), _LEVELS))
            values = np.stack([each.T for each in knots]).transpose(2, 1, 0).copy()
            np.matmul(values, weights, out=pooled.swapaxes(0, 1))
        yield which, pooled.reshape(len(which), -1).T, np.abs(last).sum(axis=0) < _ROUGHEST
