"""A model's whole prior, with the defaults filled in for one book."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betaln, gammaln

from bayes_bm.errors import SpecError, suggest
from bayes_bm.inference.priors import Prior, Priors, as_table
from bayes_bm.inference.problem import Problem, standardiser
from bayes_bm.inference.spec import sampled

DEFAULT_BETA = Prior("normal", mu=0, sigma=2)
DEFAULT_INTERCEPT_SIGMA = 2.5
DEFAULT_VARIANCE = Prior("half_normal_sd", sigma=1)
DEFAULT_SPLIT = Prior("beta", a=1, b=1)


@dataclass(frozen=True, eq=False)
class JointPrior:
    """Independent priors on the standardised coefficients and on the other parameters.

    The standardised coefficients are ``standardiser(centre, scale) @ beta``.
    """

    centre: np.ndarray
    scale: np.ndarray
    coefficients: tuple[Prior, ...]
    others: dict[str, Prior]

    @classmethod
    def resolve(cls, problem: Problem) -> Self:
        """Fill in the defaults from the problem's data."""
        priors, terms = problem.spec.priors, problem.formula.terms
        slopes = terms[problem.has_intercept :]
        for term in priors.terms:
            if term not in slopes:
                hint = (
                    "Use the prior 'intercept'." if term == "Intercept" else suggest(term, slopes)
                )
                raise SpecError(f"A prior names {term!r}, which is no term of the formula. {hint}")
        if priors.intercept and not problem.has_intercept:
            raise SpecError("There is a prior for the intercept, but the formula removes it.")
        centre, scale = problem.centre_and_scale
        coefficients = []
        for term, unit in zip(terms, scale, strict=True):
            if term in priors.terms:
                own = priors.terms[term].parameters
                own |= {"mu": own["mu"] * unit, "sigma": own["sigma"] * unit}
                coefficients.append(Prior(priors.terms[term].dist, **own))
            elif term in slopes:
                coefficients.append(priors.beta or DEFAULT_BETA)
            else:
                default = Prior("normal", mu=problem.log_frequency, sigma=DEFAULT_INTERCEPT_SIGMA)
                coefficients.append(priors.intercept or default)
        others = {
            name: getattr(priors, name)
            or (DEFAULT_SPLIT if name == "noise_split" else DEFAULT_VARIANCE)
            for name in sampled(problem.spec)
        }
        return cls(centre, scale, tuple(coefficients), others)

    def to_dict(self) -> dict[str, Any]:
        return {
            "centre": self.centre.tolist(),
            "scale": self.scale.tolist(),
            "coefficients": [{"dist": each.dist, **each.parameters} for each in self.coefficients],
            "others": [{"name": name, **p} for name, p in as_table(Priors(**self.others)).items()],
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        others = [dict(each) for each in saved["others"]]
        return cls(
            np.array(saved["centre"], float),
            np.array(saved["scale"], float),
            tuple(Prior(**each) for each in saved["coefficients"]),
            {name: Prior(**each) for each in others for name in [each.pop("name")]},
        )

    @cached_property
    def standardiser(self) -> np.ndarray:
        return standardiser(self.centre, self.scale)

    @cached_property
    def location_scale(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients' mu, sigma and nu; nu is infinite for a normal prior."""
        given = [each.parameters for each in self.coefficients]
        mu, sigma, nu = (np.array([p.get(k, np.inf) for p in given]) for k in ("mu", "sigma", "nu"))
        return mu, sigma, nu

    def coefficient_density(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each coefficient's log density, and the gradient of their sum against β."""
        mu, sigma, nu = self.location_scale
        z = (beta @ self.standardiser.T - mu) / sigma
        density, slope = -0.5 * (z * z + math.log(2 * math.pi)), -z
        if (heavy := np.isfinite(nu)).any():
            nu, z = nu[heavy], z[..., heavy]
            constant = -betaln(0.5, nu / 2) - 0.5 * np.log(nu)
            density[..., heavy] = constant - (nu + 1) / 2 * np.log1p(z * z / nu)
            slope[..., heavy] = -(nu + 1) * z / (nu + z * z)
        return density - np.log(sigma), (slope / sigma) @ self.standardiser

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Draw β and the other sampled parameters from the prior."""
        mu, sigma, nu = self.location_scale
        z = rng.standard_t(np.minimum(nu, 1e12), (size, len(mu)))
        beta = np.linalg.solve(self.standardiser, (mu + sigma * z).T).T
        return beta, {name: _draw(prior, rng, size) for name, prior in self.others.items()}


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


def _draw(prior: Prior, rng: np.random.Generator, size: int) -> np.ndarray:
    given = prior.parameters
    if prior.dist == "beta":
        return rng.beta(given["a"], given["b"], size)
    if prior.dist == "lognormal":
        return rng.lognormal(given["mu"], given["sigma"], size)
    shape, rate, power = generalised_gamma(prior)
    return (rng.gamma(shape, size=size) / rate) ** (1 / power)
