"""The block of regression coefficients."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betaln

from bayes_bm.errors import SpecError, suggest
from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.blocks.default_coefficients import (
    EFFECT_SIGMA,
    INTERCEPT_SIGMA,
    default_squares,
)
from bayes_bm.inference.priors import Prior, Priors
from bayes_bm.inference.problem import Problem, standardiser
from bayes_bm.likelihood.parameters import Gradient

_SHARP = (
    0.3  # where the data hold a coefficient this closely, in its prior's scale, it has one peak
)


@dataclass(frozen=True, eq=False)
class Coefficients(Block):
    """β, with an independent prior on each entry of ``standardiser @ beta``.

    ``sources`` names, for each of those priors, the entry of `Priors` that states it.
    """

    standardiser: np.ndarray
    priors: tuple[Prior, ...]
    sources: tuple[str, ...]
    skewed = False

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
        stated: dict[int, Prior] = {}
        for j, (term, unit) in enumerate(zip(terms, scale, strict=True)):
            if term in priors.terms:
                own = priors.terms[term].parameters
                own |= {"mu": own["mu"] * unit, "sigma": own["sigma"] * unit}
                stated[j] = Prior(priors.terms[term].dist, **own)
            elif prior := priors.beta if term in slopes else priors.intercept:
                stated[j] = prior
            elif priors.beta or not slopes:
                stated[j] = Prior("normal", mu=problem.log_frequency, sigma=INTERCEPT_SIGMA)
        matrix = standardiser(centre, scale)
        if free := [j for j in range(len(terms)) if j not in stated]:
            # The default is that of the remaining terms given the stated ones, which come last.
            order = [*free, *stated]
            sigma = priors.effects.parameters["sigma"] if priors.effects else EFFECT_SIGMA
            squares = default_squares(problem, np.linalg.inv(matrix), sigma, not priors.intercept)
            root = np.linalg.qr(squares[:, [*order, -1]], mode="r")[: len(free)]
            precision = np.abs(pivots := np.diag(root).copy())
            root /= pivots[:, None]
            matrix[free] = root[:, :-1] @ matrix[order]
            for j, mu, firmness in zip(free, root[:, -1], precision, strict=True):
                stated[j] = Prior("normal", mu=mu, sigma=1 / firmness)
        return cls(matrix, tuple(stated[j] for j in range(len(terms))), sources_of(terms, priors))

    def applied(self, stated: Priors, plain: Any = None) -> dict[str, Any]:
        """Return the entries of `Priors` that made this block, with the defaults filled in.

        A fit of format 1 had ``beta`` as its default. It shows in a ``standardiser`` that is the
        ``plain`` one of the terms' means and spreads.
        """
        by_source = dict(zip(self.sources, self.priors, strict=True))
        found = {"intercept": by_source.get("intercept"), "terms": stated.terms}
        if "beta" not in by_source:
            return found
        as_format_1 = by_source["beta"] == Prior("normal", mu=0, sigma=EFFECT_SIGMA)
        if stated.beta or (as_format_1 and np.array_equal(self.standardiser, plain)):
            return found | {"beta": by_source["beta"]}
        return found | {"effects": stated.effects or Prior("normal", mu=0, sigma=EFFECT_SIGMA)}

    @cached_property
    def _location_scale(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The priors' mu, sigma and nu; nu is infinite for a normal prior."""
        given = [each.parameters for each in self.priors]
        mu, sigma, nu = (np.array([p.get(k, np.inf) for p in given]) for k in ("mu", "sigma", "nu"))
        return mu, sigma, nu

    def as_normal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the precision and the mean of β, with any Student t taken as normal."""
        mu, sigma, _ = self._location_scale
        root = self.standardiser / sigma[:, None]
        return root.T @ root, np.linalg.solve(self.standardiser, mu)

    def _density(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each prior's log density, and the gradient of their sum against β."""
        mu, sigma, nu = self._location_scale
        z = (beta @ self.standardiser.T - mu) / sigma
        density, slope = -0.5 * (z * z + math.log(2 * math.pi)), -z
        if (heavy := np.isfinite(nu)).any():
            nu, z = nu[heavy], z[..., heavy]
            constant = -betaln(0.5, nu / 2) - 0.5 * np.log(nu)
            density[..., heavy] = constant - (nu + 1) / 2 * np.log1p(z * z / nu)
            slope[..., heavy] = -(nu + 1) * z / (nu + z * z)
        return density - np.log(sigma), (slope / sigma) @ self.standardiser

    @property
    def log_variances(self) -> tuple[bool, ...]:
        return (False,) * len(self.priors)

    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        return problem.starting_point()

    def values(self, free: np.ndarray) -> Values:
        return {"beta": free}

    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, gradient = self._density(free)
        return density.sum(axis=1), gradient

    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        return slopes.beta

    def variants(self, free: np.ndarray, spread: np.ndarray) -> Iterator[Self]:
        """A Student t that the data contradict has a peak at its centre and another at theirs."""
        mu, sigma, nu = self._location_scale
        loose = np.linalg.norm(self.standardiser @ spread, axis=1) > _SHARP * sigma
        doubtful = np.flatnonzero(np.isfinite(nu) & loose).tolist()
        central = np.abs(self.standardiser @ free - mu) < 3 * sigma
        changes = [{j: 1e3 if central[j] else 1.0} for j in doubtful]
        if len(doubtful) > 1:
            changes += [dict.fromkeys(doubtful, widening) for widening in (1e3, 1.0)]
        for change in changes:
            priors = list(self.priors)
            for j, widening in change.items():
                priors[j] = Prior("normal", mu=mu[j], sigma=sigma[j] * widening)
            yield replace(self, priors=tuple(priors))

    def stated_priors(self, values: Mapping[str, np.ndarray]) -> Values:
        found: Values = {}
        for name, density in zip(self.sources, self._density(values["beta"])[0].T, strict=True):
            found[name] = found.get(name, 0.0) + density
        return found

    def draw(self, rng: np.random.Generator, size: int) -> Values:
        mu, sigma, nu = self._location_scale
        z = rng.standard_t(np.minimum(nu, 1e12), (size, len(mu)))
        return {"beta": np.linalg.solve(self.standardiser, (mu + sigma * z).T).T}

    def to_pymc(self) -> dict[str, Any]:
        import pymc as pm

        mu, sigma, nu = self._location_scale
        if np.isinf(nu).all():
            standard = pm.Normal("beta_standard", mu, sigma, dims="term")
        else:
            # One vector needs one family; at this nu a Student t is normal to seven digits.
            nu = np.minimum(nu, 1e7)
            standard = pm.StudentT("beta_standard", nu=nu, mu=mu, sigma=sigma, dims="term")
        beta = np.linalg.inv(self.standardiser) @ standard
        return {"beta": pm.Deterministic("beta", beta, dims="term")}

    def pymc_draws(self, values: Mapping[str, np.ndarray]) -> Values:
        return {"beta_standard": values["beta"] @ self.standardiser.T}


def sources_of(terms: tuple[str, ...], priors: Priors) -> tuple[str, ...]:
    """Name the entry of `Priors` that applies to each term."""
    return tuple(
        f"terms[{term}]" if term in priors.terms else "intercept" if term == "Intercept" else "beta"
        for term in terms
    )
