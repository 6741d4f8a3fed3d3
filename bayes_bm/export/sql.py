"""A rater as one query, for PostgreSQL and DuckDB. Users' text is only ever quoted."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from bayes_bm import __version__
from bayes_bm.export.dialects import SQL, Text, literal
from bayes_bm.export.plan import MIDDLE, Plan
from bayes_bm.export.rules import (
    LEAST_LOG,
    Amounts,
    Coefficient,
    Fading,
    log_prior,
    soundness,
)
from bayes_bm.export.sample import cannot_export
from bayes_bm.export.tables import Axis
from bayes_bm.periods.exported import middle_of_year

type Steps = Iterator[tuple[str, str]]  # the name and the body of each part of the WITH clause

_FLOAT = "DOUBLE PRECISION"
_READ = {
    "number": f"CAST({{}} AS {_FLOAT})",
    "flag": "CASE WHEN LOWER(CAST({0} AS VARCHAR)) IN ('1', '1.0', 'true') THEN 1 "
    "WHEN LOWER(CAST({0} AS VARCHAR)) IN ('0', '0.0', 'false') THEN 0 END",
    "text": "TRIM(CAST({} AS VARCHAR))",
    "date": "SUBSTR(CAST({} AS VARCHAR), 1, 10)",
}
_TRUTH = dict.fromkeys(["yes", "y", "true", "t"], "true") | dict.fromkeys(
    ["no", "n", "false", "f"], "false"
)
_FAR = 1e100  # and so finite
_TYPES = {int: "BIGINT", float: _FLOAT, str: "VARCHAR"}


def _quoted(text: str, mark: str = '"') -> str:
    if "\0" in text:
        raise cannot_export(repr(text), "SQL has no way to write the character NUL.")
    return mark + text.replace(mark, 2 * mark) + mark


def _read(name: str | None, kind: str = "number") -> str:
    return _READ[kind].format(f"s.{_quoted(name)}" if name else 1)


def _values(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    rows = list(rows)
    casts = (f"CAST({x} AS {_TYPES[type(v)]}) AS {x}" for x, v in zip(names, rows[0], strict=True))
    lines = (
        ", ".join(_quoted(x, "'") if isinstance(x, str) else literal(x) for x in row)
        for row in rows
    )
    listed = ",\n".join(f"({line})" for line in lines)
    return f"SELECT {', '.join(casts)}\nFROM (VALUES\n{listed}\n) AS v({', '.join(names)})"


def _select(columns: dict[str, Any], *clauses: str) -> str:
    listed = ",\n  ".join(
        x if x == str(value) else f"{value} AS {x}" for x, value in columns.items()
    )
    return "\n".join([f"SELECT {listed}", *clauses])


def _axis(axis: Axis) -> str:
    values = axis.values
    if axis.is_listed:
        rows = list(enumerate(values))
        truth = [_TRUTH.get(str(each).lower()) for each in values]
        if len(truth) == 2 and set(truth) == {"true", "false"}:  # a database may hold a boolean
            rows += [(k, x) for k, x in enumerate(truth) if x not in values]
        return _values(["place", "label"], rows)
    starts = values[:-1] if axis.kind == "curve" else values
    lower, upper = (
        [max(axis.low, -_FAR), *starts[1:]],
        [*starts[1:], math.nextafter(min(axis.high, _FAR), math.inf)],
    )
    columns = {"place": range(len(starts)), "at_least": lower, "below": upper}
    if axis.kind == "curve":
        columns |= {"knot": starts, "next_knot": values[1:]}
    return _values(
        list(columns), ((k, *map(float, row)) for k, *row in zip(*columns.values(), strict=True))
    )


def _mean_effect(rule: Coefficient) -> str:
    """Return the mean of θ over a group of weighted nodes, or NULL where they fail it."""
    edge = literal(rule.nodes[-2:, 0].mean().round(6))
    top = f"SUM(CASE WHEN node > {edge} THEN weight ELSE 0 END)"
    tests = [f"{x} > 0" for x in soundness(*map(Text, ("SUM(weight)", "MAX(weight)", top)))]
    tests += [f"MAX(most) <= {rule.most_claims}"] if rule.most_claims else []
    return f"CASE WHEN {' AND '.join(tests)}\n  THEN SUM(weight * effect) / SUM(weight) END"


def _weight(logs: Text) -> Text:
    return SQL.exp(SQL.maximum(logs, LEAST_LOG))


def _filter(rule: Coefficient, fading: Fading, prior: Text, source: str, given: bool) -> Steps:
    """Take each policy's cells in turn. ``prior`` is a node's log weight in the ``source``.

    The times are ``given`` in a column, or else come from the first days or the labels.
    """
    in_turn, time = "OVER (PARTITION BY policy ORDER BY cells.period_no)", Text("period_time")
    if fading.start:
        time = middle_of_year(SQL, Text("first_day"), fading.valuation)
    stays = fading.log_stays(SQL, time - Text(f"COALESCE(LAG({time}) {in_turn}, {time})"))
    columns: dict[str, Any] = {x: x for x in ("policy", "claims", "expected")} | {
        "turn": f"ROW_NUMBER() {in_turn}",
        "turns": "COUNT(*) OVER (PARTITION BY policy)",
        "stays": stays,
        "redrawn": fading.log_redrawn(SQL, stays),
        "period_time": time,
    }
    columns |= {} if given else {"priced_time": "priced_time"}
    yield "turns", _select(columns, "FROM cells JOIN periods ON periods.place = cells.place")

    columns = {"policy": "p.policy", "node": "n.node", "effect": "n.effect", "logs": prior}
    yield "priors", _select(columns, source)
    total = f"LN(SUM({_weight(Text('logs'))}) OVER (PARTITION BY policy))"
    logs = fading.log_sum(
        SQL, Text("f.logs - f.total + t.stays", 1), Text("f.prior + t.redrawn", 1)
    )
    logs += rule.log_likelihood(SQL, *map(Text, ("t.claims", "t.expected", "f.node", "f.effect")))
    columns = {x: f"f.{x}" for x in ("policy", "node", "effect", "prior")}
    following = _select(
        columns | {"turn": "t.turn", "logs": logs},
        "FROM filtered AS f JOIN turns AS t ON t.policy = f.policy AND t.turn = f.turn + 1",
    )
    yield (
        "filtered",
        f"SELECT policy, node, effect, logs - {total} AS prior,\n  CAST(0 AS BIGINT) AS turn, "
        f"logs, {total} AS total\nFROM priors\nUNION ALL\nSELECT *, {total} FROM (\n"
        f"{following}\n) AS s",
    )
    columns = {"policy": "policy", "turn": "turn", "mean": _mean_effect(rule)}
    weights = f"SELECT *, {_weight(Text('logs'))} AS weight FROM filtered"
    yield "means", _select(columns, f"FROM ({weights}) AS w GROUP BY policy, turn")
    since = Text("p.priced_time" if given else "t.priced_time") - Text("t.period_time")
    excess = fading.excess(SQL, Text("m.mean"), since, Text("p.exposure"))
    found = f"1 + SUM(CASE WHEN t.turn = t.turns THEN {excess} ELSE 0 END)"
    yield (
        "coefficients",
        _select(
            {"policy": "m.policy", "bm": f"CASE WHEN COUNT(m.mean) = COUNT(*)\n  THEN {found} END"},
            "FROM means AS m JOIN policies AS p ON p.policy = m.policy",
            "LEFT JOIN turns AS t ON t.policy = m.policy AND t.turn = m.turn GROUP BY m.policy",
        ),
    )


class _Query:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        axes = dict.fromkeys(plan.axes(True) + plan.axes(False))
        self.axes = {axis: f"axis_{k}" for k, axis in enumerate(axes, 1) if axis.kind != "period"}

    def tables(self) -> Steps:
        plan = self.plan
        yield from ((name, _axis(axis)) for axis, name in self.axes.items())
        if periods := plan.periods:
            rows = (row.values() for row in periods.to_dict())
            listed = ((k, label, *(1 * x for x in rest)) for k, (label, *rest) in enumerate(rows))
            names = ["place", "label", "period_no", "year_no", "counts"]
            names += ["period_time", "priced_time"] * (periods.time is not None)
            yield "periods", _values(names, listed)
        for name, part in plan.parts.items():
            for k, table in enumerate(part.tables, 1):
                pairs = zip(table.cells.tolist(), table.factors.tolist(), strict=True)
                yield f"{name}_{k}", _values(["cell", "factor"], pairs)
        for name in ("nodes", "noise") if plan.coefficient else ():
            if (nodes := getattr(plan.coefficient, name)) is not None:
                listed_nodes = _values(["node", "log_weight"], nodes.tolist())
                yield name, f"SELECT *, EXP(node) AS effect FROM (\n{listed_nodes}\n) AS n"

    def field(self, name: str) -> str:
        """Return whether a row counts, or its period or year: from its column, or by its label."""
        if column := self.plan.given.get(name):
            return _read(column, "flag" if name == "counts" else "number")
        return f"periods.{name}" + "_no" * (name != "counts")

    def rows(self, priced: bool) -> Steps:
        """Look up each row's factors, and say whether it is fit to be priced."""
        plan, names = self.plan, self.plan.columns
        places: dict[Axis, tuple[Any, Any]] = {}
        joins, checks = [], [f"s.{_quoted(names.policy)} IS NOT NULL"]
        for axis in plan.axes(priced):
            name, x = self.axes.get(axis, "periods"), _read(axis.column, plan.kinds[axis.column])
            if priced and axis.kind == "period":
                places[axis] = axis.size - 1, None
                continue
            along = (Text(x) - Text(f"{name}.knot")) / (
                Text(f"{name}.next_knot") - Text(f"{name}.knot")
            )
            places[axis] = Text(f"{name}.place"), SQL.minimum(SQL.maximum(along, 0), 1)
            on = (
                f"{name}.label = {x}"
                if axis.is_listed
                else f"{x} >= {name}.at_least AND {x} < {name}.below"
            )
            joins.append(f"LEFT JOIN {name} ON {on}")
            checks.append(f"{name}.place IS NOT NULL")
        columns: dict[str, Any] = {"policy": f"s.{_quoted(names.policy)}"}
        for name, part in plan.used(priced).items():
            value = Text(_READ["number"].format(literal(part.base)))
            for k, table in enumerate(part.tables, 1):
                found = []
                for j, (cell, weight) in enumerate(table.corners(places)):
                    joins.append(
                        f"LEFT JOIN {name}_{k} AS {(own := f'{name}_{k}_{j}')} ON "
                        f"{own}.cell = {cell}"
                    )
                    factor = (
                        f"COALESCE({own}.factor, {literal(table.default)})"
                        if table.default
                        else f"{own}.factor"
                    )
                    found.append((weight, Text(factor)))
                value *= (
                    SQL.exp(sum(w * SQL.log(x) for w, x in found)) if found[1:] else found[0][1]
                )
            columns[name] = value
        given = {
            "exposure": plan.priced_exposure if priced else names.exposure,
            "tariff": names.tariff,
        }
        given |= {"severity": plan.severity} if priced else {"claims": names.claims}
        columns |= {name: _read(column) for name, column in given.items()}
        tests = ["known", *(f"{name} IS NOT NULL" for name in plan.used(priced))]
        tests += [
            f"{name} {'>=' if name in ('exposure', 'claims') else '>'} 0 AND {name} < "
            f"{literal(_FAR)}"
            for name in given
        ]
        counted = []
        if "time" in plan.given:
            columns["middle"] = _read(MIDDLE)
            tests.append(f"ABS(middle) < {literal(_FAR)}")
        if not priced:
            tests += [
                "claims = FLOOR(claims)",
                "(exposure > 0 OR claims = 0)",
                "period_no IS NOT NULL",
            ]
            columns["period_no"] = f"s.{_quoted(names.period)}"
            if plan.periods:
                columns |= {f"{x}_no": self.field(x) for x in ("period", "year")}
                columns |= {"label": "periods.label", "counts": self.field("counts")}
                counted = [f"WHERE COALESCE({columns['counts']}, 1) = 1"]
                tests += ["counts = 1", "year_no IS NOT NULL"]
            if plan.fading:
                columns["place"] = "periods.place"
            if plan.fading and (start := plan.fading.start):
                day = f"CAST({_read(start, 'date')} AS DATE) - DATE '1970-01-01'"
                columns["first_day"] = _READ["number"].format(day)
                tests.append("first_day IS NOT NULL")
            if plan.amounts and plan.amounts.totals:
                columns["amount"] = _read(plan.amounts.totals)
        columns["known"] = f"({' AND '.join(checks)})"
        name, source = ("priced", "renewals") if priced else ("past", "history")
        yield f"{name}_factors", _select(columns, f"FROM {source} AS s", *joins, *counted)
        yield (
            name,
            f"SELECT *, CASE WHEN {' AND '.join(tests)} THEN 1 ELSE 0 END AS ok\nFROM "
            f"{name}_factors",
        )

    def policies(self) -> Steps:
        plan, mean = (
            self.plan,
            "EXP(SUM((exposure + 1E-12) * LN(variance)) / SUM(exposure + 1E-12))",
        )
        columns = {
            "policy": "policy",
            "ok": "MIN(ok)",
            "prior": "SUM(exposure * tariff * frequency)",
        }
        if "cost" in plan.parts:
            columns["cost"] = "SUM(exposure * tariff * frequency * cost * severity)"
        if plan.coefficient:
            columns["variance"] = mean.replace("exposure", "ABS(exposure)")
        if plan.fading:
            columns["exposure"] = "SUM(exposure)"
        if "time" in plan.given:
            columns["priced_time"] = "MIN(middle)"
        yield "policies", _select(columns, "FROM priced GROUP BY policy")
        if plan.coefficient or plan.amounts:
            yield from self.rows(False)
            rows = "past"
            if lost := " OR ".join(f"{self.field(x)} IS NULL" for x in plan.added_to_losses):
                unplaced = (
                    f"SELECT s.{_quoted(plan.columns.policy)}, 0 FROM losses AS s WHERE {lost}"
                )
                rows = f"(SELECT policy, ok FROM past UNION ALL\n{unplaced}) AS h"
            yield "histories", f"SELECT policy, MIN(ok) AS ok FROM {rows} GROUP BY policy"
        if plan.coefficient and plan.parts["variance"].tables:
            first = (
                "SELECT *, MIN(period_no) OVER (PARTITION BY policy) AS first_no FROM past "
                "WHERE ok = 1"
            )
            columns = {"policy": "policy", "variance": mean}
            yield (
                "classes",
                _select(columns, f"FROM ({first}) AS p WHERE period_no = first_no GROUP BY policy"),
            )

    def coefficients(self, rule: Coefficient) -> Steps:
        columns = {"policy": "policy", "claims": "SUM(claims)"}
        columns["expected"] = f"GREATEST(SUM(exposure * tariff * {self.plan.past_rate}), 1E-30)"
        if rule.fading:
            firsts = ["place"] + ["first_day"] * bool(rule.fading.start)
            columns |= {x: f"MIN({x})" for x in firsts}
        if given := "time" in self.plan.given:
            columns["period_time"] = "MIN(middle)"
        by = "policy" if rule.pools_periods else "policy, period_no"
        where = "WHERE ok = 1 AND policy IN (SELECT policy FROM policies)"
        yield (
            "cells",
            _select(columns | {x: x for x in by.split(", ")}, f"FROM past {where} GROUP BY {by}"),
        )
        claims, expected, node, effect = map(Text, ("claims", "expected", "n.node", "n.effect"))
        by_class = bool(self.plan.parts["variance"].tables)
        spread = Text("COALESCE(c.variance, p.variance)" if by_class else "p.variance")
        prior = log_prior(SQL, rule.law, node, spread)
        classes = " LEFT JOIN classes AS c ON c.policy = p.policy" * by_class
        everyone = f"FROM policies AS p{classes}\nCROSS JOIN nodes AS n"
        if rule.fading:
            yield from _filter(rule, rule.fading, Text("n.log_weight") + prior, everyone, given)
            return
        logs: Any = rule.log_likelihood(SQL, claims, expected, node, effect)
        source = "cells CROSS JOIN nodes AS n"
        if rule.noise is not None:
            logs = rule.log_likelihood(
                SQL, claims, expected, node + Text("e.node"), effect * Text("e.effect")
            )
            total = f"LN(SUM({_weight(logs + Text('e.log_weight'))}))"
            columns = {"policy": "policy", "claims": "claims", "node": "n.node", "logs": total}
            grouped = "GROUP BY policy, period_no, claims, n.node"
            yield "noisy", _select(columns, f"FROM {source} CROSS JOIN noise AS e", grouped)
            logs, source = "logs", "noisy AS n"
        columns = {
            "policy": "policy",
            "node": "n.node",
            "logs": f"SUM({logs})",
            "most": "MAX(claims)",
        }
        yield "likelihoods", _select(columns, f"FROM {source} GROUP BY policy, n.node")

        logs = Text("COALESCE(l.logs, 0)") + Text("n.log_weight") + prior
        columns = {
            "policy": "p.policy",
            "node": "n.node",
            "effect": "n.effect",
            "most": "COALESCE(l.most, 0)",
        }
        yield (
            "weights",
            _select(
                columns | {"weight": _weight(logs)},
                everyone,
                "LEFT JOIN likelihoods AS l ON l.policy = p.policy AND l.node = n.node",
            ),
        )
        columns = {"policy": "policy", "bm": _mean_effect(rule)}
        yield "coefficients", _select(columns, "FROM weights GROUP BY policy")

    def amounts(self, rule: Amounts) -> Steps:
        columns = {name: name for name in ("policy", "year_no", "typical", "payment", "claims")}
        if rule.totals:
            columns["average"] = "amount * growth / NULLIF(claims, 0)"
            yield "paid", _select(columns, f"FROM past WHERE ok = 1 AND amount < {literal(_FAR)}")
        else:
            weight, names = "(claims + 1E-12 * (exposure + 1E-12))", self.plan.columns
            usual = {
                x: f"EXP(SUM({weight} * LN({x})) / SUM({weight}))" for x in ("typical", "payment")
            }
            keys = {"policy": "policy", "year_no": "year_no"}
            yield "years", _select(keys | usual, "FROM past WHERE ok = 1 GROUP BY policy, year_no")
            columns |= {
                "policy": "y.policy",
                "year_no": "y.year_no",
                "typical": "y.typical",
                "payment": "y.payment",
            }
            own = {"counts": "1", "year": "g.year_no"}
            yield (
                "paid",
                _select(
                    columns | {"claims": _read(None), "average": f"{_read('amount')} * g.growth"},
                    "FROM losses AS s JOIN (SELECT policy, label, year_no, MIN(growth) AS growth",
                    "  FROM past WHERE ok = 1 GROUP BY policy, label, year_no) AS g",
                    f"  ON g.policy = s.{_quoted(names.policy)} AND g.label = "
                    f"{_read(names.period, self.plan.kinds[names.period])}",
                    *(f"  AND {self.field(x)} = {own[x]}" for x in self.plan.added_to_losses),
                    "JOIN years AS y ON y.policy = g.policy AND y.year_no = g.year_no",
                    f"WHERE {_read('amount')} < {literal(_FAR)}",
                ),
            )
        residual = rule.residual(SQL, *map(Text, ("average", "claims", "typical", "payment")))
        columns = {
            "policy": "policy",
            "residual": f"SUM({Text('claims') * residual}) / SUM(claims)",
        }
        yield (
            "residuals",
            _select(
                columns | {"weight": rule.precision(Text("SUM(claims)"))},
                f"FROM paid WHERE average > {rule.least * Text('typical')} GROUP BY "
                "policy, year_no",
            ),
        )
        found = rule.coefficient(SQL, Text("SUM(weight)"), Text("SUM(weight * residual)"))
        yield (
            "amounts",
            _select({"policy": "policy", "bm": found}, "FROM residuals GROUP BY policy"),
        )


def query(plan: Plan) -> str:
    """Return the query. It reads ``history`` and ``renewals``, and perhaps ``losses``."""
    parts, tests, joined = _Query(plan), ["p.ok = 1"], []
    steps = [*parts.tables(), *parts.rows(True), *parts.policies()]
    counts = amounts = Text(_read(None))
    if plan.coefficient or plan.amounts:
        tests, joined = [*tests, "COALESCE(histories.ok, 1) = 1"], ["histories"]
    if plan.coefficient:
        steps += parts.coefficients(plan.coefficient)
        counts, tests = Text("coefficients.bm"), [*tests, "coefficients.bm IS NOT NULL"]
        joined.append("coefficients")
    if plan.amounts:
        steps += parts.amounts(plan.amounts)
        amounts, joined = Text("COALESCE(amounts.bm, 1)"), [*joined, "amounts"]
    prices = plan.prices(
        SQL, Text("p.prior"), Text("p.cost"), counts, amounts if plan.amounts else 1
    )
    columns = {
        x: f"CASE WHEN {' AND '.join(tests)} THEN {value} END" for x, value in prices.items()
    }
    joins = (f"LEFT JOIN {name} ON {name}.policy = p.policy" for name in joined)
    listed = ",\n".join(f"{name} AS (\n{_indented(body)}\n)" for name, body in steps)
    third = ", and losses, which has the policy, period and amount of each claim" * bool(
        plan.amounts and not plan.amounts.totals
    )
    about = (
        f"A rater from bayes_bm {__version__}. It reads the tables history and renewals{third}. It "
        "returns a row for each policy of the renewals. The prices are NULL for a policy with an "
        "unknown level or period, a missing value, or a number or a history beyond the tables."
    )
    if added := dict.fromkeys(plan.added(False) + plan.added(True)):
        about += f" It also needs {', '.join(added)}, as in rater.inputs."
    head = textwrap.fill(about, 96, initial_indent="-- ", subsequent_indent="-- ")
    return (
        f"{head}\nWITH {'RECURSIVE ' * bool(plan.fading)}"
        f"{listed}\n{_select({'policy': 'p.policy'} | columns, 'FROM policies AS p', *joins)}\n"
    )


def _indented(body: str) -> str:
    """Leave a body alone if a quoted name or level in it runs over a line."""
    broken = any(line.count(mark) % 2 for line in body.split("\n") for mark in "'\"")
    return body if broken else "  " + body.replace("\n", "\n  ")
