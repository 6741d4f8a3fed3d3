"""The sheet that an underwriter fills in: a row for each column of the data."""

import math
from typing import Any

from bayes_bm.export.dialects import Text
from bayes_bm.export.plan import ADDED, COUNTS, MIDDLE, YEAR, Plan
from bayes_bm.export.workbook.sheet import Sheet

_RESULTS = {
    "premium": "Pure premium",
    "frequency": "Expected claims",
    "bm": "Bonus-malus coefficient",
    "prior_frequency": "Expected claims before experience",
}
_STATUS, _HEAD = 8, 10  # rows


class Form:
    """Column 1 is next period, and the ``width`` after it are the history's rows.

    ``rows`` has each input's row: under its role, under ("factor", column), or under ("claim", k).
    """

    def __init__(self, sheet: Sheet, plan: Plan, width: int, n_amounts: int) -> None:
        self.sheet, self.plan, self.width, self.n_amounts = sheet, plan, width, n_amounts
        self.rows: dict[Any, int] = {}

    def cell(self, key: Any, column: int) -> Text:
        """Return an input's address, or one if the rater has no such input."""
        return self.sheet.cell(self.rows[key], column) if key in self.rows else Text("1")

    def write(self, lists: dict[Any, Text]) -> None:
        sheet, plan, names = self.sheet, self.plan, self.plan.columns
        how = "Fill in the yellow cells."
        if self.width:
            how += (
                " Give each past period a column; its factors follow next period's until you "
                "type over them."
            )
        sheet.heading("Quote", how)
        if self.width:
            sheet.put(
                _HEAD - 1,
                2,
                f"The history that counts: {plan.about['History that counts']}.",
                "note",
            )
        sheet.own.set_column(0, 0, 34)
        sheet.own.set_column(1, self.width + 1, 14)
        sheet.own.freeze_panes(0, 2)
        for k, head in enumerate(
            ["", "Next period", *(f"History {j + 1}" for j in range(self.width))]
        ):
            sheet.put(_HEAD, k, head, "head right")
        positive = {"validate": "decimal", "criteria": ">=", "value": 0}
        if self.width:
            check: Any = plan.periods and {
                "validate": "list",
                "source": f"={lists[plan.periods.axis]}",
            }
            self._row(
                "period", names.period, check, past=True, text=plan.kinds[names.period] != "number"
            )
            if plan.fading and plan.fading.start:
                self._row("start", plan.fading.start, None, past=True)
            for added in (x for x in (COUNTS, YEAR, MIDDLE) if x in plan.given.values()):
                self._row(added, added, None, priced=added == MIDDLE, past=True)
            self._row("claims", names.claims, positive | {"validate": "integer"}, past=True)
        if name := plan.priced_exposure or (self.width and names.exposure):
            self._row(
                "exposure", name, positive, bool(plan.priced_exposure), bool(names.exposure), 1
            )
        key: Any
        for key, name in (("tariff", names.tariff), ("severity", plan.severity)):
            if name:
                self._row(key, name, positive, True, key == "tariff", None, follows=True)
        past = {axis.column for axis in plan.axes(False)}
        profile = {x: v for part in reversed(plan.parts.values()) for x, v in part.profile.items()}
        for axis in plan.axes(True) + plan.axes(False):
            if axis.kind == "period" or (key := ("factor", axis.column)) in self.rows:
                continue
            if (name := axis.column) in ADDED:  # it differs between periods, so none follows next's
                self._row(
                    key, name, None, name in plan.added(True), name in past, profile.get(name)
                )
            else:
                low, high = (
                    x if math.isfinite(x) else math.copysign(1e99, x) for x in (axis.low, axis.high)
                )
                check = {
                    "validate": "decimal",
                    "criteria": "between",
                    "minimum": low,
                    "maximum": high,
                }
                check = (
                    {"validate": "list", "source": f"={lists[axis]}"} if axis.is_listed else check
                )
                first = profile[axis.column]
                self._row(
                    ("factor", axis.column),
                    axis.column,
                    check,
                    True,
                    axis.column in past,
                    first,
                    True,
                    isinstance(first, str),
                )
        if plan.amounts and plan.amounts.totals:
            self._row("amount", plan.amounts.totals, None, past=True)
        for k in range(self.n_amounts):
            self._row(("claim", k), f"Amount of claim {k + 1}", None, past=True)

    def in_use(self, column: int) -> str:
        """Return the test of whether anything was typed for a row of the history."""
        typed = [x for x in self.rows if x in ("period", "claims", "amount") or x[0] == "claim"]
        typed += ["exposure"] * bool(self.plan.columns.exposure)
        return f"COUNTA({', '.join(str(self.cell(key, column)) for key in typed)}) > 0"

    def _row(
        self,
        key: Any,
        label: str,
        check: dict[str, Any] | None,
        priced: bool = False,
        past: bool = False,
        first: Any = None,
        follows: bool = False,
        text: bool = False,
    ) -> None:
        sheet, style = self.sheet, "input" + " text" * text + " date" * (key == "start")
        row = self.rows[key] = _HEAD + 1 + len(self.rows)
        sheet.own.set_row(row, 18)
        sheet.put(row, 0, label, "line")
        own = sheet.put(row, 1, first if priced else None, style if priced else "unused")
        for column in range(2, self.width + 2):
            started = f"COUNTA({self.cell('period', column)}, {self.cell('claims', column)}) > 0"
            same = Text(f'IF(AND({started}, {own} <> ""), {own}, "")') if follows and past else None
            sheet.put(row, column, same, style if past else "unused")
        if label in ADDED:
            about = {"validate": "any", "input_message": f"It is {ADDED[label]}."}
            sheet.own.data_validation(row, 2 - priced, row, 1 + self.width * past, about)
        if check:
            sheet.own.data_validation(row, 2 - priced, row, 1 + self.width * past, check)

    def show(self, prices: dict[str, Text], problem: Text) -> dict[str, Text]:
        """Write the results, or else the problem. Return their addresses."""
        sheet, found = self.sheet, {}
        for row, name in enumerate((x for x in _RESULTS if x in prices), 3):
            style = "result large" if row == 3 else "result"
            sheet.own.set_row(row, 26 if row == 3 else 18)
            sheet.put(row, 0, _RESULTS[name], style)
            shown = Text(f'IF({problem} = "", {prices[name]}, "no price")')
            found[name] = sheet.put(
                row, 1, shown, f"{style} right {'money' if name == 'premium' else 'factor'}"
            )
        return found | {"message": sheet.put(_STATUS, 0, problem, "alarm")}
