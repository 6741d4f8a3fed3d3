"""The rater of the awkward book, in each telling and form, against `rate` and the truth."""

import copy
import json
from dataclasses import replace
from functools import cache, cached_property

import engines
import numpy as np
import pandas as pd
import pytest
from awkward import LISTS, TABLES, VAN, AwkwardBook
from fixed import fixed_fit
from raters import from_json

import bayes_bm as bm
from bayes_bm.periods.levels import Levels

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


class CostlyBook(AwkwardBook):
    """Some policies' claims cost more, so that past amounts predict."""

    @cached_property
    def claims(self):
        claims = super().claims
        return claims.assign(amount=claims["amount"] * np.exp(np.sin(claims["policy"])))


BOOK = CostlyBook(policies=80, fleets=True, changes=0.5)
TELLINGS = (*LISTS, *TABLES)
# A model's formula and options, and those of the rater.
CASES = {
    "window": ("kind", {}, {"window": 2, "lag": 1, "severity": 1000}),
    "fading": ("kind", {"fading": True}, {}),
    "trend": ("kind + center(period)", {}, {}),
    "calendar": ("kind", {"calendar": True}, {}),
    "levels": ("kind", {}, {}),
    "costs": ("kind", {}, {"window": 3, "severity": "kind"}),
    "all": (
        "kind",
        {"fading": True, "calendar": True},
        {"window": 3, "lag": 1, "severity": "center(period)"},
    ),
}
QUICK = [
    *((telling, "window") for telling in TELLINGS),
    ("lists_by_policy_year", "fading"),
    ("start_date", "fading"),
    ("underwriting_year", "trend"),
    ("start_date", "calendar"),
    ("lists_by_policy_year", "levels"),
    ("lists", "costs"),
]
PAIRS = [(x, y) for x in TELLINGS for y in CASES if y != "trend" or x not in TABLES[2:]]
EVERY = [x if x in QUICK else pytest.param(*x, marks=pytest.mark.slow) for x in PAIRS]


def with_levels(fit):
    """Give a fit a dear first quarter in each year."""
    edges = 2019 + np.arange(19) / 4
    levels = Levels(False, (), tuple(np.where(edges[:-1] % 1, 0.8, 1.6)), edges=tuple(edges))
    return bm.Fit(replace(fit.record, refinements=replace(fit.record.refinements, levels=levels)))


def at_its_mean(fit):
    """Fix the posterior of a fit of amounts."""
    assert fit.record.uses_history
    draws = fit.record.idata["posterior"]
    for each in draws.data_vars.values():
        each.values[:] = each.values.mean(axis=(0, 1))
    return fit


@cache
def rated(telling, name, book=BOOK):
    """Return a rater, and the rates that it should give."""
    formula, more, options = CASES[name]
    panel, values = book.panel(telling), {"shared_var": 0.5, "alpha": 0.3}
    values |= {"persistence": 0.6} if "fading" in more else {}
    if "calendar" in more:
        years = len(np.unique(panel._times.years()))
        values |= {"calendar": 0.2 * np.sin(np.arange(years)), "calendar_sd": 0.02}
    beta = [np.log(book.frequency), np.log(VAN), 0.1][: 2 + ("period" in formula)]
    fit = fixed_fit(bm.Model("nb_shared", formula, **more), panel, beta, **values)
    fit = with_levels(fit) if name == "levels" else fit
    if isinstance(factors := options.get("severity"), str):
        amounts = bm.Severity(factors, inflation=0 if "period" in factors else 0.1)
        options = options | {"severity": at_its_mean(amounts.fit(panel, draws=200, seed=1))}
    options = options | {"exposure": None if telling in LISTS else "latest"}
    rates = fit.rate(panel, **options)
    return fit.rater(panel, **options), rates.rename(index=str).sort_index()


def written(rater, folder, ending):
    rater.save(path := folder / f"rater{ending}")
    return path


def rows_of(rater, policy):
    tables = (rater.inputs.get(x) for x in ("renewals", "history", "losses"))
    return [
        [] if x is None else x[x["policy"].astype(str) == policy].to_dict("records") for x in tables
    ]


def in_an_older_format(saved, renewals, history, losses):
    """Restate a policy as docs/rater.md describes format 3: each row gets a label of its own."""
    saved, given = copy.deepcopy(saved), saved.get("given", {})
    if saved["format"] < 3 or not saved["periods"]:
        fading = saved["coefficient"].get("fading")
        return saved | {"format": 2 if fading else 1}, renewals, history, losses
    labels = [each["label"] for each in saved["periods"]]
    places = [labels.index(row["period"]) for row in history]
    own = [
        saved["periods"][place] | {x: row[v] for x, v in given.items()} | {"label": k}
        for k, (row, place) in enumerate(zip(history, places, strict=True))
    ]
    fading = saved["coefficient"].get("fading")
    for row, about in zip(history, own, strict=True):
        if "time" in given:
            about["priced_time"] = renewals[0][given["time"]]
        elif fading and fading["start"]:
            begun = 1970 + (row[fading["start"]] - pd.Timestamp("1970-01-01")).days / 365.25
            about["time"] = begun + np.clip(fading["valuation"] - begun, 0, 1) / 2
    if fading:
        fading["start"] = None
    for table in (x for part in saved["parts"].values() for x in part["tables"]):
        for j in (j for j, axis in enumerate(table["axes"]) if axis["kind"] == "period"):
            table["axes"][j]["values"] = list(range(len(history)))
            table["rows"] = [
                [*x[:j], k, *x[j + 1 :]]
                for k, place in enumerate([*places, len(labels)])
                for x in table["rows"]
                if x[j] == place
            ]
    first = {x["year"]: x["label"] for x in reversed(own) if x["counts"]}
    found = [own[row_of(history, each)] for each in losses]
    losses = [
        each | {"period": first[x["year"]]}
        for each, x in zip(losses, found, strict=True)
        if x["counts"]
    ]
    history = [row | {"period": k} for k, row in enumerate(history)]
    return saved | {"format": 2 if fading else 1, "periods": own}, renewals, history, losses


def row_of(history, loss):
    """Return the first row with a claim's label and added columns."""
    keys = loss.keys() - {"amount"}
    return next(k for k, row in enumerate(history) if all(row[x] == loss[x] for x in keys))


@pytest.mark.parametrize(("telling", "name"), EVERY)
def test_the_tables_the_query_and_the_json_give_the_models_rates(telling, name, tmp_path):
    rater, rates = rated(telling, name)
    found = engines.on_duckdb(written(rater, tmp_path, ".sql").read_text(), **rater.inputs)
    np.testing.assert_allclose(found, rates[found.columns], rtol=0.002)
    own = rater.reconciliation.table["rater"].rename(index=str).sort_index()
    np.testing.assert_allclose(found.iloc[:, -1], own, rtol=1e-9)
    saved = json.loads(written(rater, tmp_path, ".json").read_text())
    for policy in found.index[::8]:
        prices = from_json(*in_an_older_format(saved, *rows_of(rater, policy)))
        assert prices == pytest.approx(found.loc[policy, list(prices)].to_dict(), rel=1e-7)


@pytest.mark.parametrize("telling", [*LISTS, "underwriting_year", "start_date"])
def test_a_telling_that_shows_the_terms_is_priced_as_by_hand(telling, tmp_path):
    book = replace(BOOK, seed=3, fleets=telling in LISTS, changes=0.5 * (telling in LISTS))
    panel, truth = book.panel(telling), book.truth[book.truth["in_force"]]
    model = bm.Model("poisson_shared", "kind" if book.changes else "1", mixing="gamma")
    beta = np.log([book.frequency, VAN][: 1 + bool(book.changes)])
    rater = fixed_fit(model, panel, beta, shared_var=0.5).rater(panel, window=2)
    found = engines.on_duckdb(written(rater, tmp_path, ".sql").read_text(), **rater.inputs)
    found = found.rename(index=int).loc[truth.index]
    sums = book.in_window(2).groupby("policy")[["claims", "expected"]].sum()
    sums = sums.reindex(truth.index, fill_value=0)
    prior = truth["expected"] / book.holders["theta"][truth.index]
    np.testing.assert_allclose(found["prior_frequency"], prior, rtol=0.004)
    np.testing.assert_allclose(found["bm"], (2 + sums["claims"]) / (2 + sums["expected"]), 0.004)


def test_labels_that_say_when_each_row_ran_need_no_more_columns(tmp_path):
    rater = rated("calendar_year", "window")[0]
    assert json.loads(written(rater, tmp_path, ".json").read_text())["format"] == 1
    assert not [x for table in rater.inputs.values() for x in table if x.startswith("rater_")]


def test_an_added_column_is_named_and_a_policy_without_it_has_no_price(tmp_path):
    rater = rated("lists", "costs")[0]
    saved = json.loads(written(rater, tmp_path, ".json").read_text())
    assert (saved["format"], saved["added"]["losses"]) == (3, ["rater_counts"])
    assert "Give the history and losses the column rater_counts" in repr(rater)
    query = written(rater, tmp_path, ".sql").read_text()
    for name in ("history", "losses"):
        table = rater.inputs[name]
        table["rater_counts"] = table["rater_counts"].mask(table.index == 0)
        found = engines.on_duckdb(query, **rater.inputs | {name: table})
        assert found.index[found["premium"].isna()].tolist() == [str(table["policy"][0])]


@pytest.mark.slow
def test_postgresql_gives_them_too(tmp_path):
    with engines.postgresql() as run:
        for pair in [*QUICK, ("lists", "all"), ("start_date", "all")]:
            rater = rated(*pair)[0]
            query = written(rater, tmp_path, ".sql").read_text()
            expected = engines.on_duckdb(query, **rater.inputs)
            pd.testing.assert_frame_equal(run(query, **rater.inputs), expected, rtol=1e-9)


def typed(rater, policy):
    """Return a policy as the form takes it: one renewal, and each claim beneath a row."""
    renewals, history, losses = rows_of(rater, policy)
    for row in history:
        own = [x for x in losses if row_of([row, x], x) == 0][: row["claims"]]
        losses = [x for x in losses if not any(x is each for each in own)]
        row |= {f"Amount of claim {k}": x["amount"] for k, x in enumerate(own, 1)}
    return renewals[0], history


@pytest.mark.slow
def test_the_workbook_gives_them_too(tmp_path):
    paths, wanted, book = [], [], replace(BOOK, fleets=False)
    for pair in [*QUICK, ("lists", "all"), ("start_date", "all")]:
        rater = rated(*pair, book)[0]
        prices = engines.on_duckdb(written(rater, tmp_path, ".sql").read_text(), **rater.inputs)
        single = rater.inputs["renewals"]["policy"].astype(str).drop_duplicates(keep=False)
        policy, path = prices["bm"][single].idxmax(), written(rater, tmp_path, ".xlsx")
        paths.append(engines.filled(path, tmp_path / f"{len(paths)}.xlsx", *typed(rater, policy)))
        wanted.append((pair, prices.loc[policy].to_dict()))
    renewal, history = typed(rater, policy)
    history[-1]["rater_counts"] = None
    paths.append(engines.filled(path, tmp_path / "spoilt.xlsx", renewal, history))
    *sound, spoilt = engines.recalculated(paths)
    for found, (pair, prices) in zip(sound, wanted, strict=True):
        assert found.pop("message") == "", pair
        assert found == pytest.approx(prices, rel=1e-7), pair
    assert spoilt["message"] == f"History {len(history)}: rater_counts is empty."
