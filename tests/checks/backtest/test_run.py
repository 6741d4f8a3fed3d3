import json

import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import LGPIF_FORMULA, fixed_fit, lgpif_panel, panel_of
from scipy import stats
from scipy.special import logsumexp

import bayes_bm as bm
from bayes_bm.checks.backtest.forecast import forecast
from bayes_bm.checks.backtest.scores import binned, gini
from bayes_bm.checks.backtest.split import Split

QUICK = {"draws": 400, "chains": 2, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")

# Policy "b" changes mid-term in the held-out year, "c" has lapsed, and "d" is new.
SMALL = {
    "policy": list("aaabbbbcd"),
    "period": [1, 2, 3, 1, 2, 3, 3, 1, 3],
    "claims": [0, 2, 1, 0, 0, 1, 2, 1, 2],
    "exposure": [0.3, 0.5, 0.8, 1, 1, 0.25, 0.5, 1, 0.6],
}
HISTORIES = {"a": ([0, 2], [0.3, 0.5]), "b": ([0, 0], [1, 1]), "d": ([], [])}
HELD_OUT = {"a": (1, 0.8), "b": (3, 0.75), "d": (2, 0.6)}


def small_forecast(model, beta, **variances):
    split = Split.at(panel_of(SMALL), 2)
    found = forecast(fixed_fit(model, split.past, beta, **variances).record, split, 0.9)
    return {premium: rows.set_index("policy") for premium, rows in found.items()}


@pytest.fixture(scope="module")
def book():
    return bm.simulate(800, 4, frequency=0.4, shared_var=1.0, rating_factors=True, seed=3)


@pytest.fixture(scope="module")
def result(book):
    models = [bm.Model("poisson_shared", "region"), bm.Model("nb", "region")]
    return bm.backtest(models, panel_of(book), origins=2, **QUICK)


@pytest.mark.parametrize("mixing", ["gamma", "lognormal"])
def test_forecast_matches_dense_integration(mixing):
    draws = [(0.7, 0.8, 0.5), (1.2, 0.4, 0.1)]
    rates, v, alpha = np.array(draws).T
    model = bm.Model("nb_shared", mixing=mixing)
    rows = small_forecast(model, np.log(rates)[:, None], shared_var=v, alpha=alpha)["posterior"]
    assert rows["is_new"].to_dict() == {"a": False, "b": False, "d": True}

    def reference(claims, exposures, count, exposure):
        log_scores, means = [], []
        for rate, v, alpha in draws:
            history = (claims, rate * np.array(exposures), v, alpha)
            theta, weight = brute_force.posterior(*history, mixing=mixing)
            terms = brute_force.log_pmf(count, rate * exposure * theta, alpha)
            log_scores.append(logsumexp(terms, b=weight))
            means.append(rate * exposure * theta @ weight)
        return logsumexp(log_scores) - np.log(2), np.mean(means)

    for policy, history in HISTORIES.items():
        log_score, mean = reference(*history, *HELD_OUT[policy])
        gain = log_score - reference([], [], *HELD_OUT[policy])[0]
        found = rows.loc[policy, ["log_score", "expected", "history_gain"]].tolist()
        assert found == pytest.approx([log_score, mean, gain], abs=1e-5)


def test_both_premiums_have_the_closed_form_distribution_under_poisson_gamma():
    model = bm.Model("poisson_shared", mixing="gamma")
    for rows in small_forecast(model, [np.log(2)], shared_var=np.full(2000, 0.8)).values():
        for policy, (claims, exposures) in HISTORIES.items():
            count, exposure = HELD_OUT[policy]
            shape, rate = 1.25 + sum(claims), 1.25 + 2 * sum(exposures)
            law, row = stats.nbinom(shape, rate / (rate + 2 * exposure)), rows.loc[policy]
            assert row["log_score"] == pytest.approx(law.logpmf(count))
            assert [row["lower"], row["upper"]] == pytest.approx(law.ppf([0.05, 0.95]), abs=1)
            inside = law.cdf(row["upper"]) - law.cdf(row["lower"] - 1)
            assert row["p_inside"] == pytest.approx(inside, abs=0.02)


def test_buhlmann_distribution_of_a_new_policy_has_the_models_variance():
    model = bm.Model("nb_shared_saturated")
    found = small_forecast(model, [0.0], shared_var=0.8, alpha=0.5, saturated_var=0.4)
    size = 1 / (1.8 * 1.5 * 1.4 - 1)
    expected = stats.nbinom.logpmf(2, size, size / (size + 0.6))
    assert found["buhlmann"].loc["d", "log_score"] == pytest.approx(expected)


def test_gini_is_the_weighted_mean_difference_over_pairs():
    rng = np.random.default_rng(1)
    base, ratio, claims = rng.random(60) + 0.1, rng.integers(1, 6, 60), rng.poisson(1, 60)
    pairs = claims @ np.sign(ratio[:, None] - ratio) @ base / claims.sum() / base.sum()
    assert gini(claims, base * ratio / 3, base) == pytest.approx(pairs)
    assert gini(claims, base * 0.37, base) == pytest.approx(0, abs=1e-12)
    assert np.isnan(gini(claims * 0, base, base))


def test_bins_keep_equal_forecasts_together():
    exposure = np.random.default_rng(1).random(100) + 0.1
    expected = exposure * np.repeat([0.3, 0.1], 50)
    columns = {"exposure": exposure, "expected": expected, "tariff": 1.0, "claims": 1}
    bins = binned(pd.DataFrame(columns | {"policy": range(100)}), "exposure")
    assert bins["forecast_rate"].tolist() == pytest.approx([0.1, 0.3])
    assert bins["policies"].tolist() == [50, 50]


def test_table_agrees_with_the_rows_and_with_statsmodels(book, result):
    import statsmodels.api as sm

    assert result.table.index.tolist() == [
        "tariff",
        "poisson_shared",
        "poisson_shared buhlmann",
        "nb",
    ]
    rows, line = result.forecasts.query("forecast == 'nb'"), result.table.loc["nb"]
    deviance = sm.families.Poisson().deviance(rows["claims"], rows["expected"])
    assert line["deviance"] == pytest.approx(deviance / len(rows))
    assert line["mse"] == pytest.approx(((rows["claims"] - rows["expected"]) ** 2).mean())
    assert line["gain"] == pytest.approx(line["log_score"] - result.table["log_score"]["tariff"])
    assert line["history_gain"] == 0

    past, held_out = book.query("period < 2023"), book.query("period == 2023")
    rates = past.groupby("region")["claims"].sum() / past.groupby("region")["exposure"].sum()
    mean = held_out["region"].map(rates).astype(float) * held_out["exposure"]
    tariff = result.by_period.loc[("2023", "tariff")]
    plug_in = stats.poisson.logpmf(held_out["claims"], mean).sum()
    assert tariff["log_score"] == pytest.approx(plug_in, abs=2)
    ratio = held_out["claims"].sum() / mean.sum()
    assert tariff["actual_over_expected"] == pytest.approx(ratio, abs=0.01)


def test_history_helps_where_there_is_a_shared_effect(result):
    line = result.table.loc["poisson_shared"]
    assert line["history_gain"] > 2 * line["history_gain_se"]
    assert line["coverage"] == pytest.approx(line["expected_coverage"], abs=0.02)
    assert line["gini"] > result.table.loc["tariff", "gini"]
    assert "improved" in result.findings[0]


def test_rolling_origins_add_up_and_equal_single_runs(book, result):
    assert result.periods.index.tolist() == ["2022", "2023"]
    summed = result.by_period["log_score"].groupby("forecast").sum()
    assert result.table["log_score"].to_dict() == pytest.approx(summed.to_dict())
    single = bm.backtest(bm.Model("nb", "region"), panel_of(book), "2022", **QUICK)
    assert single.table.loc["nb", "log_score"] == result.by_period["log_score"]["2022", "nb"]


def test_new_policies_are_counted_and_bins_hold_every_claim(book, result):
    first = book.groupby("policy")["period"].min()
    assert result.periods["new"].tolist() == [(first == 2022).sum(), (first == 2023).sum()]
    assert any("New policies" in note for note in result.notes)
    for bins in (result.lift, result.calibration):
        by_forecast = bins.groupby("forecast")
        assert (by_forecast["claims"].sum() == book.query("period >= 2022")["claims"].sum()).all()
        assert by_forecast["forecast_rate"].is_monotonic_increasing.all()


def test_result_prints_and_is_json(result):
    restored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert restored["table"][1]["gain"] == pytest.approx(result.table["gain"].iloc[1])
    assert "poisson_shared buhlmann" in repr(result)
    assert "<table" in result._repr_html_()


def test_nothing_of_the_held_out_period_or_later_reaches_the_fit(book, monkeypatch):
    fits, real_fit = [], bm.Model.fit

    def keep(*arguments, **options):
        fits.append(real_fit(*arguments, **options))
        return fits[-1]

    model = bm.Model("poisson_shared", "bs(driver_age, df=4) + scale(mileage) + region")
    alone = model.fit(panel_of(book.query("period < 2022")), **QUICK).record
    spoilt, late = book.copy(), book["period"] >= 2022
    moved = late & (book["policy"] % 2 == 0)
    spoilt.loc[late, "claims"] += 5
    spoilt.loc[moved, ["driver_age", "mileage"]] *= 3
    spoilt.loc[moved, "exposure"] /= 2
    monkeypatch.setattr(bm.Model, "fit", keep)
    runs = [bm.backtest(model, panel_of(each), 2022, **QUICK) for each in (book, spoilt)]
    for fit in fits[1::2]:
        assert fit.record.formula.to_dict() == alone.formula.to_dict()
        assert fit.record.prior.to_dict() == alone.prior.to_dict()
        assert np.array_equal(fit.record.draws().beta, alone.draws().beta)
    clean, other = (run.forecasts.query("policy % 2 == 1")["expected"] for run in runs)
    assert np.allclose(clean, other, rtol=1e-9)


def test_policy_with_an_unseen_level_is_left_out_of_every_forecast(book):
    changed = book.astype({"region": str})
    movers = changed.query("period == 2023").index[:7]
    changed.loc[movers, "region"] = "Island"
    models = {"flat": bm.Model("poisson"), "regional": bm.Model("poisson", "region")}
    with pytest.warns(bm.BayesBMWarning, match="7 of .*region is 'Island'"):
        found = bm.backtest(models, panel_of(changed), **QUICK)
    assert found.periods["left_out"].tolist() == [7]
    assert set(found.forecasts.groupby("forecast").size()) == {(book["period"] == 2023).sum() - 7}
    assert not found.forecasts["policy"].isin(changed.loc[movers, "policy"]).any()
    assert any("Island" in note for note in found.notes)


def test_held_out_period_without_claims_is_scored_with_a_warning(book):
    quiet = book.assign(claims=book["claims"].where(book["period"] < 2023, 0))
    with pytest.warns(bm.BayesBMWarning, match="Only 0 claims"):
        found = bm.backtest(bm.Model("poisson"), panel_of(quiet), **QUICK)
    assert found.to_dict()["table"][0]["gini"] is None


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ("nb", {}, "takes a Model"),
        ([], {}, "takes a Model"),
        ([bm.Model("nb"), bm.Model("nb", "region")], {}, "names of their own"),
        ({"tariff": bm.Model("nb")}, {}, "names of their own"),
        (bm.Model("nb"), {"period": 2020}, "no period before 2020"),
        (bm.Model("nb"), {"period": 1999}, "no period '1999'"),
        (bm.Model("nb"), {"origins": 4}, "at most 3"),
        (bm.Model("nb"), {"interval": 90}, "between 0 and 1"),
        (bm.Model("nb", "C(period)"), {}, "numeric trend"),
    ],
)
def test_refusals(book, models, options, message):
    with pytest.raises(bm.BayesBMError, match=message):
        bm.backtest(models, panel_of(book), **options)


def test_lgpif_beats_the_plug_in_baseline(real_data):
    model = bm.Model("nb_shared", LGPIF_FORMULA.replace(" + NoClaimCredit", ""))
    table = bm.backtest(model, lgpif_panel(real_data), 2010, **QUICK).table
    assert table.loc["nb_shared", "log_score"] > -1199.4 - 5
    assert table.loc["tariff", "log_score"] > -2035.2 - 5
