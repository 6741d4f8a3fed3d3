"""The prior of a variance, a standard deviation or a share: its density, draws and PyMC twin."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, logit

from bayes_bm.inference.priors import Prior


def generalised_gamma(prior: Prior) -> tuple[float, float, float]:
    """Return (shape, rate, power) such that rate × value^power is Gamma(shape, 1)."""
    given = prior.parameters
    match prior.dist:
        case "gamma":
            return given["shape"], given["rate"], 1.0
        case "exponential":
            return 1.0, given["rate"], 1.0
        case "exponential_sd":
            return 1.0, given["rate"], 0.5
        case "half_normal":
            return 0.5, 0.5 / given["sigma"] ** 2, 2.0
        case _:
            return 0.5, 0.5 / given["sigma"] ** 2, 1.0


def free_density(prior: Prior, free: Any) -> tuple[Any, Any]:
    """Return the log density of a variance's log or a share's logit, and its slope."""
    given = prior.parameters
    if prior.dist == "beta":
        a, b = given["a"], given["b"]
        softplus = np.logaddexp(0, free)
        return a * free - (a + b) * softplus - betaln(a, b), a - (a + b) * np.exp(free - softplus)
    if prior.dist == "lognormal":
        z = (free - given["mu"]) / given["sigma"]
        return -0.5 * z * z - math.log(given["sigma"] * math.sqrt(2 * math.pi)), -z / given["sigma"]
    shape, rate, power = generalised_gamma(prior)
    log_gamma = math.log(rate) + power * free
    value = np.exp(log_gamma)
    return shape * log_gamma - value + math.log(power) - gammaln(shape), power * (shape - value)


def stated_density(prior: Prior, value: np.ndarray) -> np.ndarray:
    """Return the log density of the variance or share itself."""
    if prior.dist == "beta":
        value = np.clip(value, 1e-300, 1 - 1e-16)
        return free_density(prior, logit(value))[0] - np.log(value * (1 - value))
    free = np.log(np.maximum(value, 1e-300))
    return free_density(prior, free)[0] - free


def draw(prior: Prior, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw from the prior."""
    given = prior.parameters
    if prior.dist == "beta":
        return rng.beta(given["a"], given["b"], size)
    if prior.dist == "lognormal":
        return rng.lognormal(given["mu"], given["sigma"], size)
    shape, rate, power = generalised_gamma(prior)
    return (rng.gamma(shape, size=size) / rate) ** (1 / power)


def to_pymc(name: str, prior: Prior, dims: str | None = None) -> Any:
    """Add the variable to the PyMC model in context.

    ``pm.find_MAP`` climbs the density of the free variable itself. Where a variance's density has
    no bound at zero, the free variable is therefore a root of it, whose density has one.
    """
    import pymc as pm

    given, root = prior.parameters, f"{name}_root"
    match prior.dist:
        case "beta":
            return pm.Beta(name, given["a"], given["b"])
        case "lognormal":
            return pm.LogNormal(name, given["mu"], given["sigma"], dims=dims)
        case "half_normal":
            return pm.HalfNormal(name, given["sigma"], dims=dims)
        case "half_normal_sd":
            return pm.Deterministic(name, pm.HalfNormal(root, given["sigma"]) ** 2)
        case "exponential_sd":
            return pm.Deterministic(name, pm.Exponential(root, given["rate"]) ** 2)
    shape, rate, _ = generalised_gamma(prior)
    if shape >= 1:
        return pm.Gamma(name, alpha=shape, beta=rate, dims=dims)
    size = len(pm.modelcontext(None).coords[dims] or ()) if dims else ()
    power = pm.CustomDist(
        root,
        shape,
        rate,
        logp=lambda y, a, b: a * np.log(b) - b * y ** (1 / a) - gammaln(shape + 1),
        dist=lambda a, b, size: pm.Gamma.dist(a, b, size=size) ** a,
        default_transform=pm.distributions.transforms.log,
        initval=np.full(size, (shape / rate) ** shape),
        dims=dims,
    )
    return pm.Deterministic(name, power ** (1 / shape), dims=dims)


def roots(priors: Mapping[str, Prior], values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the draws of each root that `to_pymc` samples in a parameter's place."""
    powers = {
        name: 0.5 if prior.dist.endswith("_sd") else prior.parameters.get("shape", 1)
        for name, prior in priors.items()
    }
    return {f"{name}_root": values[name] ** power for name, power in powers.items() if power < 1}
