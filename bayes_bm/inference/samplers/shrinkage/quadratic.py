"""A quadratic in place of the centred density, under which all but the groups' scales is normal.

With f(w) ≈ b'w − w'Hw/2 and the groups' precisions Λ, write H + Λ = LL' and c = L⁻¹b. Then
z = L'w − c is standard normal whatever the scales are, and their own density has a closed form.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrsv

from bayes_bm.errors import FitError
from bayes_bm.inference.samplers.regions import Piecewise
from bayes_bm.inference.samplers.shrinkage.centred import Centred

AS_GOOD_AS_ZERO = -60.0  # a log variance
_KNOTS = np.array([-200.0, -100, -50, -30, -20, -14, -10, -8, -6, -4, -2, 0, 2, 6])
_NEARBY = np.array([-0.5, 0, 0.25, 0.5, 1])
SCALES = _KNOTS[0], _KNOTS[-1]
_RELEVANT, _LARGEST_RISE = 8.0, 1.5  # in log density: below the top, and between two knots
_LEAST_SKEWED_CURVATURE = 0.02


@dataclass(frozen=True, eq=False)
class Normal:
    """The distribution of w at given log variances. L is [[diagonal, 0], [border, root]]."""

    scales: np.ndarray
    precision: np.ndarray  # Λ
    diagonal: np.ndarray
    border: np.ndarray
    root: np.ndarray
    shift: np.ndarray  # c
    evidence: float  # the log of the integral over w
    log_density: float  # that with the prior of the scales

    def point(self, z: np.ndarray) -> np.ndarray:
        """Return w."""
        n, y = len(self.diagonal), self.shift + z
        dense = dtrsv(self.root, y[n:], lower=1, trans=1)
        return (
            np.concatenate([(y[:n] - dense @ self.border) / self.diagonal, dense]) if n else dense
        )

    def standard(self, w: np.ndarray) -> np.ndarray:
        """Return z."""
        n = len(self.diagonal)
        first = self.diagonal * w[:n] + w[n:] @ self.border
        return np.concatenate([first, w[n:] @ self.root]) - self.shift

    def residual(
        self, z: np.ndarray, w: np.ndarray, value: float, slope: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """From f and its slopes, return what the quadratic misses, and its slopes against z."""
        pull = self.precision * w
        missed = value - (pull @ w + self.shift @ self.shift - z @ z) / 2
        return missed, _solve(self.diagonal, self.border, self.root, slope - pull) + z


def _solve(diagonal: np.ndarray, border: np.ndarray, root: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return L⁻¹x."""
    if not (n := len(diagonal)):
        return dtrsv(root, x, lower=1)
    first = x[:n] / diagonal
    return np.concatenate([first, dtrsv(root, x[n:] - border @ first, lower=1)])


@dataclass(frozen=True, eq=False)
class Quadratic:
    """b, and H as [[diagonal, border'], [border, dense]]."""

    centred: Centred
    diagonal: np.ndarray
    border: np.ndarray
    dense: np.ndarray
    linear: np.ndarray

    @classmethod
    def around(cls, centred: Centred, points: np.ndarray) -> Self:
        """Average the curvature and the slopes over some points."""
        n, totals = centred.n_diagonal, centred.curvature(points[0])
        for more in map(centred.curvature, points[1:]):
            totals = tuple(map(np.add, totals, more))
        diagonal, rows = np.maximum(totals[0] / len(points), 1e-6), totals[1] / len(points)
        border, dense = rows[:, :n].copy(), (rows[:, n:] + rows[:, n:].T) / 2
        # The likelihood need not be concave in the variances, but H must be for any scales at all.
        explained = border / diagonal @ border.T
        values, vectors = np.linalg.eigh(dense - explained)
        dense = explained + vectors * np.maximum(np.abs(values), 1e-9) @ vectors.T
        skewed = len(dense) - centred.n_plain + np.arange(centred.posterior.n_skewed)
        dense[skewed, skewed] += _LEAST_SKEWED_CURVATURE
        found = cls(centred, diagonal, border, dense, np.zeros(centred.size))
        slopes = np.mean([centred.gradients(each[None])[1][0] for each in points], axis=0)
        return found.with_slope(points.mean(axis=0), slopes)

    def with_slope(self, w: np.ndarray, slope: np.ndarray, share: float = 1.0) -> Self:
        """Return the quadratic that has this slope at w, and a share of the curvature."""
        n = len(self.diagonal)
        diagonal, border, dense = (x * share for x in (self.diagonal, self.border, self.dense))
        bend = [diagonal * w[:n] + w[n:] @ border, border @ w[:n] + dense @ w[n:]]
        return type(self)(self.centred, diagonal, border, dense, slope + np.concatenate(bend))

    def given(self, scales: np.ndarray) -> Normal:
        """Return the distribution of w at the groups' log variances."""
        centred, n = self.centred, len(self.diagonal)
        precision = np.zeros(centred.size)
        precision[: centred.n_members] = np.repeat(np.exp(-scales), centred.sizes)
        diagonal, border, dense = np.sqrt(self.diagonal + precision[:n]), self.border, self.dense
        if n:
            border = border / diagonal
        dense = dense - border @ border.T if n else dense.copy()
        dense.ravel()[:: len(dense) + 1] += precision[n:]
        try:  # NumPy's releases the GIL, and SciPy's does not
            root = np.linalg.cholesky(dense.T, upper=True).T
        except np.linalg.LinAlgError:
            raise FitError(
                "The terms of the model cannot be told apart. Simplify the formula."
            ) from None
        shift = _solve(diagonal, border, root, self.linear)
        evidence = (shift @ shift - centred.sizes @ scales) / 2 - np.log(root.diagonal()).sum()
        evidence -= np.log(diagonal).sum() if n else 0.0
        prior = sum(each.prior(x) for each, x in zip(centred.groups, scales, strict=True))
        return Normal(scales, precision, diagonal, border, root, shift, evidence, evidence + prior)

    def moved(self, scales: np.ndarray, group: int, scale: float) -> Normal:
        """Return that with one of them changed."""
        scales = scales.copy()
        scales[group] = scale
        return self.given(scales)

    def profile(self, scales: np.ndarray, group: int) -> Piecewise:
        """Return the density of one log variance given the others, with knots where it needs."""

        def at(knots: np.ndarray) -> np.ndarray:
            return np.array([self.moved(scales, group, x).log_density for x in knots])

        knots = np.union1d(_KNOTS, (scales[group] + _NEARBY).clip(*SCALES))
        found = at(knots)
        for _ in range(12):
            heights = _first_hill(knots, found, scales[group])
            higher = np.maximum(heights[1:], heights[:-1]) - heights.max()
            steep = np.abs(np.diff(heights)) > _LARGEST_RISE - higher / 2
            if not (coarse := (higher > -_RELEVANT) & steep).any():
                break
            middles, places = (knots[1:] + knots[:-1])[coarse] / 2, np.flatnonzero(coarse) + 1
            knots, found = np.insert(knots, places, middles), np.insert(found, places, at(middles))
        heights = _first_hill(knots, found, scales[group])
        return Piecewise(knots, heights - heights.max())

    def best_scales(self, scales: np.ndarray, sweeps: int = 2) -> np.ndarray:
        """Move each log variance in turn to the middle of its density."""
        scales = scales.copy()
        for group in list(range(len(scales))) * min(sweeps, len(scales)):
            scales[group] = self.profile(scales, group).quantile(np.array([0.5]))[0]
        return scales


def _first_hill(knots: np.ndarray, heights: np.ndarray, start: float) -> np.ndarray:
    """Cut off any further hill to the right. Far out, a quadratic overrates a thin level."""
    rises = np.diff(heights)
    falling = np.logical_or.accumulate((knots[1:] > start) & (rises < 0))
    beyond = np.logical_or.accumulate(falling & (rises > 0))
    return np.cumsum([heights[0], *np.where(beyond, -4 * np.diff(knots), rises)])
