"""Scales, schemes and what is said of a premium all follow the terms."""

import numpy as np
import pandas as pd
import pytest
from awkward import AwkwardBook
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main

NAMES = {x: x for x in ("policy", "start", "end", "loss_date")}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.mark.parametrize("years", ["calendar", "policy"])
def test_a_french_reduction_takes_a_full_period(years):
    spells = [
        ("nine months", "2021-03-01", "2021-11-30"),
        ("eight months", "2021-03-01", "2021-10-31"),
        ("changed", "2021-05-01", "2021-09-14"),
        ("changed", "2021-09-15", "2022-04-30"),
        ("nearly two", "2021-04-05", "2023-04-04"),
        ("claimed", "2020-11-01", "2023-10-31"),
    ]
    policies = pd.DataFrame(spells, columns=["policy", "start", "end"])
    claims = pd.DataFrame({"policy": ["claimed"], "loss_date": "2023-02-01"})
    panel = bm.build_panel(policies, claims, **NAMES, valuation_date="2023-03-31", years=years)
    found = bm.Scale.french().follow(panel)["multiple"].to_dict()
    right = {"nine months": 0.95, "eight months": 1, "changed": 0.95, "nearly two": 0.95}
    assert found == right | {"claimed": 1.12}


@pytest.mark.parametrize(("window", "lag", "left"), [(2, 0, 1), (2, 1, 3), (None, 1, 5)])
def test_explain_moves_the_window_on_by_a_year(window, lag, left):
    panel = panel_of({"policy": 1, "period": [2021, 2022, 2023], "claims": [2, 2, 1]})
    fit = fixed_fit(bm.Model("poisson_shared", mixing="gamma"), panel, [0.0], shared_var=1)
    found = fit.explain(panel, 1, window=window, lag=lag).next_period["bm"]
    claims = left + (0 if lag else np.arange(3))
    np.testing.assert_allclose(found[:3], (1 + claims) / (1 + (window or 3)), rtol=1e-6)


def test_a_claim_costs_nothing_outside_the_window():
    panel = panel_of({"policy": 1, "period": [2021, 2022, 2023], "claims": [0, 1, 0]})
    model = bm.Model("poisson_shared", fading=True)
    fit = fixed_fit(model, panel, [-1.0], shared_var=1, persistence=0.9)
    costs = fit.explain(panel, 1, window=3, lag=1).claim_cost
    inside = (costs.index > 1) & (costs.index <= 4)
    assert (costs["surcharge"][inside] > 0.1).all()
    np.testing.assert_allclose(costs["surcharge"][~inside], 0, atol=1e-9)
    with pytest.raises(bm.SpecError, match="counts only 3"):
        fit.coefficient_table(frequency=0.2, years=5, window=3)


def test_a_schemes_column_is_scored_row_by_row():
    book = AwkwardBook(policies=300, valued="2023-12-31", changes=0)
    policies, claims = book.lists()
    policies["crm"] = np.random.default_rng(1).choice([0.5, 2], len(policies))
    panel = bm.build_panel(policies, claims, **NAMES, valuation_date=book.valued)
    result = bm.backtest(bm.Model("poisson"), panel, schemes={"crm": "crm"}, draws=100, seed=1)
    held = panel.frame[panel.frame["period"] == 2023]
    factor = held["crm"] / np.average(held["crm"], weights=held["exposure"])
    assert result.table.at["crm", "gain"] == pytest.approx(held["claims"] @ np.log(factor), abs=1)


def test_export_writes_the_columns_that_its_rater_asks_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = AwkwardBook(policies=40)
    panel = book.panel("underwriting_year")
    panel.frame.to_csv("book.csv", index=False)
    fixed_fit(bm.Model("poisson_shared"), panel, [-0.7], shared_var=0.5).save("fit.nc")
    main(["export", "fit.nc", "book.csv", "--window", "2", "--out", "rater.sql"])
    history = pd.read_csv("rater_history.csv")
    counted = history.query("rater_counts == 1").groupby("policy")["claims"].sum()
    in_force = counted[book.truth["in_force"]]
    assert in_force.tolist() == book.claims_in_window(2)[in_force.index].tolist()
