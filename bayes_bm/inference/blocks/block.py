"""What the samplers, the PyMC models and the saved fit need of a block of parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers.target import Group
from bayes_bm.likelihood.parameters import Gradient

type Values = dict[str, np.ndarray]  # by name in the saved fit, with draws along the first axis


class Block(ABC):
    """Parameters with a prior of their own. A sampler moves their ``free`` coordinates."""

    # Whether the posterior can be far from normal here, so that later blocks must bend around it.
    skewed: ClassVar[bool]

    @property
    @abstractmethod
    def log_variances(self) -> tuple[bool, ...]:
        """For each free coordinate, whether it is the log of a variance."""

    @abstractmethod
    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """Return a first point, and a matrix whose columns are about one standard error of it."""

    @abstractmethod
    def values(self, free: np.ndarray) -> Values:
        """Return the parameters at points × coordinates."""

    @abstractmethod
    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density of points × coordinates, and its gradient."""

    @abstractmethod
    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        """Turn the kernel's slopes at each point into those against the free coordinates."""

    def groups(self) -> list[Group]:
        """Return the free coordinates that share a standard deviation."""
        return []

    def variants(self, free: np.ndarray, spread: np.ndarray) -> Iterator[Self]:
        """Yield the block under other priors that would lead from this peak to any rival."""
        return iter(())

    @abstractmethod
    def stated_priors(self, values: Mapping[str, np.ndarray]) -> Values:
        """Return each prior's log density under its name in `Priors`, without any Jacobian."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> Values:
        """Draw from the prior."""

    @abstractmethod
    def to_pymc(self) -> dict[str, Any]:
        """Add the same prior to the PyMC model in context, and return its parameters."""

    @abstractmethod
    def pymc_draws(self, values: Mapping[str, np.ndarray]) -> Values:
        """Return the draws of each variable that `to_pymc` samples in a parameter's place."""
