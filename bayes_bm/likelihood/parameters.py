"""The parameters that a book is evaluated at, and the slopes against them."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

type Mixing = Literal["gamma", "lognormal"]


@dataclass(frozen=True)
class Laws:
    """The distributions of the shared and the saturated effect; None where there is none."""

    shared: Mixing | None = None
    saturated: Mixing | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter draws: ``beta`` is draws × terms, and each variance has one value a draw."""

    beta: np.ndarray
    shared_var: np.ndarray
    alpha: np.ndarray
    saturated_var: np.ndarray

    @classmethod
    def of(cls, beta: Any, shared_var: Any = 0, alpha: Any = 0, saturated_var: Any = 0) -> Self:
        """Take a vector β as one draw, and a single variance as that of every draw."""
        beta = np.ascontiguousarray(np.atleast_2d(beta), float)
        return cls(
            beta, *(np.full(len(beta), v, float) for v in (shared_var, alpha, saturated_var))
        )

    @property
    def overdispersion(self) -> np.ndarray:
        """All the noise of a single period, c = (1 + α)(1 + b) − 1."""
        return self.alpha + self.saturated_var + self.alpha * self.saturated_var

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(*(each[which] for each in vars(self).values()))

    def thin(self, most: int) -> Self:
        """Keep at most ``most`` draws, evenly spaced."""
        return self if len(self) <= most else self[np.arange(most) * len(self) // most]


class Gradient(NamedTuple):
    """A log-likelihood, with its slopes against β and against the log of each variance."""

    value: float
    beta: np.ndarray
    shared_var: float
    alpha: float
    saturated_var: float


class Rating(NamedTuple):
    """What histories say of their policies, each draws × policies."""

    log_integral: np.ndarray  # the part of the log-likelihood that holds the random effects
    bm: np.ndarray  # E[θ | history]
    buhlmann_z: np.ndarray
    buhlmann_bm: np.ndarray
