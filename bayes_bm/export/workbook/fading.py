"""The steps to the coefficient where the effect fades: the history's periods, each in its turn."""

from functools import partial
from typing import NamedTuple

from bayes_bm.export.dialects import CELLS, Text
from bayes_bm.export.rules import Coefficient, Fading, soundness
from bayes_bm.export.workbook.sheet import Sheet
from bayes_bm.export.workbook.workings import Step, Test, Workings
from bayes_bm.periods.exported import middle_of_year, time_of_day

_EPOCH = Text("DATE(1970, 1, 1)")
_APART = 1_000_000  # more than any position or date


class Cells(NamedTuple):
    """For each column of the form: its period, whether it is the first of that, and the totals."""

    period: Step
    first: Step
    claims: Step
    expected: Step


def _least(work: Workings, label: str, period: Step, value: Step) -> Step:
    """Return the least value among the rows of each one's period. MINIFS needs Excel 2019."""
    keys = work.counted("Its key for sorting", lambda c: period(c) * _APART + value(c), -1)
    earlier, ordered = work.across(period), work.across(keys)
    return work.counted(
        label,
        lambda c: (
            f'SMALL({ordered}, COUNTIF({earlier}, "<" & {period(c)}) + 1) - {period(c) * _APART}'
        ),
    )


def _times(work: Workings, fading: Fading, period: Step) -> tuple[Step, Step]:
    """Return the time of each row's period, and the years from that to the priced one."""
    since = "Years from then to next period"
    if "time" in work.plan.given:
        time = work.counted("The period's time", partial(work.field, "time"))
        return time, work.counted(since, lambda c: work.field("time", 1) - time(c))
    at = work.place(work.plan.periods.axis)[0]  # type: ignore[union-attr]
    label = _least(work, "Position of the period's first label", period, at)
    time = work.counted(
        "The period's time", lambda c: f"INDEX({work.lists['time']}, {label(c)} + 1)"
    )
    if fading.start:
        day = _least(work, "The period's first day", period, lambda c: work.given("start", c))
        time = work.counted(
            "Its middle", lambda c: middle_of_year(CELLS, day(c) - _EPOCH, fading.valuation)
        )

        def near(c: int) -> str:
            x = work.given("start", c)
            own = f"INDEX({work.lists['time']}, {at(c)} + 1)"
            return f"AND(ISNUMBER({x}), ABS({time_of_day(x - _EPOCH)} - {own} - 0.5) < 2)"

        work.tests.append(Test("start", near, "is not a date of that period", work.past))
    return time, work.counted(
        since,
        lambda c: f"INDEX({work.lists['priced_time']}, {label(c)} + 1) - {time(c)}",
    )


def filtered(
    work: Workings, rule: Coefficient, fading: Fading, cells: Cells, nodes: Sheet, rows: range
) -> Text:
    """Return the cell with the coefficient. Beside the prior, ``nodes`` gets a column a period."""
    time, since = _times(work, fading, cells.period)
    once = work.step(
        "Period, in its first row",
        lambda c: f"IF({cells.first(c)} = 1, {cells.period(c)}, NA())",
        work.past,
    )
    column = work.step(
        "In order of time: the period's column",
        lambda c: f"MATCH(SMALL({work.across(once)}, {c - 1}), {work.across(cells.period)}, 0)",
        work.past,
    )

    def ordered(label: str, step: Step) -> Step:
        return work.step(
            f"In order of time: {label}",
            lambda c: f"IF(ISNUMBER({column(c)}), INDEX({work.across(step)}, {column(c)}), NA())",
            work.past,
        )

    claims, expected = ordered("claims", cells.claims), ordered("expected claims", cells.expected)
    time, since = ordered("its time", time), ordered("years to next period", since)

    def in_turn(label: str, formula: Step) -> Step:
        """The prior stands in column 1, and a turn without a period is left empty."""
        return work.step(
            f"In order of time: {label}",
            lambda c: f"IF(ISNUMBER({column(c)}), {formula(c)}, NA())" if c > 1 else formula(c),
        )

    stays = in_turn(
        "log chance that the effect has lasted",
        lambda c: fading.log_stays(CELLS, time(c) - time(c - 1)) if c > 2 else Text("0"),
    )
    redrawn = in_turn("log chance that it has not", lambda c: fading.log_redrawn(CELLS, stays(c)))

    def logs(c: int) -> Text:
        return nodes.span(rows[0], c + 2, rows[-1], c + 2)

    def mean(c: int) -> Text:
        ends = (Text(f"MAX({logs(c)})"), nodes.cell(rows[-1], c + 2))
        tests = ", ".join(f"{x} > 0" for x in soundness(total(c), *map(CELLS.exp, ends)))
        effects = nodes.span(rows[0], 2, rows[-1], 2)
        return Text(f"IF(AND({tests}), SUMPRODUCT(EXP({logs(c)}), {effects}) / {total(c)}, NA())")

    def after(c: int, k: int) -> Text:
        kept = nodes.cell(k, c + 1) - CELLS.log(total(c - 1)) + stays(c)
        fresh = nodes.cell(k, 3) - CELLS.log(total(1)) + redrawn(c)
        found = fading.log_sum(CELLS, kept, fresh) + rule.log_likelihood(
            CELLS, claims(c), expected(c), nodes.cell(k, 0), nodes.cell(k, 2)
        )
        return Text(f'IF(ISNUMBER({column(c)}), IFERROR({found}, ""), "")')

    total = in_turn("sum of the nodes' weights", lambda c: Text(f"SUMPRODUCT(EXP({logs(c)}))"))
    means = in_turn("mean effect", mean)
    for c in work.past:
        nodes.listed(3, c + 2, f"Log weight after period {c - 1}", (after(c, k) for k in rows))
    turns = work.one("Periods that count", f"COUNT({work.across(column)})")
    last, years = (Text(f"INDEX({work.across(x)}, {turns})") for x in (means, since))
    excess = fading.excess(CELLS, last, years, work.given("exposure", 1))
    return work.one(
        "Coefficient of the counts",
        f"IF(COUNT({means(1)}, {work.across(means)}) > {turns}, "
        f"1 + IF({turns} = 0, 0, {excess}), NA())",
    )
