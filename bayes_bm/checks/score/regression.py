"""Poisson and negative binomial regression: the null models of the score tests.

This shares no code with the models' likelihood, so that the tests are a check on it.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from bayes_bm.errors import FitError
from bayes_bm.formula.support import row_chunks, triangle

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_MAX_STEPS = 300
_MAX_ALPHA = 1e8
_LEVEL_ROUNDS, _LEVEL_TOLERANCE = 8, 0.3  # the second in standard errors


@dataclass(frozen=True)
class NullFit:
    """A fitted regression: its coefficients (in its own basis), α, and each cell's mean."""

    beta: Floats
    alpha: float
    mean: Floats


class Dispersion:
    """The negative binomial log-likelihood of some counts as a function of α, down to α = 0."""

    def __init__(self, counts: Integers) -> None:
        self.counts = counts.astype(np.float64)
        # Γ(N + 1/α) / Γ(1/α) is a product over j < N, so only the number of counts above j matters.
        self._above = (len(counts) - np.cumsum(np.bincount(counts)))[:-1].astype(np.float64)
        self._j = np.arange(len(self._above), dtype=np.float64)

    def loglik(self, mean: Floats, alpha: float) -> float:
        """The log-likelihood without Σ(N log μ − log N!), which is free of α."""
        if alpha == 0:
            return -float(mean.sum())
        gammas = self._above @ np.log1p(alpha * self._j)
        return float(gammas - (self.counts + 1 / alpha) @ np.log1p(alpha * mean))

    def score(self, alpha: float, mean: Floats) -> float:
        """The derivative of the log-likelihood in α."""
        z = alpha * mean
        weight = mean / (1 + z)
        if z.max() < 1e-3:
            # (log(1 + z) − z/(1 + z)) / α² cancels here, so it is taken from its series.
            curve = float(mean**2 @ (1 / 2 - z * (2 / 3 - z * (3 / 4 - z * 4 / 5))))
        else:
            curve = float(np.sum(np.log1p(z) - alpha * weight)) / alpha**2
        gammas = self._above @ (self._j / (1 + alpha * self._j))
        return float(gammas + curve - self.counts @ weight)

    def estimate(self, mean: Floats, start: float) -> float:
        """The α ≥ 0 that maximises the likelihood; `start` is the last estimate, or zero."""
        if start == 0:
            # Zero can be a local maximum only: one large, well fitted count is enough for that.
            grid = [0.0, *10.0 ** np.arange(-3, 2.1, 0.5)]
            start = max(grid, key=lambda alpha: self.loglik(mean, alpha))
        if start == 0 and self.score(0.0, mean) <= 0:
            return 0.0
        near, factor = start or 1e-4, 1.05
        rising = self.score(near, mean) > 0
        while near < _MAX_ALPHA:
            far = near * factor if rising else (near / factor if near > 1e-8 else 0.0)
            if (self.score(far, mean) > 0) != rising:
                return optimize.brentq(self.score, near, far, (mean,), xtol=1e-14, rtol=1e-10)
            if far == 0:
                return 0.0
            near, factor = far, min(factor**3, 10)
        raise FitError("The negative binomial dispersion has no finite estimate in these data.")


class CountRegression:
    """Rows with mean λ = offset × exp(x'β), in cells (policy-periods) that share their noise.

    A cell's total is NB(Σλ, α), and its split over the cell's rows is multinomial. `cell` is
    each row's cell, in increasing order, and `row` is each row's row in `matrix`.
    """

    def __init__(
        self, claims: Integers, cell: Integers, matrix: Floats, row: Integers, offset: Floats
    ) -> None:
        self._cell, self._row, self._offset = cell, row, offset
        self._x = _orthonormal(matrix)
        self._claims_by_row = np.bincount(row, claims, len(matrix))
        self._is_split = np.bincount(cell)[cell] > 1
        self._split_cells, self._split_cell = np.unique(cell[self._is_split], return_inverse=True)
        self.dispersion = Dispersion(np.bincount(cell, claims).astype(np.int64))

    def poisson(self) -> NullFit:
        """Fit with α = 0."""
        level = np.log(self._claims_by_row.sum() / self._offset.sum())
        return self._maximise(self._x.sum(axis=0) * level, free_alpha=False)

    def negative_binomial(self, poisson: NullFit) -> NullFit:
        """Fit β and α ≥ 0. They are orthogonal, so updating them in turn converges quickly."""
        return self._maximise(poisson.beta, free_alpha=True)

    def with_period_levels(self, null: NullFit, period: Integers) -> tuple[NullFit, Floats]:
        """Fit again with a level for each period of the cells, and return those levels too.

        The levels and β are updated in turn, so the formula may hold a trend of its own.
        """
        levels, counts, other = np.ones(period.max() + 1), self.dispersion.counts, copy(self)
        for _ in range(_LEVEL_ROUNDS):
            weight = 1 / (1 + null.alpha * null.mean)
            # Half a claim on either side keeps a period without claims at a level above zero.
            seen = np.bincount(period, weight * counts) + 0.5
            step = seen / (np.bincount(period, weight * null.mean) + 0.5 * levels)
            if np.abs(np.log(step) * np.sqrt(seen)).max() < _LEVEL_TOLERANCE:
                break
            levels *= step
            other._offset = self._offset * levels[period][self._cell]
            null = other._maximise(null.beta, free_alpha=True, alpha=null.alpha)
        return null, levels

    def _maximise(self, beta: Floats, *, free_alpha: bool, alpha: float = 0.0) -> NullFit:
        # The gain that is left, not the step, ends the search: where a level has no claims its
        # coefficient has no finite estimate, but the fitted means have a limit.
        tolerance = 1e-11 + 1e-14 * self._claims_by_row.sum()
        linear, rate, mean = self._predict(beta)
        for _ in range(_MAX_STEPS):
            if free_alpha:
                alpha = self.dispersion.estimate(mean, alpha)
            gradient, information = self._derivatives(rate, mean, alpha)
            information[np.diag_indices_from(information)] += 1e-15 * np.trace(information)
            step = np.linalg.solve(information, gradient)
            if abs(gradient @ step) < tolerance:
                return NullFit(beta, alpha, mean)
            before = self._loglik(linear, mean, alpha)
            # Only rises are capped: rows without claims may have far to fall.
            step /= max(np.max(self._x @ step / (linear.max() + 5 - linear)), 1)
            for _ in range(40):
                linear, rate, mean = self._predict(beta + step)
                if self._loglik(linear, mean, alpha) >= before - 1e-10 * (1 + abs(before)):
                    break
                step /= 2
            beta = beta + step
        raise FitError(
            "The regression behind the score tests did not converge. Look for extreme covariate "
            "values or exposures or, if there are few claims, use a formula with fewer terms."
        )

    def _predict(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        linear = self._x @ beta
        rate = np.exp(linear)[self._row] * self._offset
        return linear, rate, np.bincount(self._cell, rate) if len(self._split_cells) else rate

    def _loglik(self, linear: Floats, mean: Floats, alpha: float) -> float:
        return float(self._claims_by_row @ linear) + self.dispersion.loglik(mean, alpha)

    def _derivatives(self, rate: Floats, mean: Floats, alpha: float) -> tuple[Floats, Floats]:
        """The gradient in β, and minus the Hessian."""
        x, split = self._x, self._is_split
        spread = 1 + alpha * mean
        noise = (1 + alpha * self.dispersion.counts) / spread
        expected = rate * noise[self._cell]
        gradient = (self._claims_by_row - np.bincount(self._row, expected, len(x))) @ x
        weight = np.where(split, expected, expected / spread[self._cell])
        weight = np.bincount(self._row, weight, len(x))
        information = np.zeros((x.shape[1], x.shape[1]))
        for rows in row_chunks(x):
            information += (x[rows].T * weight[rows]) @ x[rows]
        if alpha and len(self._split_cells):
            scaled = (rate * np.sqrt(alpha * noise / spread)[self._cell])[split]
            shape = (len(self._split_cells), len(x))
            sums = sparse.csr_array((scaled, (self._split_cell, self._row[split])), shape) @ x
            information -= sums.T @ sums
        return gradient, information


def _orthonormal(matrix: Floats) -> Floats:
    """A basis of the same columns in which no covariate's units or origin matter."""
    root = triangle(matrix[rows] for rows in row_chunks(matrix))
    sizes = np.abs(root).max(axis=0)
    if len(root) < matrix.shape[1] or np.any(np.abs(np.diag(root)) <= 1e-13 * sizes):
        raise FitError("The columns of the design matrix are collinear. Leave one out.")
    return matrix @ np.linalg.inv(root)
