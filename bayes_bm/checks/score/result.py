"""What the tests for a shared effect found, and how it prints."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.checks.score.order import Order
from bayes_bm.checks.score.regression import Floats

PERIODS_DIFFER = "The whole book's frequency differs between periods"
STRADDLE = "The terms straddle New Year"
REJECTS_ON = {
    "pinquet": "a shared effect, or any overdispersion",
    "nb": "a shared effect, or tails heavier than NB",
    "permutation": "a shared effect",
}


@dataclass(frozen=True, eq=False, repr=False)
class ScoreTests:
    """Tests of the null hypothesis that there is no shared effect.

    Attributes
    ----------
    statistics, p_values
        By test: ``pinquet``, ``nb`` and ``permutation``. Statistics are in standard deviations
        under the null, and p-values are one-sided. Either is NaN where it cannot be given.
    alpha
        The negative binomial dispersion under the null.
    permutations, seed
        The number of shuffles, and the seed that repeats them.
    notes
        What to keep in mind when reading the table.
    """

    statistics: dict[str, float]
    p_values: dict[str, float]
    alpha: float
    permutations: int
    seed: int
    notes: tuple[str, ...]
    _levels: Floats | None = None  # by period and averaging one, if the periods differ
    _means: Floats | None = None  # of each policy-period, without those levels
    _cut: str | None = None  # the other kind of year, if that is the one that has the noise
    _order: Order | None = None  # the test of whether claims fade, if the book allows one

    @property
    def table(self) -> pd.DataFrame:
        """Rows ``pinquet``, ``nb`` and ``permutation``; columns ``statistic`` and ``p_value``."""
        columns = {"statistic": self.statistics, "p_value": self.p_values}
        return pd.DataFrame(columns).rename_axis("test")

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON values, with None for a number that cannot be given."""
        return {
            "tests": {
                test: {key: None if np.isnan(value) else float(value) for key, value in row.items()}
                for test, row in self.table.iterrows()
            },
            "alpha": self.alpha,
            "permutations": self.permutations,
            "seed": self.seed,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        rows = [("", "statistic", "p-value", "rejects on"), *self._rows()]
        lines = [f"{test:<12}{z:>10}{p:>10}   {meaning}" for test, z, p, meaning in rows]
        notes = [textwrap.fill(note, 80) for note in self._remarks()]
        return "\n".join(["Tests for a shared effect", "", *lines, "", *notes])

    def _repr_html_(self) -> str:
        frame = pd.DataFrame(self._rows(), columns=["test", "statistic", "p-value", "rejects on"])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._remarks())
        return f"<b>Tests for a shared effect</b>{frame.to_html(index=False, border=0)}{notes}"

    def _rows(self) -> list[tuple[str, str, str, str]]:
        rows = []
        for test, meaning in REJECTS_ON.items():
            z, p = self.statistics[test], self.p_values[test]
            p_text = "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"
            rows.append((test, "-" if np.isnan(z) else f"{z:.2f}", p_text, meaning))
        return rows

    def _remarks(self) -> list[str]:
        settings = f"{self.permutations:,} shuffles, seed {self.seed}"
        return [f"Without a shared effect, alpha = {self.alpha:.4g}. {settings}.", *self.notes]
