"""Each class's expected cost, with the loading for large claims, and draws of how sure both are.

Log amounts give relativities only where all classes have one shape. So the cost comes from
estimating equations for the mean, and the model of logs gives only the policies' coefficients and
how much of the noise claims share.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_bm.inference.blocks.coefficients import Coefficients
from bayes_bm.severity.cells import Parameters, summing
from bayes_bm.severity.claims import Claims
from bayes_bm.severity.reach import within_reach
from bayes_bm.severity.regression import Regression, constant_in

_NEAR = 0.7  # from this share of a bound up, claims show who has the large ones
_SHRINKAGE = 0.5  # of James–Stein's, whose whole leaves a class with a long tail too cheap
_THIN = 10  # claims, under which a class's spread is taken to be the book's
_LEAST_FREE = 3
_DRAWS, _MOST_GROUPS = 64, 1000


class Means(NamedTuple):
    """A claim is expected to cost exp(x'mean_beta) × coefficient × level × (1 + loading)."""

    draws: dict[str, np.ndarray]  # of those three
    to_capped: np.ndarray  # what mean_beta gains for the mean of capped claims
    own_share: float  # of the loading, that follows each class's own claims near the cap
    anchored: np.ndarray  # the rows that are held near the nearest claims


@dataclass(frozen=True, eq=False)
class _Units:
    """The amounts that were observed: single claims, or averages of ``size`` claims."""

    terms: np.ndarray
    size: np.ndarray
    amount: np.ndarray
    cell: np.ndarray
    policy: np.ndarray


def fit_means(
    claims: Claims,
    draws: Parameters,
    uses_history: bool,
    prior: Coefficients,
    rough: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> Means:
    """``rough`` is a fit of the payments, and ``rows`` are the terms of all that is insured."""
    first, size = claims.units
    parts = claims.amount, claims.cell, claims.policy
    units, point = _Units(claims.terms[first], size, *(x[first] for x in parts)), draws.mean()
    large, cap = (
        np.broadcast_to(x, claims.amount.shape)[first] for x in (claims.large, claims.cap)
    )
    usual, capped = (np.clip(units.amount, -bound, bound) for bound in (large, cap))

    def coefficients(at: Parameters) -> np.ndarray:
        if not uses_history:
            return np.ones((len(first), len(at.beta)))
        return claims.cells.effects(at).coefficient(at)[units.policy]

    own, payment = coefficients(draws.thin(_DRAWS)).mean(axis=1), np.exp(units.terms @ rough)
    ratio = usual / payment
    spread = np.average((ratio / max(np.average(ratio, weights=size), 1e-3) - own) ** 2 * size)
    regression = Regression.of(units.terms, size * 1.0, prior).dispersed(max(spread, 0.01))
    regression, anchored = within_reach(replace(regression, payment=payment), rows)
    start = regression.solve(usual, rough, own)
    mean = np.exp(units.terms @ start)
    under, _ = _dealt(units, regression, mean, usual, capped, np.where(large < cap, large, np.inf))
    over, own_share = _dealt(units, regression, mean, capped, units.amount, cap)
    fitted = usual + under + over
    theta, of_capped = (regression.solve(x, start, own) for x in (fitted, usual + under))

    mean = np.exp(units.terms @ theta)
    ratio = regression.ratios(fitted, theta)
    inverse = np.linalg.inv(regression.information(own))
    pulls = (units.terms * regression.weight[:, None]) @ inverse  # of each ratio on θ
    noise = _covariance(units, pulls, ratio - own, _shared(point, units, uses_history))
    noise += inverse @ regression.precision @ inverse
    variances, axes = np.linalg.eigh(noise)
    normal = rng.standard_normal((len(draws.beta), len(theta)))
    errors = normal * np.sqrt(np.maximum(variances, 0)) @ axes.T
    # With few periods their noise is itself unsure, as in a Student t.
    free = max(len(np.unique(units.cell)) - 1, _LEAST_FREE)
    errors /= np.sqrt(np.maximum(rng.spawn(1)[0].chisquare(free, (len(errors), 1)) / free, 0.03))
    more, more_loading = _resampled_excess(units, np.stack([usual, capped]), len(errors), rng)
    excess = np.maximum(under + over, 0)
    if share := excess @ size / (mean * own @ size):
        errors += np.outer(np.log1p((more - 1) * share), pulls.T @ (excess / mean) / share)
    # A draw that raises the policies' coefficients leaves less for their classes.
    points, middle = np.column_stack(draws), np.column_stack(point)
    steps = np.diag(1e-3 * np.maximum(points.std(axis=0), 1e-12))
    moved = Parameters((middle + steps)[:, :-3], *(middle + steps)[:, -3:].T)
    slopes = (coefficients(moved) - coefficients(point)).T @ pulls / steps.sum(axis=0)[:, None]
    errors -= (points - middle) @ slopes
    thetas = theta + errors - errors.mean(axis=0)

    # The level takes the step from the typical claim, exp(x'β), to the mean.
    level = constant_in(units.terms)
    step = (thetas - draws.beta) @ claims.terms.mean(axis=0) * level.any()
    # No class is charged less for another's net recoveries, which cannot be priced below nothing.
    forgone = np.where(fitted < 0, ratio * mean - fitted, 0) @ size
    balance, balance_of_capped = (
        (amount @ size + forgone) / (np.exp(units.terms @ each) * own @ size)
        for amount, each in ((units.amount, theta), (capped, of_capped))
    )
    loading = more_loading * (units.amount @ size / (capped @ size) - 1)
    found = {
        "mean_beta": thetas - np.outer(step, level),
        "level": balance * np.exp(step + step.mean()) / np.exp(step).mean() / (1 + loading),
        "loading": loading,
    }
    to_capped = of_capped - theta + level * np.log(balance_of_capped / balance)
    return Means(found, to_capped, own_share, anchored)


def _shared(point: Parameters, units: _Units, uses_history: bool) -> tuple[np.ndarray, float]:
    """Return the shares of a claim's variance from its period and its policy, and the whole."""
    lasting = 0.0 if uses_history else point.policy_var[0]  # else the coefficients hold it
    whole = np.expm1(lasting + point.period_var[0] + point.claim_var[0])
    of_policy, shares = np.expm1(lasting) / whole, np.bincount(units.policy, units.size)
    of_period = np.expm1(lasting + point.period_var[0]) / whole - of_policy
    # A book of one policy is priced for that policy, so its own effect is no noise.
    return np.array([of_period, of_policy * (1 - ((shares / shares.sum()) ** 2).sum())]), whole


def _dealt(
    units: _Units,
    regression: Regression,
    mean: np.ndarray,
    below: np.ndarray,
    whole: np.ndarray,
    bound: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Deal out to the claims what a bound takes off, from ``whole`` amounts to those ``below`` it.

    It goes to the claims near the bound, as far as those differ by class beyond chance: a
    share of 1 − df/2χ², which is returned too. The rest goes to all claims in proportion.
    """
    near, paid = np.maximum(below - _NEAR * bound, 0) / mean, np.maximum(below, 0) / mean
    if not near.any() or (whole == below).all():
        return np.zeros(len(mean)), 0.0
    even = paid * (near @ units.size) / (paid @ units.size)
    scores = units.terms.T @ (units.size * (near - even))
    variance = ((units.size * (near - even)) ** 2).sum() / units.size.sum()
    chi2 = scores @ np.linalg.solve(regression.information(), scores) / max(variance, 1e-300)
    free = len(scores) - 1
    share = max(1 - _SHRINKAGE * free / chi2, 0.0) if free and chi2 > 0 else 0.0
    scale = ((whole - below) / mean @ units.size) / (near @ units.size)
    return mean * (share * near + (1 - share) * even) * scale, share


def _resampled_excess(
    units: _Units, below: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return multiples of the money over two bounds, by a Bayesian bootstrap of policy-periods."""
    excess = np.maximum(units.amount - below, 0) * units.size
    group = np.unique(units.cell[large := excess[0] > 0], return_inverse=True)[1] % _MOST_GROUPS
    sums = np.stack([np.bincount(group, each[large]) for each in excess])
    drawn = sums @ rng.standard_exponential((size, sums.shape[1])).T + 1e-300
    return drawn / drawn.mean(axis=1, keepdims=True)


def _covariance(
    units: _Units, pulls: np.ndarray, residual: np.ndarray, modelled: tuple[np.ndarray, float]
) -> np.ndarray:
    """Return that of θ: each amount's own noise as it was seen, and shared noise as modelled."""
    shared, whole = modelled
    alike = (1 + (units.size - 1) * sum(shared)) / units.size  # an average's variance over one's
    dispersion = (residual**2).sum() / alike.sum()
    shared = shared * min(whole / max(dispersion, 1e-300), 1)  # a longer tail is each claim's own
    thin = np.minimum(_THIN * np.einsum("ij,ij->i", pulls, units.terms), 1)
    seen = (1 - thin) * residual**2 + thin * dispersion * alike
    found = (pulls.T * (seen * np.maximum(1 - sum(shared) / alike, 0))) @ pulls
    for share, group in zip(shared, (units.cell, units.policy), strict=True):
        sums = summing(group, group.max() + 1) @ pulls
        found += share * dispersion * sums.T @ sums
    return found
