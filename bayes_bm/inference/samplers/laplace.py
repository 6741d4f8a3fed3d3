"""Draws from a refined Laplace approximation, corrected to the exact posterior.

With the effects integrated out, a book's posterior is close to normal. Proposals come from that
approximation, one for each region that holds mass, and a Metropolis step accepts or rejects each.
The result is an ordinary Markov chain, so R-hat and ESS mean what they always do, which they would
not after resampling by importance weights. A draw costs one value of the likelihood, where NUTS
needs about seven gradients. The weights' Pareto k says whether the proposal can be trusted.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayes_bm.inference.samplers.regions import turned
from bayes_bm.inference.samplers.survey import Survey
from bayes_bm.inference.samplers.target import Density
from bayes_bm.progress import progress_bar

LARGEST_PARETO_K = 0.7
_LEAST_EFFICIENCY = 0.15  # below this NUTS is about as quick, and safer
_GOOD_EFFICIENCY = 0.7  # below this a turned proposal is tried too
_LEAST_MIXED_EFFICIENCY = 0.04  # NUTS cannot cross from one region to another
_LEAST_SHARE = 0.05
_HEAVIEST_WEIGHT = 0.005  # as a share of all
_PILOT = 256

type Offers = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, log densities and log weights


@dataclass(frozen=True, eq=False)
class Chains:
    """Points, chains × draws × coordinates, with statistics by chain and draw."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]
    method: str
    pareto_k: float | None = None
    trusted: bool = True

    def thinned(self, by: int) -> Self:
        """Keep the last of each run of draws. It stands for any divergence in its run."""
        statistics = {name: each[:, by - 1 :: by] for name, each in self.statistics.items()}
        diverging = self.statistics["diverging"]
        statistics["diverging"] = diverging.reshape(len(diverging), -1, by).any(axis=2)
        return replace(self, points=self.points[:, by - 1 :: by], statistics=statistics)


def sample(
    posterior: Density, survey: Survey, draws: int, chains: int, rng: np.random.Generator
) -> Chains | None:
    """Run the chains, or return None if the proposal fails its own checks, turned or not."""
    if not survey.peak.converged:
        return None
    tries = [(survey, pilot := _propose(posterior, survey, rng, _PILOT))]
    if efficiency(pilot[2]) >= _GOOD_EFFICIENCY and (
        found := _run(posterior, *tries.pop(), draws, chains, rng)
    ):
        return found
    other = replace(survey, regions=tuple(map(turned, survey.regions)))
    tries.append((other, _propose(posterior, other, rng, _PILOT)))
    best = max(tries, key=lambda each: np.nan_to_num(efficiency(each[1][2])))
    return _run(posterior, *best, draws, chains, rng)


def _propose(posterior: Density, survey: Survey, rng: np.random.Generator, count: int) -> Offers:
    points, proposed = _draw(survey, rng, count)
    with progress_bar("Sampling", count) as bar:
        density = posterior.density(points, lambda done: bar.update(min(done, bar.total - bar.n)))
    return points, density, density - proposed


def _run(
    posterior: Density,
    survey: Survey,
    pilot: Offers,
    draws: int,
    chains: int,
    rng: np.random.Generator,
) -> Chains | None:
    least = _LEAST_EFFICIENCY if survey.is_one_hill else _LEAST_MIXED_EFFICIENCY
    if not (share := efficiency(pilot[2])) >= least:
        return None
    thin = math.ceil(0.7 / share)
    main = _propose(posterior, survey, rng, draws * chains * thin)
    points, density, log_weight = (np.concatenate(pair) for pair in zip(pilot, main, strict=True))
    k = pareto_k(log_weight)
    trusted = k <= LARGEST_PARETO_K
    if len(survey.regions) > 1:
        # Each region's weights have a level of their own, which a Pareto fit takes for a tail.
        trusted |= log_weight.max() - logsumexp(log_weight) < math.log(_HEAVIEST_WEIGHT)
    if not ((trusted or not survey.is_one_hill) and efficiency(log_weight) >= least):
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
    return Chains(points[kept], statistics, "laplace", k, bool(trusted))


def _draw(survey: Survey, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return proposals from every region, in a random order, and their log density."""
    regions, shares = survey.regions, np.maximum(survey.shares, _LEAST_SHARE)
    shares /= shares.sum()
    if len(regions) == 1:
        points = regions[0].draw(rng, count)
    else:
        drawn = zip(regions, rng.multinomial(count, shares), strict=True)
        points = rng.permutation(np.vstack([region.draw(rng, size) for region, size in drawn]))
    densities = [region.log_density(points) for region in regions]
    return points, logsumexp(densities, axis=0, b=shares[:, None])


def _metropolis(
    log_weight: np.ndarray, state: int, offers: np.ndarray, rng: np.random.Generator
) -> list[int]:
    visited = []
    for offer, slack in zip(offers, rng.standard_exponential(len(offers)), strict=True):
        if log_weight[offer] + slack > log_weight[state]:
            state = offer
        visited.append(state)
    return visited


def efficiency(log_weight: np.ndarray) -> float:
    """Return the importance sampling ESS as a share of the proposals."""
    return float(np.exp(2 * logsumexp(log_weight) - logsumexp(2 * log_weight)) / len(log_weight))


def pareto_k(log_weight: np.ndarray) -> float:
    """Return the shape of the weights' tail."""
    # ArviZ takes log-likelihoods, whose negatives are the log weights.
    return float(array_stats.psislw(-np.maximum(log_weight - log_weight.max(), -700))[1])
