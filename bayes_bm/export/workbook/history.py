"""The steps from a typed history to its coefficients."""

from functools import partial
from typing import Any

from bayes_bm.export.dialects import CELLS, Text
from bayes_bm.export.rules import LEAST_LOG, Amounts, Coefficient, log_prior, soundness
from bayes_bm.export.workbook.fading import Cells, filtered
from bayes_bm.export.workbook.sheet import Sheet
from bayes_bm.export.workbook.workings import Step, Test, Workings


def _total(work: Workings, key: Step, step: Step) -> Step:
    return lambda c: Text(f"SUMIF({work.across(key)}, {key(c)}, {work.across(step)})")


def _first(work: Workings, label: str, key: Step) -> Step:
    return work.counted(
        label, lambda c: f"IF(MATCH({key(c)}, {work.across(key)}, 0) = {c - 1}, 1, 0)"
    )


def _mean_of_logs(work: Workings, key: Step, weight: Step, value: Step) -> Step:
    logs = work.counted("Its log, weighted", lambda c: weight(c) * CELLS.log(value(c)))
    return lambda c: CELLS.exp(_total(work, key, logs)(c) / _total(work, key, weight)(c))


def coefficient(work: Workings, rule: Coefficient, parts: dict[str, Step], nodes: Sheet) -> Text:
    """Return the cell with the coefficient of the counts, and fill the sheet of its nodes."""
    given, variance = work.given, parts["variance"]
    period = work.counted("Period, if it counts", work.period, -1)
    key = work.counted("Rows that are added up", lambda c: 0, -1) if rule.pools_periods else period
    own = work.counted("Claims", partial(given, "claims"))
    rate = work.counted(
        "Expected claims",
        lambda c: given("exposure", c) * given("tariff", c) * parts[work.plan.past_rate](c),
    )
    first = _first(work, "First row of its period", key)
    claims = work.counted("The period's claims", _total(work, key, own))
    expected = work.counted(
        "The period's expected claims",
        lambda c: CELLS.maximum(_total(work, key, rate)(c), 1e-30),
    )
    spread = variance(1)
    if work.plan.parts["variance"].tables:
        weight = work.counted("Weight in its period", lambda c: given("exposure", c) + 1e-12)
        by_period = work.counted(
            "The period's spread", _mean_of_logs(work, period, weight, variance)
        )
        left_out = f"COUNTIF({work.across(period)}, -1)"
        earliest = f"MATCH(SMALL({work.across(period)}, {left_out} + 1), {work.across(period)}, 0)"
        spread = work.one(
            "Spread in the first period",
            f"IF({left_out} = {len(work.past)}, {spread}, INDEX({work.across(by_period)}, "
            f"{earliest}))",
        )

    def likelihood(c: int, node: Text, effect: Text) -> Text:
        found = rule.log_likelihood(CELLS, claims(c), expected(c), node, effect)
        if rule.noise is not None:
            noise = work.lists["node"]
            each = rule.log_likelihood(
                CELLS, claims(c), expected(c), node + noise, effect * CELLS.exp(noise)
            )
            found = f"LN(MAX(SUMPRODUCT(EXP({each + work.lists['weight']})), EXP({LEAST_LOG})))"
        return Text(f'IFERROR(IF({first(c)} = 1, {found}, 0), "")')

    what = "Before it fades, the coefficient" if rule.fading else "The coefficient"
    nodes.heading("Nodes", f"{what} is the weighted mean of these values of the lasting effect.")
    rows, last = range(4, 4 + len(rule.nodes)), work.past[-1] + 2
    nodes.listed(3, 0, "Log effect", rule.nodes[:, 0])
    nodes.listed(3, 1, "Log of the step", rule.nodes[:, 1])
    effects = nodes.listed(3, 2, "Effect", (CELLS.exp(nodes.cell(k, 0)) for k in rows))
    priors = (log_prior(CELLS, rule.law, nodes.cell(k, 0), spread) + nodes.cell(k, 1) for k in rows)
    nodes.listed(3, 3, "Log prior", (Text(f'IFERROR({each}, "")') for each in priors))
    if rule.fading:
        return filtered(
            work, rule, rule.fading, Cells(period, first, claims, expected), nodes, rows
        )
    for c in work.past:
        nodes.listed(
            3,
            c + 2,
            f"History {c - 1}",
            (likelihood(c, nodes.cell(k, 0), nodes.cell(k, 2)) for k in rows),
        )
    sums = (Text(f"EXP(MAX(SUM({nodes.span(k, 3, k, last)}), {LEAST_LOG}))") for k in rows)
    weights = nodes.listed(3, last + 1, "Weight", sums)
    total = Text(f"SUM({weights})")
    tests = [
        f"{x} > 0"
        for x in soundness(total, Text(f"MAX({weights})"), nodes.cell(rows[-1], last + 1))
    ]
    tests += [f"MAX({work.across(claims)}) <= {rule.most_claims}"] if rule.most_claims else []
    mean = f"SUMPRODUCT({weights}, {effects}) / {total}"
    return work.one("Coefficient of the counts", f"IF(AND({', '.join(tests)}), {mean}, NA())")


def amounts(work: Workings, rule: Amounts, parts: dict[str, Step]) -> Text:
    """Return the cell with the coefficient of the amounts."""
    form, year = work.form, work.counted("Year, if it counts", partial(work.field, "year"), -1)
    claims, usual = partial(form.cell, "claims"), [parts["typical"], parts["payment"]]
    keys: list[Any] = ["amount"] if rule.totals else [("claim", k) for k in range(form.n_amounts)]
    if not rule.totals:
        weight = work.counted(
            "Weight in its year",
            lambda c: claims(c) + 1e-12 * (work.given("exposure", c) + 1e-12),
        )
        usual = [
            work.counted("Its mean in the year", _mean_of_logs(work, year, weight, x))
            for x in usual
        ]

    def size(c: int) -> Text:
        return claims(c) if rule.totals else Text("1")

    def residual(key: Any, c: int) -> str:
        average = form.cell(key, c) * parts["growth"](c) / size(c)
        found = rule.residual(CELLS, average, size(c), usual[0](c), usual[1](c))
        return (
            f"IF(AND({work.counts(c)} = 1, {average} > {rule.least * usual[0](c)}), {found}, NA())"
        )

    steps = [
        work.step("Log amount, over its class's", partial(residual, x), work.past) for x in keys
    ]

    def added(function: str, c: int) -> str:
        return f"{size(c)} * {function}({', '.join(str(x(c)) for x in steps)})"

    number = _total(work, year, work.counted("Claims whose amounts count", partial(added, "COUNT")))
    logs = _total(work, year, work.counted("Their sum of logs", partial(added, "SUM")))
    first = _first(work, "First row of its year", year)
    precision = work.counted("The year's precision", lambda c: first(c) * rule.precision(number(c)))
    pull = work.counted(
        "Times its mean log", lambda c: precision(c) * logs(c) / CELLS.maximum(number(c), 1)
    )

    def listed(c: int) -> str:
        typed = f"COUNT({', '.join(str(form.cell(key, c)) for key in keys)})"
        return f"OR({typed} = 1, {claims(c)} = 0)" if rule.totals else f"{typed} = {claims(c)}"

    work.tests.append(Test("claims", listed, "does not match the amounts given below", work.past))
    return work.one(
        "Coefficient of the amounts",
        rule.coefficient(CELLS, *(Text(f"SUM({work.across(x)})") for x in (precision, pull))),
    )
