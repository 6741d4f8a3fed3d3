"""The calendar: which year's level each row has.

Months and quarters take their year's level. With one of their own, a season would be carried
forward as if it were a trend.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bayes_bm.data.panel import Panel, Renewals
from bayes_bm.errors import DataError
from bayes_bm.files.cells import cell_text
from bayes_bm.periods.rule import YearRule

AHEAD = 10  # steps that the level is drawn forward; any later period is taken as the last of them


@dataclass(frozen=True)
class Calendar:
    """The fitted years, as numbers and as shown. Periods that only count are years here."""

    rule: YearRule
    years: tuple[int, ...]
    labels: tuple[str, ...]

    @classmethod
    def learn(cls, panel: Panel) -> Self:
        rule, years = panel._times.rule, np.unique(panel._times.years()).tolist()
        if len(years) < 2:
            raise DataError(
                f"calendar=True needs at least two years, to see how the level moves, and "
                f"{panel.source} has one. Leave it out."
            )
        named = panel.periods if _only_counts(rule) else years
        return cls(rule, tuple(years), tuple(map(cell_text, named)))

    @property
    def _step(self) -> int:
        return int(np.gcd.reduce(np.diff(self.years))) if self.rule.unit == "count" else 1

    @property
    def gaps(self) -> np.ndarray:
        """The number of steps from each fitted year to the next."""
        return np.diff(self.years) / self._step

    def positions(self, table: Panel | Renewals) -> np.ndarray:
        """Return each row's place among the fitted years and the `AHEAD` after them.

        Any other year takes the level of the fitted one before it, or of the first. A period that
        is priced lies at least one step ahead, and a risk without a date in the last fitted year.
        """
        if (when := table._on_a_clock) is None:
            return np.full(table.n_rows, len(self.years) - 1)
        ahead = np.clip(-((self.years[-1] - when.year) // self._step), 0, AHEAD)
        if isinstance(table, Renewals):
            return len(self.years) - 1 + np.maximum(ahead, 1)
        return np.maximum(np.searchsorted(self.years, when.year, side="right") - 1, 0) + ahead

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        return cls(YearRule(**saved["rule"]), tuple(saved["years"]), tuple(saved["labels"]))


def _only_counts(rule: YearRule) -> bool:
    return rule.unit == "count" and rule.per_year == 1
