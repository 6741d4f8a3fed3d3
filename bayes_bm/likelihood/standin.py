"""A cheap stand-in for a large book's log-likelihood, near its posterior.

Over so small a range most histories' log-likelihoods are almost quadratic. So a weighted sample of
them, plus the quadratic that gives it the whole book's slope and curvature, misses only the
sampling error of the higher terms. A history's chance of being kept grows with those terms, so
the policies of a thin level, and any odd one, are all kept and computed exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from bayes_bm.likelihood.book import Book, stacked
from bayes_bm.likelihood.marginal import Marginal
from bayes_bm.likelihood.parameters import SCALARS, Draws, Gradient, Laws

_LEAST_HISTORIES = 1000  # so that the sample is a fair book far from the posterior too
_LARGEST_SHARE = 0.5  # of the histories, beyond which a stand-in saves too little
_MOST_PARAMETERS = 1200  # each takes a pass over the book
_SEGMENTS, _STEP, _AT_ONCE = 6, 0.05, 16
_FIRST, _FADES = slice(len(SCALARS)), np.array(SCALARS) == "fading"


class Likelihood(Protocol):
    """What a sampler asks of a book."""

    def total(
        self, draws: Draws, advance: Callable[[float], object] | None = None
    ) -> np.ndarray: ...

    def gradients(self, draws: Draws, cores: int | None = None) -> Gradient: ...


class Whole(Likelihood, Protocol):
    """A book's exact likelihood, as `Marginal` describes it, wherever the book is."""

    laws: Laws
    cores: int | None
    n_histories: int

    def roughness(self, segments: Draws) -> np.ndarray: ...

    def selected(self, weight: np.ndarray) -> list[tuple[Book, np.ndarray]]: ...

    def quadrature_error(self, draws: Draws) -> float: ...


def _scaled(scalars: np.ndarray) -> np.ndarray:
    """In log(1 + v) the likelihood is smooth down to zero, and falls no slower than a line.

    It levels off as fading grows, so that is taken as 1 − ρ, which has an end too.
    """
    return np.where(_FADES, -np.expm1(-scalars), np.log1p(scalars))


def _unscaled(x: np.ndarray) -> np.ndarray:
    return np.where(_FADES, -np.log1p(-x.clip(max=1 - 1e-12)), np.expm1(x))


def _stretch(draws: Draws) -> np.ndarray:
    """Return the slopes of `_scaled` against the scalars' logs."""
    return draws.scalars * np.where(_FADES, np.exp(-draws.scalars), 1 / (1 + draws.scalars))


def _slopes(found: Gradient, at: Draws) -> np.ndarray:
    """Return a gradient against x."""
    by_log = np.transpose([getattr(found, name) for name in SCALARS])
    scalars = by_log / np.maximum(_stretch(at), 1e-300)
    return np.hstack([scalars, found.beta, found.effects, found.variance_slopes])


@dataclass(frozen=True, eq=False)
class StandIn:
    """The ``sample``'s likelihood, plus a quadratic in z = (x − centre) @ whiten.

    Far out the quadratic grows only as a line, so that it cannot raise a peak of its own.
    """

    sample: Marginal
    centre: np.ndarray
    whiten: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    @staticmethod
    def could_save(whole: Whole, n_parameters: int) -> bool:
        least = _LEAST_HISTORIES * (20 if whole.laws == Laws() else 5)  # an integral costs most
        return whole.n_histories > least and n_parameters <= _MOST_PARAMETERS

    @classmethod
    def of(cls, whole: Whole, cloud: Draws, error: float, rng: np.random.Generator) -> Self | None:
        """Aim at an error in the log density, among draws like the ``cloud``'s.

        Return None if that takes too many of the histories.
        """
        x = cloud.flat(_scaled)
        ends = x[rng.choice(len(x), 2 * _SEGMENTS, replace=False)].reshape(2, _SEGMENTS, 1, -1)
        segments = ends[0] + np.linspace(0, 1, 4)[:, None] * (ends[1] - ends[0])
        rough, weight = whole.roughness(cloud.from_flat(np.concatenate(segments), _unscaled))
        chance = _chances(np.nan_to_num(rough, nan=1.0).clip(max=1) * weight, weight, error)
        if chance.sum() > _LARGEST_SHARE * len(chance):
            return None
        # Histories are in order of likeness, which a systematic sample then balances.
        kept = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0
        books, weights = zip(*whole.selected(kept * weight / chance), strict=True)
        sample = Marginal(stacked(books), whole.laws, whole.cores, np.concatenate(weights))

        centre, scale = x.mean(axis=0), x.std(axis=0) * (np.ptp(x, axis=0) > 0)
        unit = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        _, sizes, axes = np.linalg.svd((x - centre) * unit / np.sqrt(len(x)), full_matrices=False)
        sizes, axes = sizes[sizes > 1e-6, None], axes[sizes > 1e-6]
        steps = axes * sizes * scale
        points = np.vstack([centre, centre + _STEP * steps])
        points[:, _FIRST] = np.maximum(points[:, _FIRST], 0.01 * centre[_FIRST])

        def missed(some: np.ndarray) -> np.ndarray:
            at = cloud.from_flat(some, _unscaled)
            return _slopes(whole.gradients(at), at) - _slopes(sample.gradients(at), at)

        runs = np.array_split(points, -(-len(points) // _AT_ONCE))
        slopes = np.vstack([missed(each) for each in runs]) @ steps.T
        bend = (slopes[1:] - slopes[0]) / _STEP
        return cls(sample, centre, (axes / sizes * unit).T, slopes[0], (bend + bend.T) / 2)

    def _added(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Return the quadratic, and its slopes against z."""
        z = (draws.flat(_scaled) - self.centre) @ self.whiten
        pull, length = z @ self.bend, np.linalg.norm(z, axis=1, keepdims=True) + 1e-300
        square = (pull * z).sum(axis=1, keepdims=True) / 2
        near = np.minimum((10 + 3 * np.sqrt(z.shape[1])) / length, 1)
        share, change = near * (2 - near), 2 * near * (near - 1) / length
        return z @ self.slope + (share * square)[
            :, 0
        ], self.slope + share * pull + square * change * z / length

    def total(self, draws: Draws, advance: Callable[[float], object] | None = None) -> np.ndarray:
        return self.sample.total(draws, advance) + self._added(draws)[0]

    def gradients(self, draws: Draws, cores: int | None = None) -> Gradient:
        value, slopes = self._added(draws)
        variances, beta, effects, classes = draws.split(slopes @ self.whiten.T)
        added = value, beta, *(variances * _stretch(draws)).T, effects, classes
        return Gradient._make(map(np.add, self.sample.gradients(draws, cores), added))


def _chances(size: np.ndarray, weight: np.ndarray, error: float) -> np.ndarray:
    """Return the least chances, in proportion to size, at which Σ size²(1/chance − 1) ≤ error²."""
    least, low, high = _LEAST_HISTORIES * weight / weight.sum(), -40.0, 0.0

    def at(log_unit: float) -> np.ndarray:
        return np.minimum(size * np.exp(-log_unit) + least, 1)

    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if size**2 @ (1 / at(middle) - 1) < error**2 else (low, middle)
    return at(low)
