from dataclasses import replace

import brute_force
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from fixed import LGPIF_FORMULA, classed_book, fixed_fit, lgpif_panel, panel_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_bm as bm
from bayes_bm.checks.loo import estimate as loo
from bayes_bm.errors import FitError

UNITS = ("policy", "period", "last")
# Policies 1 and 2 hold the same periods in another order, 3 has a mid-term change, 4 one period.
RAGGED = pd.DataFrame(
    [
        (1, 2001, 0, 1.0, 0.0),
        (1, 2002, 2, 0.5, 1.0),
        (2, 2002, 2, 0.5, 1.0),
        (2, 2004, 0, 1.0, 0.0),
        (3, 2001, 1, 1.0, 0.0),
        (3, 2002, 1, 0.3, 0.0),
        (3, 2002, 2, 0.7, 2.0),
        (3, 2003, 0, 1.0, 0.0),
        (4, 2003, 4, 1.0, 2.0),
    ],
    columns=["policy", "period", "claims", "exposure", "x"],
)


def held_out(frame, unit):
    """Yield each unit's mask of rows, in the order of the results."""
    for policy, rows in frame.groupby("policy"):
        periods = sorted(set(rows["period"]))
        for kept in {"policy": [periods], "last": [periods[-1:]]}.get(unit, zip(periods)):
            yield (frame["policy"] == policy) & frame["period"].isin(kept)


def dense_log_likelihood(rows, v, alpha, b):
    rows = rows.assign(rate=rows["exposure"] * np.exp(-0.5 + 0.3 * rows["x"]))
    cells = rows.groupby("period")[["claims", "rate"]].sum()
    splits = sum(
        stats.multinomial.logpmf([*g["claims"]], g["claims"].sum(), [*g["rate"] / g["rate"].sum()])
        for _, g in rows.groupby("period")
    )
    saturated = "gamma" if b else None
    history = (cells["claims"], cells["rate"], v, alpha, b)
    return splits + brute_force.log_likelihood(*history, saturated=saturated, step=0.1)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("name", "variances"),
    [
        ("poisson", {}),
        ("nb", {"alpha": 0.5}),
        ("poisson_shared", {"shared_var": 0.8}),
        ("nb_shared_saturated", {"shared_var": 0.8, "alpha": 0.5, "saturated_var": 0.3}),
    ],
)
def test_with_known_parameters_each_unit_is_its_conditional_probability(name, variances, unit):
    panel = panel_of(RAGGED)
    fit = fixed_fit(bm.Model(name, "x"), panel, [-0.5, 0.3], **variances)
    values = [variances.get(each, 0) for each in ("shared_var", "alpha", "saturated_var")]
    expected = []
    for held in held_out(RAGGED, unit):
        own = RAGGED["policy"] == RAGGED["policy"][held].iloc[0]
        whole, rest = (dense_log_likelihood(RAGGED[rows], *values) for rows in (own, own & ~held))
        expected.append(whole - rest)
    assert_allclose(bm.compare([fit], panel, unit).pointwise[name], expected, atol=1e-5)


@pytest.fixture(scope="module")
def small():
    frame = bm.simulate(20, 3, frequency=1, shared_var=0.5, mixing="gamma", seed=3)
    priors = bm.Priors(intercept=bm.Prior("normal", mu=0, sigma=1))
    model = bm.Model("poisson_shared", mixing="gamma", priors=priors)
    return frame, model.fit(panel_of(frame), seed=1)


def log_evidence(frame):
    """Integrate the closed Poisson-gamma likelihood over a grid of the intercept and √v."""
    rate = np.exp(np.linspace(-3, 3, 121))[:, None, None]
    sd = np.arange(0.015, 4, 0.03)[:, None]
    totals = frame.groupby("policy")["claims"].agg(["sum", "size"]).value_counts()
    claims, periods = (totals.index.get_level_values(i).to_numpy() for i in range(2))
    by_policy = stats.nbinom.logpmf(claims, sd**-2, 1 / (1 + sd**2 * rate * periods))
    splits = sum(
        stats.multinomial.logpmf([*n], n.sum(), np.full(len(n), 1 / len(n)))
        for _, n in frame.groupby("policy")["claims"]
    )
    prior = stats.norm.logpdf(np.log(rate)) + stats.halfnorm.logpdf(sd)
    return logsumexp(by_policy @ totals.to_numpy() + prior[..., 0]) + splits


@pytest.mark.parametrize("unit", UNITS)
def test_importance_sampling_agrees_with_exact_posteriors_and_with_refits(small, unit, monkeypatch):
    frame, fit = small
    whole = log_evidence(frame)
    exact = np.array([whole - log_evidence(frame[~held]) for held in held_out(frame, unit)])
    sampled = bm.compare([fit], panel_of(frame), unit, max_refits=0).pointwise.iloc[:, 0]
    assert_allclose(sampled, exact, atol=0.05)
    assert abs(sampled.sum() - exact.sum()) < 0.15

    def distrust(values, r_eff):
        return np.tile([[-99.0], [0.0], [np.inf]], values.shape[1])

    monkeypatch.setattr(loo, "importance_sample", distrust)
    refitted = bm.compare([fit], panel_of(frame), unit, max_refits=100)
    assert_allclose(refitted.pointwise.iloc[:, 0], exact, atol=0.15)
    assert refitted.table["refits"].item() < len(exact)  # equal units share one


def test_uneven_weights_get_arvizs_answer_and_even_ones_come_close_to_it():
    rng = np.random.default_rng(1)
    values = -3 + rng.standard_normal((4000, 4)) * [0.01, 0.1, 0.5, 2.0]
    elpd, in_sample, k = loo.importance_sample(values, 0.8)
    log_weights, their_k = array_stats.psislw(values.T, 0.8)
    assert_allclose(elpd, logsumexp(log_weights + values.T, axis=1), atol=1e-4)
    assert_allclose(in_sample, logsumexp(values, axis=0) - np.log(4000))
    assert_allclose(k, [np.nan, np.nan, *their_k[2:]])


def test_a_constant_likelihood_is_exact_and_a_stuck_chain_is_unreliable():
    values = np.full((1000, 3), -2.0)
    values[:200, 1] = -6.0  # the whole tail is one draw
    values[:, 2] -= np.linspace(0, 0.1, 1000)
    values[:20, 2], values[20:150, 2] = -9.0, -5.0  # most of the tail is
    elpd, _, k = loo.importance_sample(values, 1.0)
    assert_allclose(elpd, np.log(1000) - logsumexp(-values, axis=0))
    assert_allclose(k, [np.nan, np.inf, np.inf])


@pytest.fixture(scope="module")
def outliers():
    frame = bm.simulate(40, 2, frequency=1, shared_var=0, seed=1)
    frame.loc[[0, 2], "claims"] = [90, 70]
    frame["zone"] = np.where(frame["policy"] == 40, "alone", "rest")
    frame.loc[79, "claims"] = 6
    panel = panel_of(frame)
    return panel, bm.Model("poisson", "zone").fit(panel, seed=1)


def test_refits_go_to_the_highest_k_and_what_remains_is_reported(outliers):
    panel, fit = outliers
    with pytest.warns(bm.BayesBMWarning, match="3 of 40 units after 0 refit"):
        before = bm.compare([fit], panel, max_refits=0).pareto_k["poisson"]
    with pytest.warns(bm.BayesBMWarning, match="2 of 40 units after 1 refit.*max_refits"):
        one = bm.compare([fit], panel, max_refits=1)
    assert np.isnan(one.pareto_k["poisson"][before.idxmax()])
    assert one.table["max_pareto_k"].item() == before.nlargest(2).iloc[1]
    # Policy 40 is alone in its level, which a refit can predict only from the prior that it keeps.
    table = bm.compare([fit], panel).table
    assert table[["refits", "unreliable"]].to_numpy().tolist() == [[3, 0]]
    assert table["max_pareto_k"].item() < 0.7


@pytest.mark.parametrize("fault", ["raises", "does not mix", "too slow"])
def test_a_failed_refit_is_not_counted(outliers, monkeypatch, fault):
    panel, fit = outliers

    def fail(*arguments):
        if fault == "raises":
            raise FitError("no")
        assert fault != "too slow"
        return fit.idata, replace(fit.diagnostics, max_r_hat=1.5)

    monkeypatch.setattr(loo, "draw_quickly", lambda *arguments: None)
    monkeypatch.setattr(loo, "draw_posterior", fail)
    monkeypatch.setattr(loo, "_SMALL_BOOK", 10 if fault == "too slow" else 1000)
    with pytest.warns(bm.BayesBMWarning, match="3 of 40 units after 0 refit.*did not converge"):
        bm.compare([fit], panel)


def test_a_policy_that_holds_all_of_a_terms_variation_can_be_refitted():
    frame = bm.simulate(30, 3, frequency=1, shared_var=0, seed=1).assign(x=0.0)
    frame.loc[:2, ["x", "claims"]] = [[1, 2], [2, 5], [3, 12]]
    panel = panel_of(frame)
    table = bm.compare([bm.Model("poisson", "x").fit(panel, seed=1)], panel).table
    assert table[["refits", "unreliable"]].to_numpy().tolist() == [[1, 0]]


def test_chunks_and_cores_change_nothing(monkeypatch):
    frame = bm.simulate(150, 3, frequency=1, rating_factors=True, seed=1)
    panel = panel_of(frame)
    beta = np.random.default_rng(1).normal(0, 0.02, (200, 1))
    fit = fixed_fit(bm.Model("nb_shared"), panel, beta, shared_var=0.5, alpha=0.2)
    whole = bm.compare([fit], panel, "period").pointwise
    monkeypatch.setattr("bayes_bm.likelihood.chunks._CHUNK_VALUES", 1)
    monkeypatch.setattr("bayes_bm.likelihood.threads.available_cores", lambda: 1)
    assert_allclose(bm.compare([fit], panel, "period").pointwise, whole, atol=1e-6)


def test_a_large_book_uses_fewer_draws(small, monkeypatch):
    frame, fit = small
    monkeypatch.setattr("bayes_bm.rating.sample._LARGE_BOOK", 10)
    thinned = bm.compare([fit], panel_of(frame), "last")
    assert thinned._results["poisson_shared"].n_draws == 1000


def test_no_high_k_on_lgpif(real_data):
    panel = lgpif_panel(real_data)
    fit = bm.Model("nb_shared", LGPIF_FORMULA).fit(panel, seed=1)
    row = bm.compare([fit], panel).table.iloc[0]
    assert row["unreliable"] == 0
    assert row["max_pareto_k"] < 0.7
    # Akaike's approximation: the maximum log-likelihood less the 11 parameters.
    assert row["elpd"] == pytest.approx(-5166.806 - 11, abs=8)


@pytest.mark.parametrize("unit", ["policy", "period", "last"])
@pytest.mark.parametrize("name", ["nb", "nb_shared"])
def test_the_expansion_leaves_each_units_elpd_as_it_is(name, unit, monkeypatch):
    rng, panel = np.random.default_rng(1), panel_of(classed_book(60))
    variances = {
        x: rng.gamma(60, 0.01, 1000) for x in ("alpha", "shared_var")[: 1 + (name != "nb")]
    }
    fit = fixed_fit(bm.Model(name, "size"), panel, rng.normal(0, 0.05, (1000, 2)), **variances)
    exact = bm.compare([fit], panel, unit, max_refits=0).pointwise
    monkeypatch.setattr(loo, "_FEW_UNITS", 0)
    expanded = bm.compare([fit], panel, unit, max_refits=0).pointwise
    assert not expanded.equals(exact)
    assert_allclose(expanded, exact, atol=1e-3)
