"""The marginal form's log posterior density, as plain arrays.

This is the density of the marginal PyMC model, to which the tests hold it. Calling the kernel
directly spares every fit the seconds that compiling a PyMC model takes.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import expit

from bayes_bm.inference.joint_prior import JointPrior, free_density
from bayes_bm.inference.peak import Peak, climb
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import (
    MODELS,
    Spec,
    kernel_columns,
    largest_saturated_share,
    laws,
    reported,
    splits_noise,
)
from bayes_bm.likelihood.book import Draws
from bayes_bm.likelihood.marginal import Marginal

_FREE_RANGE = (-200.0, 30.0)  # of a log variance; outside it the arithmetic overflows


def as_draws(spec: Spec, beta: np.ndarray, values: Mapping[str, np.ndarray]) -> Draws:
    """Arrange draws of β and of the model's variances for the kernel."""
    variances = np.zeros((len(beta), 3))
    for name, column in zip(MODELS[spec.name], kernel_columns(spec), strict=True):
        variances[:, column] = values[name]
    return Draws(np.ascontiguousarray(beta), variances)


class Posterior:
    """A point is the logs of the variances (the logit of ``noise_split``), and then β."""

    def __init__(self, problem: Problem, prior: JointPrior, cores: int | None = None) -> None:
        self.problem, self.spec, self.prior = problem, problem.spec, prior
        self.likelihood = Marginal(problem.book, laws(problem.spec), cores)
        # The least well determined parameter comes first: the sampler bends the rest around it.
        self.names = tuple(reversed(prior.others))
        self.n_others = len(self.names)

    def unpack(self, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return β and every reported parameter, for points along the first axis."""
        free = np.clip(points[:, : self.n_others], *_FREE_RANGE)
        values = {
            name: expit(column) if name == "noise_split" else np.exp(column)
            for name, column in zip(self.names, free.T, strict=True)
        }
        return points[:, self.n_others :], reported(self.spec, values)

    def _log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = np.empty_like(points)
        density, gradient[:, self.n_others :] = self.prior.coefficient_density(
            points[:, self.n_others :]
        )
        total = density.sum(axis=1)
        for j, name in enumerate(self.names):
            density, gradient[:, j] = free_density(self.prior.others[name], points[:, j])
            total += density
        return total, gradient

    def density(
        self, points: np.ndarray, advance: Callable[[float], object] | None = None
    ) -> np.ndarray:
        """Return the log density at many points."""
        with np.errstate(all="ignore"):
            total = self._log_prior(points)[0]
            total += self.likelihood.total(as_draws(self.spec, *self.unpack(points)), advance)
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, point: np.ndarray, cores: int | None = None) -> tuple[float, np.ndarray]:
        """Return the log density at one point, and its gradient."""
        with np.errstate(all="ignore"):
            (total,), (gradient,) = self._log_prior(point[None])
            beta, values = self.unpack(point[None])
            variances = as_draws(self.spec, beta, values).variances[0]
            likelihood, slopes = self.likelihood.gradient(beta[0], variances, cores)
            gradient[self.n_others :] += slopes[:-3]
            gradient[: self.n_others] += self._chain_rule(values, slopes[-3:])
        return total + likelihood, gradient

    def _chain_rule(self, values: dict[str, np.ndarray], slopes: np.ndarray) -> np.ndarray:
        """Turn slopes against log v, log α and log b into slopes against the free parameters."""
        if not splits_noise(self.spec):
            return slopes[kernel_columns(self.spec)[::-1]]
        (alpha,), (own,) = values["alpha"], values["saturated_var"]
        (noise,), (split,) = values["overdispersion"], values["noise_split"]
        largest = largest_saturated_share(self.spec)
        # Against log(1 + α) and log(1 + b), which are shares of log(1 + c).
        by_alpha, by_own = slopes[1] * (1 + 1 / alpha), slopes[2] * (1 + 1 / own)
        by_split = (by_own - by_alpha) * np.log1p(noise) * largest * split * (1 - split)
        by_noise = (by_alpha + (by_own - by_alpha) * split * largest) * noise / (1 + noise)
        return np.array([by_split, by_noise, slopes[0]])

    def mode(self) -> Peak:
        """Find the mode and the curvature there."""
        beta, spread = self.problem.starting_point()
        start = np.concatenate([np.full(self.n_others, -0.7), beta])
        guess = [1.0 if name == "noise_split" else self.problem.rough_error for name in self.names]
        return climb(self.gradient, start, np.array(guess), spread)
