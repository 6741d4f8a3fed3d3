import json

import engines
import numpy as np
import pandas as pd
import pytest
from fixed import classed_book, fixed_fit, panel_of
from raters import book_of, case, posterior

import bayes_bm as bm
from bayes_bm.data.spells.simulated import straddling_lists
from bayes_bm.export.knots import numeric_axis


def saved(rater, folder, ending=".json"):
    rater.save(path := folder / f"rater{ending}")
    return json.loads(path.read_text()) if ending == ".json" else path.read_text()


@pytest.mark.parametrize("variance", [1e-4, 0.5, 8])
def test_the_nodes_give_the_closed_form_of_poisson_and_gamma(variance):
    book = pd.DataFrame({"policy": range(5), "period": 1, "claims": [0, 0, 3, 40, 900]})
    panel = panel_of(book.assign(exposure=[0.1, 300, 2, 30, 1000]))
    with pytest.warns(bm.BayesBMWarning):
        fit = fixed_fit(bm.Model("poisson_shared", mixing="gamma"), panel, [0], shared_var=variance)
    exact = (1 / variance + panel.claims) / (1 / variance + panel.exposure)
    found = fit.rater(panel, exposure=1).reconciliation.table["rater"]
    np.testing.assert_allclose(found, exact, rtol=2e-4)


def test_a_factor_is_the_relativity_of_its_level(tmp_path):
    own = case("nb_shared")
    table = saved(own.rater, tmp_path)["parts"]["frequency"]["tables"][0]
    found = {table["axes"][0]["values"][k]: factor for k, factor in table["rows"]}
    expected = own.fit.rating_factors(own.panel).loc["kind", "relativity"].to_dict()
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_step_becomes_bands_whose_edges_are_exact():
    def logs(x):
        return (0.3 * (x >= 25) + 0.1 * (x > 61.5))[:, None]

    axis = numeric_axis("age", logs, (18, 90), [], 40)
    assert (axis.kind, axis.low, axis.high) == ("band", -np.inf, np.inf)
    assert axis.place(np.array([3, 24.9999, 25, 61.5, 61.5001]))[0].tolist() == [0, 0, 1, 1, 2]


def test_a_curve_is_followed_between_its_knots_and_ends_where_it_still_moves():
    axis = numeric_axis("worth", lambda x: np.log(x.clip(0.5, 500))[:, None], (1, 900), [], 40)
    x = np.geomspace(1, 900, 5000)
    found = np.interp(x, axis.values, np.log(np.minimum(axis.values, 500)))
    assert np.abs(found - np.log(np.minimum(x, 500))).max() < 8e-4
    assert (axis.kind, axis.low, axis.high) == ("curve", 1, np.inf)
    assert axis.size < 200


def test_a_term_that_no_table_follows_is_refused_by_name():
    panel = panel_of(book_of("")["history"])
    fit = posterior(bm.Model("nb_shared", "I(worth > 200 * age)"), panel)
    with pytest.raises(bm.DataError, match=r"cannot hold I\(worth > 200 \* age\)"):
        fit.rater(panel)


def test_a_rater_that_misses_the_model_says_so():
    panel = panel_of(classed_book())
    fit = fixed_fit(bm.Model("nb_shared"), panel, [[-2], [1]], shared_var=0.5, alpha=0.2)
    with pytest.warns(bm.BayesBMWarning, match="does not follow the model"):
        found = fit.rater(panel).reconciliation
    assert abs(found.largest["difference"].iloc[0]) == found.table["difference"].abs().max()


@pytest.mark.parametrize("labels", ["quarters", "dates", "words"])
def test_the_query_takes_periods_as_they_were_read(labels, tmp_path):
    book = classed_book(80).drop(columns="exposure")
    k = book["period"] - book["period"].min()
    period = {
        "quarters": (2020 + k // 2).astype(str) + "Q" + (1 + k % 2).astype(str),
        "dates": pd.to_datetime((2020 + k).astype(str) + "-04-01"),
        "words": "FY" + (2020 + k).astype(str),
    }[labels]
    history = book.assign(period=period)
    panel = panel_of(history, group_periods="year" if labels == "quarters" else None)
    fit = fixed_fit(bm.Model("nb_shared", "kind"), panel, [-1, 0.2, 0.4], shared_var=0.5, alpha=0.6)
    renewals = history.drop_duplicates("policy")[["policy", "kind"]]
    for window in (None, 1):
        query = saved(fit.rater(panel, window=window), tmp_path, ".sql")
        found = engines.on_duckdb(query, history=history, renewals=renewals)["frequency"]
        expected = fit.rate(panel, window=window)["frequency"].rename(index=str).sort_index()
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_another_ending_is_refused(tmp_path):
    with pytest.raises(bm.OutputError, match=r"\.xlsx, \.sql or \.json"):
        case("nb_shared").rater.save(tmp_path / "rater.csv")


def test_terms_that_are_unsure_alone_and_sure_together_are_followed():
    panel, rng = panel_of(classed_book(90)), np.random.default_rng(1)
    shift = rng.normal(0, 0.5, (400, 3))
    beta = np.column_stack([-1 + shift[:, 0], shift[:, 1:] - shift[:, :1]])
    model = bm.Model("nb_shared", "kind + (1 | kind:zone)")
    pooled = rng.normal(0, 0.2, 15) - np.repeat(shift, 5, axis=1)
    fit = fixed_fit(model, panel, beta, shared_var=0.5, alpha=0.2, pooled=pooled, pooled_sd=[0.5])
    assert fit.rater(panel).reconciliation.table["difference"].abs().max() < 0.002


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("years", ["calendar", "policy"])
@pytest.mark.parametrize("valued", ["2023-06-30", "2023-12-31"])
def test_a_window_counts_the_same_years_of_dated_cover_as_rate_does(years, valued):
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    lists = straddling_lists(200, "policy", 0.5, 0.5, seed=1)
    panel = bm.build_panel(*lists, **names, years=years, valuation_date=valued)
    fit = fixed_fit(bm.Model("nb_shared"), panel, [-1], shared_var=0.5, alpha=0.4)
    # Three terms reach into four calendar years, and a fourth counts if it is under half run.
    assert fit.rate(panel, window=3)["past_periods"].max() == 4
    for window in ({"window": 1}, {"window": 3}, {"lag": 1}):
        assert fit.rater(panel, **window).reconciliation.table["difference"].abs().max() < 1e-4


def test_the_query_takes_a_factor_of_two_values_as_a_boolean_or_as_text(tmp_path):
    book = classed_book().assign(
        a=lambda x: x["size"] > 0, b=lambda x: np.where(x["zone"] > 12, "Yes", "No")
    )
    fit = fixed_fit(bm.Model("poisson", "a + b"), panel := panel_of(book), [-1, 0.2, 0.4])
    query, last = saved(fit.rater(panel), tmp_path, ".sql"), book.drop_duplicates("policy")
    other = last.assign(a=last["a"].astype(str).str.upper(), b=last["b"] == "Yes")
    found = [engines.on_duckdb(query, renewals=each) for each in (last, other)]
    assert found[0].notna().all(axis=None)
    pd.testing.assert_frame_equal(*found)
