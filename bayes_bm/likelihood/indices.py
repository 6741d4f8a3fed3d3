"""The few functions of the parameters that a policy's figures depend on."""

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, remembered
from bayes_bm.likelihood.regression import Indices

MOST_CHANGES = 8
_SLIGHT = 1e-10  # a variance of log λ between periods


class Space:
    """The indices of some policies, as sums over parameters.

    The first ``n_curved`` are the history's level of log λ, next period's against that, and the
    log of one plus each variance; ``by_sd``, the root of that for Var θ. The `MOST_CHANGES` after
    them are the parameters that make the history's periods differ most, which matter to first
    order only.
    """

    def __init__(
        self, history: Histories, upcoming: Book | None, draws: Draws, by_sd: bool
    ) -> None:
        book, (point, spreads, noise), self._draws = history.book, _overview(draws), draws
        shared, classes = history.class_variances(draws)
        self._variances = [*shared.T, *noise]
        self._n_roots = shared.shape[1] * by_sd
        variances = [classes] * bool((shared != shared[0]).any())
        variances += [np.full_like(classes, shared.shape[1] + k) for k in range(len(noise))]
        n_levels, n_linear = 1 + (upcoming is not None), point.beta.size + point.effects.size
        self.n_curved = n_levels + len(variances)
        self._each = self.n_curved + MOST_CHANGES

        # Each part holds policies, which of their indices it adds to, parameters and weights.
        with np.errstate(all="ignore"):
            policy, parameter, mean, variance = _moments(book, _influence(book, point), n_linear)
            parts: list[tuple] = [(policy, 0, parameter, mean)]
            if upcoming is not None:
                later = _moments(upcoming, upcoming.row_means(point), n_linear)
                parts += [(policy, 1, parameter, -mean), (later[0], 1, *later[1:3])]
            variance *= spreads[parameter]
        everyone = np.arange(book.n_policies)
        parts += [(everyone, j, n_linear + x, 1.0) for j, x in enumerate(variances, n_levels)]
        order = np.lexsort((-variance, policy))
        rank = np.arange(len(order)) - np.searchsorted(policy, policy)
        kept = (rank < MOST_CHANGES) & (variance[order] > _SLIGHT)
        parts.append((policy[kept], self.n_curved + rank[kept], parameter[order][kept], 1.0))

        width = n_linear + len(self._variances)
        keys = np.concatenate([(who * self._each + j) * width + what for who, j, what, _ in parts])
        keys, place = np.unique(keys, return_inverse=True)
        weight = np.bincount(place, np.concatenate([np.full(len(x[0]), x[3]) for x in parts]))
        kept = ~(np.abs(weight) < 1e-14)
        self._used, parameter = np.unique(keys[kept] % width, return_inverse=True)
        start = np.searchsorted(keys[kept] // width, np.arange(book.n_policies * self._each + 1))
        self._indices, self._n_linear = Indices(start, parameter, weight[kept] + 0.0), n_linear

    def parameters(self, anchors: np.ndarray, width: int) -> np.ndarray:
        """Return a row for each parameter in use: at the anchors, then at ``width`` draws."""
        beta, effects = self._draws.beta, self._draws.effects
        ends = np.searchsorted(self._used, [beta.shape[1], self._n_linear])
        rows = np.zeros((len(self._used), len(anchors) + width))
        drawn = rows[:, len(anchors) : len(anchors) + len(beta)]
        drawn[: ends[0]] = beta.T[self._used[: ends[0]]]
        drawn[ends[0] : ends[1]] = effects.T[self._used[ends[0] : ends[1]] - beta.shape[1]]
        for row in range(ends[1], len(rows)):
            which = self._used[row] - self._n_linear
            drawn[row] = np.log1p(self._variances[which]) ** (0.5 if which < self._n_roots else 1)
        rows[:, : len(anchors)] = drawn[:, anchors]
        return rows

    def indices(self, policies: slice) -> Indices:
        """Return those of a run of policies."""
        start = self._indices.start[policies.start * self._each : policies.stop * self._each + 1]
        return self._indices._replace(start=start)


@remembered
def _overview(draws: Draws) -> tuple[Draws, np.ndarray, list[np.ndarray]]:
    """Return the mean, the variance of each coefficient and effect, and the noises that vary.

    Fading counts among those.
    """
    noise = [draws.overdispersion, draws.saturated_var][: 2 if draws.alpha.any() else 1]
    spreads = np.append(draws.beta.var(axis=0), draws.effects.var(axis=0))
    return draws.mean(), spreads, [each for each in (*noise, draws.fading) if np.ptp(each)]


def _influence(book: Book, point: Draws) -> np.ndarray:
    """Return about how much each row's log λ moves its history's integral."""
    mean, v, c = book.row_means(point), point.shared_var[0], point.overdispersion[0]
    theta = (1 + v * book.policy_claims) / (1 + v * np.bincount(book.policy, mean, book.n_policies))
    in_period = np.bincount(book.cell, mean)[book.cell] * theta[book.policy]
    return mean * (1 + c * book.cell_claims[book.cell]) / (1 + c * in_period)


def _moments(book: Book, weight: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Return the policies and parameters that meet, with the term's weighted mean and variance."""
    matrix = book.matrix[book.design]
    row, parameter = np.nonzero(matrix)
    value = matrix[row, parameter]
    for level in () if book.levels is None else book.levels[book.design].T:
        row, value = np.append(row, np.arange(len(level))), np.append(value, np.ones(len(level)))
        parameter = np.append(parameter, matrix.shape[1] + level)
    weight = weight + 1e-300
    share = (weight / np.bincount(book.policy, weight)[book.policy])[row]
    keys, place = np.unique(book.policy[row] * width + parameter, return_inverse=True)
    mean, square = (np.bincount(place, share * x) + 0.0 for x in (value, value**2))
    return keys // width, keys % width, mean, square - mean**2
