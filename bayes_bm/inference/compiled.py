"""The whitened log posterior of a small book in one compiled call, which releases the GIL.

Without it NUTS takes about four times as long on 1,200 policies, as its chains wait for the lock.
The tests hold it to `Posterior` and `Whitening`, which state the same in NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bm.inference.blocks.scalar_priors import generalised_gamma
from bayes_bm.inference.blocks.variances import FREE_RANGE
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.priors import Prior
from bayes_bm.inference.samplers.peak import Gradient
from bayes_bm.inference.samplers.whitening import Whitening
from bayes_bm.inference.spec import VARIANCES, Spec, kernel_names, largest_saturated_share
from bayes_bm.likelihood.direct import Direct, log_likelihood
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.lanes import compiled, inner

_STUDENT, _GAMMA, _BETA = range(3)
_SPLIT, _NOISE = 3, 4  # roles of a coordinate, after those of the kernel's three variances
_LOWEST, _HIGHEST = FREE_RANGE


class _Model(NamedTuple):
    centre: np.ndarray
    axes: np.ndarray
    log_unit: np.ndarray  # by scalar coordinate; NaN for a share
    roles: np.ndarray  # by scalar coordinate
    largest_share: float
    standardiser: np.ndarray  # of the whole point
    priors: np.ndarray  # a family and three parameters, for each entry of standardiser @ point


def _row(prior: Prior) -> tuple[float, ...]:
    given = prior.parameters
    if prior.dist == "beta":
        return _BETA, given["a"], given["b"], 0.0
    if "mu" in given:
        return _STUDENT, given["mu"], given["sigma"], given.get("nu", math.inf)
    return _GAMMA, *generalised_gamma(prior)


def compiled_density(
    spec: Spec, prior: JointPrior, histories: Histories, whitening: Whitening
) -> Gradient | None:
    """Return the density up to a constant, for one thread's use. None if the book is unsuited."""
    if (direct := histories.direct()) is None:
        return None
    names = kernel_names(spec)
    scalars = [pair for block in prior.variances[::-1] for pair in block.coordinates]
    roles = {"noise_split": _SPLIT, "overdispersion": _NOISE}
    roles |= {old: VARIANCES.index(new) for old, new in names.items()}
    log_unit, standardiser = np.full(len(scalars), np.nan), np.eye(len(whitening.centre))
    log_unit[whitening.soft] = whitening.log_unit
    standardiser[len(scalars) :, len(scalars) :] = prior.coefficients.standardiser
    priors = [*(each for _, each in scalars), *prior.coefficients.priors]
    model = _Model(
        whitening.centre,
        whitening.axes,
        log_unit,
        np.array([roles[name] for name, _ in scalars], np.int64),
        largest_saturated_share(spec),
        standardiser,
        np.array([_row(each) for each in priors], float),
    )
    return lambda z: _density(z, model, *direct)


@inner
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    found = np.zeros(len(vector))
    for i in range(len(vector)):
        for j in range(len(vector)):
            found[i] += matrix[i, j] * vector[j]
    return found


@inner
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inner
def _log_prior(model: _Model, point: np.ndarray) -> tuple[float, np.ndarray]:
    value, slopes = 0.0, _times(model.standardiser, point)
    for i in range(len(point)):
        x, priors = slopes[i], model.priors
        family, a, b, c = priors[i, 0], priors[i, 1], priors[i, 2], priors[i, 3]
        if family == _BETA:
            value += a * x - (a + b) * _softplus(x)
            slopes[i] = a - (a + b) / (1 + math.exp(-x))
        elif family == _GAMMA:
            value += a * c * x - b * math.exp(c * x)
            slopes[i] = c * (a - b * math.exp(c * x))
        else:
            t = (x - a) / b
            value -= t * t / 2 if c == math.inf else (c + 1) / 2 * math.log1p(t * t / c)
            slopes[i] = -t / b * (1 + 1 / c) / (1 + t * t / c)
    return value, _times(model.standardiser.T, slopes)


@compiled
def _density(
    z: np.ndarray, model: _Model, book: Direct, table_space: np.ndarray | None
) -> tuple[float, np.ndarray]:
    point, n = _times(model.axes, z), len(model.roles)
    for i in range(len(point)):
        point[i] += model.centre[i]
    jacobian, ratios, rises, natural = 0.0, np.ones(n), np.ones(n), np.zeros(5)
    for i in range(n):
        if model.roles[i] == _SPLIT:
            natural[_SPLIT] = 1 / (1 + math.exp(-point[i]))
            continue
        softplus, rises[i] = _softplus(point[i]), 1 / (1 + math.exp(-point[i]))
        ratios[i], point[i] = rises[i] / softplus, 2 * (math.log(softplus) + model.log_unit[i])
        jacobian += math.log(ratios[i])
        natural[model.roles[i]] = math.exp(min(max(point[i], _LOWEST), _HIGHEST))
    noise, split = natural[_NOISE], natural[_SPLIT]
    share = split * model.largest_share
    if noise:
        natural[1] = math.expm1(math.log1p(noise) * (1 - share))
        natural[2] = math.expm1(math.log1p(noise) * share)
    by_beta, by_log, variances = np.zeros(len(point) - n), np.zeros(5), natural[:3].reshape(1, 3)
    value = log_likelihood(book, table_space, point[n:], variances, by_beta, by_log)
    if noise:
        by_alpha, by_own = by_log[1] * (1 + 1 / natural[1]), by_log[2] * (1 + 1 / natural[2])
        by_log[_SPLIT] = (by_own - by_alpha) * math.log1p(noise) * share * (1 - split)
        by_log[_NOISE] = (by_alpha + (by_own - by_alpha) * share) * noise / (1 + noise)
    prior, slopes = _log_prior(model, point)
    for i in range(len(point)):
        slopes[i] += by_log[model.roles[i]] if i < n else by_beta[i - n]
        if i < n and model.roles[i] != _SPLIT:
            slopes[i] = (2 * slopes[i] - 1) * ratios[i] + 1 - rises[i]
    return value + prior + jacobian, _times(model.axes.T, slopes)
