"""The whole workbook."""

from typing import Any

import numpy as np
import xlsxwriter

from bayes_bm import __version__
from bayes_bm.export.dialects import CELLS, Text
from bayes_bm.export.plan import Plan
from bayes_bm.export.pricing import Inputs
from bayes_bm.export.reconciliation import Reconciliation
from bayes_bm.export.sample import cannot_export
from bayes_bm.export.workbook import history
from bayes_bm.export.workbook.form import Form
from bayes_bm.export.workbook.lists import TITLES, write_axes, write_part
from bayes_bm.export.workbook.messages import message
from bayes_bm.export.workbook.sheet import Sheet
from bayes_bm.export.workbook.workings import Workings
from bayes_bm.files.output import PathLike, atomic_path

_WIDTH, _AMOUNTS = (6, 60), (4, 30)  # the least and most rows of a history, and claims of a row
_RENAMED = {"history": "Past"}  # Excel keeps the name History for itself


def write_workbook(
    plan: Plan, inputs: Inputs, reconciliation: Reconciliation, path: PathLike
) -> None:
    """The book's longest history sets the form's size. No policy's data go in."""
    past, width, n_amounts = inputs.sample.history, 0, 0
    if plan.coefficient or plan.amounts:
        width = int(np.clip(np.bincount(past.policy_index).max() + 1, *_WIDTH))
    if plan.amounts and not plan.amounts.totals:
        n_amounts = int(np.clip(past.claims.max() + 1, *_AMOUNTS))
    with atomic_path(path) as draft:
        book = xlsxwriter.Workbook(draft, {"in_memory": True})
        form = Form(Sheet(book, "Quote"), plan, width, n_amounts)
        if reconciliation.doubt or plan.notes:
            form.sheet.put(2, 0, "Before you charge these prices, read the sheet About.", "alarm")
        try:
            _about(Sheet(book, "About"), plan, reconciliation)
            for name, cell in _formulas(book, plan, form).items():
                book.define_name(f"quoted_{name}", f"={cell}")
        except ValueError as error:
            raise cannot_export("this text in a workbook", f"{error}.") from error
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None


def _formulas(book: Any, plan: Plan, form: Form) -> dict[str, Text]:
    sheets = {x: Sheet(book, _RENAMED.get(x, x.title())) for x in TITLES if x in plan.parts}
    tables = {x: write_part(sheet, TITLES[x], plan.parts[x]) for x, sheet in sheets.items()}
    form.write(lists := write_axes(Sheet(book, "Lists"), plan))
    work = Workings(Sheet(book, "Workings"), form, lists)
    parts = {name: work.part(name, *each) for name, each in tables.items()}
    counts = amounts = cost = Text("1")
    if plan.coefficient:
        counts = history.coefficient(work, plan.coefficient, parts, Sheet(book, "Nodes"))
    if plan.amounts:
        amounts = history.amounts(work, plan.amounts, parts)
    prior = work.given("exposure", 1) * work.given("tariff", 1) * parts["frequency"](1)
    if "cost" in parts:
        cost = prior * parts["cost"](1) * work.given("severity", 1)
    found = plan.prices(CELLS, prior, cost, counts, amounts)
    prices = {name: work.one(name, formula) for name, formula in found.items()}
    return form.show(prices, message(work, prices))


def _about(sheet: Sheet, plan: Plan, reconciliation: Reconciliation) -> None:
    sheet.heading("About this rater", f"Written by bayes_bm {__version__}. It has no macros.")
    lines = list(plan.about.items())
    if limits := plan.limits:
        ends = [
            f"{name} of {x:g}"
            for name, x in (("a floor", limits.floor), ("a cap", limits.cap))
            if x
        ]
        lines.append(
            (
                "Limits",
                f"The coefficient is multiplied by {limits.factor:g}, "
                f"and then has {' and '.join(ends)}.",
            )
        )
    lines.append(("Against the model", reconciliation.doubt or reconciliation.summary))
    lines += [("Note", each) for each in plan.notes]
    lines.append(
        (
            "Not included",
            "Expenses, profit, taxes, and any limit on the change from today's premium.",
        )
    )
    lines.append(("Editing", "The sheets are protected against slips, without a password."))
    sheet.own.set_column(0, 0, 28)
    sheet.own.set_column(1, 1, 100)
    for row, (name, text) in enumerate(lines, 3):
        sheet.own.set_row(row, 4 + 15 * (len(text) // 100 + 1))
        sheet.put(row, 0, name, "strong line wrap")
        sheet.put(row, 1, text, "line wrap")
