"""Draws from a refined Laplace approximation, corrected to the exact posterior.

With the effects integrated out, a book's posterior is close to normal. Proposals come from that
approximation, adjusted for skew and bend, and a Metropolis step accepts or rejects each. The
result is an ordinary Markov chain, so R-hat and ESS mean what they always do, which they would
not after resampling by importance weights. A draw costs one value of the likelihood, where NUTS
needs about seven gradients. The weights' Pareto k says whether the proposal can be trusted.
"""

import math
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy.interpolate import PchipInterpolator
from scipy.special import gammaln, logsumexp

from bayes_bm.inference.peak import Peak
from bayes_bm.inference.posterior import Posterior
from bayes_bm.progress import progress_bar

LARGEST_PARETO_K = 0.7
_LEAST_EFFICIENCY = 0.15  # below this NUTS is about as quick, and safer
_PILOT = 256

_SIDE = np.array([0.8, 1.7, 2.8, 4.2, 6.5, 10.0, 16.0])  # in standard deviations
_KNOTS = np.concatenate([-_SIDE[::-1], [0.0], _SIDE])
_EDGES = np.linspace(_KNOTS[0], _KNOTS[-1], 1025)
_WIDE_SHARE, _WIDE_SCALE, _WIDE_DF = 0.04, 1.3, 4.0


@dataclass(frozen=True, eq=False)
class Chains:
    """Points, chains × draws × coordinates, with statistics by chain and draw."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]
    method: str
    pareto_k: float | None = None


class Proposal:
    """Independent coordinates t, each with the posterior's own profile along its axis.

    A point is mode + axes @ (t + bends(t)). The axes are triangular with the variances first, and
    a variance's bend moves only later coordinates, to their best values given that variance. So
    the map from t has a constant Jacobian. A few proposals come from a wide Student t instead,
    which bounds the weights where the profiles mislead.
    """

    def __init__(self, posterior: Posterior, peak: Peak) -> None:
        self._mode = peak.point
        self._size = size = len(peak.point)
        self._axes = np.linalg.qr(peak.spread.T, mode="r").T
        traced = [self._trace(posterior, j) for j in range(posterior.n_skewed)]
        self._bends = [PchipInterpolator(_KNOTS, bend) for _, bend in traced]
        straight = self._axes.T[posterior.n_skewed :, None, :] * _KNOTS[:, None] + peak.point
        values = posterior.density(straight.reshape(-1, size)).reshape(-1, len(_KNOTS))
        drops = peak.value - np.vstack([*(profile for profile, _ in traced), values])
        drops = np.clip(np.nan_to_num(drops, nan=np.inf), 0.0, 1e4)
        # The signed root of the drop is nearly straight, and so interpolates well.
        roots = PchipInterpolator(_KNOTS, np.sign(_KNOTS) * np.sqrt(2 * drops), axis=1)
        squares = roots((_EDGES[1:] + _EDGES[:-1]) / 2) ** 2
        tail = 10 * math.sqrt(size) + 5  # fattens the tails, less so where more axes pay for it
        mass = -tail / 2 * np.log1p(squares / tail)
        self._log_mass = mass - logsumexp(mass, axis=1, keepdims=True)

    def _trace(self, posterior: Posterior, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Follow the ridge along one axis; return its height and its bend at each knot."""
        heights, bends = np.full(len(_KNOTS), -np.inf), np.zeros((len(_KNOTS), self._size))
        later = np.arange(self._size) > axis
        heights[len(_SIDE)] = top = posterior.gradient(self._mode)[0]
        for direction in (-1, 1):
            bend, height = np.zeros(self._size), top
            for knot in len(_SIDE) + direction * np.arange(1, len(_SIDE) + 1):
                base = self._mode + self._axes[:, axis] * _KNOTS[knot]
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

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return proposals and their log density, up to a constant."""
        size, width = self._size, _EDGES[1] - _EDGES[0]
        cumulative = np.cumsum(np.exp(self._log_mass), axis=1)
        t = np.column_stack([np.interp(rng.random(count), [0, *c], _EDGES) for c in cumulative])
        wide = rng.random(count) < _WIDE_SHARE
        radius = _WIDE_SCALE * np.sqrt(_WIDE_DF / rng.chisquare(_WIDE_DF, (wide.sum(), 1)))
        t[wide] = rng.standard_normal((wide.sum(), size)) * radius

        cell = np.clip((t - _EDGES[0]) // width, 0, len(_EDGES) - 2).astype(int)
        narrow = self._log_mass[np.arange(size), cell].sum(axis=1) - size * math.log(width)
        narrow[(np.abs(t) > _EDGES[-1]).any(axis=1)] = -np.inf
        power, squared_scale = (_WIDE_DF + size) / 2, _WIDE_DF * _WIDE_SCALE**2
        student = gammaln(power) - gammaln(_WIDE_DF / 2) - size / 2 * np.log(np.pi * squared_scale)
        student -= power * np.log1p((t * t).sum(axis=1) / squared_scale)
        density = np.logaddexp(narrow + math.log1p(-_WIDE_SHARE), student + math.log(_WIDE_SHARE))

        bent = t + sum(f(np.clip(t[:, j], *_KNOTS[[0, -1]])) for j, f in enumerate(self._bends))
        return self._mode + bent @ self._axes.T, density


def sample(
    posterior: Posterior, peak: Peak, draws: int, chains: int, rng: np.random.Generator
) -> Chains | None:
    """Run the chains, or return None if the proposal fails its own checks."""
    if not peak.converged:
        return None
    with progress_bar("Sampling", _PILOT + draws * chains) as bar:
        proposal = Proposal(posterior, peak)

        def propose(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            points, proposed = proposal.draw(rng, count)
            density = posterior.density(
                points, lambda done: bar.update(min(done, bar.total - bar.n))
            )
            return points, density, density - proposed

        pilot = propose(_PILOT)
        efficiency = _efficiency(pilot[2])
        if not efficiency >= _LEAST_EFFICIENCY:
            return None
        thin = math.ceil(0.7 / efficiency)
        bar.total = _PILOT + draws * chains * thin
        main = propose(draws * chains * thin)
    points, density, log_weight = (np.concatenate(pair) for pair in zip(pilot, main, strict=True))
    pareto_k = _pareto_k(log_weight)
    if not (pareto_k <= LARGEST_PARETO_K and _efficiency(log_weight) >= _LEAST_EFFICIENCY):
        return None
    # A chain starts at a pilot point picked by weight, which is already close to a posterior draw.
    starts = rng.choice(_PILOT, chains, p=np.exp(pilot[2] - logsumexp(pilot[2])))
    offers = _PILOT + np.arange(draws * chains * thin).reshape(chains, -1)
    states = np.array(
        [_metropolis(log_weight, *run, rng) for run in zip(starts, offers, strict=True)]
    )
    kept = states[:, thin - 1 :: thin]
    statistics = {
        "lp": density[kept],
        "acceptance_rate": (states == offers).reshape(chains, draws, thin).mean(axis=2),
        "diverging": np.zeros(kept.shape, bool),  # there is no trajectory to diverge
    }
    return Chains(points[kept], statistics, "laplace", pareto_k)


def _metropolis(
    log_weight: np.ndarray, state: int, offers: np.ndarray, rng: np.random.Generator
) -> list[int]:
    visited = []
    for offer, slack in zip(offers, rng.standard_exponential(len(offers)), strict=True):
        if log_weight[offer] + slack > log_weight[state]:
            state = offer
        visited.append(state)
    return visited


def _efficiency(log_weight: np.ndarray) -> float:
    """Return the importance sampling ESS as a share of the proposals."""
    return float(np.exp(2 * logsumexp(log_weight) - logsumexp(2 * log_weight)) / len(log_weight))


def _pareto_k(log_weight: np.ndarray) -> float:
    # ArviZ takes log-likelihoods, whose negatives are the log weights.
    return float(array_stats.psislw(-np.maximum(log_weight - log_weight.max(), -700))[1])
