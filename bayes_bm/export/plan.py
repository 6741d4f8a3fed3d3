"""The one description of a rater, which is written three ways."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bayes_bm import __version__
from bayes_bm.data.panel import Columns
from bayes_bm.export.rules import Amounts, Coefficient, Fading, Limits
from bayes_bm.export.tables import Axis, Part, Rows

# A label does not always say when a row ran. A rater then asks for those of these that it needs.
COUNTS, YEAR, MIDDLE = "rater_counts", "rater_year", "rater_middle"
LEVEL, CALENDAR, TREND, COST_TIME = (
    "rater_level",
    "rater_calendar",
    "rater_trend",
    "rater_cost_time",
)
ADDED = {
    COUNTS: "1 if the middle of the row's term lies in the window, and otherwise 0",
    YEAR: "the year in which the row's term starts",
    MIDDLE: "the middle of the period in years, as far as a past one has run",
    LEVEL: "the mean level of the book's frequency over the row's cover",
    CALENDAR: "the year whose calendar level the row takes",
    TREND: "the period as the formula sees it",
    COST_TIME: "the middle of the cover in years, from which a claim's cost is dated",
}
_OF_AMOUNTS = ("growth", "typical", "payment")


@dataclass(frozen=True, eq=False)
class Periods:
    """For each label: the period that shares its noise, that of its amounts, and if it counts.

    With fading it has a time in years, and so has the priced period of a history that ends there.
    ``given`` names the column, if any, that takes the place of each of those fields.
    """

    axis: Axis
    period: np.ndarray
    year: np.ndarray
    counts: np.ndarray
    time: np.ndarray | None = None
    priced_time: np.ndarray | None = None
    given: dict[str, str] = field(default_factory=dict)

    def of(self, name: str, rows: Rows, label: np.ndarray) -> np.ndarray:
        """Return a field for each row of a history."""
        return rows[self.given[name]] if name in self.given else getattr(self, name)[label]

    def to_dict(self) -> list[dict[str, Any]]:
        listed = {x: v for x, v in vars(self).items() if isinstance(v, np.ndarray)}
        return [
            {"label": label} | {x: v[k].item() for x, v in listed.items()}
            for k, label in enumerate(self.axis.values)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """docs/rater.md describes each field, as `to_dict` writes it.

    Without ``periods``, every label is a period of its own, and counts.
    """

    about: dict[str, str]
    notes: tuple[str, ...]
    columns: Columns
    priced_exposure: str | None
    severity: str | None  # the renewals' column of it
    kinds: dict[str, str]  # how each column of the tables is read
    periods: Periods | None
    parts: dict[str, Part]
    coefficient: Coefficient | None
    amounts: Amounts | None
    limits: Limits | None

    @property
    def past_rate(self) -> str:
        """The part that gives the expected claims of a history."""
        return "history" if "history" in self.parts else "frequency"

    @property
    def fading(self) -> Fading | None:
        return self.coefficient.fading if self.coefficient else None

    @property
    def given(self) -> dict[str, str]:
        return self.periods.given if self.periods else {}

    def added(self, priced: bool) -> list[str]:
        """Return the columns of `ADDED` that the renewals need, or that the history does."""
        names = {axis.column for axis in self.axes(priced)}
        names |= {x for x in self.given.values() if not priced or x == MIDDLE}
        return [name for name in ADDED if name in names]

    @property
    def added_to_losses(self) -> dict[str, str]:
        """The fields by which a listed claim finds its row, if its label is not enough."""
        listed = self.amounts and not self.amounts.totals
        return {x: v for x, v in self.given.items() if listed and x in ("counts", "year")}

    def used(self, priced: bool) -> dict[str, Part]:
        """Return the parts that a priced row needs, or that a row of the history does."""
        past = (self.past_rate, "variance") * bool(self.coefficient) + _OF_AMOUNTS
        names = ("frequency", "variance", "cost") if priced else past
        return {name: self.parts[name] for name in names if name in self.parts}

    def axes(self, priced: bool) -> list[Axis]:
        found = [x for part in self.used(priced).values() for t in part.tables for x in t.axes]
        return list(
            dict.fromkeys(found + ([self.periods.axis] if self.periods and not priced else []))
        )

    def prices(self, m: Any, prior: Any, cost: Any, counts: Any, amounts: Any) -> dict[str, Any]:
        """Return the outputs, from Σλ, Σλ × cost, and the coefficients of counts and of amounts."""
        bm, whole, of_counts = counts, counts * amounts, counts
        if self.limits:
            bm = whole = of_counts = self.limits.limited(m, whole)
            if self.amounts:
                of_counts = self.limits.of_counts(m, counts, amounts, whole)
        found = {"prior_frequency": prior, "bm": bm, "frequency": prior * of_counts}
        return found | ({"premium": cost * whole} if "cost" in self.parts else {})

    def to_dict(self) -> dict[str, Any]:
        columns = asdict(self.columns) | {
            "priced_exposure": self.priced_exposure,
            "severity": self.severity,
        }
        added = {"history": self.added(False), "renewals": self.added(True)}
        later = any(added.values()) or (self.fading and self.fading.start)
        found = {
            # The lowest whose reader prices it rightly.
            "format": 3 if later else 2 if self.fading else 1,
            "bayes_bm": __version__,
            "about": self.about,
            "notes": list(self.notes),
            "columns": columns,
            "kinds": self.kinds,
            "periods": self.periods and self.periods.to_dict(),
            "coefficient": self.coefficient and self.coefficient.to_dict(),
            "amounts": self.amounts and asdict(self.amounts),
            "limits": self.limits and asdict(self.limits),
            "parts": {name: part.to_dict() for name, part in self.parts.items()},
        }
        added["losses"] = list(self.added_to_losses.values())
        return found | ({"added": added, "given": self.given} if later else {})
