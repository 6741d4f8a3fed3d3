"""The classical credibility estimates, and how they print."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.display import Printable, as_records, formatted

COLUMNS = ("weight", "mean", "z", "estimate")
_ROWS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class BuhlmannStraub(Printable):
    """Bühlmann–Straub credibility estimates, in the units of the ratio.

    Attributes
    ----------
    mean
        The collective mean, weighted by credibility.
    within
        The variance of a policy's ratio from period to period, at a weight of one.
    between
        The variance of the policies' true means; with groups, around their group's.
    between_groups
        The variance of the groups' true means. None without groups.
    table
        By policy: its total ``weight``, its weighted ``mean``, its credibility factor ``z`` and
        its credibility ``estimate``. With groups, the column of the groups comes first.
    groups
        The same four columns by group. A group's ``mean`` weights its policies by their ``z``.
        None without groups.
    notes
        What the reader guessed, the rows that carry no weight, and variances taken as zero.
    """

    mean: float
    within: float
    between: float
    between_groups: float | None
    table: pd.DataFrame
    groups: pd.DataFrame | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values. Ids have the keys ``policy`` and ``group``."""
        table, groups = self.table.rename_axis("policy"), None
        if self.groups is not None:
            table = table.set_axis(["group", *COLUMNS], axis="columns")
            groups = as_records(self.groups.rename_axis("group"))
        return {
            "mean": self.mean,
            "within": self.within,
            "between": self.between,
            "between_groups": self.between_groups,
            "table": as_records(table),
            "groups": groups,
            "notes": list(self.notes),
        }

    def _parts(self) -> list[str | pd.DataFrame]:
        title = f"Bühlmann–Straub credibility: {len(self.table):,} policies"
        figures = {
            "Collective mean": self.mean,
            "Variance within policies": self.within,
            "Variance between policies": self.between,
        }
        tables = _shown(self.table, "policies")
        if self.groups is not None and self.between_groups is not None:
            title += f" in {len(self.groups):,} groups"
            figures["Variance between groups"] = self.between_groups
            tables = _shown(self.groups, "groups") + tables
        values = [format(each, _format_for(abs(each))) for each in figures.values()]
        return [title, pd.DataFrame({"estimate": values}, list(figures)), *tables, *self.notes]


def _format_for(size: float) -> str:
    """Return the format that gives a number of this size six digits, and no needless exponent."""
    if not 1e-6 <= size < 1e15:
        return ".6g"
    return f",.{max(5 - int(np.floor(np.log10(size))), 0)}f"


def _shown(frame: pd.DataFrame, units: str) -> list[str | pd.DataFrame]:
    """Return a table's heading and its first rows as text."""
    first = frame.head(_ROWS_SHOWN)
    ratio = _format_for(first["estimate"].abs().max())
    whole = (first["weight"] % 1 == 0).all()
    weight = ",.0f" if whole else _format_for(first["weight"].max())
    formats = dict.fromkeys(first.columns, "")
    formats |= {"weight": weight, "mean": ratio, "z": ".4f", "estimate": ratio}
    cut = f", the first {len(first)} of {len(frame):,} {units}" if len(first) < len(frame) else ""
    return [f"By {frame.index.name}{cut}:", formatted(first, formats)]
