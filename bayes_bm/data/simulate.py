"""Simulated claim panels, and the random draws that the models are made of."""

from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayes_bm.errors import SpecError, suggest

MOTOR_FORMULA = "cr(minimum(driver_age, 80), df=4) + region + vehicle_class + log(mileage)"
MAX_SIMULATED_ROWS = 50_000_000

_MIXINGS = ("gamma", "lognormal")
_FIRST_YEAR = 2020
# Level: (share of the book, relativity).
_REGIONS = {"Capital": (0.25, 1.0), "Coast": (0.2, 0.8), "Rural": (0.3, 0.65), "Town": (0.25, 0.85)}
_VEHICLES = {"Compact": (0.4, 1.0), "Family": (0.35, 1.1), "Sports": (0.1, 1.6), "Van": (0.15, 1.3)}


def draw_effect(
    rng: np.random.Generator,
    variance: ArrayLike,
    mixing: str,
    size: int | tuple[int, ...] | None = None,
) -> NDArray[np.float64]:
    """Draw a random effect of mean one and the given variance v.

    It is Gamma(shape 1/v, scale v), or exp(Normal(−σ²/2, σ²)) with σ² = log(1 + v).
    `variance` broadcasts against `size`; where it is zero the effect is exactly one.

    Examples
    --------
    >>> draw_effect(np.random.default_rng(1), 0.0, "gamma", 2)
    array([1., 1.])
    """
    _check_mixing(mixing)
    v = np.asarray(variance, dtype=np.float64)
    if not np.all(np.isfinite(v) & (v >= 0)):
        raise SpecError("The variance of a random effect must be finite, and zero or more.")
    shape = v.shape if size is None else size
    # Below this the effect is one to the last digit, and 1/v could overflow.
    varies = v > 1e-40
    if not varies.any():
        return np.ones(shape)
    if mixing == "lognormal":
        log_var = np.log1p(v)
        return np.exp(np.sqrt(log_var) * rng.standard_normal(shape) - log_var / 2)
    v = np.where(varies, v, 1.0)
    drawn = np.asarray(rng.standard_gamma(1 / v, shape) * v)
    return drawn if varies.all() else np.where(varies, drawn, 1.0)


def draw_counts(
    rng: np.random.Generator,
    mean: ArrayLike,
    alpha: ArrayLike = 0.0,
    saturated_var: ArrayLike = 0.0,
    saturated_mixing: str = "gamma",
) -> NDArray[np.int64]:
    """Draw independent counts of mean μ and variance μ + ((1 + α)(1 + b) − 1)μ².

    Each is negative binomial around μθ, where θ is an effect of variance b = `saturated_var`.
    The three parameters broadcast against each other.

    Examples
    --------
    >>> draw_counts(np.random.default_rng(1), np.zeros(3), alpha=0.5)
    array([0, 0, 0])
    """
    shape = np.broadcast_shapes(np.shape(mean), np.shape(alpha), np.shape(saturated_var))
    rate = np.asarray(mean, dtype=np.float64)
    rate = rate * draw_effect(rng, saturated_var, saturated_mixing, shape)
    rate = rate * draw_effect(rng, alpha, "gamma", shape)
    if not np.all((rate >= 0) & (rate < 1e18)):
        raise SpecError("The mean of a claim count must be zero or more, and below 1e18.")
    return np.asarray(rng.poisson(rate), dtype=np.int64)


def kept_or_redrawn(rng: np.random.Generator, fresh: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Along the last axis, keep the value before with probability ``stays``, or take the new."""
    drawn = np.arange(fresh.shape[-1]) * (rng.random(fresh.shape) >= stays)
    return np.take_along_axis(fresh, np.maximum.accumulate(drawn, axis=-1), axis=-1)


def simulate(
    policies: int = 1000,
    periods: int = 5,
    *,
    frequency: float = 0.15,
    shared_var: float = 0.5,
    alpha: float = 0.0,
    saturated_var: float = 0.0,
    mixing: str = "lognormal",
    saturated_mixing: str = "gamma",
    persistence: float = 1.0,
    rating_factors: bool = False,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a book of policies whose claims are NB(λ θ_i θ_it, α).

    Parameters
    ----------
    policies, periods
        The size of the book. Policies are numbered from 1, and periods are years from 2020.
    frequency
        Expected claims per unit of exposure, over the whole book.
    shared_var, mixing
        Variance and distribution ("gamma" or "lognormal") of θ_i.
    alpha
        Negative binomial dispersion; zero gives Poisson counts.
    saturated_var, saturated_mixing
        Variance and distribution of θ_it, which is drawn afresh in each period.
    persistence
        The probability that θ_i stays as it is from one year to the next, and is not drawn afresh.
    rating_factors
        If false, every policy has every period, with exposure one and the same frequency. If
        true, the book is a motor book with late entries, lapses, part years and the columns
        ``driver_age``, ``region``, ``vehicle_class`` and ``mileage``; `MOTOR_FORMULA` fits it.
    seed
        One seed gives one book.

    Returns
    -------
    pandas.DataFrame
        ``policy``, ``period``, ``claims``, ``exposure``, any rating factors, ``true_rate``
        (the row's λ, exposure included) and ``true_theta`` (θ_i in that year).

    Examples
    --------
    >>> book = simulate(policies=100, periods=3, seed=1)
    >>> len(book), list(book.columns)
    (300, ['policy', 'period', 'claims', 'exposure', 'true_rate', 'true_theta'])
    """
    for name, count in {"policies": policies, "periods": periods}.items():
        if not isinstance(count, Integral) or count < 1:
            raise SpecError(f"{name} must be a whole number, 1 or more; got {count!r}.")
    if int(policies) * int(periods) > MAX_SIMULATED_ROWS:
        raise SpecError(
            f"{policies:,} policies over {periods:,} periods pass the limit of "
            f"{MAX_SIMULATED_ROWS:,} simulated rows. Ask for a smaller book."
        )
    for name, value in {
        "frequency": frequency,
        "shared_var": shared_var,
        "alpha": alpha,
        "saturated_var": saturated_var,
    }.items():
        if not isinstance(value, Real) or not 0 <= value < np.inf:
            raise SpecError(f"{name} must be a finite number, zero or more; got {value!r}.")
    if not isinstance(persistence, Real) or not 0 <= persistence <= 1:
        raise SpecError(f"persistence must be a number from 0 to 1; got {persistence!r}.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpecError(f"seed must be a whole number, zero or more; got {seed!r}.") from None

    theta = draw_effect(rng, shared_var, mixing, policies)
    policy, period = np.divmod(np.arange(policies * periods), periods)
    exposure, relativity = np.ones(len(policy)), np.ones(len(policy))
    factors: dict[str, ArrayLike] = {}
    if rating_factors:
        exposure = _draw_exposure(rng, policies, periods).ravel()
        insured = exposure > 0
        policy, period, exposure = policy[insured], period[insured], exposure[insured]
        factors, relativity = _draw_rating_factors(rng, policy, period)
    rate = frequency * exposure * relativity / np.average(relativity, weights=exposure)
    theta = theta[policy]
    if persistence < 1:
        stays = persistence * (np.diff(policy, prepend=-1) == 0)
        theta = kept_or_redrawn(rng, draw_effect(rng, shared_var, mixing, len(policy)), stays)
    claims = draw_counts(rng, rate * theta, alpha, saturated_var, saturated_mixing)
    return pd.DataFrame(
        {
            "policy": policy + 1,
            "period": period + _FIRST_YEAR,
            "claims": claims,
            "exposure": exposure,
            **factors,
            "true_rate": rate,
            "true_theta": theta,
        }
    )


def _check_mixing(mixing: str) -> None:
    if mixing not in _MIXINGS:
        raise SpecError(f"Unknown mixing distribution {mixing!r}. {suggest(mixing, _MIXINGS)}")


def _draw_exposure(rng: np.random.Generator, policies: int, periods: int) -> NDArray[np.float64]:
    """Policies × periods: 70% are there from the start, and 10% lapse each year."""
    late = rng.random(policies) < 0.3
    start = np.where(late, rng.uniform(0, periods - 0.1, policies), 0.0)
    end = start + 0.1 + rng.exponential(-1 / np.log(0.9), policies)
    year = np.arange(periods)
    covered = np.minimum(end[:, None], year + 1) - np.maximum(start[:, None], year)
    return np.round(np.maximum(covered, 0), 3)


def _draw_rating_factors(
    rng: np.random.Generator, policy: NDArray[np.int64], period: NDArray[np.int64]
) -> tuple[dict[str, ArrayLike], NDArray[np.float64]]:
    """Each row's rating factors, and the relativity that they give together."""
    policies = policy[-1] + 1
    entry = period[np.searchsorted(policy, policy)]
    age = (18 + 62 * rng.beta(1.5, 2.2, policies)).astype(np.int64)[policy] + period - entry
    usual = rng.normal(np.log(12_000), 0.45, policies)
    mileage = np.round(np.exp(usual[policy] + rng.normal(0, 0.1, len(policy))))
    log_age = 0.9 * np.exp((18 - age) / 9) + 0.3 * (np.clip(age - 60, 0, 30) / 20) ** 2
    relativity = np.exp(log_age) * mileage**0.4
    factors: dict[str, ArrayLike] = {"driver_age": age}
    for name, levels in {"region": _REGIONS, "vehicle_class": _VEHICLES}.items():
        shares, relativities = np.array(list(levels.values())).T
        level = rng.choice(len(levels), policies, p=shares)[policy]
        factors[name] = np.array(list(levels), dtype=object)[level]
        relativity *= relativities[level]
    return {**factors, "mileage": mileage}, relativity
