"""A panel cut at one period: what a forecast may know, and what it is judged on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError
from bayes_bm.files.cells import cell_text
from bayes_bm.files.table import some
from bayes_bm.formula.design import Formula
from bayes_bm.periods.levels import Levels
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.window import WHOLE, Window


@dataclass(frozen=True, eq=False)
class Split:
    """The periods before a held-out one, and that period. Later periods are in neither."""

    label: str
    past: Panel
    held_out: Panel
    n_left_out: int = 0
    unseen: tuple[str, ...] = ()
    window: Window = WHOLE
    levels: Levels | None = None  # at which the fits hold the past

    @classmethod
    def at(cls, panel: Panel, position: int) -> Self:
        """Cut at a position in ``panel.periods``."""
        label = cell_text(panel.periods[position])
        past = panel.subset(panel.period_index < position)
        held_out = panel.subset(panel.period_index == position)
        return cls(
            label,
            replace(past, source=f"{panel.source} before {label}"),
            replace(held_out, source=f"period {label} of {panel.source}"),
        )

    def basis(self, fit: Any) -> Basis:
        """Return what a fit of the past is to price."""
        return Basis.of(self.past, self.held_out, fit, window=self.window)

    def without_unseen_levels(self, formulas: Iterable[Formula]) -> Self:
        """Leave out each policy that some formula cannot rate, so that all score the same ones."""
        held_out, unseen = self.held_out, {}
        left_out = np.zeros(held_out.n_policies, bool)
        for formula in formulas:
            for label, (levels, rows) in formula.unseen_levels(held_out).items():
                left_out[held_out.policy_index[rows]] = True
                unseen[label] = f"{label} is {some(levels)}"
        if left_out.all():
            raise DataError(
                f"Every policy in {held_out.source} has a level that no earlier period has "
                f"({'; '.join(unseen.values())}), so none can be forecast. If that factor is the "
                "period itself, leave it out of the formula or use it as a numeric trend."
            )
        return replace(
            self,
            held_out=held_out.subset(~left_out[held_out.policy_index]),
            n_left_out=int(left_out.sum()),
            unseen=tuple(unseen.values()),
        )
