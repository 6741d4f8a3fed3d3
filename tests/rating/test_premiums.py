import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayes_bm as bm

DRAWS = 400


@pytest.fixture(scope="module")
def book():
    return bm.simulate(150, frequency=0.5, rating_factors=True, seed=1)


@pytest.fixture(scope="module")
def draws():
    rng = np.random.default_rng(1)
    beta = rng.normal([-0.3, -0.01], [0.2, 0.002], (DRAWS, 2))
    return beta, rng.gamma(20, 0.04, DRAWS)


@pytest.fixture(scope="module")
def fit(book, draws):
    model = bm.Model("poisson_shared", "driver_age", mixing="gamma")
    return fixed_fit(model, panel_of(book), draws[0], shared_var=draws[1])


def conjugate(book, draws):
    """Return the shape and rate of θ's gamma posterior and next year's λ, policies × draws."""
    beta, v = draws
    annual = pd.DataFrame(np.exp(beta[:, 0] + np.outer(book["driver_age"], beta[:, 1])))
    policy = book["policy"].to_numpy()
    past = annual.mul(book["exposure"].to_numpy(), axis=0).groupby(policy).sum().to_numpy()
    shape = 1 / v + book.groupby("policy")["claims"].sum().to_numpy()[:, None]
    return shape, 1 / v + past, annual.groupby(policy).last().to_numpy()


def test_poisson_gamma_equals_its_closed_form(fit, book, draws):
    shape, rate, upcoming = conjugate(book, draws)
    rates = fit.rate(panel_of(book), severity=2000, interval=0.8)
    coefficient, factor = shape / rate, 1 - 1 / (draws[1] * rate)
    expected = {
        "prior_frequency": upcoming.mean(axis=1),
        "bm": coefficient.mean(axis=1),
        "bm_lower": np.quantile(coefficient, 0.1, axis=1),
        "bm_upper": np.quantile(coefficient, 0.9, axis=1),
        "buhlmann_z": factor.mean(axis=1),
        "buhlmann_z_upper": np.quantile(factor, 0.9, axis=1),
        "buhlmann_bm": coefficient.mean(axis=1),
        "frequency": (upcoming * coefficient).mean(axis=1),
        "premium": (upcoming * coefficient).mean(axis=1) * 2000,
        "interval": 0.8,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(rates[name], values, rtol=1e-10, err_msg=name)
    no_claim = ((rate / (rate + upcoming)) ** shape).mean(axis=1)
    np.testing.assert_allclose(rates["p_no_claim"], no_claim, atol=2e-6)
    assert not np.allclose(rates["frequency"], rates["prior_frequency"] * rates["bm"], rtol=1e-3)
    assert not rates["is_new"].any()


def test_theta_interval_is_that_of_the_mixture_over_draws(fit, book, draws):
    shape, rate, _ = conjugate(book, draws)
    rates = fit.rate(panel_of(book))
    for name, level in (("theta_lower", 0.05), ("theta_upper", 0.95)):
        reached = stats.gamma.cdf(rates[[name]].to_numpy() * rate, shape).mean(axis=1)
        np.testing.assert_allclose(reached, level, atol=0.008)


@pytest.mark.parametrize("mixing", ["gamma", "lognormal"])
@pytest.mark.parametrize("b", [0, 0.4])
def test_negative_binomial_rating_matches_brute_force(mixing, b):
    claims, rates = [0, 2, 1], [0.3, 0.5, 0.8]
    panel = panel_of({"policy": "a", "period": [1, 2, 5], "claims": claims, "tariff": rates})
    model = bm.Model("nb_shared_saturated" if b else "nb_shared", mixing=mixing)
    own = {"saturated_var": b} if b else {}
    fit = fixed_fit(model, panel, [0.0], shared_var=0.8, alpha=0.5, **own)
    row, chances = fit.rate(panel).iloc[0], fit.predict(panel).probabilities.iloc[0]
    options = {"b": b, "mixing": mixing, "saturated": "gamma", "step": 0.05}
    theta, weight = brute_force.posterior(claims, rates, 0.8, 0.5, **options)
    assert row["bm"] == pytest.approx(theta @ weight, abs=1e-6)
    assert row["frequency"] == pytest.approx(0.8 * row["bm"])
    middles = np.cumsum(weight) - weight / 2
    upper = optimize.brentq(lambda x: np.interp(x, theta, middles) - 0.95, 0.1, 50)
    assert row["theta_upper"] == pytest.approx(upper, rel=3e-3)
    past = brute_force.log_likelihood(claims, rates, 0.8, 0.5, **options)
    for count in (0, 3):
        joint = brute_force.log_likelihood([*claims, count], [*rates, 0.8], 0.8, 0.5, **options)
        assert chances[count] == pytest.approx(np.exp(joint - past), abs=1e-6)
    assert row["p_no_claim"] == pytest.approx(chances[0], abs=1e-6)


def test_renewals_set_next_period_and_a_new_policy_is_flagged(fit, book, draws):
    renewals = pd.DataFrame(
        {"policy": ["new", "7"], "driver_age": [30, 50], "exposure": [1, 0.5], "cost": [10, 20]}
    )
    rates, plain = fit.rate(panel_of(book), renewals, "cost"), fit.rate(panel_of(book))
    assert rates["is_new"].to_dict() == {"new": True, "7": False}
    assert rates.loc["new", ["bm", "bm_lower", "bm_upper", "buhlmann_bm"]].tolist() == [1] * 4
    assert rates.loc["new", "buhlmann_z"] == 0
    assert rates.loc["new", "theta_lower"] < 0.2 < 2 < rates.loc["new", "theta_upper"]
    assert rates.loc["7", "bm"] == pytest.approx(plain.loc[7, "bm"], rel=1e-12)
    assert rates.loc["7", "prior_frequency"] == pytest.approx(np.exp(draws[0] @ [1, 50]).mean() / 2)
    np.testing.assert_allclose(rates["premium"], rates["frequency"] * [10, 20])


def test_renewals_that_match_no_history_warn(fit, book):
    renewals = pd.DataFrame({"policy": ["007"], "driver_age": [30], "exposure": [1]})
    with pytest.warns(bm.BayesBMWarning, match="all are rated as new"):
        assert fit.rate(panel_of(book), renewals)["is_new"].all()


def test_rows_of_the_last_period_count_by_exposure_in_any_order():
    rows = pd.DataFrame(
        {"policy": 1, "period": 1, "claims": [1, 0], "exposure": [0.1, 0.3], "tariff": [0.2, 0.6]}
    )
    fit = fixed_fit(bm.Model("nb"), panel_of(rows), [0.0], alpha=0.5)
    for frame in (rows, rows[::-1]):
        row = fit.rate(panel_of(frame)).iloc[0]
        assert row["frequency"] == pytest.approx(0.5)
        assert row["p_no_claim"] == pytest.approx(1.25**-2)
        assert row[["bm", "theta_lower", "theta_upper", "buhlmann_z"]].tolist() == [1, 1, 1, 0]


def test_what_rating_cannot_know_is_an_error_that_names_it(book):
    panel = panel_of(book)
    fit = fixed_fit(bm.Model("poisson", "region"), panel, np.zeros(4))
    renewals = pd.DataFrame({"policy": [1], "region": ["Rural"], "exposure": [1]})
    for arguments, message in (
        ((panel, renewals.assign(region="Moon")), "Moon"),
        ((panel_of(book.assign(region="Moon")),), "Moon"),
        ((panel, renewals.drop(columns="exposure")), "exposure"),
        ((panel_of(book.drop(columns="exposure")),), "exposure"),
        ((panel_of(book.assign(tariff=0.1)),), "count twice"),
        ((panel, renewals, "cost"), "cost"),
        ((panel, renewals.assign(cost=0), "cost"), "not positive"),
    ):
        with pytest.raises(bm.DataError, match=message):
            fit.rate(*arguments)
    for option in ({"severity": -1}, {"interval": 90}, {"draws": 0}):
        with pytest.raises(bm.SpecError, match=next(iter(option))):
            fit.rate(panel, **option)


def test_prediction_matches_the_negative_binomial_and_keeps_the_dependence(fit, book, draws):
    shape, rate, upcoming = conjugate(book, draws)
    prediction = fit.predict(panel_of(book), max_claims=2)
    law = stats.nbinom(shape, rate / (rate + upcoming))
    expected = [*(law.pmf(count).mean(axis=1) for count in range(3)), law.sf(2).mean(axis=1)]
    np.testing.assert_allclose(prediction.probabilities, np.transpose(expected), atol=3e-6)
    assert (law.cdf(prediction.table[["upper"]].to_numpy()).mean(axis=1) > 0.91).all()
    means, within = law.mean().sum(axis=0), law.var().sum(axis=0).mean()
    assert prediction.total.mean() == pytest.approx(means.mean(), abs=4 * (within / DRAWS) ** 0.5)
    assert prediction.total.var() == pytest.approx(within + means.var(), rel=0.25)
    assert prediction.total.var() > 1.3 * within
    assert "90% interval" in repr(prediction)


def test_theta_draws_follow_their_conditional_distribution(fit, book, draws):
    shape, rate, _ = conjugate(book, draws)
    theta = fit.theta(panel_of(book))
    assert theta.dims == ("chain", "draw", "policy")
    uniform = stats.gamma.cdf(theta.values[0].T * rate, shape)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001
    assert theta.equals(fit.theta(panel_of(book)))
    assert fit.theta(panel_of(book), policies=["9", 3])["policy"].values.tolist() == [9, 3]
    with pytest.raises(bm.DataError, match="nobody"):
        fit.theta(panel_of(book), policies=["nobody"])


def test_chunks_change_nothing(fit, book, monkeypatch):
    whole = fit.rate(panel_of(book))
    monkeypatch.setattr("bayes_bm.likelihood.chunks._CHUNK_VALUES", 1)
    pd.testing.assert_frame_equal(fit.rate(panel_of(book)), whole, rtol=1e-9)


parameters = st.fixed_dictionaries(
    {
        "mixing": st.sampled_from(["gamma", "lognormal"]),
        "shared_var": st.floats(0.01, 4),
        "alpha": st.floats(0, 2),
        "saturated_var": st.sampled_from([0, 0, 0.3]),
    }
)


def rate_histories(histories, mixing, **variances):
    """Rate lists of (claims, λ) at one set of parameters."""
    rows = [(i, t, *each) for i, past in enumerate(histories) for t, each in enumerate(past)]
    panel = panel_of(pd.DataFrame(rows, columns=["policy", "period", "claims", "tariff"]))
    name = "nb_shared_saturated" if variances["saturated_var"] else "nb_shared"
    return fixed_fit(bm.Model(name, mixing=mixing), panel, [0.0], **variances).rate(panel)


@given(
    st.lists(st.tuples(st.integers(0, 30), st.floats(0.01, 5)), min_size=1, max_size=6), parameters
)
def test_a_claim_never_lowers_a_coefficient_and_a_clean_year_never_raises_it(history, truth):
    worse = [(history[0][0] + 1, history[0][1]), *history[1:]]
    rates = rate_histories([history, worse, [*history, (0, 0.2)]], **truth)
    for name in ("bm", "buhlmann_bm"):
        assert rates[name].iloc[2] <= rates[name].iloc[0] <= rates[name].iloc[1]
    assert rates["buhlmann_z"].between(0, 1, inclusive="left").all()


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@given(st.floats(0.01, 0.1), parameters)
def test_coefficients_average_one_under_the_model(rate, truth):
    counts = np.arange(150)
    rates = rate_histories([[(count, rate)] for count in counts], **truth)
    theta, weight = brute_force.effect_grid(truth["mixing"], truth["shared_var"], 0.2)
    noise, noise_weight = brute_force.effect_grid("gamma", truth["saturated_var"], 0.4)
    means, weights = (
        rate * np.outer(theta, noise).ravel(),
        np.add.outer(weight, noise_weight).ravel(),
    )
    means, weights = means[weights > -25], weights[weights > -25]
    alpha = truth["alpha"] if truth["alpha"] > 1e-7 else 0
    chances = np.exp(brute_force.log_pmf(counts[:, None], means, alpha) + weights).sum(axis=1)
    for name in ("bm", "buhlmann_bm"):
        assert chances @ rates[name] == pytest.approx(1, abs=1e-3)
