"""A few thousand histories laid out for the kernel, and what can be asked about each."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from bayes_bm.likelihood import fading, kernel
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.chunks import similar_first
from bayes_bm.likelihood.direct import Direct
from bayes_bm.likelihood.lanes import WIDTH
from bayes_bm.likelihood.parameters import (
    LARGEST_CLASS_VARIANCE,
    Draws,
    Gradient,
    Laws,
    Rating,
    class_variances,
)
from bayes_bm.likelihood.quadrature import GAMMA, LOGNORMAL, NO_EFFECT
from bayes_bm.likelihood.saturated import table_space

_LAW_CODES = {None: NO_EFFECT, "gamma": GAMMA, "lognormal": LOGNORMAL}
_BATCH_VALUES = 2**17  # draws × histories or design rows at once: small enough to stay in cache
# The kernel's arithmetic, and with a saturated effect its tables, reach this far in log λ.
_LARGEST_LOG_RATE, _LARGEST_SATURATED_LOG_RATE = 45.0, 15.0
_LEAST_ALPHA = 1e-8
_RATING_REFINE = 1.15  # E[θ] weighs the right tail more than the likelihood does
_QUANTILE_REFINE = 4.0


def count_terms(counts: np.ndarray, draws: Draws) -> np.ndarray:
    """Return Σ_{j<n} log(1 + αj) and its slope against log α, each draws × rising counts."""
    out = np.empty((2, len(draws), len(counts)))
    kernel.count_terms(counts.astype(float), draws.alpha.copy(), out)
    return out


class _Outside(NamedTuple):
    """The log-likelihood beside the integral. Each part has a row a policy, or is their total."""

    constant: Any
    by_beta: Any
    by_effect: Any
    histogram: Any

    def weighted(self, weight: np.ndarray) -> "_Outside":
        return _Outside._make(weight @ part for part in self)

    def at(self, draws: Draws, ratios: np.ndarray) -> np.ndarray:
        """Return its value, given the log ratios of gamma functions as draws × counts."""
        value = self.by_beta @ draws.beta.T + self.histogram @ ratios.T
        if width := self.by_effect.shape[-1]:
            value += self.by_effect @ draws.effects[:, :width].T
        return value.T + self.constant


class Shard:
    """The policies of a book, ready for the kernel. Results are draws × policies.

    ``weight`` says how many times each policy counts in the totals.
    """

    def __init__(self, book: Book, laws: Laws, weight: np.ndarray | None = None) -> None:
        book = book.compact()
        # A shard meets a few draws at a time, and BLAS is quicker on a matrix in this order.
        self.book = book = replace(book, matrix=np.asfortranarray(book.matrix))
        self.laws = laws
        self.weight = np.ones(book.n_policies) if weight is None else weight
        blocks = -(-book.n_policies // WIDTH)
        self._lane = np.argsort(similar_first(book))
        cell_lane = self._lane[book.policy[book.cell_start]]
        # Within a history the periods with claims come first, so that the kernel can stop early.
        # An effect that fades needs them in order of time.
        order = np.lexsort((-book.cell_claims * (not laws.fades), cell_lane))
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.searchsorted(cell_lane[order], cell_lane[order])
        block = cell_lane // WIDTH
        size, with_claims = np.zeros((2, blocks), np.int64)
        np.maximum.at(size, block, rank + 1)
        np.maximum.at(with_claims, block, np.where(book.cell_claims > 0, rank + 1, 0))
        start = np.concatenate([[0], np.cumsum(size)])
        slot = (start[block] + rank) * WIDTH + cell_lane % WIDTH
        claims = np.zeros(start[-1] * WIDTH)
        claims[slot] = book.cell_claims
        counts = np.union1d(book.cell_claims, [0]).astype(float)
        lane_weight = np.zeros(blocks * WIDTH)
        lane_weight[self._lane] = self.weight
        self._classes = book.classes.compact() if book.classes and laws.shared else None
        lane_class = np.zeros(blocks * WIDTH, np.uint32)
        lane_class[self._lane] = self._classes.row if self._classes else 0
        by_slot = np.argsort(slot[book.cell], kind="stable")
        self._layout = kernel.Layout(
            start,
            with_claims,
            claims,
            np.searchsorted(counts, claims).astype(float),
            counts,
            slot[book.cell][by_slot].astype(np.uint32),
            book.design[by_slot].astype(np.uint32),
            book.base[by_slot],
            lane_weight,
            lane_class,
        )
        if laws.fades:
            self._times = fading.Times(np.zeros_like(claims), np.zeros_like(lane_weight))
            self._times.gap[slot], self._times.ahead[self._lane] = book.gaps, book.ahead
        largest_base = np.full(len(book.matrix), 1e-200)
        np.maximum.at(largest_base, book.design, book.base)
        limit = _LARGEST_SATURATED_LOG_RATE if laws.saturated else _LARGEST_LOG_RATE
        self._ceiling = limit - np.log(largest_base)  # of x'β, by design row
        self._lowest_ceiling = self._ceiling.min(initial=np.inf)

    @cached_property
    def _picks(self) -> sparse.csr_array:
        """Effects × design rows, as far as the last effect that some row has."""
        size = len(self.book.matrix)
        levels = np.zeros((size, 0), int) if self.book.levels is None else self.book.levels
        places = levels.ravel(), np.repeat(np.arange(size), levels.shape[1])
        return sparse.csr_array((np.ones(levels.size), places), (levels.max(initial=-1) + 1, size))

    @cached_property
    def _outside(self) -> _Outside:
        """What each policy's log-likelihood holds beside the integral.

        That is Σ (n log λ − log n!) over rows, as a constant and multiples of β and the effects,
        and each period's ratio of gamma functions, as a histogram of counts.
        """
        book = self.book
        some = book.rows(book.claims > 0)
        terms = some.claims * np.log(some.base) - gammaln(some.claims + 1)
        constant = np.bincount(some.policy, terms, minlength=book.n_policies)
        shape = (book.n_policies, len(book.matrix))
        claims = sparse.csr_array((some.claims.astype(float), (some.policy, some.design)), shape)
        counts = self._layout.counts
        cells = (book.policy[book.cell_start], np.searchsorted(counts, book.cell_claims))
        histogram = sparse.csr_array((np.ones(len(cells[0])), cells), (shape[0], len(counts)))
        return _Outside(constant, claims @ book.matrix, claims @ self._picks.T, histogram)

    @cached_property
    def _outside_total(self) -> _Outside:
        return self._outside.weighted(self.weight)

    @cached_property
    def _base_by_design(self) -> np.ndarray:
        book = self.book
        return np.bincount(book.design, book.base * self.weight[book.policy], len(book.matrix))

    def _class_variances(self, draws: Draws) -> np.ndarray:
        if not self._classes:
            return np.empty((len(draws), 0))
        shift = draws.variance_slopes @ self._classes.matrix.T
        return class_variances(self.laws.shared, draws.shared_var[:, None], shift)

    def _batches(self, draws: Draws) -> list[slice]:
        size = max(1, _BATCH_VALUES // max(len(self.book.matrix), self.book.n_policies))
        return [slice(start, start + size) for start in range(0, len(draws), size)]

    def _run(
        self,
        task: int,
        draws: Draws,
        refine: float,
        out: np.ndarray,
        layout: kernel.Layout | None = None,
    ) -> np.ndarray:
        layout, laws = layout or self._layout, self.laws
        rates, excess = self.book.log_rates(draws), None
        if rates.max(initial=0) > self._lowest_ceiling:
            excess = np.maximum(rates - self._ceiling, 0)
            np.minimum(rates, self._ceiling, out=rates)
        np.exp(rates, out=rates)
        codes = _LAW_CODES[laws.shared], _LAW_CODES[laws.saturated]
        at = rates, draws.scalars, np.ascontiguousarray(self._class_variances(draws)), float(refine)
        if laws.fades and draws.fading.any():
            space = fading.scratch_space(layout, refine)
            fading.filter_shard(task, layout, self._times, codes[0], *at, *space, out)
        else:
            tables = table_space(len(layout.counts), refine) if laws.saturated else None
            kernel.integrate_shard(
                task, layout, codes, *at, kernel.scratch_space(layout), tables, out
            )
        if excess is not None and task != kernel.QUANTILES:
            self._charge_excess(
                excess, draws, layout, out, rates if task == kernel.GRADIENT else None
            )
        return rates

    def _charge_excess(
        self,
        excess: np.ndarray,
        draws: Draws,
        layout: kernel.Layout,
        out: np.ndarray,
        slopes: np.ndarray | None,
    ) -> None:
        """Take from the log integral what the ceiling on log λ spared it, so that it never gains.

        Out there a period's factor falls by N + 1/α for each unit of log λ, or by less.
        """
        book = self.book
        for draw in np.flatnonzero(excess.any(axis=1)):
            rows = np.flatnonzero(excess[draw, book.design])
            design, lane = book.design[rows], self._lane[book.policy[rows]]
            size = 1 / max(draws.alpha[draw], _LEAST_ALPHA)
            fall = book.cell_claims[book.cell[rows]] + size
            np.subtract.at(out[draw, 0], lane, fall * excess[draw, design])
            if slopes is not None:
                slopes[draw, design] = 0.0
                np.subtract.at(slopes[draw], design, fall * layout.weight[lane])
                if draws.alpha[draw] > _LEAST_ALPHA:
                    np.add.at(out[draw, 2], lane, size * excess[draw, design])

    def _by_policy(self, task: int, draws: Draws, refine: float, out: np.ndarray) -> np.ndarray:
        """Run the kernel in batches over ``out``, which is outputs × draws × policies."""
        for batch in self._batches(draws):
            part = draws[batch]
            lanes = np.full((len(part), len(out), len(self._layout.weight)), -1.0)
            if task == kernel.QUANTILES:
                lanes[:, :, self._lane] = out[:, batch].swapaxes(0, 1)
            self._run(task, part, refine, lanes)
            out[:, batch] = lanes.take(self._lane, axis=2).swapaxes(0, 1)
        return out

    def log_integral(self, draws: Draws, refine: float = 1.0) -> np.ndarray:
        """Return the part of the log-likelihood that holds the random effects."""
        out = np.empty((1, len(draws), self.book.n_policies))
        return self._by_policy(kernel.INTEGRAL, draws, refine, out)[0]

    def log_likelihood(self, draws: Draws, refine: float = 1.0) -> np.ndarray:
        """Return each policy's log-likelihood."""
        outside = self._outside.at(draws, count_terms(self._layout.counts, draws)[0])
        found = self.log_integral(draws, refine) + outside
        return np.minimum(found, 0.0)  # rounding could lift a history that is all but certain

    def total(self, draws: Draws) -> np.ndarray:
        """Return the weighted total log-likelihood of each draw."""
        total = self._outside_total.at(draws, count_terms(self._layout.counts, draws)[0])
        for batch in self._batches(draws):
            part = draws[batch]
            if self.laws == Laws() and not part.alpha.any():  # Poisson: rows of one design add up
                rates = self.book.log_rates(part)
                if rates.max(initial=0) < self._lowest_ceiling:
                    total[batch] -= np.exp(rates, out=rates) @ self._base_by_design
                    continue
            lanes = np.empty((len(part), 1, len(self._layout.weight)))
            self._run(kernel.INTEGRAL, part, 1.0, lanes)
            total[batch] += lanes[:, 0] @ self._layout.weight
        return total

    def gradients(self, draws: Draws) -> Gradient:
        """Return the weighted total of each of a few draws, and its slopes."""
        return self._gradients(draws, self._layout, self._outside_total)[0]

    def direct(self) -> tuple[Direct, np.ndarray | None]:
        """Return the first two arguments of `direct.log_likelihood`, for one thread's use."""
        layout, laws, outside = self._layout, self.laws, self._outside_total
        book = Direct(
            layout,
            (_LAW_CODES[laws.shared], _LAW_CODES[laws.saturated]),
            np.ascontiguousarray(self.book.matrix),
            self._ceiling,
            float(outside.constant),
            outside.by_beta,
            outside.histogram,
            kernel.scratch_space(layout),
        )
        return book, table_space(len(layout.counts), 1.0) if laws.saturated else None

    def pointwise_gradient(self, point: Draws, weight: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Return each policy's log-likelihood, and the gradient of their sum under any weights."""
        layout, outside = self._layout, self._outside_total
        if not np.array_equal(weight, self.weight):
            layout = layout._replace(weight=np.zeros_like(layout.weight))
            layout.weight[self._lane] = weight
            outside = self._outside.weighted(weight)
        gradient, integrals, ratios = self._gradients(point, layout, outside)
        return integrals[0, self._lane] + self._outside.at(point, ratios)[0], gradient.first()

    def _gradients(
        self, draws: Draws, layout: kernel.Layout, outside: _Outside
    ) -> tuple[Gradient, np.ndarray, np.ndarray]:
        """Also return each lane's log integral, and each count's ratio of gamma functions."""
        lanes = np.empty((len(draws), 4, len(layout.weight)))
        by_design_row = self._run(kernel.GRADIENT, draws, 1.0, lanes, layout)
        value, shared, alpha, last = (lanes @ layout.weight).T
        ratios, ratio_slopes = count_terms(layout.counts, draws)
        by_effect, by_slope = np.zeros_like(draws.effects), np.zeros_like(draws.variance_slopes)
        if width := len(outside.by_effect):
            by_effect[:, :width] = outside.by_effect + (self._picks @ by_design_row.T).T
        if self._classes:
            scores = [np.bincount(layout.risk_class, each) for each in lanes[:, 1] * layout.weight]
            variances = self._class_variances(draws)
            by_shift = np.where(variances < 0.99 * LARGEST_CLASS_VARIANCE, scores, 0.0)
            by_shift *= self._stretch(variances)
            shared = by_shift.sum(axis=1) / self._stretch(draws.shared_var)
            by_slope = by_shift @ self._classes.matrix
        gradient = Gradient(
            value + outside.at(draws, ratios),
            outside.by_beta + by_design_row @ self.book.matrix,
            shared,
            alpha + ratio_slopes @ outside.histogram,
            last * (not self.laws.fades),
            last * self.laws.fades,
            by_effect,
            by_slope,
        )
        return gradient, lanes[:, 0], ratios

    def _stretch(self, variance: np.ndarray) -> np.ndarray | float:
        """Return the slope of log v against what the classes shift."""
        variance = np.maximum(variance, 1e-300)
        return 1.0 if self.laws.shared == "gamma" else np.log1p(variance) * (1 + 1 / variance)

    def rating(self, draws: Draws) -> Rating:
        """Return the coefficients and Bühlmann's factors."""
        out = np.empty((kernel.RATING_OUTPUTS, len(draws), self.book.n_policies))
        rating = Rating(*self._by_policy(kernel.RATING, draws, _RATING_REFINE, out))
        rating.bm[:, self.book.policy_periods == 0] = 1.0
        return rating

    def theta_quantiles(self, draws: Draws, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles of θ, levels × draws × policies."""
        out = np.empty((len(probabilities), len(draws), self.book.n_policies))
        out[:] = probabilities
        return np.exp(self._by_policy(kernel.QUANTILES, draws, _QUANTILE_REFINE, out), out=out)
