"""A Laplace approximation around one peak, adjusted for skew and bend."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import gammaln, logsumexp

from bayes_bm.inference.samplers.peak import Peak, Target

_SIDE = np.array([0.8, 1.7, 2.8, 4.2, 6.5, 10.0, 16.0])  # in standard deviations
_FINE_SIDE = np.union1d(_SIDE, [0.1, 0.2, 0.32, 0.46, 0.62, 1.05, 1.35, 2.2])  # finds a wall
_EDGES = np.linspace(-_SIDE[-1], _SIDE[-1], 1025)
_PROBE, _ODD, _MOST_ODD = 2.0, 0.5, 4
_WIDE_SHARE, _WIDE_SCALE, _WIDE_DF = 0.04, 1.3, 4.0


class Proposal:
    """Independent coordinates t, each with the posterior's own profile along its axis.

    A point is mode + axes @ (t + bends(t)). The axes are triangular with the variances first, and
    a variance's bend moves only later coordinates, to their best values given that variance. So
    the map from t has a constant Jacobian. A few proposals come from a wide Student t instead,
    which bounds the weights where the profiles mislead.

    If ``turned``, the directions in which the other coordinates are least normal, such as that of
    a thin level, become axes of their own, and the first of them bend the rest too.
    """

    def __init__(self, posterior: Target, peak: Peak, turned: bool = False) -> None:
        self._mode, side = peak.point, _FINE_SIDE if turned else _SIDE
        self._knots = np.concatenate([-side[::-1], [0.0], side])
        self._size = size = len(peak.point)
        self._axes = np.linalg.qr(peak.spread.T, mode="r").T
        n_traced = posterior.n_skewed + (self._turn(posterior) if turned else 0)
        traced = [self._trace(posterior, j) for j in range(n_traced)]
        self._bends = [PchipInterpolator(self._knots, bend) for _, bend in traced]
        straight = self._axes.T[n_traced:, None, :] * self._knots[:, None] + peak.point
        values = (
            posterior.density(straight.reshape(-1, size)).reshape(-1, len(self._knots))
            if len(straight)
            else straight[..., 0]
        )
        drops = peak.value - np.vstack([*(profile for profile, _ in traced), values])
        drops = np.clip(np.nan_to_num(drops, nan=np.inf), 0.0, 1e4)
        # The signed root of the drop is nearly straight, and so interpolates well.
        roots = PchipInterpolator(self._knots, np.sign(self._knots) * np.sqrt(2 * drops), axis=1)
        squares = roots((_EDGES[1:] + _EDGES[:-1]) / 2) ** 2
        tail = 10 * math.sqrt(size) + 5  # fattens the tails, less so where more axes pay for it
        mass = -tail / 2 * np.log1p(squares / tail)
        self._log_mass = mass - logsumexp(mass, axis=1, keepdims=True)

    def _turn(self, posterior: Target) -> int:
        """Turn the axes after the skewed ones, and return how many are then far from normal."""
        axes = self._axes[:, posterior.n_skewed :]
        steps = _PROBE * np.vstack([np.eye(axes.shape[1]), -np.eye(axes.shape[1])])
        missed = np.array([posterior.gradient(self._mode + axes @ z)[1] @ axes + z for z in steps])
        # Beside a wall the slope is huge, and only its direction matters.
        missed = np.nan_to_num(missed, posinf=0, neginf=0).clip(-1e100, 1e100)
        missed /= np.maximum(np.linalg.norm(missed, axis=1, keepdims=True) / _PROBE, 1)
        _, sizes, turn = np.linalg.svd(missed)
        self._axes[:, posterior.n_skewed :] = axes @ turn.T
        return min(int((sizes > _ODD).sum()), _MOST_ODD)

    def _trace(self, posterior: Target, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Follow the ridge along one axis; return its height and its bend at each knot."""
        heights, bends = (
            np.full(len(self._knots), -np.inf),
            np.zeros((len(self._knots), self._size)),
        )
        middle = len(self._knots) // 2
        later = np.arange(self._size) > axis
        heights[middle] = top = posterior.gradient(self._mode)[0]
        for direction in (-1, 1):
            bend, height = np.zeros(self._size), top
            for knot in middle + direction * np.arange(1, middle + 1):
                base = self._mode + self._axes[:, axis] * self._knots[knot]
                if height > top - 30:
                    height, slope = posterior.gradient(base + self._axes @ bend)
                    length = 1.0
                    for _ in range(6):
                        step = np.nan_to_num(later * (slope @ self._axes)) * length
                        if step @ step < 0.01:
                            break
                        tried, tried_slope = posterior.gradient(base + self._axes @ (bend + step))
                        if tried > height:
                            height, slope, bend = tried, tried_slope, bend + step
                        else:
                            length /= 3
                    heights[knot] = height
                bends[knot] = bend
        return heights, bends

    def _bend(self, axis: int, t: np.ndarray) -> np.ndarray:
        return self._bends[axis](np.clip(t[:, axis], *self._knots[[0, -1]]))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return proposals."""
        cumulative = np.cumsum(np.exp(self._log_mass), axis=1)
        t = np.column_stack([np.interp(rng.random(count), [0, *c], _EDGES) for c in cumulative])
        wide = rng.random(count) < _WIDE_SHARE
        radius = _WIDE_SCALE * np.sqrt(_WIDE_DF / rng.chisquare(_WIDE_DF, (wide.sum(), 1)))
        t[wide] = rng.standard_normal((wide.sum(), self._size)) * radius
        bent = t + sum(self._bend(j, t) for j in range(len(self._bends)))
        return self._mode + bent @ self._axes.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of proposing each point."""
        size, width = self._size, _EDGES[1] - _EDGES[0]
        t = np.linalg.solve(self._axes, (points - self._mode).T).T
        for j in range(len(self._bends)):
            t -= self._bend(j, t)
        cell = np.clip((t - _EDGES[0]) // width, 0, len(_EDGES) - 2).astype(int)
        narrow = self._log_mass[np.arange(size), cell].sum(axis=1) - size * math.log(width)
        narrow[(np.abs(t) > _EDGES[-1]).any(axis=1)] = -np.inf
        power, squared_scale = (_WIDE_DF + size) / 2, _WIDE_DF * _WIDE_SCALE**2
        student = gammaln(power) - gammaln(_WIDE_DF / 2) - size / 2 * np.log(np.pi * squared_scale)
        student -= power * np.log1p((t * t).sum(axis=1) / squared_scale)
        density = np.logaddexp(narrow + math.log1p(-_WIDE_SHARE), student + math.log(_WIDE_SHARE))
        return density - np.linalg.slogdet(self._axes)[1]
