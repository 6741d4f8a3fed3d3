"""A large book's figures from a few points in place of all its draws.

Under a narrow posterior the logarithm of a policy's figure is almost linear in the parameters. So
points with the draws' mean and covariance give its mean and its spread, and its interval is the
lognormal one. A policy whose figures are too unsure for that, or are far from lognormal,
is left to the draws.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.lanes import WIDTH
from bayes_bm.likelihood.parameters import Draws, remembered
from bayes_bm.rating.intervals import mean_product

_LARGEST_ERROR = 0.008  # in an interval's end, against the draws' own
_CHANCE = 4.5  # standard errors of such an end, were the draws independent
_NUDGE = 0.05  # in log Var θ
_THETA_ERROR = 0.3  # in an end of θ's interval, for each unit of that end's spread over the draws
_LEAST_SAVING, _SHAPE_DRAWS, _LEAST_BEYOND = 8, 400, 19


@dataclass(frozen=True, eq=False)
class Condensed:
    """``points`` stand for some draws, at an interval of one probability.

    Attributes
    ----------
    to_draws
        Draws × points: takes a linear function's values at the points to those at the draws.
    score, noise
        The normal score of the interval's end, and how far the draws' own may be from it.
    """

    points: Draws
    to_draws: np.ndarray
    score: float
    noise: float

    @classmethod
    def of(cls, draws: Draws, interval: float) -> Self | None:
        """Return None where there are too many parameters, or too few draws beyond an end."""
        x, tail = draws.flat(np.sqrt), (1 - interval) / 2
        centre, varies = x.mean(axis=0), np.ptp(x, axis=0) > 0
        size = (varies.sum() // WIDTH + 1) * WIDTH
        if size * _LEAST_SAVING > len(x) or tail * len(x) < _LEAST_BEYOND:
            return None
        at_draws = np.linalg.qr(np.column_stack([np.ones(len(x)), (x - centre)[:, varies]]))[0][
            :, 1:
        ]
        noise = np.random.default_rng(0).standard_normal((size, at_draws.shape[1]))
        at_points = np.linalg.qr(np.column_stack([np.ones(size), noise]))[0][:, 1:]
        turn = at_draws @ at_points.T
        points = centre + turn.T @ ((x - centre) * varies) * np.sqrt(size / len(x))
        score = float(-ndtri(tail))
        chance = _CHANCE * np.sqrt(tail * (1 - tail) * 2 * np.pi * np.exp(score**2) / len(x))
        return cls(
            draws.from_flat(points, np.square),
            turn * np.sqrt(len(x) / size) + 1 / size,
            score,
            float(chance),
        )

    def interval(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return both ends by policy, given points × policies, and whether they can be trusted."""
        mean = values.mean(axis=0)
        with np.errstate(all="ignore"):
            logs = np.log(np.where(values == values[0], 1, values / values[0]))
            logs -= logs.mean(axis=0)
            spread = np.sqrt((logs * logs).mean(axis=0))
            error = self.noise * spread
            if len(
                some := np.flatnonzero((spread > 0.7 * _LARGEST_ERROR) & (error < _LARGEST_ERROR))
            ):
                error[some] += spread[some] * self._misfit(logs[:, some])
            lower, upper = (
                mean * np.exp(x * spread - spread**2 / 2) for x in (-self.score, self.score)
            )
        return lower, upper, error < _LARGEST_ERROR

    def _misfit(self, logs: np.ndarray) -> np.ndarray:
        """Return how far skew and kurtosis move an end, by the Cornish-Fisher expansion."""
        some = self.to_draws[:: len(self.to_draws) // _SHAPE_DRAWS + 1]
        x = (some - some.mean(axis=0)).astype(np.float32) @ logs.astype(np.float32)
        square = x * x
        second, third, fourth = (
            square.mean(axis=0),
            mean_product(square, x),
            mean_product(square, square),
        )
        z, skew, kurtosis = self.score, third / second**1.5, fourth / second**2 - 3
        return np.abs(skew * (z * z - 1) / 6) + np.abs(kurtosis * (z**3 - 3 * z) / 24)

    def at_every_draw(self, values: np.ndarray) -> np.ndarray:
        """Return draws × policies, given points × policies."""
        return np.exp(np.log(np.maximum(values, 1e-300)).T @ self.to_draws.T).T

    def theta_interval(
        self, history: Histories, coefficient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both ends of θ's interval by policy, and whether they can be trusted.

        They are the ends at the mean, widened by how far the coefficient moves with the draws.
        That fails where an end itself moves much, as a gamma effect's lower one does with Var θ.
        """
        if not history.laws.shared:
            return np.ones((2, history.book.n_policies)), np.ones(history.book.n_policies, bool)
        levels, mean = ndtr([-self.score, self.score])[:, None, None], self.points.mean()
        nudged = replace(mean, shared_var=mean.shared_var * np.exp(_NUDGE))
        with np.errstate(all="ignore"):
            logs, moved = (np.log(history.theta_quantiles(x, levels)[:, 0]) for x in (mean, nudged))
            half, spread = (logs[1] - logs[0]) / 2, np.log(coefficient).std(axis=0)
            wider = np.hypot(half, self.score * spread) - half
            elasticity = np.abs(moved - logs).max(axis=0) / _NUDGE
            by_variance = elasticity * np.log(history.shared_var(self.points)).std(axis=0)
            sure = _THETA_ERROR * np.hypot(by_variance, spread) < _LARGEST_ERROR
        return np.exp(logs + np.outer([-1, 1], wider)), sure


condensed = remembered(Condensed.of)
