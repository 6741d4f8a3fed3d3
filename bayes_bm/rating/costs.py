"""One kind of cost. A number, a column and a fit of amounts answer the same questions."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError, SpecError
from bayes_bm.rating.basis.basis import Basis

type Columns = dict[str, np.ndarray]


class Costs:
    """What the claims of the rated policies cost. This base is for rates without money.

    ``policies`` are positions among those rated, and other arrays are draws × those policies.
    """

    notes: tuple[str, ...] = ()  # what a forecast of losses leaves out
    has_draws = False  # whether `by_draw` has anything to say

    def keys(self) -> list[np.ndarray]:
        """Return words by policy, which are equal only where `by_draw` would be."""
        return []

    def by_row(self) -> np.ndarray | None:
        """Return the cost of a claim in each priced row, before its policy's past amounts."""
        return None

    def absurd(self) -> np.ndarray | bool:
        """Return whether each policy's cost is not finite, or is far from any that was fitted."""
        return False

    def by_draw(self, policies: np.ndarray, frequency: np.ndarray, interval: float) -> Columns:
        """Return the columns of `Fit.rate` that need each draw's frequency."""
        return {}

    def premium(self, policies: np.ndarray, columns: Columns) -> Columns:
        """Return the premium, from the policies' other columns."""
        return {}

    def losses(
        self, policies: np.ndarray, claims: np.ndarray, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, if there is money, the mean cost of a claim and draws of what the claims cost."""
        return []

    def draws(
        self,
        policies: np.ndarray,
        frequency: np.ndarray,
        claims: np.ndarray,
        rng: np.random.Generator,
    ) -> Columns:
        """Return the variables of `Fit.rate_draws` that are in money."""
        return {}


@dataclass(frozen=True, eq=False)
class _Known(Costs):
    rows: np.ndarray  # the cost of a claim in each priced row
    cost: np.ndarray  # and for each policy
    notes = ("Every claim costs the severity given, so the intervals in money are too narrow.",)

    def by_row(self) -> np.ndarray:
        return self.rows

    def premium(self, policies: np.ndarray, columns: Columns) -> Columns:
        return {"premium": columns["frequency"] * self.cost[policies]}

    def losses(
        self, policies: np.ndarray, claims: np.ndarray, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.cost[policies], claims * self.cost[policies])]

    def draws(
        self,
        policies: np.ndarray,
        frequency: np.ndarray,
        claims: np.ndarray,
        rng: np.random.Generator,
    ) -> Columns:
        return {"premium": frequency * self.cost[policies]}


@runtime_checkable
class CostModel(Protocol):
    """A fit of amounts."""

    def _costs(self, basis: Basis, share: np.ndarray, seed: int | None) -> Costs: ...


type Cost = float | str | CostModel | None  # what users give as severity


def costs_of(
    severity: Cost, basis: Basis, weight: np.ndarray | None = None, seed: int | None = None
) -> Costs:
    """Return the costs under any severity. This is the one place that tells the kinds apart.

    A policy's rows count by ``weight``, or else by exposure. ``seed`` is that of the counts.
    """
    table, policy = basis.upcoming, basis.upcoming.policy_index
    weight = (table.exposure if weight is None else weight) + 1e-300
    share = weight / np.bincount(policy, weight)[policy]
    if isinstance(severity, CostModel):
        return severity._costs(basis, share, seed)
    if basis.losses is not None:
        raise SpecError("losses need a fit of bm.Severity as the severity.")
    if isinstance(severity, str):
        return _Known(rows := _column(severity, table), np.bincount(policy, share * rows))
    return flat_costs(severity, table.n_rows, table.n_policies)


def flat_costs(severity: Any, n_rows: int = 1, n_policies: int = 1) -> Costs:
    """Return the costs under one number, or under none."""
    if severity is None:
        return Costs()
    if not isinstance(severity, Real) or not 0 < float(severity) < np.inf:
        raise SpecError(
            "severity must be a positive number, a column's name, or a fit such as "
            f"bm.Severity().fit(panel, losses), not {severity!r}."
        )
    return _Known(*(np.full(size, float(severity)) for size in (n_rows, n_policies)))


def _column(name: str, table: Panel | Renewals) -> np.ndarray:
    column, where = table.covariates([name])[name], f"{table.source}: the severity column {name!r}"
    if not pd.api.types.is_numeric_dtype(column):
        raise DataError(f"{where} holds text. It must hold the expected cost of a claim.")
    cost = column.to_numpy()
    if (bad := ~(np.isfinite(cost) & (cost > 0))).any():
        policies = table.policies[np.unique(table.policy_index[bad])[:5]].tolist()
        raise DataError(
            f"{where} is not positive for policies {policies}. Give the expected cost of a claim, "
            "not the cost of past claims."
        )
    return cost
