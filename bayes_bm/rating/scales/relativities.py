"""The best relativity for each level of a ladder, under four criteria."""

from collections.abc import Callable

import numpy as np

from bayes_bm.rating.scales.occupancy import Moments


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, with NaN for a level on which nobody stands."""
    return above / np.where(below > 0, below, np.nan)


def _mean(moments: Moments) -> np.ndarray:
    return _ratio(moments.theta, moments.share)


def _weighted(moments: Moments) -> np.ndarray:
    return _ratio(moments.square_theta, moments.square)


def _weighted_balanced(moments: Moments) -> np.ndarray:
    free, give = _weighted(moments), _ratio(moments.share, moments.square)
    shortfall = 1 - np.nansum(moments.share * free, axis=-1, keepdims=True)
    return free + give * shortfall / np.nansum(moments.share * give, axis=-1, keepdims=True)


def _linear(moments: Moments) -> np.ndarray:
    levels = np.arange(moments.share.shape[-1])
    offset = levels - (moments.share * levels).sum(axis=-1, keepdims=True)
    variance = (moments.share * offset**2).sum(axis=-1, keepdims=True)
    covariance = ((moments.theta - moments.share) * offset).sum(axis=-1, keepdims=True)
    return 1 + offset * np.nan_to_num(_ratio(covariance, variance))


METHODS: dict[str, Callable[[Moments], np.ndarray]] = {
    "mean": _mean,
    "weighted": _weighted,
    "weighted_balanced": _weighted_balanced,
    "linear": _linear,
}
