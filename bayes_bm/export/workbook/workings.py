"""The sheet of workings, a step to a row, and the steps that look up the factors."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bayes_bm.export.dialects import CELLS, Text, literal
from bayes_bm.export.tables import Axis, Table
from bayes_bm.export.workbook.form import Form
from bayes_bm.export.workbook.lists import TITLES, Lookup
from bayes_bm.export.workbook.sheet import Sheet

type Step = Callable[[int], Text]  # the address of its cell in a column of the form


class Test(NamedTuple):
    """A formula that is true in these columns of a sound form, and what to say of its input."""

    key: Any
    formula: Callable[[int], str]
    fault: str
    columns: Sequence[int]


def _same(cells: Text, cell: Text) -> str:
    """Compare as text. In an array, LibreOffice's EXACT never matches a number."""
    return f'EXACT({cells} & "", {cell} & "")'


class Workings:
    """Its columns are those of the form. A step that cannot be taken is left as empty text."""

    def __init__(self, sheet: Sheet, form: Form, lists: dict[Any, Text]) -> None:
        self.sheet, self.form, self.plan, self.lists = sheet, form, form.plan, lists
        self.past, self._row = range(2, form.width + 2), 3
        self.all = [1, *self.past]
        sheet.heading("Workings", "Each column is that of the quote.")
        sheet.own.set_column(0, 0, 52)
        sheet.own.set_column(1, form.width + 1, 12)
        self.tests: list[Test] = []
        self._places: dict[Axis, tuple[Step, Step | None]] = {}
        self.used = self.step("In use", lambda c: f"IF({form.in_use(c)}, 1, 0)" if c > 1 else "1")
        self.counts, self.period = self.used, self.used
        if periods := self.plan.periods:
            self.place(periods.axis)
            self.counts = self.step(
                "Counts",
                lambda c: (
                    f"IF({self.used(c)} = 0, 0, IFERROR({self.field('counts', c)}, 1))"
                    if c > 1
                    else "1"
                ),
            )
            self.period = self.step("Period's number", partial(self.field, "period"), self.past)
            for name, column in periods.given.items():
                fault = {"counts": "is not 0 or 1", "time": "is not a number"}
                self.tests.append(
                    Test(
                        column,
                        lambda c, name=name: f"ISNUMBER({self.field(name, c)})",  # type: ignore[misc]
                        fault.get(name, "is not a year"),
                        self.all if name == "time" else self.past,
                    )
                )
        elif form.width:
            typed = partial(form.cell, "period")
            labels = form.sheet.span(form.rows["period"], 2, form.rows["period"], form.width + 1)
            self.period = self.step(
                "Period's number",
                lambda c: f"SUMPRODUCT({_same(labels, typed(c))} * 3 ^ COLUMN({labels}))",
                self.past,
            )
            self.tests.append(Test("period", lambda c: f'{typed(c)} <> ""', "is empty", self.past))

    def field(self, name: str, column: int) -> Text:
        """Return one of the fields of `Periods`: as it was typed, or else that of the label."""
        assert self.plan.periods is not None
        if name not in self.plan.given:
            at = self.place(self.plan.periods.axis)[0]
            return Text(f"INDEX({self.lists[name]}, {at(column)} + 1)")
        x = self.form.cell(self.plan.given[name], column)
        sound = {"counts": f"OR({x} = 0, {x} = 1)", "time": "TRUE"}.get(
            name, f"{x} = INT(ABS({x}))"
        )
        return Text(f"IF(AND(ISNUMBER({x}), {sound}), {x}, NA())")

    def step(self, label: str, formula: Callable[[int], Any], columns: Any = None) -> Step:
        self.sheet.put(row := self._row, 0, label, "line")
        self._row += 1
        for column in self.all if columns is None else columns:
            self.sheet.put(row, column, Text(f'IFERROR({formula(column)}, "")'), "line")
        return partial(self.sheet.cell, row)

    def one(self, label: str, formula: Any) -> Text:
        return self.step(label, lambda _: formula, [1])(1)

    def across(self, step: Step) -> str:
        """Return the range of a step's cells for the history."""
        return f"{step(2)}:{str(step(self.past[-1])).split('!')[1]}"

    def _columns(self, axis: Axis) -> list[int]:
        return [c for c in self.all if axis in self.plan.axes(c == 1) or axis.kind == "period"]

    def place(self, axis: Axis) -> tuple[Step, Step | None]:
        """Return the steps to a value's position on an axis, and to its way between knots."""
        if axis in self._places:
            return self._places[axis]
        key = "period" if axis.kind == "period" else ("factor", axis.column)
        x, listed, columns, along = (
            partial(self.form.cell, key),
            self.lists[axis],
            self._columns(axis),
            None,
        )

        def position(c: int) -> str:
            if axis.kind == "period" and c == 1:
                return str(axis.size - 1)
            if axis.is_listed:  # MATCH would ignore letter case, and take * for any text
                same, first = _same(listed, x(c)), f"MIN(ROW({listed}))"
                return (
                    f"IF(SUMPRODUCT(1 * {same}) = 1, "
                    f"SUMPRODUCT({same} * (ROW({listed}) - {first})), NA())"
                )
            ends = [
                f"{x(c)} {sign} {literal(end)}"
                for sign, end in ((">=", axis.low), ("<=", axis.high))
                if math.isfinite(end)
            ]
            found = f"MATCH(MAX({x(c)}, MIN({listed})), {listed}, 1) - 1"
            last = axis.size - 1 - (axis.kind == "curve")
            return f"IF(AND({', '.join([f'ISNUMBER({x(c)})', *ends])}), MIN({found}, {last}), NA())"

        def share(c: int) -> Text:
            knot, after = (Text(f"INDEX({listed}, {at(c)} + {k})") for k in (1, 2))
            return CELLS.minimum(CELLS.maximum((x(c) - knot) / (after - knot), 0), 1)

        at = self.step(f"{axis.column}: position", position, columns)
        if axis.kind == "curve":
            along = self.step(f"{axis.column}: way to the next knot", share, columns)
        fault = (
            "is not one from its list"
            if axis.is_listed
            else "is not a number that its table covers"
        )
        self.tests.append(
            Test(
                key,
                lambda c: f"ISNUMBER({at(c)})",
                fault,
                [c for c in columns if c > 1 or key != "period"],
            )
        )
        return self._places.setdefault(axis, (at, along))

    def factor(self, table: Table, lookup: Lookup, columns: list[int]) -> Step:
        places = {axis: self.place(axis) for axis in table.axes}

        def formula(c: int) -> Any:
            own = {axis: (at(c), along and along(c)) for axis, (at, along) in places.items()}
            found = []
            for cell, weight in table.corners(own):
                factor = f"INDEX({lookup.factors}, MATCH({cell}, {lookup.cells}, 0))"
                found.append(
                    (
                        weight,
                        Text(f"IFERROR({factor}, {lookup.default})" if lookup.default else factor),
                    )
                )
            return CELLS.exp(sum(w * CELLS.log(x) for w, x in found)) if found[1:] else found[0][1]

        step, last = self.step(f"Factor for {table.name}", formula, columns), table.axes[-1]
        key = "period" if last.kind == "period" else ("factor", last.column)
        if key in self.form.rows:
            self.tests.append(
                Test(
                    key,
                    lambda c: f"ISNUMBER({step(c)})",
                    "has no price with the other factors",
                    columns,
                )
            )
        return step

    def part(self, name: str, base: Text, lookups: list[Lookup]) -> Step:
        columns = [c for c in self.all if name in self.plan.used(c == 1)]
        pairs = zip(self.plan.parts[name].tables, lookups, strict=True)
        factors = [self.factor(table, lookup, columns) for table, lookup in pairs]
        return self.step(
            TITLES[name], lambda c: " * ".join(map(str, [base, *(x(c) for x in factors)])), columns
        )

    def given(self, key: str, column: int) -> Text:
        """Return a number of the form, or one where it is not asked for."""
        asked = self.plan.priced_exposure if column == 1 else self.plan.columns.exposure
        return self.form.cell(key, column) if key != "exposure" or asked else Text("1")

    def counted(self, label: str, formula: Callable[[int], Any], otherwise: int = 0) -> Step:
        return self.step(
            label, lambda c: f"IF({self.counts(c)} = 1, {formula(c)}, {otherwise})", self.past
        )
