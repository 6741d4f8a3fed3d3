"""The calendar: which year's level each row has.

Months and quarters take their year's level. With one of their own, a season would be carried
forward as if it were a trend.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.data.timeline import YearRule
from bayes_bm.errors import DataError
from bayes_bm.files.cells import cell_text

AHEAD = 10  # steps that the level is drawn forward; any later period is taken as the last of them


@dataclass(frozen=True)
class Calendar:
    """The fitted years, as numbers and as shown. Periods that only count are years here."""

    rule: YearRule
    years: tuple[int, ...]
    labels: tuple[str, ...]

    @classmethod
    def learn(cls, panel: Panel) -> Self:
        rule = panel._timeline.rule
        years = np.unique(panel._timeline.years(panel.policy_index, rule)).tolist()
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

    def positions(self, panel: Panel) -> np.ndarray:
        """Return each row's place among the fitted years and the `AHEAD` after them.

        Any other year takes the level of the fitted one before it, or of the first.
        """
        years = self._years(panel)
        ahead = np.clip(-((self.years[-1] - years) // self._step), 0, AHEAD)
        return np.maximum(np.searchsorted(self.years, years, side="right") - 1, 0) + ahead

    def unknown(self, panel: Panel) -> np.ndarray:
        """Return whether each row is of a year that was not fitted."""
        return ~np.isin(self._years(panel), self.years)

    def _years(self, panel: Panel) -> np.ndarray:
        own = panel._timeline.rule
        if (own.unit == "count") != (self.rule.unit == "count"):
            raise DataError(
                f"The calendar was fitted to {self.labels[0]} to {self.labels[-1]}, and the "
                f"periods of {panel.source}, such as {panel.periods[0]}, cannot be placed in it. "
                "Label them as they were at fitting."
            )
        rule = self.rule if own.unit == self.rule.unit else own
        years = panel._timeline.years(panel.policy_index, rule)
        if not _only_counts(rule):
            return years
        # Labels without numbers are counted from the file's own first, so one in common places it.
        for position, label in enumerate(map(cell_text, panel.periods)):
            if label in self.labels:
                there = years[np.argmax(panel.period_index == position)]
                return years - there + self.years[self.labels.index(label)]
        overlap = self.years[-1] + self._step - years.min()
        return years + max(overlap, 0) * (years.max() >= self.years[0])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        return cls(YearRule(**saved["rule"]), tuple(saved["years"]), tuple(saved["labels"]))


def _only_counts(rule: YearRule) -> bool:
    return rule.unit == "count" and rule.per_year == 1
