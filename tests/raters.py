"""Seeded books, each with a fit and its rater, and a rating engine that reads the JSON."""

import bisect
import itertools
import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from fixed import fixed_fit
from scipy.special import logsumexp, softmax

import bayes_bm as bm
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import MODELS

AWKWARD = ["=1+1", 'O\'Neil "x"', "a*", "A*", "007", "7x", "<r>é</r>", "a\\b;--"]
NAMES = {"policy": 'Policy "no"', "period": "select", "claims": "=n", "kind": "kind's"}
SHARED = "nb_shared"
# A model, its formula and options, and then those of the rater.
CASES = {
    **{name: (name, "kind + size", {}, {"severity": 1000}) for name in MODELS},
    "gamma": (SHARED, "C(zone) + flag", {"mixing": "gamma"}, {"severity": "cost"}),
    "two gammas": ("poisson_shared", "1", {"mixing": "gamma"}, {"window": 3, "lag": 1}),
    "lognormal noise": ("nb_shared_saturated", "kind", {"saturated_mixing": "lognormal"}, {}),
    "splines": (SHARED, "kind * bs(age, df=4) + log(worth) + cut(size, [-1, 0.5])", {}, {}),
    "steps": (SHARED, "size:center(age) + I(age <= 30) + I(worth * (age > 50) / 1e4)", {}, {}),
    "nested": (SHARED, "kind / make + center(period)", {}, {"floor": 0.7, "cap": 1.5}),
    "refined": (
        SHARED,
        "size + (1 | make:zone) + (1 | cut(age, [30, 60]))",
        {"variance": "kind + size", "calendar": True},
        {"window": 3},
    ),
    "fleets": (SHARED, "kind", {"variance": "kind", "mixing": "gamma"}, {"severity": 900}),
    "awkward": (SHARED, "`kind's`", {}, {"severity": 1000, "window": 4}),
    "amounts": (SHARED, "kind", {}, {"severity": {"inflation": 0.05}, "window": 4, "cap": 2.5}),
    "totals": ("poisson", "kind", {}, {"severity": {"cap": 20_000}}),
    "classes' costs": (SHARED, "kind", {}, {"severity": {"policy_effect": False}}),
    "fading": (
        SHARED,
        "kind + size",
        {"fading": True},
        {"severity": 1000, "window": 3, "lag": 1, "floor": 0.8, "cap": 1.3},
    ),
    "fading fleets": (
        "poisson_shared",
        "kind",
        {"fading": True, "variance": "kind", "mixing": "gamma"},
        {},
    ),
    "fading, refined": (
        SHARED,
        "size + (1 | make:zone) + (1 | cut(age, [30, 60]))",
        {"fading": True, "variance": "kind + size", "calendar": True},
        {"severity": {"policy_effect": False}},
    ),
}


@dataclass
class Case:
    fit: object
    panel: object
    rater: object
    rates: pd.DataFrame
    tables: dict


def book_of(name, policies=240):
    """The last year is the renewals. The first ten policies are new in it."""
    rng = np.random.default_rng(1)
    book = bm.simulate(policies, 6, frequency=0.6, shared_var=0.5, alpha=0.3, seed=rng)
    own, size = book["policy"] - 1, len(book)
    book = book.assign(
        kind=np.array(AWKWARD if name == "awkward" else ["car", "van", "bus"] * 4)[own % 8],
        size=rng.normal(size=size).round(2),
        zone=rng.integers(10, 15, policies)[own],
        age=rng.integers(18, 80, policies)[own] + book["period"] - book["period"].min(),
        worth=rng.lognormal(9, 0.7, size).round(),
        flag=rng.random(size) < 0.3,
        cost=rng.uniform(500, 900, size),
        exposure=rng.choice([0.5, 1, 1], size),
    )
    book["make"] = book["kind"] + (own % 5).astype(str)
    if "fleets" in name:
        more = book.sample(frac=0.4, random_state=1).assign(kind="van", claims=1)
        book = pd.concat([book, more], ignore_index=True).assign(tariff=lambda x: x["cost"] / 700)
    ahead = book["period"] == book["period"].max()
    history = book[~ahead & (book["policy"] > 10) & (rng.random(len(book)) < 0.9)]
    losses = history.loc[history.index.repeat(history["claims"])]
    usual = 7 + rng.normal(0, 0.8, policies + 1)[losses["policy"]] + (losses["kind"] == "bus")
    losses = losses.assign(amount=rng.lognormal(usual, 0.7) * (rng.random(len(losses)) < 0.9))
    history = history.assign(total=losses["amount"].groupby(level=0).sum()).fillna({"total": 0})
    tables = {"history": history, "renewals": book[ahead].drop(columns="claims")}
    tables["losses"] = losses[["policy", "period", "amount"]]
    return {
        x: each.rename(columns=NAMES if name == "awkward" else {}) for x, each in tables.items()
    }


def posterior(model, panel, draws=400):
    rng, problem = np.random.default_rng(2), Problem.pose(model, panel)

    def near(values):
        return values * (1 + 0.01 * rng.normal(size=(draws, *np.shape(values))))

    beta = rng.normal(0, 0.3, len(problem.formula.terms))
    beta /= np.maximum(np.abs(problem.book.matrix).max(axis=0) / 2, 1)
    values = {name: near(0.4) for name in MODELS[model.name]}
    values |= {"persistence": near(0.7)} if model.fading else {}
    dimensions = {"pooled": "pooled_level", "calendar": "calendar_period"}
    dimensions |= {"variance_slopes": "variance_term"}
    for name, dimension in dimensions.items():
        if labels := problem.coords.get(dimension):
            values[name] = near(rng.normal(0, 0.2, len(labels)))
    if "pooled" in values:
        values["pooled_sd"] = near(np.full(2, 0.2))
        values |= {"calendar_sd": near(0.02), "variance_sd": near(0.2)}
    return fixed_fit(model, panel, near(beta), **values)


@cache
def case(name):
    model, formula, refinements, options = CASES[name]
    tables, options = book_of(name), dict(options)
    roles = {x: NAMES[x] if name == "awkward" else x for x in ("policy", "period", "claims")}
    roles |= {"exposure": "exposure"} | ({"tariff": "tariff"} if "fleets" in name else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesBMWarning)
        panel = bm.read_panel(
            tables["history"], **roles, amount="total" if name == "totals" else None
        )
        fit = posterior(bm.Model(model, formula, **refinements), panel)
        if isinstance(options.get("severity"), dict):
            listed = bm.read_losses(
                tables["losses"], policy="policy", period="period", amount="amount"
            )
            amounts = bm.Severity("kind + size", **options["severity"])
            options["severity"] = amounts.fit(panel, None if name == "totals" else listed, seed=1)
        rater = fit.rater(panel, tables["renewals"], **options)
        limits = {x: options.pop(x) for x in ("floor", "cap") if x in options}
        rates = fit.rate(panel, tables["renewals"], **options)
    if limits:
        balance = "premium" if "premium" in rates else "frequency"
        limited = bm.apply_limits(rates, **limits, balance=balance).table.filter(like="limited_")
        rates = rates.assign(**limited.rename(columns=lambda x: x.removeprefix("limited_")))
    return Case(fit, panel, rater, rates.set_axis(rates.index.astype(str)).sort_index(), tables)


def _factor(table, row, period):
    around = []
    for axis in table["axes"]:
        values = axis["values"]
        if axis["kind"] == "period":
            around.append([(len(values) if period is None else values.index(period), 1)])
        elif axis["kind"] == "level":
            around.append([(values.index(row[axis["column"]]), 1)])
        else:
            x = min(max(row[axis["column"]], values[0]), values[-1])
            k = bisect.bisect_right(values, x) - 1
            if axis["kind"] == "band" or x == values[k]:
                around.append([(k, 1)])
            else:
                along = (x - values[k]) / (values[k + 1] - values[k])
                around.append([(k, 1 - along), (k + 1, along)])
    listed = {tuple(each[:-1]): each[-1] for each in table["rows"]}
    return math.prod(
        listed.get(tuple(k for k, _ in corner), table["default"]) ** math.prod(w for _, w in corner)
        for corner in itertools.product(*around)
    )


def from_json(saved, renewals, history, losses):
    """Rate one policy from lists of rows, as docs/rater.md says."""
    names, parts = saved["columns"], saved["parts"]
    periods = {each["label"]: each for each in saved["periods"] or ()}

    def value(part, row, past=True):
        period = row[names["period"]] if past else None
        return parts[part]["base"] * math.prod(
            _factor(x, row, period) for x in parts[part]["tables"]
        )

    def expected(row, past=True):
        size = row.get(names["exposure" if past else "priced_exposure"], 1)
        part = "history" if past and "history" in parts else "frequency"
        return size * row.get(names["tariff"], 1) * value(part, row, past)

    def mean(part, rows, weight, past=True):
        logs = [math.log(value(part, row, past)) for row in rows]
        return math.exp(np.average(logs, weights=[weight(row) for row in rows]))

    def grouped(key):
        found = {}
        for row in history:
            about = periods.get(label := row[names["period"]], {"counts": True, key: label})
            if about["counts"]:
                found.setdefault(about[key], []).append(row)
        return dict(sorted(found.items()))

    def time(rows):
        return min(periods[row[names["period"]]]["time"] for row in rows)

    def years_ahead(fading, rows):
        first = min((periods[row[names["period"]]] for row in rows), key=lambda x: x["time"])
        begun = first["time"]
        if fading["start"]:
            day = min(pd.Timestamp(row[fading["start"]]) for row in rows)
            begun = 1970 + (day - pd.Timestamp("1970-01-01")).days / 365.25
        runs = fading["exposure_years"] * sum(x.get(names["priced_exposure"], 1) for x in renewals)
        return first["priced_time"] - begun + max(min(runs, 1) - fading["period_years"], 0) / 2

    counts = amounts = 1.0
    if rule := saved["coefficient"]:
        cells = list(grouped("period").values())
        first = cells[0] if cells else renewals
        s = mean("variance", first, lambda row: row.get(names["exposure"], 1), bool(cells))
        (u, logs), alpha = np.transpose(rule["nodes"]), rule["alpha"]
        logs = logs + (
            (u - np.exp(u)) / s if rule["law"] == "gamma" else -((u + s / 2) ** 2) / (2 * s)
        )
        prior, fading = softmax(logs), rule.get("fading")
        assert saved["format"] == (2 if fading else 1)
        for before, rows in zip([None, *cells], cells, strict=False):
            if fading and before:
                r = fading["persistence"] ** max(time(rows) - time(before), 0)
                logs = np.log(r * softmax(logs) + (1 - r) * prior + 1e-300)
            n, terms = sum(row[names["claims"]] for row in rows), []
            for noise, weight in rule["noise"] or [(0, 0)]:
                mu = rule["balance"] * sum(map(expected, rows)) * np.exp(u + noise)
                rest = (n + 1 / alpha) * np.log1p(alpha * mu) if alpha else mu
                terms.append(weight + n * np.log(mu) - rest)
            logs += logsumexp(terms, axis=0)
        counts = softmax(logs) @ np.exp(u)
        if fading:
            r = fading["persistence"] ** max(years_ahead(fading, cells[-1]), 0) if cells else 0
            counts = 1 - r + r * counts
    if rule := saved["amounts"]:
        precision = pull = 0
        for rows in grouped("year").values():
            residuals = []
            for row in rows:
                n, paid = row[names["claims"]], [row.get(rule["totals"])]
                among = [row]
                if not rule["totals"]:
                    own = [
                        x["amount"] for x in losses if x[names["period"]] == row[names["period"]]
                    ]
                    n, paid, among = 1, own if row is rows[0] else [], rows
                for amount in paid if n else ():
                    typical, payment = (
                        mean(x, among, lambda each: each[names["claims"]] + 1e-12)
                        for x in ("typical", "payment")
                    )
                    if (average := amount * value("growth", row) / n) > rule["least"] * typical:
                        most = rule["cap"] or (rule["large"] or math.inf) * typical
                        average = min(average, (most + (n - 1) * min(typical, most)) / n)
                        residuals += [
                            math.log(average / payment) - rule["averaging"] * (1 - 1 / n)
                        ] * n
            if residuals:
                own = 1 / (rule["period_var"] + rule["claim_var"] / len(residuals))
                precision, pull = precision + own, pull + own * np.mean(residuals)
        variance = 1 / (1 / rule["policy_var"] + precision)
        amounts = math.exp(variance * pull + (variance - rule["policy_var"]) / 2)
    bm_, whole = counts, counts * amounts
    if limits := saved["limits"]:
        bm_ = whole = np.clip(limits["factor"] * whole, limits["floor"], limits["cap"])
    found = {"prior_frequency": sum(expected(row, False) for row in renewals), "bm": bm_}
    if "cost" in parts:
        costs = (
            expected(x, False) * value("cost", x, False) * x.get(names["severity"], 1)
            for x in renewals
        )
        found["premium"] = sum(costs) * whole
    return found
