import json

import numpy as np
import pytest
from fixed import fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.checks.predictive.run import prior_checks
from bayes_bm.likelihood.threads import available_cores


def check(book, name="poisson", rate=0.5, options=None, **variances):
    panel = panel_of(book)
    fit = fixed_fit(bm.Model(name, mixing="gamma"), panel, [np.log(rate)], **variances)
    return bm.predictive_checks(fit, panel, **{"replications": 200} | (options or {}))


def test_observed_values_match_pandas_with_gaps_and_split_periods():
    book = bm.simulate(3000, 4, frequency=0.5, seed=1).sample(frac=0.7, random_state=1)
    book = book.iloc[np.r_[: len(book), :300]].assign(
        exposure=lambda b: np.linspace(0.2, 1, len(b))
    )
    table = check(book).table
    cells = book.groupby(["policy", "period"])[["claims", "exposure"]].sum()
    residual = (cells["claims"] - 0.5 * cells["exposure"]).unstack()
    assert table.loc["zeros", "observed"] == pytest.approx((cells["claims"] == 0).mean())
    for lag in range(4):
        products = (residual * residual.shift(lag, axis=1)).stack().dropna()
        row = table[table["lag"] == lag].iloc[0]
        assert (row["observed"], row["count"]) == pytest.approx((products.mean(), len(products)))


def test_replications_have_the_models_moments():
    variances = {"shared_var": 0.6, "alpha": 0.3, "saturated_var": 0.2}
    book = bm.simulate(2000, 3, frequency=0.5, mixing="gamma", seed=1, **variances)
    found = check(book, "nb_shared_saturated", **variances)
    means = found.replicated.mean()
    assert means["variance"] == pytest.approx(0.5 + 0.25 * (1.6 * 1.3 * 1.2 - 1), rel=0.02)
    assert means.iloc[2:].tolist() == pytest.approx([0.25 * 0.6] * 2, rel=0.05)
    assert found.findings == ("The model reproduces each of these statistics.",)
    zeros = check(book, "nb", alpha=0.5).replicated["zeros"].mean()
    assert zeros == pytest.approx(stats.nbinom.pmf(0, 2, 2 / 2.5), abs=0.002)


def test_independent_model_misses_the_covariance_of_a_shared_effect():
    book = bm.simulate(2000, 3, frequency=0.5, shared_var=0.6, mixing="gamma", seed=1)
    found = check(book, "nb", alpha=0.6)
    assert found.table["flagged"].tolist() == [False, False, True, True]
    assert "Try one with a shared effect" in found.findings[-1]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["table"][0]["lag"] is None
    assert "covariance_lag_2" in repr(found)


def test_an_effect_that_fades_is_named():
    rng = np.random.default_rng(1)
    book = bm.simulate(4000, 4, seed=1)
    theta = rng.gamma(0.5, 1, (4000, 5))
    book["claims"] = rng.poisson(0.5 * (theta[:, 1:] + theta[:, :-1])).ravel()
    found = check(book, "nb_shared", shared_var=0.25, alpha=0.6)
    assert any("says less as it ages" in each for each in found.findings)


def test_a_dominant_policy_is_named():
    book = bm.simulate(200, 3, frequency=0.5, seed=1)
    book.loc[book["policy"] == 1, "claims"] = 100
    assert "A single policy makes up 9" in check(book).findings[-1]


def test_one_period_has_no_covariance():
    found = check(bm.simulate(200, 1, frequency=0.5, shared_var=0, seed=1))
    assert found.table.index.tolist() == ["zeros", "variance"]
    assert "dependence is unchecked" in found.findings[-1]


def test_result_depends_on_the_seed_and_not_on_the_cores(monkeypatch):
    book, runs = bm.simulate(4000, 3, frequency=0.5, seed=1), []
    for cores, seed in [("1", 5), ("2", 5), ("2", 6)]:
        monkeypatch.setenv("BAYES_BM_CORES", cores)
        available_cores.cache_clear()
        runs.append(check(book, options={"seed": seed}).replicated)
    available_cores.cache_clear()
    assert runs[0].equals(runs[1])
    assert not runs[0].equals(runs[2])


def prior_table(formula="1", **priors):
    panel = panel_of(bm.simulate(400, frequency=0.3, rating_factors=formula != "1", seed=1))
    model = bm.Model("poisson_shared", formula, priors=bm.Priors(**priors))
    beta = np.zeros(1 if formula == "1" else 4)
    record = fixed_fit(model, panel, beta, shared_var=1).record
    return prior_checks(record, record.prior, panel, 1).table


def test_prior_check_recovers_the_priors_frequency_and_flags_a_wrong_one():
    row = prior_table(intercept=bm.Prior("normal", mu=1, sigma=0.3)).loc["frequency"]
    expected = stats.lognorm(0.3, scale=np.e).ppf([0.05, 0.5, 0.95])
    assert row[["lower", "median", "upper"]].tolist() == pytest.approx(expected, rel=0.1)
    assert row["flagged"]
    assert not prior_table()["flagged"].any()


def test_prior_check_recovers_the_priors_shared_variance():
    intercept = bm.Prior("normal", mu=1, sigma=0.3)
    table = prior_table(intercept=intercept, shared_var=bm.Prior("gamma", shape=100, rate=1000))
    assert table.loc["relative_covariance", "flagged"]
    assert table.loc["relative_covariance", "median"] == pytest.approx(0.1, abs=0.01)


def test_prior_check_survives_absurdly_vague_priors():
    vague = {
        "beta": bm.Prior("student_t", nu=1, mu=0, sigma=100),
        "shared_var": bm.Prior("lognormal", mu=0, sigma=50),
    }
    assert np.isfinite(prior_table("region", **vague).astype(float)).all(axis=None)


@pytest.mark.parametrize("options", [{"replications": 5}, {"max_lag": -1}, {"interval": 2}])
def test_bad_options_are_refused(options):
    with pytest.raises(bm.SpecError, match=next(iter(options))):
        check(bm.simulate(50, seed=1), options=options)


def test_a_model_is_not_a_fit():
    with pytest.raises(bm.SpecError, match=r"model\.fit"):
        bm.predictive_checks(bm.Model("nb"), panel_of(bm.simulate(50, seed=1)))
