"""Dense-grid integration with SciPy's distributions: slow, plain, and independent of the kernel."""

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp


def effect_grid(mixing, variance, step=0.01):
    """Return values of a mean-one effect and the logs of their probabilities."""
    if mixing is None or variance == 0:
        return np.ones(1), np.zeros(1)
    step = min(step, np.sqrt(variance) / 3)
    if mixing == "gamma":
        shape = 1 / variance
        u = np.arange(-12 - 25 * variance, 12, step)
        density = shape * (np.log(shape) + u - np.exp(u)) - gammaln(shape)
    else:
        sigma2 = np.log1p(variance)
        u = np.arange(-16, 16, step)
        density = stats.norm.logpdf(u, -sigma2 / 2, np.sqrt(sigma2))
    return np.exp(u), density + np.log(step)


def log_pmf(claims, mean, alpha):
    if alpha == 0:
        return stats.poisson.logpmf(claims, mean)
    size = 1 / alpha
    ratio = gammaln(claims + size) - gammaln(size) - gammaln(claims + 1)
    return ratio + claims * np.log(mean * alpha) - (claims + size) * np.log1p(alpha * mean)


def log_joint(claims, rates, v, alpha, b=0, mixing="lognormal", saturated=None, step=0.01):
    """Return a grid of θ and the log probability of each value together with the history."""
    theta, joint = effect_grid(mixing, v, step)
    noise, noise_weight = effect_grid(saturated, b, step)
    for count, rate in zip(claims, rates, strict=True):
        means = rate * np.outer(theta, noise)
        joint = joint + logsumexp(log_pmf(count, means, alpha) + noise_weight, axis=1)
    return theta, joint


def log_likelihood(*history, **options):
    return logsumexp(log_joint(*history, **options)[1])


def posterior(*history, **options):
    """Return a grid of θ and its probabilities given the history."""
    theta, joint = log_joint(*history, **options)
    return theta, np.exp(joint - logsumexp(joint))


def coefficient(*history, **options):
    theta, probability = posterior(*history, **options)
    return theta @ probability


def faded(claims, rates, times, v, alpha, rho, mixing="lognormal", step=0.01):
    """Sum over the last time at which θ was drawn afresh. ``times`` ends with the priced period's.

    Return the log-likelihood, a grid of θ, and its probabilities in that period.
    """
    theta, prior = effect_grid(mixing, v, step)
    each = [log_pmf(n, rate * theta, alpha) for n, rate in zip(claims, rates, strict=True)]
    before = [0.0]
    with np.errstate(divide="ignore"):
        for t in range(len(claims)):
            ways = [
                before[s]
                + (np.log1p(-(rho ** (times[s] - times[s - 1]))) if s else 0)
                + np.log(rho ** (times[t] - times[s]))
                + prior
                + sum(each[s : t + 1])
                for s in range(t + 1)
            ]
            before.append(logsumexp(ways))
    stays, last = rho ** (times[-1] - times[-2]), np.exp(logsumexp(ways, axis=0) - before[-1])
    return before[-1], theta, stays * last + (1 - stays) * np.exp(prior)


def faded_weights(rates, times, v, alpha, rho):
    """Solve for Bühlmann's weights. ``times`` ends with the priced period's."""
    covariance = v * rho ** np.abs(np.subtract.outer(times, times))
    noise = np.diag(1 / np.asarray(rates) + alpha * (1 + v))
    return np.linalg.solve(covariance[:-1, :-1] + noise, covariance[-1, :-1])
