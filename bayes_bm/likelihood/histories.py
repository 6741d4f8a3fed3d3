"""The one door to the kernel: claim histories under a model, and all that can be asked of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.marginal import Marginal
from bayes_bm.likelihood.parameters import Draws, Gradient, Laws, Rating
from bayes_bm.likelihood.shard import Shard, count_terms


@dataclass(frozen=True, eq=False)
class Histories:
    """A book with the laws of its random effects.

    Answers by policy are draws × policies, so ask them of one chunk of a large book at a time.
    Answers for the whole book take little memory, and use up to ``cores`` threads.
    """

    book: Book
    laws: Laws
    cores: int | None = None

    @cached_property
    def _each(self) -> Shard:
        return Shard(self.book, self.laws)

    @cached_property
    def _whole(self) -> Marginal:
        return Marginal(self.book, self.laws, self.cores)

    def take(self, policies: np.ndarray) -> Self:
        """Return the given policies, in that order. −1 gives an empty history."""
        return replace(self, book=self.book.take(policies))

    def rows(self, which: np.ndarray) -> Self:
        """Keep some rows, and every policy."""
        return replace(self, book=self.book.rows(which))

    def followed_by(self, later: Book) -> Self:
        """Return the histories as they stand after the same policies' rows of ``later``."""
        return replace(self, book=self.book.followed_by(later))

    def log_likelihood(self, draws: Draws) -> np.ndarray:
        """Return each policy's log-likelihood."""
        return self._each.log_likelihood(draws)

    def rating(self, draws: Draws) -> Rating:
        """Return each policy's coefficient, and Bühlmann's factor and coefficient."""
        return self._each.rating(draws)

    def theta_quantiles(self, draws: Draws, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles of θ given the history and each draw.

        ``probabilities`` broadcasts to levels × draws × policies, and rises along its first axis.
        """
        return self._each.theta_quantiles(draws, probabilities)

    def draw_theta(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Draw θ given the history, once for each parameter draw, by inverting its distribution."""
        return self.theta_quantiles(draws, rng.random((1, len(draws), self.book.n_policies)))[0]

    def log_forecast(
        self, upcoming: Book, draws: Draws, rating: Rating | None = None
    ) -> np.ndarray:
        """Return log P(each policy's claims in ``upcoming`` | its history).

        These histories' ``rating``, if it is at hand, saves an integral.
        """
        past = self._each.log_integral(draws) if rating is None else rating.log_integral
        found = self.followed_by(upcoming)._each.log_integral(draws) - past
        if (claims := upcoming.policy_claims).any():
            counts, place = np.unique(claims, return_inverse=True)
            outside = xlogy(claims, upcoming.expected(draws.beta)) - gammaln(claims + 1)
            found += outside + count_terms(counts, draws)[0][:, place]
        return found

    def total(self, draws: Draws, advance: Callable[[float], object] | None = None) -> np.ndarray:
        """Return the book's log-likelihood at each draw, telling ``advance`` of the draws done."""
        return self._whole.total(draws, advance)

    def gradient(self, point: Draws, cores: int | None = None) -> Gradient:
        """Return the book's log-likelihood at one draw, and its slopes."""
        return self._whole.gradient(point, cores)

    def pointwise_gradient(self, point: Draws, weight: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Return each policy's log-likelihood at one draw, and the gradient of their weighted sum.

        It uses one thread, as the sampler that asks has its chains on the cores.
        """
        return self._whole.pointwise_gradient(point, weight)

    def quadrature_error(self, draws: Draws) -> float:
        """Return the most that any history's log-likelihood moves when the step is halved."""
        return self._whole.quadrature_error(draws)
