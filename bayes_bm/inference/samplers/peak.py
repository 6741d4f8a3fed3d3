"""The top of a log density, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayes_bm.errors import FitError
from bayes_bm.likelihood.threads import single_threaded_blas
from bayes_bm.progress import progress_bar

type Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
type Gradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # of a few points

_STEP = 0.01  # of finite differences, in standard errors
_AT_ONCE = 32  # points that share a pass over the book
_CLOSE_ENOUGH = 1e-4  # log density left to gain


class Target(Protocol):
    """A log density whose first ``n_skewed`` coordinates can be far from normal."""

    n_skewed: int
    log_variances: np.ndarray

    def density(self, points: np.ndarray) -> np.ndarray: ...

    def gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Peak:
    """A maximum. ``spread @ spread.T`` is the inverse of the curvature."""

    point: np.ndarray
    value: float
    spread: np.ndarray
    converged: bool

    @property
    def log_mass(self) -> float:
        """The log of the integral around it, by Laplace's approximation."""
        return self.value + np.linalg.slogdet(self.spread * np.sqrt(2 * np.pi))[1]


def climb(
    gradient: Gradient,
    start: np.ndarray,
    *spreads: np.ndarray,
    together: Gradients | None = None,
    rough: bool = False,
) -> Peak:
    """Maximise by L-BFGS in units of rough standard errors, and finish with Newton's method.

    ``spreads`` are the diagonal blocks of those errors; a vector stands for a diagonal matrix.
    ``together`` gives the gradients of several points for less than each would cost alone.
    If ``rough``, L-BFGS leaves more to Newton's method, which saves passes from a good start.
    """
    spread = block_diag(*(np.diag(each) if each.ndim == 1 else each for each in spreads))
    point = start
    with single_threaded_blas(), progress_bar("Finding the peak", 2 * len(start) + 40) as bar:

        def counted(point: np.ndarray) -> tuple[float, np.ndarray]:
            bar.update(bar.n < bar.total - 1)
            return gradient(point)

        def slopes(points: np.ndarray) -> np.ndarray:
            bar.update(min(len(points), bar.total - 1 - bar.n))
            return together(points)[1] if together else np.array([gradient(x)[1] for x in points])

        for _ in range(5):
            point = ascend(counted, point, spread, rough)
            spread = _whiten(slopes, point, spread)
            value, slope = counted(point)
            step = spread.T @ slope
            if step @ step < 0.01:
                closer = point + spread @ step
                closer_value, closer_slope = counted(closer)
                if np.linalg.norm(spread.T @ closer_slope) < np.linalg.norm(step):
                    point, value, step = closer, closer_value, spread.T @ closer_slope
                if step @ step < _CLOSE_ENOUGH:
                    return Peak(point, value, spread, converged=True)
    return Peak(point, value, spread, converged=False)


def ascend(gradient: Gradient, start: np.ndarray, spread: Any, rough: bool = False) -> np.ndarray:
    """Go uphill to a maximum or, if ``rough``, to within a fraction of a standard error of one."""
    level = gradient(start)[0]
    if not np.isfinite(level):
        raise FitError(
            "The likelihood is not finite at the starting values. Look for an extreme exposure, "
            "tariff or covariate."
        )

    def downhill(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = gradient(start + spread @ z)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e10 * (1 + z @ z), 2e10 * z
        return level - value, -spread.T @ slope

    options = {"gtol": 1e-4, "ftol": 1e-11, "maxcor": 30, "maxiter": 500, "maxls": 30}
    options |= {"gtol": 0.03, "maxiter": 60} if rough else {}
    found = minimize(downhill, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + spread @ found.x


def _whiten(
    slopes: Callable[[np.ndarray], np.ndarray], point: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return a spread in whose units the curvature at ``point`` is the identity."""
    points = point + _STEP * np.vstack([-spread.T, spread.T])
    runs = np.array_split(points, -(-len(points) // _AT_ONCE))
    below, above = np.split(np.vstack([slopes(each) for each in runs]), 2)
    curvature = (below - above) @ spread / (2 * _STEP)
    if not np.isfinite(curvature).all():
        raise FitError("The likelihood has no finite curvature at its peak. Simplify the formula.")
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return spread @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
