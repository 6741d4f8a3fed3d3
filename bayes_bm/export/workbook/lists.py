"""The sheets that hold a rater's tables."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

from bayes_bm.export.dialects import Text
from bayes_bm.export.plan import Plan
from bayes_bm.export.tables import Axis, Part
from bayes_bm.export.workbook.sheet import Sheet

TITLES = {
    "frequency": "Expected claims for one unit of exposure",
    "cost": "Expected cost of a claim",
    "history": "Expected claims against which a history is judged",
    "variance": "Spread of the lasting effect",
    "growth": "Inflation of a past amount",
    "typical": "Typical claim, which bounds a past amount",
    "payment": "Usual payment, against which a past amount is judged",
}


class Lookup(NamedTuple):
    """Where a table is."""

    cells: Text
    factors: Text
    default: Text | None


def _labels(axis: Axis) -> list[Any]:
    if axis.kind != "band" or axis.size == 1:
        return [*axis.values, "Next period"]
    starts = [f"{each:,.10g}" for each in axis.values]
    first = f"{starts[0]} to under" if math.isfinite(axis.low) else "under"
    last = f"to {axis.high:,.10g}" if math.isfinite(axis.high) else "or more"
    inner = (f"{a} to under {b}" for a, b in pairwise(starts[1:]))
    return [f"{first} {starts[1]}", *inner, f"{starts[-1]} {last}"]


def write_part(sheet: Sheet, title: str, part: Part) -> tuple[Text, list[Lookup]]:
    """Write the tables side by side. Return where the base and each table are."""
    curved = any(axis.kind == "curve" for table in part.tables for axis in table.axes)
    between = " Between two listed numbers, the factor's logarithm is interpolated." * curved
    sheet.heading(title, f"The base, times one factor from each table.{between}")
    sheet.put(3, 0, "Base", "result strong")
    base, found, column = sheet.put(3, 1, part.base, "result strong"), [], 0
    sheet.own.set_column(0, 1, 12)
    sheet.own.freeze_panes(6, 0)
    for table in part.tables:
        for axis, places in zip(table.axes, table.positions.T, strict=True):
            labels = _labels(axis)
            sheet.listed(5, column, axis.column, (labels[k] for k in places))
            column += 1
        factors = sheet.listed(5, column, "Factor", table.factors, "factor")
        cells, default = sheet.listed(5, column + 1, "Cell", table.cells, "note"), None
        if table.default:
            sheet.put(row := 6 + len(table.cells), column - len(table.axes), "Any other", "strong")
            default = sheet.put(row, column, table.default, "factor")
        found.append(Lookup(cells, factors, default))
        sheet.own.set_column(column + 2, column + 2, 3)
        column += 3
    return base, found


def write_axes(sheet: Sheet, plan: Plan) -> dict[Any, Text]:
    """Return the range of each axis, and by name those of the periods' and the noise's columns."""
    sheet.heading("Lists", "The levels, the starts of the bands, and the knots of the tables.")
    axes = dict.fromkeys(plan.axes(True) + plan.axes(False))
    lists: dict[Any, tuple[str, Any]] = {axis: (axis.column, axis.values) for axis in axes}
    if periods := plan.periods:
        lists[periods.axis] = lists.pop(periods.axis)
        lists |= {
            "period": ("Period's number", periods.period),
            "year": ("Year's number", periods.year),
        }
        lists["counts"] = "Whether it counts", periods.counts * 1
        if periods.time is not None:
            lists["time"] = "Its time, in years", periods.time
            lists["priced_time"] = "Next period's, if it is the last", periods.priced_time
    if plan.coefficient and (noise := plan.coefficient.noise) is not None:
        lists |= {"node": ("Log noise", noise[:, 0]), "weight": ("Its log weight", noise[:, 1])}
    return {key: sheet.listed(3, k, *each) for k, (key, each) in enumerate(lists.items())}
