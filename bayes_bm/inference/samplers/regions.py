"""The kinds of region in which a posterior can hold mass. Each can propose points in itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel, gammaln, logsumexp, softmax

from bayes_bm.inference.samplers.peak import Peak, Target
from bayes_bm.inference.samplers.proposal import Proposal

ZERO = -40.0  # a log variance at which the likelihood is flat
_DEPTHS = np.concatenate([[0], np.geomspace(0.25, 1e5, 38)])  # of a floor's knots
_BRIDGE_DF = 4.0


@dataclass(frozen=True, eq=False)
class Hill:
    """The mass around a peak."""

    target: Target
    peak: Peak
    turned: bool = False  # as in `Proposal`

    @property
    def log_mass(self) -> float:
        return self.peak.log_mass

    @property
    def centre(self) -> np.ndarray:
        return self.peak.point

    @cached_property
    def _proposal(self) -> Proposal:
        return Proposal(self.target, self.peak, self.turned)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._proposal.draw(rng, count)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._proposal.log_density(points)


def _log_pieces(knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return heights[:-1] + np.log(np.diff(knots) * exprel(np.diff(heights)))


class Piecewise:
    """A density whose log runs straight between knots."""

    def __init__(self, knots: np.ndarray, heights: np.ndarray) -> None:
        self.knots, self.heights = knots, np.maximum(heights, heights.max() - 500)
        self._rises = np.diff(self.heights)
        self._pieces = _log_pieces(self.knots, self.heights)

    def log_mass(self, below: float = np.inf) -> float:
        """Return that of all of it, or up to a point, which may lie within a piece."""
        knots = np.minimum(self.knots, below)
        return float(logsumexp(_log_pieces(knots, np.interp(knots, self.knots, self.heights))))

    def _within(self, piece: np.ndarray, level: np.ndarray) -> np.ndarray:
        rise = np.where(self._rises == 0, 1e-12, self._rises)[piece]
        share = np.log1p(level * np.expm1(rise)) / rise
        return self.knots[piece] + share * np.diff(self.knots)[piece]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        edges = np.append(0, np.cumsum(softmax(self._pieces)))
        place = np.interp(levels, edges, np.arange(len(edges))).clip(max=len(edges) - 1 - 1e-9)
        return self._within(place.astype(int), place % 1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        piece = rng.choice(len(self._pieces), count, p=softmax(self._pieces))
        return self._within(piece, rng.random(count))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.knots, self.heights, -np.inf, -np.inf) - self.log_mass()


class Profile(Piecewise):
    """The density of a log variance below ``top``, over that at zero."""

    def __init__(self, target: Target, axis: int, others: np.ndarray, top: float) -> None:
        knots = top - _DEPTHS[::-1]
        points = np.insert(np.tile(others, (len(knots) + 1, 1)), axis, [*knots, ZERO], 1)
        heights = target.density(points)
        self.at_zero = heights[-1]
        super().__init__(knots, np.maximum(heights[:-1], heights[:-1].max() - 500) - self.at_zero)


@dataclass(frozen=True, eq=False)
class Floor:
    """The mass at a variance so small that the other parameters are as they are without it."""

    axis: int
    profile: Profile
    rest: "Region"

    @property
    def log_mass(self) -> float:
        return self.rest.log_mass + self.profile.log_mass()

    @property
    def centre(self) -> np.ndarray:
        return np.insert(self.rest.centre, self.axis, ZERO)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.insert(self.rest.draw(rng, count), self.axis, self.profile.draw(rng, count), 1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        own = self.profile.log_density(points[:, self.axis])
        return own + self.rest.log_density(np.delete(points, self.axis, axis=1))


@dataclass(frozen=True, eq=False)
class Bridge:
    """A wide Student t over one peak or several, for the shoulders that no hill covers."""

    peaks: list[Peak]
    log_mass: float = -np.inf  # none, if what it covers is counted with the hills

    @property
    def centre(self) -> np.ndarray:
        return np.mean([peak.point for peak in self.peaks], axis=0)

    @cached_property
    def _root(self) -> np.ndarray:
        within = np.mean([peak.spread @ peak.spread.T for peak in self.peaks], axis=0)
        between = np.var([peak.point for peak in self.peaks], axis=0)
        return np.linalg.cholesky(within + np.diag(between))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        radius = np.sqrt(_BRIDGE_DF / rng.chisquare(_BRIDGE_DF, (count, 1)))
        return self.centre + radius * rng.standard_normal((count, len(self._root))) @ self._root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size, df = len(self._root), _BRIDGE_DF
        squares = (np.linalg.solve(self._root, (points - self.centre).T) ** 2).sum(axis=0)
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(np.pi * df)
        return (
            constant - np.log(np.diag(self._root)).sum() - (df + size) / 2 * np.log1p(squares / df)
        )


type Region = Hill | Floor | Bridge


def turned(region: Region) -> Region:
    """Return a region whose hill has a turned `Proposal`."""
    if isinstance(region, Floor):
        return replace(region, rest=turned(region.rest))
    return replace(region, turned=True) if isinstance(region, Hill) else region
