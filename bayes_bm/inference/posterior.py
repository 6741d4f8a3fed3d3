"""The marginal form's log posterior density, as plain arrays.

This is the density of the marginal PyMC model, to which the tests hold it. Calling the kernel
directly spares every fit the seconds that compiling a PyMC model takes.
"""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import pairwise
from typing import Self

import numpy as np

from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.peak import Peak, climb
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import as_draws, reported


class Posterior:
    """A point holds the free coordinates of every block.

    The least well determined come first, so that a sampler can bend the rest around the first
    ``n_skewed``. ``log_variances`` marks the coordinates that are the log of a variance.
    """

    def __init__(self, problem: Problem, prior: JointPrior, cores: int | None = None) -> None:
        self.problem, self.spec, self.prior = problem, problem.spec, prior
        self.histories = problem.histories(cores)
        blocks = prior.blocks[::-1]
        edges = pairwise(np.cumsum([0, *(len(block.log_variances) for block in blocks)]))
        self._blocks = [(block, slice(*ends)) for block, ends in zip(blocks, edges, strict=True)]
        self.log_variances = np.concatenate([block.log_variances for block in blocks])
        self.n_skewed = sum(len(block.log_variances) for block in blocks if block.skewed)

    def values(self, points: np.ndarray) -> Values:
        """Return every reported parameter, for points along the first axis."""
        found: Values = {}
        for block, own in self._blocks:
            found |= block.values(points[:, own])
        return reported(self.spec, found)

    def _log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, gradient = np.zeros(len(points)), np.empty_like(points)
        for block, own in self._blocks:
            density, gradient[:, own] = block.log_prior(points[:, own])
            total += density
        return total, gradient

    def density(
        self, points: np.ndarray, advance: Callable[[float], object] | None = None
    ) -> np.ndarray:
        """Return the log density at many points."""
        with np.errstate(all="ignore"):
            total = self._log_prior(points)[0]
            total += self.histories.total(as_draws(self.spec, self.values(points)), advance)
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, point: np.ndarray, cores: int | None = None) -> tuple[float, np.ndarray]:
        """Return the log density at one point, and its gradient."""
        with np.errstate(all="ignore"):
            (total,), (gradient,) = self._log_prior(point[None])
            values = self.values(point[None])
            slopes = self.histories.gradient(as_draws(self.spec, values), cores)
            for block, own in self._blocks:
                gradient[own] += block.pull_back(values, slopes)
        return total + slopes.value, gradient

    def variants(self, peak: Peak) -> Iterator[Self]:
        """Yield this posterior under priors that would lead from the peak to any rival."""
        for i, (block, own) in enumerate(self._blocks):
            for variant in block.variants(peak.point[own], peak.spread[own]):
                other = copy(self)
                other._blocks = [*self._blocks[:i], (variant, own), *self._blocks[i + 1 :]]
                yield other

    def mode(self) -> Peak:
        """Find the mode and the curvature there."""
        starts, spreads = zip(*(b.start(self.problem) for b, _ in self._blocks), strict=True)
        return climb(self.gradient, np.concatenate(starts), *spreads)
