"""The central interval of each policy's held-out count, and the probability that it holds."""

import numpy as np
from scipy.special import gammaincinv, ndtri

from bayes_bm.data.simulate import draw_counts
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.own_risk import staggered_levels

_DRAWS = 32
_MOST_CLAIMS = 40  # whose probabilities are added up; a policy that goes further is simulated
_COUNTS = 2048


def count_interval(
    history: Histories, upcoming: Book, draws: Draws, levels: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return ``lower``, ``upper`` and ``p_inside``, for a mixture of negative binomials."""
    mean, alpha = _points(history, upcoming, draws.thin(_DRAWS))
    size = len(mean)
    ends, below, left = np.zeros((2, size), np.int64), np.zeros((2, size)), np.arange(size)
    chance, ratio = np.exp(-np.log1p(alpha * mean) / alpha), mean / (1 + alpha * mean)
    for count in range(_MOST_CLAIMS):
        below[1, left] += chance.mean(axis=1)
        short = left[below[1, left] < levels[0]]
        ends[0, short], below[0, short] = count + 1, below[1, short]
        going = below[1, left] < levels[1]
        left, ratio = left[going], ratio[going]
        if not len(left):
            break
        ends[1, left] = count + 1
        chance = chance[going] * ratio * ((1 + alpha * count) / (count + 1))
    inside = below[1] - below[0]
    if len(left):
        points = np.arange(_COUNTS) % len(alpha)
        claims = np.sort(draw_counts(rng, mean[left][:, points], alpha[points]), axis=1)
        found = claims[:, np.ceil(levels * claims.shape[1] - 1e-9).astype(int) - 1]
        ends[:, left] = found.T
        inside[left] = ((found[:, :1] <= claims) & (claims <= found[:, 1:])).mean(axis=1)
    return {"lower": ends[0], "upper": ends[1], "p_inside": inside}


def _points(history: Histories, upcoming: Book, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return the count's mean, policies × points, and α, at points that fill the effects' laws."""
    laws, levels = history.laws, staggered_levels(len(draws))
    mean = upcoming.expected(draws)[None]
    if laws.shared:
        mean = mean * history.theta_quantiles(draws, levels[:, :, None])
    if laws.saturated:
        own = np.argsort(np.argsort(np.arange(levels.size) * 2**0.5 % 1)).reshape(levels.shape)
        own, variance = (own + 0.5) / own.size, np.maximum(draws.saturated_var, 1e-9)
        sigma2 = np.log1p(variance)
        effect = np.exp(np.sqrt(sigma2) * ndtri(own) - sigma2 / 2)
        effect = gammaincinv(1 / variance, own) * variance if laws.saturated == "gamma" else effect
        mean = mean * effect[:, :, None]
    alpha = np.tile(np.maximum(draws.alpha, 1e-30), len(mean))
    return np.ascontiguousarray(mean.reshape(len(alpha), -1).T), alpha
