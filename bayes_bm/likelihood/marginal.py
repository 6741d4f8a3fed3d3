"""The log-likelihood of a whole book, with the random effects integrated out."""

from collections.abc import Callable, Iterable

import numpy as np

from bayes_bm.likelihood.book import Book, distinct
from bayes_bm.likelihood.chunks import similar_first
from bayes_bm.likelihood.direct import Direct
from bayes_bm.likelihood.parameters import Draws, Gradient, Laws
from bayes_bm.likelihood.shard import Shard
from bayes_bm.likelihood.threads import in_threads

_SHARD_ROWS = 2**15  # a shard's arrays stay in cache while it goes through many draws
_DRAWS_A_TASK = 128


class Marginal:
    """A book's likelihood. Each distinct history is computed once.

    The shards, and the order in which their results are added, do not depend on the number of
    cores, and so neither does any result.
    """

    def __init__(
        self, book: Book, laws: Laws, cores: int | None = None, weight: np.ndarray | None = None
    ) -> None:
        """``weight`` says how many times each policy counts."""
        self.laws, self.cores = laws, cores
        self._n_policies, self._owner = book.n_policies, np.arange(book.n_policies)
        if laws.shared is None:
            # Periods are independent, so each is a history, and far more of them are equal.
            self._owner, book = book.policy[book.cell_start], book.by_period()
        first, place = distinct(book.history_keys())
        weight = np.bincount(place, None if weight is None else weight[self._owner]).astype(float)
        order = np.argsort(np.argsort(similar_first(book))[first])
        rows = np.cumsum(np.diff(book.policy_start)[first[order]])
        parts = np.split(order, np.flatnonzero(np.diff(rows // _SHARD_ROWS)) + 1)
        self._shards = list(
            in_threads(lambda part: Shard(book.take(first[part]), laws, weight[part]), parts, cores)
        )
        self._kind, self._parts = place, parts
        self.n_histories = len(first)

    def total(self, draws: Draws, advance: Callable[[float], object] | None = None) -> np.ndarray:
        """Return the log-likelihood of each draw, telling ``advance`` of the draws done."""
        batches = [slice(i, i + _DRAWS_A_TASK) for i in range(0, len(draws), _DRAWS_A_TASK)]
        tasks = [(shard, batch) for batch in batches for shard in self._shards]
        results = in_threads(lambda task: task[0].total(draws[task[1]]), tasks, self.cores)
        total = np.zeros(len(draws))
        for (_, batch), result in zip(tasks, results, strict=True):
            total[batch] += result
            if advance is not None:
                advance(len(result) / len(self._shards))
        return total

    def gradients(self, draws: Draws, cores: int | None = None) -> Gradient:
        """Return the log-likelihood of each of a few draws, and its slopes."""
        if len(self._shards) == 1:
            return self._shards[0].gradients(draws)
        return _added(in_threads(lambda s: s.gradients(draws), self._shards, cores or self.cores))

    def roughness(self, segments: Draws) -> np.ndarray:
        """Return by history how far it is from quadratic, and how many times it counts.

        The ``segments`` are each four evenly spaced points, from one posterior draw to another.
        """

        def of(shard: Shard) -> np.ndarray:
            values = shard.log_likelihood(segments).reshape(-1, 4, len(shard.weight))
            # That is the cubic term, at the distance of a draw from the mean.
            cubic = np.diff(values, 3, axis=1)[:, 0] * 27 / 6 / 2**1.5
            return np.array([np.sqrt(np.mean(cubic**2, axis=0)), shard.weight])

        return np.hstack(list(in_threads(of, self._shards, self.cores)))

    def selected(self, weight: np.ndarray) -> list[tuple[Book, np.ndarray]]:
        """Return the histories that have a weight, given those in the order of `roughness`."""
        parts = np.split(weight, np.cumsum([len(each.weight) for each in self._shards])[:-1])
        return [
            (shard.book.take(np.flatnonzero(own)).compact(), own[own > 0])
            for shard, own in zip(self._shards, parts, strict=True)
        ]

    def direct(self) -> tuple[Direct, np.ndarray | None] | None:
        """Return `Shard.direct`, if the book is a single shard."""
        return self._shards[0].direct() if len(self._shards) == 1 else None

    def pointwise_gradient(self, point: Draws, weight: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Return each policy's log-likelihood, and the gradient of their weighted sum."""
        by_kind = np.bincount(self._kind, weight[self._owner])
        values, gradients = np.empty(self.n_histories), []
        for shard, part in zip(self._shards, self._parts, strict=True):
            values[part], gradient = shard.pointwise_gradient(point, by_kind[part])
            gradients.append(gradient)
        return np.bincount(self._owner, values[self._kind], self._n_policies), _added(gradients)

    def quadrature_error(self, draws: Draws) -> float:
        """Return the most that any history's log-likelihood moves when the step is halved."""

        def error(shard: Shard) -> float:
            return np.abs(shard.log_integral(draws, 2.0) - shard.log_integral(draws)).max()

        return float(np.max(list(in_threads(error, self._shards, self.cores))))


def _added(parts: Iterable[Gradient]) -> Gradient:
    return Gradient._make(sum(each) for each in zip(*parts, strict=True))
