"""The one door to the kernel: claim histories under a model, and all that can be asked of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, xlogy

from bayes_bm.data.simulate import draw_effect, kept_or_redrawn
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.direct import Direct
from bayes_bm.likelihood.marginal import Marginal
from bayes_bm.likelihood.parameters import Draws, Gradient, Laws, Rating, class_variances
from bayes_bm.likelihood.shard import Shard, count_terms
from bayes_bm.likelihood.spreading import spreads

_LARGEST_MEAN = 1e15  # a vague prior can draw rates beyond what a count can hold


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
    def whole(self) -> Marginal:
        """The likelihood of the whole book."""
        return Marginal(self.book, self.laws, self.cores)

    def take(self, policies: np.ndarray) -> Self:
        """Return the given policies, in that order. −1 gives an empty history."""
        return replace(self, book=self.book.take(policies))

    def rows(self, which: np.ndarray) -> Self:
        """Keep some rows, and every policy."""
        return replace(self, book=self.book.rows(which))

    def before(self, later: Book, known: np.ndarray) -> Self:
        """Return the histories of a later book's policies, which stand here at ``known`` or −1."""
        return replace(self, book=self.book.before(later, known))

    def followed_by(self, later: Book) -> Self:
        """Return the histories as they stand after the same policies' rows of ``later``."""
        return replace(self, book=self.book.followed_by(later))

    def class_variances(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Return Var θ as draws × classes, and each policy's class."""
        if not self.book.classes:
            return draws.shared_var[:, None], np.zeros(self.book.n_policies, np.int64)
        matrix, row = self.book.classes.compact()
        shift = draws.variance_slopes @ matrix.T
        return class_variances(self.laws.shared, draws.shared_var[:, None], shift), row

    def shared_var(self, draws: Draws) -> np.ndarray:
        """Return each policy's Var θ: one column, unless it differs by class."""
        variances, row = self.class_variances(draws)
        return variances[:, row] if self.book.classes else variances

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

    def fresh_theta(
        self, draws: Draws, rng: np.random.Generator, most: float = np.inf
    ) -> np.ndarray:
        """Draw θ without regard to the claims, draws × policy-periods. ``most`` bounds Var θ."""
        book, variance = self.book, np.minimum(self.shared_var(draws), most)
        law, policy = self.laws.shared or "gamma", book.policy[book.cell_start]
        if not self.laws.fades:
            return draw_effect(rng, variance, law, (len(draws), book.n_policies))[:, policy]
        variance, shape = (
            variance[:, policy] if book.classes else variance,
            (len(draws), len(policy)),
        )
        stays = np.exp(-np.outer(draws.fading, book.gaps)) * (np.diff(policy, prepend=-1) == 0)
        return kept_or_redrawn(rng, draw_effect(rng, variance, law, shape), stays)

    def fresh_claims(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Draw claims with every effect afresh, draws × rows. A period's rows share its noise."""
        book, effect = self.book, self.fresh_theta(draws, rng)
        for variance, law in ((draws.saturated_var, self.laws.saturated), (draws.alpha, None)):
            effect = effect * draw_effect(rng, variance[:, None], law or "gamma", effect.shape)
        log_rate = np.minimum(book.log_rates(draws, book.design), np.log(_LARGEST_MEAN))
        mean = book.base * np.exp(log_rate) * effect[:, book.cell]
        return rng.poisson(np.minimum(mean, _LARGEST_MEAN))

    def log_integral(self, draws: Draws) -> np.ndarray:
        """Return the part of each policy's log-likelihood that holds the random effects."""
        return self._each.log_integral(draws)

    def log_forecast(
        self, upcoming: Book, draws: Draws, past: np.ndarray | None = None
    ) -> np.ndarray:
        """Return log P(each policy's total claims in ``upcoming`` | its history).

        A policy's upcoming periods must be equal. ``past`` is these histories' `log_integral`, if
        that is at hand.
        """
        past = self.log_integral(draws) if past is None else past
        found = np.full_like(past, -np.inf)
        for policies, longer, outside in self._continuations(upcoming, draws):
            way = longer.log_integral(draws) + outside
            found[:, policies] = (
                way if isinstance(policies, slice) else np.logaddexp(found[:, policies], way)
            )
        return np.minimum(found - past, 0.0)

    def coefficient_after(self, upcoming: Book, draws: Draws) -> np.ndarray:
        """Return E[θ | the history, and the total claims in ``upcoming``]."""
        mean = np.ones((len(draws), self.book.n_policies))
        total = np.full_like(mean, -np.inf)
        for policies, longer, outside in self._continuations(upcoming, draws):
            rating = longer.rating(draws)
            weight = np.maximum(rating.log_integral + outside, -1e300)
            total[:, policies] = np.logaddexp(total[:, policies], weight)
            mean[:, policies] += (rating.bm - mean[:, policies]) * np.exp(
                weight - total[:, policies]
            )
        return mean

    def _continuations(self, upcoming: Book, draws: Draws) -> Iterator[tuple[Any, Self, Any]]:
        """Yield policies, one way that they could go on, and its log weight beside the integral."""
        claims, periods = upcoming.policy_claims, upcoming.policy_periods
        if not claims.any():
            yield slice(None), self.followed_by(upcoming), 0.0
        elif self.laws.saturated and periods.max() > 1:
            for policies, spread, orders in spreads(upcoming):
                cells = _outside(spread.by_period(), draws).reshape(len(draws), len(policies), -1)
                yield policies, self.take(policies).followed_by(spread), cells.sum(axis=2) + orders
        else:
            # A sum of m equal negative binomials is one with α/m, however its claims fall.
            outside = np.empty((len(draws), upcoming.n_policies))
            for count in np.unique(periods):
                alike = np.flatnonzero(periods == count)
                outside[:, alike] = _outside(
                    upcoming.take(alike), replace(draws, alpha=draws.alpha / count)
                )
            yield slice(None), self.followed_by(upcoming), outside

    def total(self, draws: Draws, advance: Callable[[float], object] | None = None) -> np.ndarray:
        """Return the book's log-likelihood at each draw, telling ``advance`` of the draws done."""
        return self.whole.total(draws, advance)

    def gradient(self, point: Draws, cores: int | None = None) -> Gradient:
        """Return the book's log-likelihood at one draw, and its slopes."""
        return self.gradients(point, cores).first()

    def gradients(self, draws: Draws, cores: int | None = None) -> Gradient:
        """Return that for each of a few draws, along the first axis."""
        return self.whole.gradients(draws, cores)

    def direct(self) -> tuple[Direct, np.ndarray | None] | None:
        """Return what `direct.log_likelihood` needs, or None for a book that it does not suit."""
        refined = self.book.classes or self.book.levels is not None or self.laws.fades
        return None if refined else self.whole.direct()

    def pointwise_gradient(self, point: Draws, weight: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Return each policy's log-likelihood at one draw, and the gradient of their weighted sum.

        It uses one thread, as the sampler that asks has its chains on the cores.
        """
        return self.whole.pointwise_gradient(point, weight)

    def quadrature_error(self, draws: Draws) -> float:
        """Return the most that any history's log-likelihood moves when the step is halved."""
        return self.whole.quadrature_error(draws)


def _outside(book: Book, draws: Draws) -> np.ndarray:
    """Return what the probability of each policy's total claims holds beside the integral."""
    claims = book.policy_claims
    counts, place = np.unique(claims, return_inverse=True)
    outside = xlogy(claims, book.expected(draws)) - gammaln(claims + 1)
    return outside + count_terms(counts, draws)[0][:, place]
