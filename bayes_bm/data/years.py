"""A panel by years, for periods that are shorter or are start dates.

A year's claims share their noise. Read as several periods, that noise looks like a lasting
difference between policies.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_bm.data.cuts import recut
from bayes_bm.data.panel import Panel
from bayes_bm.errors import warn
from bayes_bm.periods.rule import YearRule, cell_exposure, cell_starts
from bayes_bm.periods.times import Times

_NAMES = {2: "half-years", 4: "quarters", 12: "months", 52: "weeks"}
_OPTION = 'group_periods="{0}" (--group-periods {0})'
BY_YEAR, AS_READ = _OPTION.format("year"), _OPTION.format("none")


def by_year(panel: Panel, rule: YearRule | None = None) -> Panel:
    """Return the panel with one period for each policy's year. Its rows stay as they are."""
    times = panel._times
    rule = rule or times.read_rule
    if rule.unit != "day" and rule.per_year == times.read_rule.per_year == 1:
        return replace(panel, group_periods="year")
    index, years = pd.factorize(times.years(rule), sort=True)
    periods = pd.Index(years, name=panel.periods.name)
    return replace(panel, periods=periods, period_index=index, group_periods="year")


def _n_cells(panel: Panel) -> int:
    return len(cell_starts(panel.policy_index, panel.period_index))


def _kind(per_year: int) -> str:
    return _NAMES.get(per_year, f"parts of a year, {per_year} to each")


@dataclass(frozen=True, eq=False)
class Years:
    """A panel as a check should see it, unless its reader said how.

    Attributes
    ----------
    panel
        By years, or the panel itself if it needs no change.
    kind
        What the periods were, in words; empty if nothing changed.
    merged
        Whether some policy had several periods in one year.
    """

    panel: Panel
    kind: str = ""
    merged: bool = False

    @classmethod
    def of(cls, panel: Panel, rule: YearRule | None = None) -> Self:
        if panel.group_periods:
            return cls(panel)
        grouped, per_year = by_year(panel, rule), (rule or panel._times.read_rule).per_year
        if np.array_equal(grouped.period_index, panel.period_index):
            return cls(panel)
        kind = _kind(per_year) if per_year > 1 else "dates within the year"
        return cls(grouped, kind, _n_cells(grouped) < _n_cells(panel))

    @property
    def too_short(self) -> bool:
        """Whether the only periods that could be compared lie within one year."""
        return self.merged and _n_cells(self.panel) == self.panel.n_policies

    @property
    def notes(self) -> tuple[str, ...]:
        """What a result that worked from this should say."""
        if self.too_short:
            return (
                f"The periods are {self.kind}, and no policy has more than one year of them: too "
                "short to tell a lasting difference from the noise that a year's claims share. If "
                f"each period has noise of its own, read the book with {AS_READ}.",
            )
        note = (
            f"The periods are {self.kind}. Each policy's year was taken as one period, because a "
            f"year's claims share their noise. To keep them apart, read the book with {AS_READ}."
        )
        return (note,) if self.kind else ()


def grouped_as_asked(panel: Panel) -> Panel:
    """Apply the reader's ``group_periods``. Without it, note that dates were left as they are."""
    if panel.group_periods == "year":
        return by_year(panel)
    if panel._times.read_rule.unit != "day" or not Years.of(panel).kind:
        return panel
    note = (
        f"Took each of the {len(panel.periods):,} dates in column {panel.columns.period!r} as a "
        "period of its own, though some lie within one year (option: group_periods)."
    )
    return replace(panel, notes=(*panel.notes, note))


def warn_of_short_periods(panel: Panel) -> None:
    """Warn of a fit that takes the parts of a year as independent, without being told to."""
    if (years := Years.of(panel)).merged:
        warn(
            f"The periods of {panel.source} are {years.kind}, and the model gives each its own "
            "noise. Noise that a year's claims share then counts as a lasting difference, and is "
            f"charged for. Read it with {BY_YEAR} or, if that is what you mean, {AS_READ}."
        )


@dataclass(frozen=True)
class PeriodLength:
    """How long the periods of a fit were.

    Attributes
    ----------
    yearly, grouped
        Whether each was a policy's year, and whether it was made so from what was read.
    per_year, exposure
        How many regular periods make a year, and the exposure of a full one.
    cut
        The kind of year, ``"policy"`` or ``"calendar"``, if a dated panel was cut again for it.
    """

    rule: YearRule
    yearly: bool
    grouped: bool
    per_year: int
    exposure: float
    cut: str | None = None

    @classmethod
    def of(cls, panel: Panel) -> Self:
        rule, grouped = panel._times.read_rule, panel.group_periods == "year"
        per_year = 1 if grouped else rule.per_year
        yearly = grouped or (
            per_year == 1 and not Years.of(replace(panel, group_periods=None)).merged
        )
        # Without an exposure column, or in fleets, a period holds more than its share of a year.
        usual = np.median(cell_exposure(panel.policy_index, panel.period_index, panel.exposure))
        return cls(
            rule,
            yearly,
            grouped,
            per_year,
            float(usual if usual * per_year > 1.1 else 1 / per_year),
            panel._cut,
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        return replace(cls(**saved), rule=YearRule(**saved["rule"]))

    def parts(self, exposure: np.ndarray) -> np.ndarray:
        """Return how many periods there are in each of these exposures, up to a year's."""
        return np.clip(np.rint(exposure / self.exposure), 1, self.per_year).astype(np.int64)

    def in_periods(self, panel: Panel, centred: bool = False) -> Panel:
        """Cut the rows of one policy's history, which are years, into periods as they were read.

        The claims are spread evenly, with any left over in the latest periods, or if ``centred`` at
        even distances. Without an exposure column, each period counts as one.
        """
        per_year, has_exposure = self.rule.per_year, bool(panel.columns.exposure)
        if per_year == 1 or (self.yearly and has_exposure):
            return panel
        parts = np.rint(panel.exposure * per_year).clip(1, per_year).astype(np.int64)
        row, index = np.repeat(np.arange(panel.n_rows), parts), np.arange(parts.sum())
        each, left = np.divmod(panel.claims, parts)
        back, share = np.cumsum(parts)[row] - index, (left / parts)[row]
        extra = np.floor(back * share + 0.5) > np.floor((back - 1) * share + 0.5)
        return replace(
            panel,
            frame=panel.frame.iloc[row].reset_index(drop=True),
            periods=pd.Index(index + 1, name=panel.periods.name),
            period_index=index,
            claims=each[row] + (extra if centred else back <= left[row]),
            exposure=(panel.exposure / (parts if has_exposure else 1))[row],
            **{name: getattr(panel, name)[row] for name in ("policy_index", "tariff", "_numbers")},
            _times=Times.unlabelled(panel.policy_index[row], index, per_year),
        )

    def align(self, panel: Panel) -> Panel:
        """Return any panel with periods of this length, or warn that it has others."""
        if self.cut and (cut := recut(panel, self.cut)) is None:
            warn(
                f"The model was fitted to {self.cut} years, and {panel.source} lacks the claims' "
                "dates to be cut into those, so the credibility is a little off. Build it with "
                f"years={self.cut!r} (--years {self.cut})."
            )
        elif self.cut and cut and cut._cut:
            return cut
        rule = panel._times.rule_beside(self.rule)
        theirs = (
            "years" if panel.group_periods == "year" or rule.per_year == 1 else _kind(rule.per_year)
        )
        if not self.yearly:
            if self.per_year > 1 and theirs != _kind(self.per_year) and len(panel.periods) > 1:
                _warn_of_other_periods(_kind(self.per_year), theirs, panel)
            return panel
        if panel.group_periods == "year":
            return panel
        if self.grouped and not panel.group_periods:
            return by_year(panel, rule)
        years = Years.of(replace(panel, group_periods=None), rule)
        if years.merged and panel.group_periods:
            _warn_of_other_periods("years", years.kind, panel)
        return years.panel if years.merged and not panel.group_periods else panel


def _warn_of_other_periods(fitted: str, found: str, panel: Panel) -> None:
    warn(
        f"The model was fitted to {fitted}, but the periods of {panel.source} are {found}. A "
        "period's noise depends on its length, so the credibility is off. Read both books with "
        "the same group_periods, or fit again."
    )
