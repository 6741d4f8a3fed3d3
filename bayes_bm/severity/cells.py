"""Log amounts by policy and period, and what they say of each policy's effect.

A log amount is x'β + u_i + w_it + ε, with all three normal. So every integral has a closed form.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayes_bm.severity.spec import VARIANCES


class Parameters(NamedTuple):
    """Draws along the first axis."""

    beta: np.ndarray
    policy_var: np.ndarray
    period_var: np.ndarray
    claim_var: np.ndarray

    @classmethod
    def of(cls, values: Mapping[str, np.ndarray]) -> Self:
        zeros = np.zeros(len(values["beta"]))
        return cls(values["beta"], *(values.get(name, zeros) for name in VARIANCES))

    def take(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(each[which] for each in self))

    def mean(self) -> Self:
        return type(self)(*(each.mean(axis=0, keepdims=True) for each in self))

    def thin(self, size: int) -> Self:
        """Return so many draws, evenly spaced."""
        return self.take(np.arange(size) * len(self.beta) // size)


class Effects(NamedTuple):
    """By draw along the last axis. Given its history, u_i is normal."""

    residual: np.ndarray  # by cell: its mean log amount, less x'β
    precision: np.ndarray  # of that, given u_i
    mean: np.ndarray  # by policy
    variance: np.ndarray

    def coefficient(self, draws: Parameters) -> np.ndarray:
        """Return E[exp u_i | history] over E[exp u_i]."""
        return np.exp(self.mean + (self.variance - draws.policy_var) / 2)


def summing(group: np.ndarray, size: int, weight: np.ndarray | None = None) -> sparse.csr_array:
    """Return the matrix that adds rows up by group."""
    values = np.ones(len(group)) if weight is None else weight
    return sparse.csr_array((values, (group, np.arange(len(group)))), (size, len(group)))


def rows_of(policy: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of rows sorted by policy, return the wanted policies': which of them has each, and where."""
    starts, ends = (np.searchsorted(policy, wanted, side) for side in ("left", "right"))
    owner = np.repeat(np.arange(len(wanted)), sizes := ends - starts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(sizes) + sizes)[owner]


@dataclass(frozen=True, eq=False)
class Cells:
    """The policy-periods that have a positive claim, by policy."""

    n_policies: int
    policy: np.ndarray
    count: np.ndarray
    means: np.ndarray  # of the claims' terms, and last of their log amounts

    @cached_property
    def by_policy(self) -> sparse.csr_array:
        return summing(self.policy, self.n_policies)

    def take(self, policies: np.ndarray) -> Self:
        """Return those policies, in that order. One at −1 has no history."""
        owner, cells = rows_of(self.policy, policies)
        return type(self)(len(policies), owner, self.count[cells], self.means[cells])

    def effects(self, draws: Parameters) -> Effects:
        residual = residuals(self.means, draws)
        precision = 1 / (draws.period_var + draws.claim_var / self.count[:, None])
        variance = draws.policy_var / (1 + draws.policy_var * (self.by_policy @ precision))
        mean = variance * (self.by_policy @ (precision * residual))
        return Effects(residual, precision, mean, variance)


def residuals(rows: np.ndarray, draws: Parameters) -> np.ndarray:
    """Return the last column less x'β, as rows × draws."""
    return rows[:, -1:] - rows[:, :-1] @ draws.beta.T
