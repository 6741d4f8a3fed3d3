"""Who stands on each level of a ladder: the integrals over θ and over a book's frequencies.

Where a policyholder stands depends on λ and θ only through their product. So the Markov chain is
solved once on a grid of λθ, and every risk class and value of θ reads its answer from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betainc, gammainc

from bayes_bm.likelihood.parameters import Draws, Laws, Mixing

GROUP_WIDTH = 0.25  # in log λ
_DROP = 50.0  # of an effect's log density, where its grid ends
_SMALLEST_EFFECT = 1e-8  # as good as zero; a wide gamma effect has much of its mass below it
_NEGLIGIBLE = 1e-12  # a variance whose effect is below rounding error
_NOISE_STEP = 0.3
_LEAST_CHANCE = 1e-100
_LEAST_SHARE = 1e-300


class Moments(NamedTuple):
    """E[x; the policy is on the level] for x = 1, θ, λ² and λ²θ. Levels are the last axis."""

    share: np.ndarray
    theta: np.ndarray
    square: np.ndarray
    square_theta: np.ndarray


def effect_nodes(mixing: Mixing | None, variance: float, step: float) -> tuple[np.ndarray, ...]:
    """Return the logs of a mean-one effect's values and their weights, by the trapezoid rule."""
    if mixing is None or variance < _NEGLIGIBLE:
        return np.zeros(1), np.ones(1)
    spread = np.sqrt(variance if mixing == "gamma" else np.log1p(variance))
    step, reach = min(step, spread / 2), np.sqrt(2 * _DROP) * spread
    if mixing == "gamma":
        low, high = -reach - _DROP * variance, np.log1p(reach + (_DROP + 5) * variance)
        nodes = np.arange(high, low, -step)
        weights = np.exp((nodes - np.expm1(nodes)) / variance)
    else:
        nodes = np.arange(reach + spread**2 / 2, -reach - spread**2 / 2, -step)
        weights = np.exp(-((nodes / spread + spread / 2) ** 2) / 2)
    kept = np.count_nonzero(nodes > np.log(_SMALLEST_EFFECT))
    return nodes[:kept], np.add.reduceat(weights, np.arange(kept)) / weights.sum()


def claim_chances(
    means: np.ndarray, columns: int, alpha: float, saturated_var: float, mixing: Mixing | None
) -> np.ndarray:
    """Return P(0 claims), P(1), ... and last P(``columns`` − 1 or more), claims × means."""
    nodes, weights = effect_nodes(mixing, saturated_var, _NOISE_STEP)
    mean, last = np.outer(means, np.exp(nodes)), columns - 1
    if alpha < _NEGLIGIBLE:
        chance, ratio, tail = np.exp(-mean), mean, gammainc(last, mean)
    else:
        chance, ratio = np.exp(-np.log1p(alpha * mean) / alpha), mean / (1 + alpha * mean)
        tail = betainc(last, 1 / alpha, np.minimum(alpha * ratio, 1.0))
    chances = np.empty((columns, len(means)))
    for claims in range(last):
        chances[claims] = chance @ weights
        chance = chance * ratio * (1 + alpha * claims) / (claims + 1)
    chances[last] = tail @ weights
    # An underflow to zero would cut the chain in two.
    return np.maximum(chances, _LEAST_CHANCE)


def group_frequencies(frequency: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace many frequencies by a few classes, and return those with their weights.

    Each band of log λ becomes the two classes that keep its weight and first three moments
    (Gauss's rule), so the error falls with the fourth power of the band's width.
    """
    band = (np.log(frequency / frequency.min()) / GROUP_WIDTH).astype(np.int64)
    total = np.bincount(band, weight)
    share = weight / total[band]
    mean = np.bincount(band, share * frequency)
    gap = frequency / mean[band] - 1
    variance = np.maximum(np.bincount(band, share * gap * gap), _NEGLIGIBLE**2)
    centre = np.bincount(band, share * gap * gap * gap) / variance / 2
    radius = np.sqrt(centre**2 + variance)
    classes = np.concatenate([mean * (1 + centre - radius), mean * (1 + centre + radius)])
    weights = np.concatenate([total * (1 + centre / radius), total * (1 - centre / radius)]) / 2
    return classes[weights > 0], weights[weights > 0]


def level_moments(
    standing: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    frequency: np.ndarray,
    weight: np.ndarray,
    laws: Laws,
    draw: Draws,
) -> Moments:
    """Integrate over θ and the risk classes, at one draw.

    ``standing`` turns claim chances into shares, levels × cases, and ``shape`` is that of the
    transition table.
    """
    levels, columns = shape
    # The longer the ladder, the more suddenly a rising λθ moves people from bottom to top.
    step = min(0.25, 2.5 / levels)
    nodes, node_weights = effect_nodes(laws.shared, draw.shared_var.item(), step)
    log_means = np.log(frequency)[:, None] + nodes
    grid = np.arange(log_means.min() - step, log_means.max() + 1.25 * step, step / 3)
    noise = draw.alpha.item(), draw.saturated_var.item()
    shares = standing(claim_chances(np.exp(grid), columns, *noise, laws.saturated))
    occupied = shares.any(axis=1)
    spline = CubicSpline(grid, np.log(np.maximum(shares[occupied], _LEAST_SHARE)).T)
    at_nodes = np.exp(spline(log_means))  # classes × nodes × levels
    by_class = np.array([node_weights, node_weights * np.exp(nodes)]) @ at_nodes
    moments = np.zeros((2, 2, levels))
    moments[..., occupied] = np.tensordot([weight, weight * frequency**2], by_class, 1)
    # The totals are known, so what interpolation has added to them can be taken out.
    totals = np.array([1.0, np.average(frequency**2, weights=weight)])
    moments *= totals[:, None, None] / moments.sum(axis=2, keepdims=True)
    return Moments(*moments.reshape(4, levels))
