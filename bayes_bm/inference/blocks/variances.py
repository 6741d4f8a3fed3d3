"""The blocks of one variance, and of several that make up a whole."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, expit

from bayes_bm.inference.blocks import scalar_priors
from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.priors import Prior
from bayes_bm.inference.problem import Problem
from bayes_bm.likelihood.parameters import Gradient

FREE_RANGE = (-200.0, 30.0)  # of a log variance; outside it the arithmetic overflows
_START, _SLOW_FADING = -0.7, -2.0


@dataclass(frozen=True, eq=False)
class Scalars(Block):
    """Variances on the log scale and shares on the logit scale, each with a prior by name."""

    priors: dict[str, Prior]
    skewed = True

    @property
    def coordinates(self) -> list[tuple[str, Prior]]:
        """Each one's name and prior, from the least well determined."""
        return list(reversed(self.priors.items()))

    @property
    def log_variances(self) -> tuple[bool, ...]:
        return tuple(prior.dist != "beta" for _, prior in self.coordinates)

    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        errors = np.where(self.log_variances, problem.rough_error, 1.0)
        return np.full(len(errors), _START), np.diag(errors)

    def values(self, free: np.ndarray) -> Values:
        columns = zip(self.coordinates, free.clip(*FREE_RANGE).T, strict=True)
        return {name: expit(x) if p.dist == "beta" else np.exp(x) for (name, p), x in columns}

    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, gradient = np.zeros(len(free)), np.empty_like(free)
        for j, (_, prior) in enumerate(self.coordinates):
            density, gradient[:, j] = scalar_priors.free_density(prior, free[:, j])
            total += density
        return total, gradient

    def stated_priors(self, values: Mapping[str, np.ndarray]) -> Values:
        return {n: scalar_priors.stated_density(p, values[n]) for n, p in self.priors.items()}

    def draw(self, rng: np.random.Generator, size: int) -> Values:
        return {name: scalar_priors.draw(prior, rng, size) for name, prior in self.priors.items()}

    def to_pymc(self) -> dict[str, Any]:
        return {name: scalar_priors.to_pymc(name, prior) for name, prior in self.priors.items()}

    def pymc_draws(self, values: Mapping[str, np.ndarray]) -> Values:
        return scalar_priors.roots(self.priors, values)


@dataclass(frozen=True, eq=False)
class Variance(Scalars):
    """One variance, which the kernel knows as ``kernel_name``."""

    kernel_name: str

    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        return getattr(slopes, self.kernel_name)[:, None]


@dataclass(frozen=True, eq=False)
class Persistence(Variance):
    """ρ, with a beta prior. The sampler moves log(−log ρ), which behaves as a log variance does."""

    @property
    def log_variances(self) -> tuple[bool, ...]:
        return (True,)

    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        return np.full(1, _SLOW_FADING), np.full((1, 1), 2 * problem.rough_error)

    def values(self, free: np.ndarray) -> Values:
        return {"persistence": np.exp(-np.exp(free[:, 0].clip(*FREE_RANGE)))}

    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = self.priors["persistence"].parameters.values()
        rate = np.exp(free.clip(*FREE_RANGE))
        ratio = -np.expm1(-rate) / rate
        density = b * free - a * rate + (b - 1) * np.log(ratio) - betaln(a, b)
        return density[:, 0], 1 - a * rate + (b - 1) * np.exp(-rate) / ratio


@dataclass(frozen=True, eq=False)
class SplitNoise(Scalars):
    """``overdispersion`` and ``noise_split``, from which α and b follow."""

    largest_share: float

    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        alpha, own = values["alpha"], values["saturated_var"]
        noise, split = values["overdispersion"], values["noise_split"]
        # Against log(1 + α) and log(1 + b), which are shares of log(1 + c).
        by_alpha, by_own = slopes.alpha * (1 + 1 / alpha), slopes.saturated_var * (1 + 1 / own)
        gap, largest = by_own - by_alpha, self.largest_share
        by_split = gap * np.log1p(noise) * largest * split * (1 - split)
        by_noise = (by_alpha + gap * split * largest) * noise / (1 + noise)
        return np.column_stack([by_split, by_noise])


@dataclass(frozen=True, eq=False)
class Parts(Scalars):
    """Variances that add up, where the data know their sum far better than each.

    The free coordinates are the log of each over the first, and last the log of the sum. That map
    has a Jacobian of one, and straightens the ridge along which the parts trade off.
    """

    @property
    def log_variances(self) -> tuple[bool, ...]:
        return (*(True for _ in self.coordinates[1:]), False)

    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        errors = np.where(self.log_variances, 3, 0.5) * problem.rough_error
        return np.where(self.log_variances, _START, 0.0), np.diag(errors)

    @staticmethod
    def _log_shares(free: np.ndarray) -> np.ndarray:
        ratios = free.clip(*FREE_RANGE)
        ratios[:, -1] = 0
        return ratios - np.log(np.exp(ratios).sum(axis=1, keepdims=True))

    def _pulled(self, free: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        total = slopes.sum(axis=1, keepdims=True)
        return np.hstack([(slopes - np.exp(self._log_shares(free)) * total)[:, :-1], total])

    def values(self, free: np.ndarray) -> Values:
        return super().values(self._log_shares(free) + free[:, -1:])

    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs = self._log_shares(free) + free[:, -1:]
        # Below the range, a ratio goes on moving its own variance alone.
        logs[:, :-1] += np.minimum(free[:, :-1] - FREE_RANGE[0], 0)
        density, slopes = super().log_prior(logs)
        return np.where((free > FREE_RANGE[1]).any(axis=1), -np.inf, density), self._pulled(
            free, slopes
        )

    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        return self._pulled(
            free, np.column_stack([getattr(slopes, x) for x, _ in self.coordinates])
        )
