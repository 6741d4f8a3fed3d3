"""Estimating equations for a mean amount, which hold whatever the amounts' shape.

They are those of the gamma quasi-likelihood, Σ w x (y/μ − b) = 0 with μ = exp(x'θ), and so take
nil amounts and recoveries as they come. b is a policy's coefficient, or one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_bm.inference.blocks.coefficients import Coefficients

_MOST_STEPS, _LONGEST_STEP, _CLOSE = 100, 1.0, 1e-9
_NEARLY_NOTHING, _TRACE = 0.05, 1e-4  # of a class's mean payment


@dataclass(frozen=True, eq=False)
class Regression:
    """Amounts' terms and weights, with a normal prior that says nothing of the book's level."""

    terms: np.ndarray
    weight: np.ndarray
    precision: np.ndarray
    centre: np.ndarray
    payment: np.ndarray | float = 0.0  # each amount's class's mean payment, if some may be nil

    @classmethod
    def of(cls, terms: np.ndarray, weight: np.ndarray, prior: Coefficients) -> Self:
        precision, centre = prior.as_normal()
        if (level := constant_in(terms)).any():
            pull = precision @ level
            precision = precision - np.outer(pull, pull) / (level @ pull)
        return cls(terms, weight, precision, centre)

    def dispersed(self, dispersion: float) -> Self:
        """Return it with the weight that amounts of this squared coefficient of variation have."""
        return replace(self, weight=self.weight / dispersion)

    def information(self, weight: np.ndarray | float = 1.0) -> np.ndarray:
        return (self.terms.T * (self.weight * weight)) @ self.terms + self.precision

    def least_squares(self, logs: np.ndarray) -> np.ndarray:
        pull = self.terms.T @ (self.weight * logs) + self.precision @ self.centre
        return np.linalg.solve(self.information(), pull)

    def ratios(self, amount: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return y/μ, but so that a class that costs nothing or less still has a small mean."""
        mean = np.exp(self.terms @ theta)
        paid, recovered = np.maximum(amount, 0) + _TRACE * self.payment, np.minimum(amount, 0)
        return paid / mean + recovered / np.maximum(mean, _NEARLY_NOTHING * self.payment)

    def solve(
        self, amount: np.ndarray, start: np.ndarray, own: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Return θ by Newton's method. ``own`` is b."""
        theta = start
        for _ in range(_MOST_STEPS):
            ratio = self.ratios(amount, theta)
            score = self.terms.T @ (self.weight * (ratio - own)) - self.precision @ (
                theta - self.centre
            )
            step = np.linalg.solve(self.information(np.maximum(ratio, 0) + 0.01 * own), score)
            theta = theta + step / max(
                (longest := np.abs(self.terms @ step).max()) / _LONGEST_STEP, 1
            )
            if longest < _CLOSE:
                break
        return theta


def constant_in(terms: np.ndarray) -> np.ndarray:
    """Return coefficients that add one to every row, or zeros if the terms cannot."""
    if (terms[:, 0] == 1).all():
        return np.eye(terms.shape[1])[0]
    found = np.linalg.lstsq(terms, np.ones(len(terms)))[0]
    return found * np.allclose(terms @ found, 1)
