"""Each fitted period's own level, such as a storm year's, against which its claims are judged."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.clock import when_of
from bayes_bm.data.panel import Panel


@dataclass(frozen=True)
class Levels:
    """Fixed multiples of λ, by year or else by the time of a shorter period.

    They average one over the fitted book. Any other period, such as the next, is at that average.
    """

    yearly: bool
    times: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, panel: Panel, values: np.ndarray) -> Self:
        """Take one value for each of a panel's periods."""
        when: Any = when_of(panel)
        row = np.empty(len(values), np.int64)
        row[panel.period_index] = np.arange(panel.n_rows)
        yearly = len(set(when.year[row])) == len(values)
        times = (when.year if yearly else when.time.round(4))[row]
        return cls(yearly, tuple(times.tolist()), tuple(values.tolist()))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        return cls(saved["yearly"], tuple(saved["times"]), tuple(saved["values"]))

    def by_row(self, panel: Panel) -> np.ndarray:
        """Return each row's level, or NaN where its period was not fitted."""
        when: Any = when_of(panel)
        known = pd.Series(self.values, self.times).groupby(level=0).first()
        return known.reindex(when.year if self.yearly else when.time.round(4)).to_numpy()
