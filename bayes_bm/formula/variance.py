"""The rating factors on which a policy's shared variance depends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError
from bayes_bm.formula.design import Formula
from bayes_bm.formula.support import moments


@dataclass(frozen=True, eq=False)
class VarianceTerms:
    """Terms that are centred on the average policy, with the scale of each for its prior."""

    formula: Formula
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(cls, text: str, panel: Panel) -> Self:
        formula = Formula.learn_in_full(text, panel)
        first = panel.subset(panel._times.is_earliest)
        design = formula.design(first)
        if len(design.matrix) == 1:
            raise DataError(
                f"variance={text!r} is the same in the first period of every policy of "
                f"{panel.source}, so it makes no classes. Name a factor in which policies differ."
            )
        matrix, row = _by_policy(formula, first)
        return cls(formula, moments(matrix, row)[0], moments(design.matrix, design.row)[1])

    def classes(self, table: Panel | Renewals) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct z, and each policy's among them."""
        matrix, row = _by_policy(self.formula, table)
        return matrix - self.centre, row

    def to_dict(self) -> dict[str, Any]:
        centre, scale = self.centre.tolist(), self.scale.tolist()
        return {"formula": self.formula.to_dict(), "centre": centre, "scale": scale}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        centre, scale = (np.array(saved[name], float) for name in ("centre", "scale"))
        return cls(Formula.from_dict(saved["formula"]), centre, scale)


def _by_policy(formula: Formula, table: Panel | Renewals) -> tuple[np.ndarray, np.ndarray]:
    """Use each policy's first period, so that a later change of class does not rewrite its past."""
    if isinstance(table, Panel):
        table = table.subset(table._times.is_earliest)
    design, policy = formula.design(table), table.policy_index
    row = np.empty(table.n_policies, np.int64)
    row[policy] = design.row
    mixed = np.unique(policy[row[policy] != design.row])
    if not len(mixed):
        return design.matrix, row
    # Of several rows in the period none is known to be first, so each counts by its exposure.
    weight = table.exposure + 1e-12
    weight /= np.bincount(policy, weight)[policy]
    shares = sparse.csr_array((weight, (policy, design.row)))[mixed]
    row[mixed] = len(design.matrix) + np.arange(len(mixed))
    return np.vstack([design.matrix, shares @ design.matrix]), row
