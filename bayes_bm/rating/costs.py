"""What rating needs of a model of claim amounts."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals


class Upcoming(NamedTuple):
    """Rows of a table that are to be priced, by policy. Each policy's shares add up to one."""

    table: Panel | Renewals
    rows: np.ndarray
    policy: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, table: Panel | Renewals, rows: np.ndarray, weight: np.ndarray) -> "Upcoming":
        policy, weight = table.policy_index[rows], weight + 1e-300
        return cls(table, rows, policy, weight / np.bincount(policy, weight)[policy])


class Costs(Protocol):
    """The cost of a claim for the policies that are rated. Arrays are draws × policies."""

    @property
    def keys(self) -> np.ndarray:
        """A row of words by policy, which are equal only where the costs are."""
        ...

    def severity(self, policies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected cost of a claim, and the coefficient in it."""
        ...

    def losses(
        self, policies: np.ndarray, claims: np.ndarray, rng: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each policy's mean cost of a claim, and draw what so many claims cost."""
        ...


@runtime_checkable
class CostModel(Protocol):
    """A fit of amounts."""

    def _costs(self, panel: Panel, upcoming: Upcoming, losses: Losses | None) -> Costs: ...


type Cost = float | str | CostModel | None  # what users give as severity
