"""Each class's expected cost, with the loading for large claims, and draws of how sure both are.

Log amounts give relativities only where all classes have one shape. So the cost comes from
estimating equations for the mean, and the model of logs gives only the policies' coefficients and
how much of the noise claims share.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_bm.inference.blocks.coefficients import Coefficients
from bayes_bm.severity.cells import Parameters, summing
from bayes_bm.severity.claims import Claims
from bayes_bm.severity.reach import within_reach
from bayes_bm.severity.regression import Regression, constant_in

_NEARLY_LARGE = 0.7  # from this share of the bound up, claims show who has the large ones
_SHRINKAGE = 0.5  # of James–Stein's, whose whole leaves a class with a long tail too cheap
_THIN = 10  # claims, under which a class's spread is taken to be the book's
_CHECKED_DRAWS, _MOST_GROUPS = 64, 1000


class Means(NamedTuple):
    """A claim is expected to cost exp(x'mean_beta) × coefficient × level × (1 + loading)."""

    draws: dict[str, np.ndarray]  # of those three
    to_capped: np.ndarray  # what mean_beta gains for the mean of capped claims
    own_share: float  # of the loading, that follows each class's own nearly large claims
    anchored: np.ndarray  # the rows that are held near the nearest claims


@dataclass(frozen=True, eq=False)
class _Units:
    """The amounts that were observed: single claims, or averages of ``size`` claims."""

    terms: np.ndarray
    size: np.ndarray
    amount: np.ndarray
    capped: np.ndarray
    usual: np.ndarray  # the part of each that is neither over the cap nor large for its class
    near: np.ndarray  # the part of that which lies just under its bound
    cell: np.ndarray
    policy: np.ndarray


def fit_means(
    claims: Claims,
    draws: Parameters,
    uses_history: bool,
    prior: Coefficients,
    start: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> Means:
    """``start`` is a rough fit, and ``rows`` are the terms of all that the book insures."""
    first, size = claims.units
    usual = np.clip(claims.amount, -claims.large, claims.large)
    near = np.maximum(usual - _NEARLY_LARGE * claims.large, 0)
    parts = claims.amount, claims.capped, usual, near, claims.cell, claims.policy
    units, point = _Units(claims.terms[first], size, *(x[first] for x in parts)), draws.mean()

    def coefficients(at: Parameters) -> np.ndarray:
        if not uses_history:
            return np.ones((len(first), len(at.beta)))
        return claims.cells.effects(at).coefficient(at)[units.policy]

    own, shared = coefficients(point)[:, 0], _shared(units, point, uses_history)
    rough = units.usual * np.exp(-units.terms @ start)
    spread = np.average((rough / max(np.average(rough, weights=size), 1e-3) - own) ** 2 * size)
    regression = Regression.of(units.terms, size * 1.0, prior).dispersed(max(spread, 0.01))
    regression, anchored = within_reach(regression, rows)
    start = regression.solve(units.usual, start, own)
    (excess, under_the_cap), own_share = _excess(units, regression, np.exp(units.terms @ start))
    theta, capped = (regression.solve(units.usual + x, start, own) for x in (excess, under_the_cap))

    mean = np.exp(units.terms @ theta)
    inverse = np.linalg.inv(regression.information(own))
    pulls = (units.terms * regression.weight[:, None]) @ inverse  # of each ratio on θ
    noise = _covariance(units, pulls, (units.usual + excess) / mean - own, shared)
    noise += inverse @ regression.precision @ inverse
    variances, axes = np.linalg.eigh(noise)
    normal = rng.standard_normal((len(draws.beta), len(theta)))
    thetas = theta + normal * np.sqrt(np.maximum(variances, 0)) @ axes.T
    more, more_loading = _resampled_excess(units, len(thetas), rng)
    thetas += np.outer(
        np.log1p((more - 1) * (share := excess @ size / (mean * own @ size))),
        pulls.T @ (excess / mean) / (share or 1),
    )
    # A draw that raises the policies' coefficients leaves less for their classes.
    points, middle = np.column_stack(draws), np.column_stack(point)
    steps = np.diag(1e-3 * np.maximum(points.std(axis=0), 1e-12))
    moved = Parameters((middle + steps)[:, :-3], *(middle + steps)[:, -3:].T)
    thetas -= (points - middle) @ (
        (coefficients(moved) - own[:, None]).T @ pulls / steps.sum(axis=0)[:, None]
    )
    # The mean of exp(x'θ) rises with its variance, which must not make an unsure class dear.
    unsure = np.einsum("ij,ij->i", units.terms @ np.atleast_2d(np.cov(thetas.T)), units.terms)
    lowered = np.exp((unsure @ size / size.sum() - unsure) / 2)
    thetas += regression.solve((units.usual + excess) * lowered, theta, own) - theta

    some = np.arange(_CHECKED_DRAWS) * len(thetas) // _CHECKED_DRAWS
    priced = (np.exp(units.terms @ thetas[some].T) * coefficients(draws.take(some))).T @ size
    centre, level = claims.terms.mean(axis=0), constant_in(units.terms)
    by_money = (mean * own * size) @ units.terms / (mean * own @ size)
    gap = np.exp(thetas @ by_money)
    balance = claims.amount.sum() / (priced.mean() * gap.mean() / gap[some].mean())
    # The level takes the step from the typical claim, exp(x'β), to the mean.
    step = (thetas - draws.beta) @ centre * level.any()
    loading = more_loading * (claims.amount.sum() / claims.capped.sum() - 1)
    found = {
        "mean_beta": thetas - np.outer(step, level),
        "level": balance * np.exp(step) / (1 + loading),
        "loading": loading,
    }
    to_capped = capped - theta
    to_capped += level * np.log(
        claims.capped.sum()
        / claims.amount.sum()
        * (mean * own @ size)
        / (np.exp(units.terms @ capped) * own @ size)
    )
    return Means(found, to_capped, own_share, anchored)


def _shared(units: _Units, point: Parameters, uses_history: bool) -> tuple[float, float]:
    """Return the shares of a claim's variance that come from its period and its policy."""
    lasting = 0.0 if uses_history else point.policy_var[0]  # else the coefficients hold it
    whole = np.expm1(lasting + point.period_var[0] + point.claim_var[0])
    of_policy, shares = np.expm1(lasting) / whole, np.bincount(units.policy, units.size)
    of_period = np.expm1(lasting + point.period_var[0]) / whole - of_policy
    # A book of one policy is priced for that policy, so its own effect is no noise.
    return float(of_period), float(of_policy * (1 - ((shares / shares.sum()) ** 2).sum()))


def _excess(units: _Units, regression: Regression, mean: np.ndarray) -> tuple[np.ndarray, float]:
    """Deal the large claims' excess out to the claims: all of it, and its part under the cap.

    It goes to the nearly large claims, as far as those differ by class beyond chance: a
    share of 1 − df/2χ², which is returned too. The rest goes to all claims in proportion.
    """
    over = (np.stack([units.amount, units.capped]) - units.usual) / mean
    near, usual = units.near / mean, units.usual / mean
    if not near.any():
        return np.zeros_like(over), 0.0
    even = usual * (near @ units.size) / (usual @ units.size)
    scores = units.terms.T @ (units.size * (near - even))
    variance = ((units.size * (near - even)) ** 2).sum() / units.size.sum()
    chi2 = scores @ np.linalg.solve(regression.information(), scores) / max(variance, 1e-300)
    free = len(scores) - 1
    share = max(1 - _SHRINKAGE * free / chi2, 0.0) if free and chi2 > 0 else 0.0
    scale = (over @ units.size) / (near @ units.size)
    return np.outer(scale, mean * (share * near + (1 - share) * even)), share


def _resampled_excess(units: _Units, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return multiples of the excess and of its part over the cap, by a Bayesian bootstrap."""
    excess = np.maximum(units.amount - np.stack([units.usual, units.capped]), 0) * units.size
    group = np.unique(units.cell[large := excess[0] > 0], return_inverse=True)[1] % _MOST_GROUPS
    sums = np.stack([np.bincount(group, each[large]) for each in excess])
    drawn = sums @ rng.standard_exponential((size, sums.shape[1])).T + 1e-300
    return drawn / drawn.mean(axis=1, keepdims=True)


def _covariance(
    units: _Units, pulls: np.ndarray, residual: np.ndarray, shared: tuple[float, float]
) -> np.ndarray:
    """Return that of θ: each amount's own noise as it was seen, and shared noise as modelled."""
    alike = (
        1 + (units.size - 1) * sum(shared)
    ) / units.size  # an average's variance over a claim's
    dispersion = (residual**2).sum() / alike.sum()
    thin = np.minimum(_THIN * np.einsum("ij,ij->i", pulls, units.terms), 1)
    seen = (1 - thin) * residual**2 + thin * dispersion * alike
    found = (pulls.T * (seen * np.maximum(1 - sum(shared) / alike, 0))) @ pulls
    for share, group in zip(shared, (units.cell, units.policy), strict=True):
        sums = summing(group, group.max() + 1) @ pulls
        found += share * dispersion * sums.T @ sums
    return found
