"""The rater of an effect that fades, on books that tell the time in different ways."""

import json
from functools import cache

import engines
import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from raters import from_json

import bayes_bm as bm
from bayes_bm.data.cuts import recut
from bayes_bm.data.spells.simulated import straddling_lists

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")

# A book's options, those of its posterior, and those of the rater.
BOOKS = {
    "years": ({}, {}, {}),
    "no persistence": ({}, {"persistence": 0}, {}),
    "full persistence": ({}, {"persistence": 1}, {}),
    "large counts": ({"exposure": 1500}, {"alpha": None}, {}),
    "quarters": ({"labels": "quarters", "exposure": 0.25}, {}, {"window": 1}),
    "quarters by year": ({"labels": "quarters", "exposure": 0.25, "group": "year"}, {}, {}),
    "start dates": ({"labels": "dates"}, {}, {}),
    "policy years": ({"years": "policy"}, {}, {}),
    "policy years, lagged": ({"years": "policy"}, {}, {"lag": 1}),
    "calendar years": ({"years": "calendar"}, {}, {}),
}
SLOW = ["full persistence", "quarters by year", "policy years, lagged", "calendar years"]
EVERY = [pytest.param(x, marks=pytest.mark.slow) if x in SLOW else x for x in BOOKS]


def book_of(labels=None, exposure=1, group=None, years=None):
    """Return a panel with gaps and lapses, and its renewals. The last policy is new."""
    rng = np.random.default_rng(1)
    if years:
        names = {name: name for name in ("policy", "start", "end", "loss_date")}
        lists = straddling_lists(60, "policy", 0.5, 0.5, seed=1)
        panel = bm.build_panel(*lists, **names, years=years, valuation_date="2023-06-30")
    else:
        book = bm.simulate(60, 8, frequency=0.6, shared_var=0.5, persistence=0.7, seed=rng)
        k = book["period"] - book["period"].min()
        period = {
            None: 2015 + k,
            "quarters": (2020 + k // 4).astype(str) + "Q" + (1 + k % 4).astype(str),
            "dates": (2015 + k).astype(str) + "-0" + (1 + book["policy"] % 9).astype(str) + "-15",
        }[labels]
        claims = rng.poisson((0.2 + book["claims"]) * exposure / 2)
        book = book.assign(period=period, claims=claims, exposure=exposure)
        panel = panel_of(book[rng.random(len(book)) < 0.75], group_periods=group)
    policies = [*panel.policies, type(panel.policies[0])(999)]
    return panel, pd.DataFrame({"policy": policies, "exposure": rng.choice([0.25, 0.6, 1], 61)})


@cache
def rated(name):
    book, values, options = BOOKS[name]
    panel, renewals = book_of(**book)
    values = {"shared_var": 0.5, "alpha": 0.3, "persistence": 0.7} | values
    values = {x: v for x, v in values.items() if v is not None}
    model = bm.Model("nb_shared" if "alpha" in values else "poisson_shared", fading=True)
    rater = fixed_fit(model, panel, [-0.7], **values).rater(panel, renewals, **options)
    return rater, {"history": panel.frame, "renewals": renewals}


def written(name, folder, ending):
    rated(name)[0].save(path := folder / f"rater{ending}")
    return path


def expected(name):
    return rated(name)[0].reconciliation.table["rater"].rename(index=str).sort_index()


def rows_of(name, policy):
    tables = (rated(name)[1][x] for x in ("renewals", "history"))
    return [x[x["policy"].astype(str) == policy].to_dict("records") for x in tables]


@pytest.mark.parametrize("name", EVERY)
def test_the_query_and_the_json_give_the_models_rates(name, tmp_path):
    rater, tables = rated(name)
    assert rater.reconciliation.table["difference"].abs().max(skipna=False) < 1e-3
    found = engines.on_duckdb(written(name, tmp_path, ".sql").read_text(), **tables)["frequency"]
    np.testing.assert_allclose(found, expected(name), rtol=1e-9)
    saved = json.loads(written(name, tmp_path, ".json").read_text())
    assert "Persistence" in saved["about"]
    if name.startswith("policy years"):  # test_awkward.py reads this format
        assert (saved["format"], saved["coefficient"]["fading"]["start"]) == (3, "covered_from")
        return
    for policy in found.index[::4]:
        own = from_json(saved, *rows_of(name, policy), [])
        assert own["prior_frequency"] * own["bm"] == pytest.approx(found[policy], rel=1e-7)


def test_a_book_that_was_cut_into_policy_years_is_followed():
    panel, _ = book_of(years="calendar")
    model, values = bm.Model("poisson_shared", fading=True), {"shared_var": 0.5, "persistence": 0.7}
    rater = fixed_fit(model, recut(panel, "policy"), [-1], **values).rater(panel)
    assert rater.reconciliation.table["difference"].abs().max(skipna=False) < 1e-3


@pytest.mark.slow
def test_postgresql_gives_them_too(tmp_path):
    with engines.postgresql() as run:
        for name in BOOKS:
            found = run(written(name, tmp_path, ".sql").read_text(), **rated(name)[1])
            np.testing.assert_allclose(found["frequency"], expected(name), rtol=1e-9, err_msg=name)


@pytest.mark.slow
def test_the_workbook_takes_the_periods_in_any_order(tmp_path):
    paths, wanted = [], []
    for name in BOOKS:
        path = written(name, tmp_path, ".xlsx")
        for policy in (expected(name).idxmax(), "999"):
            (renewal,), history = rows_of(name, policy)
            target = tmp_path / f"{len(paths)}.xlsx"
            paths.append(engines.filled(path, target, renewal, history[1::2] + history[::2]))
            wanted.append((name, expected(name)[policy]))
    for found, (name, price) in zip(engines.recalculated(paths), wanted, strict=True):
        assert found["message"] == "", name
        assert found["frequency"] == pytest.approx(price, rel=1e-7), name


@pytest.mark.slow
def test_a_policy_year_without_its_date_has_no_price(tmp_path):
    name, paths = "policy years", []
    tables, policy = dict(rated(name)[1]), expected(name).index[0]
    history = tables["history"]
    dates = history["covered_from"].mask(history["policy"].astype(str) == policy)
    tables["history"] = history.assign(covered_from=dates)
    found = engines.on_duckdb(written(name, tmp_path, ".sql").read_text(), **tables)
    assert found.index[found["frequency"].isna()].tolist() == [policy]
    for value in (None, 2019):
        (renewal,), history = rows_of(name, policy)
        history[0]["covered_from"] = value
        target = tmp_path / f"{len(paths)}.xlsx"
        paths.append(engines.filled(written(name, tmp_path, ".xlsx"), target, renewal, history))
    assert [x["message"] for x in engines.recalculated(paths)] == [
        "History 1: covered_from is empty.",
        "History 1: covered_from is not a date of that period.",
    ]
