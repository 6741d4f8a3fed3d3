"""Pinquet's and the negative binomial score statistics for Var θ_i = 0, and their information."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from bayes_bm.checks.score.regression import Dispersion, Floats, Integers

_SERIES_UP_TO = 0.9


def pinquet_statistic(counts: Floats, mean: Floats, policy: Integers) -> float:
    """Return Σ_i [(Σ_t (N − λ))² − Σ_t N] / √(2 Σ_i (Σ_t λ)²), for Poisson fitted means λ."""
    information = shared_information(mean, 0.0, policy)[0]
    return float(shared_score(counts, mean, 0.0, policy) / np.sqrt(information))


def nb_statistic(dispersion: Dispersion, mean: Floats, alpha: float, policy: Integers) -> float:
    """Return the efficient score (T − I_vα S_α / I_αα) / √(I_vv − I_vα² / I_αα).

    α's own score S_α vanishes at an interior estimate, but not where α is estimated at zero.
    """
    own, cross = shared_information(mean, alpha, policy)
    slope = cross / alpha_information(mean, alpha)
    score = shared_score(dispersion.counts, mean, alpha, policy)
    remaining = own - slope * cross
    if remaining <= 1e-12 * own:
        return np.nan
    return float((score - slope * dispersion.score(alpha, mean)) / np.sqrt(remaining))


def shared_score(counts: Floats, mean: Floats, alpha: float, policy: Integers) -> float:
    """Return T, the derivative of the log-likelihood in v = Var θ_i at v = 0.

    T = ½ Σ_i [(Σ_t (N − λ)/(1 + αλ))² − Σ_t (N(1 + 2αλ) − αλ²)/(1 + αλ)²].
    """
    spread = 1 + alpha * mean
    totals = np.bincount(policy, (counts - mean) / spread)
    curvature = (counts * (1 + 2 * alpha * mean) - alpha * mean**2) / spread**2
    return float(totals @ totals - curvature.sum()) / 2


def shared_information(mean: Floats, alpha: float, policy: Integers) -> tuple[float, float]:
    """Return I_vv = ½ Σ_i [(Σ_t w)² + α Σ_t w²] and I_vα = ½ Σ w², where w = λ/(1 + αλ)."""
    weight = mean / (1 + alpha * mean)
    totals, squares = np.bincount(policy, weight), float(weight @ weight)
    return float(totals @ totals + alpha * squares) / 2, squares / 2


def alpha_information(mean: Floats, alpha: float) -> float:
    """Return I_αα, by a series whose terms are all positive, so that nothing cancels at small α.

    With w = λ/(1 + αλ) and x = αw, a count gives w² Σ_{j≥2} x^{j−2} (j − 1)! α^{j−2} /
    (j Π_{i<j}(1 + iα)).
    """
    weight = mean / (1 + alpha * mean)
    slow = alpha * weight > _SERIES_UP_TO
    total = _information_by_integral(mean[slow], alpha) if slow.any() else 0.0
    weight = weight[~slow]
    x = alpha * weight
    j = np.arange(2.0, 3 + np.ceil(-34 / np.log(x.max(initial=1e-20))))
    ratios = (j - 1) * alpha / (1 + (j - 1) * alpha)
    ratios[0] = 1 / (1 + alpha)
    return total + float(weight**2 @ polyval(x, np.cumprod(ratios) / j))


def _information_by_integral(mean: Floats, alpha: float) -> float:
    """The series' sum where x is near one: α⁻⁴ ∫ e^{−s/α} (−log(1 − xt) − xt)/t ds, t = 1 − e⁻ˢ."""
    step = 0.1
    s = np.exp(np.arange(min(np.log(alpha), 0) - 15, np.log(45 * alpha), step))
    t = -np.expm1(-s)
    total = 0.0
    for chunk in np.array_split(mean, len(mean) // 2000 + 1):
        xt = np.outer(alpha * chunk / (1 + alpha * chunk), t)
        total += (-np.log1p(-xt) - xt).sum(axis=0) @ (s * np.exp(-s / alpha) / t)
    return float(total * step / alpha**4)
