"""A log posterior density as plain arrays, and that of a count model's marginal form.

The tests hold the latter to the marginal PyMC model. Calling the kernel directly spares every fit
the seconds that compiling a PyMC model takes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.compiled import compiled_density
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers import peak as peaks
from bayes_bm.inference.samplers.peak import Peak, climb
from bayes_bm.inference.samplers.target import Group
from bayes_bm.inference.samplers.whitening import Whitening
from bayes_bm.inference.spec import as_draws, reported
from bayes_bm.likelihood.parameters import Gradient
from bayes_bm.likelihood.standin import Likelihood, Whole


class BlockPosterior(ABC):
    """A point holds the free coordinates of every block.

    The least well determined come first, so that a sampler can bend the rest around the first
    ``n_skewed``. ``log_variances`` marks the coordinates that are the log of a variance. Any
    ``groups`` stand before all of those, and need a sampler that knows of them.
    """

    def __init__(self, blocks: Sequence[Block], problem: Problem, cores: int | None) -> None:
        self.problem, self.cores, blocks = problem, cores, blocks[::-1]
        edges = pairwise(np.cumsum([0, *(len(block.log_variances) for block in blocks)]))
        self._blocks = [(block, slice(*ends)) for block, ends in zip(blocks, edges, strict=True)]
        self.log_variances = np.concatenate([block.log_variances for block in blocks])
        self.n_skewed = sum(len(block.log_variances) for block in blocks if block.skewed)
        self.groups = [
            Group(own.start + scale, range(own.start + some.start, own.start + some.stop), density)
            for block, own in self._blocks
            for scale, some, density in block.groups()
        ]

    @abstractmethod
    def _total(self, values: Values, advance: Callable[[float], object] | None) -> np.ndarray:
        """Return the log likelihood at many draws."""

    @abstractmethod
    def _slopes(self, values: Values, cores: int | None) -> Any:
        """Return its ``value`` at a few, with the slopes that the blocks ask for."""

    def values(self, points: np.ndarray) -> Values:
        """Return every reported parameter, for points along the first axis."""
        found: Values = {}
        for block, own in self._blocks:
            found |= block.values(points[:, own])
        return found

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
            total += self._total(self.values(points), advance)
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, point: np.ndarray, cores: int | None = None) -> tuple[float, np.ndarray]:
        """Return the log density at one point, and its gradient."""
        (value,), (slope,) = self.gradients(point[None], cores)
        return value, slope

    def gradients(
        self, points: np.ndarray, cores: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return those of a few points at once."""
        return self._through(points, lambda values: self._slopes(values, cores))

    def whitened(self, whitening: Whitening, cores: int) -> peaks.Gradient:
        """Return the density and its gradient in whitened coordinates, for one chain's own use."""

        def density(z: np.ndarray) -> tuple[float, np.ndarray]:
            values, slopes = whitening.gradients(z[None], lambda x: self.gradients(x, cores))
            return values[0], slopes[0]

        return density

    def _through(
        self, points: np.ndarray, likelihood: Callable[[Values], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            total, gradient = self._log_prior(points)
            values = self.values(points)
            slopes = likelihood(values)
            for block, own in self._blocks:
                gradient[:, own] += block.pull_back(points[:, own], values, slopes)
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
        return climb(self.gradient, np.concatenate(starts), *spreads, together=self.gradients)


class Posterior(BlockPosterior):
    """That of a model of claim counts. ``whole`` is the exact likelihood, by default its book's."""

    def __init__(
        self,
        problem: Problem,
        prior: JointPrior,
        cores: int | None = None,
        whole: Whole | None = None,
    ) -> None:
        super().__init__(prior.blocks, problem, cores)
        self.spec, self.prior, self.histories = problem.spec, prior, problem.histories(cores)
        self._is_elsewhere = whole is not None
        self.whole: Whole = whole or self.histories.whole
        self.likelihood: Likelihood = self.whole

    def under(self, likelihood: Likelihood) -> Self:
        """Return the posterior with a stand-in for its likelihood."""
        other = copy(self)
        other.likelihood = likelihood
        return other

    def mode(self) -> Peak:
        """A pass over a book that is held elsewhere is dear, so start from the part here."""
        here = self.histories.whole
        if self.whole.n_histories < 3 * here.n_histories:
            return super().mode()
        near = BlockPosterior.mode(self.under(here))
        spread = near.spread * np.sqrt(here.n_histories / self.whole.n_histories)
        return climb(self.gradient, near.point, spread, together=self.gradients, rough=True)

    def values(self, points: np.ndarray) -> Values:
        return reported(self.spec, super().values(points))

    def _total(self, values: Values, advance: Callable[[float], object] | None) -> np.ndarray:
        return self.likelihood.total(as_draws(self.spec, values), advance)

    def _slopes(self, values: Values, cores: int | None) -> Gradient:
        return self.likelihood.gradients(as_draws(self.spec, values), cores)

    def whitened(self, whitening: Whitening, cores: int) -> peaks.Gradient:
        """A small book has a compiled density, unless it has refinements."""
        own = self.likelihood is self.whole and not self._is_elsewhere
        compiled = (
            compiled_density(self.spec, self.prior, self.histories, whitening) if own else None
        )
        return compiled or super().whitened(whitening, cores)

    def weighted(self, points: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of a single row of points, with each policy counting by its weight."""

        def likelihood(values: Values) -> Gradient:
            slopes = self.histories.pointwise_gradient(as_draws(self.spec, values), weight)[1]
            return Gradient._make(np.asarray(each)[None] for each in slopes)

        return self._through(points, likelihood)

    def plain(self) -> "Posterior":
        """Return the posterior with every group held at zero: that of the last coordinates."""
        if not self.groups:
            return self
        return Posterior(self.problem.plain(), replace(self.prior, shrunk=()), self.histories.cores)
