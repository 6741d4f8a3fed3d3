"""From draws made elsewhere to a fit."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fixed import LGPIF_FORMULA, lgpif_panel, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.cli.main import main

MODEL = bm.Model("nb_shared", "region + log(mileage)")
SAMPLE = ("chain", "draw")
QUIET = {"progressbar": False, "random_seed": 1, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def panel():
    book = bm.simulate(400, frequency=0.8, alpha=0.5, rating_factors=True, seed=1)
    return panel_of(book.assign(policy="holder-" + book["policy"].astype(str)))


@pytest.fixture(scope="module")
def fit(panel):
    return MODEL.fit(panel, 400, seed=1)


@pytest.fixture
def posterior(fit):
    return fit.idata["posterior"].to_dataset()[["beta", "shared_var", "alpha"]].copy(deep=True)


def noise(*shape, seed=0):
    dims = (*SAMPLE, *(f"dim_{size}" for size in shape))
    return dims, np.random.default_rng(seed).normal(size=(4, 400, *shape))


def tree(posterior, **groups):
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def stamped(posterior, built):
    stamp = xr.Dataset({each.name: ("i", each.get_value()) for each in built.data_vars})
    return tree(posterior, constant_data=stamp)


@pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
def test_draws_in_any_order_make_a_fit_that_rates_compares_and_saves(
    fit, posterior, panel, tmp_path
):
    shuffled = posterior.isel(term=[3, 0, 4, 2, 1]).transpose("term", "draw", "chain")
    MODEL.from_draws(shuffled, panel).save(tmp_path / "fit.nc")
    ours = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ours.rate(panel, draws=50), fit.rate(panel, draws=50))
    pd.testing.assert_frame_equal(ours.summary(), fit.summary())
    assert ours.explain(panel, "holder-1").history.equals(fit.explain(panel, "holder-1").history)
    assert bm.compare([ours, fit], panel).table["elpd_diff"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.drop_vars("alpha"), "no 'alpha'"),
        (lambda p: p.isel(term=[0, 1, 2, 3]), r"lacks \['log\(mileage\)'\]"),
        (lambda p: p.drop_vars("term"), "beta have no names"),
        (lambda p: p.assign(alpha=p["beta"]), "alpha must have the dimensions"),
        (lambda p: p.isel(chain=0), "beta must have the dimensions"),
        (lambda p: p.assign(shared_var=p["shared_var"] - 0.5), "shared_var is negative"),
        (lambda p: p.assign(beta=p["beta"].where(p["draw"] != 7)), "beta is not a finite .* 4 of"),
        (lambda p: p.assign(saturated_var=p["alpha"] * 0 + 1), "has saturated_var"),
        (lambda p: p.assign(year_effect=noise(5)), "year_effect, which may have been a further"),
        (lambda p: p.assign(extra_term_size=p["alpha"]), "with an extra_term"),
        (lambda p: p.assign(trend=noise()), "trend, which may have been a further"),
        (lambda p: p.assign(theta=noise(400), broker=noise(400, seed=1)), "has broker, which"),
        (lambda p: xr.DataTree.from_dict({"prior": p}), "no group 'posterior'"),
        (lambda p: dict(p), "Expected the DataTree"),
    ],
)
def test_unusable_draws_are_refused_by_name(posterior, panel, spoil, message):
    with pytest.raises(bm.DataError, match=message):
        MODEL.from_draws(spoil(posterior), panel)


def test_variables_that_are_accounted_for_are_no_further_term(posterior, panel):
    posterior = posterior.assign(z=noise(400), size=1 / posterior["alpha"], tau=noise(seed=2))
    posterior["effect"] = np.exp(posterior["z"] * posterior["shared_var"])
    assert len(MODEL.from_draws(posterior, panel, ignore="tau").summary()) == 9
    with pytest.raises(bm.SpecError, match="Did you mean 'tau'"):
        MODEL.from_draws(posterior, panel, ignore=["tua"])


def test_the_stamp_vouches_for_its_own_model_and_data_only(posterior, panel):
    trace = stamped(posterior.assign(tau=noise()), MODEL.build(panel))
    assert MODEL.from_draws(trace, panel).diagnostics.problems == ()
    with pytest.raises(bm.DataError, match="another mixing"):
        bm.Model("nb_shared", MODEL.formula, mixing="gamma").from_draws(trace, panel)
    for change in ({"claims": panel.claims[::-1]}, {"mileage": panel.frame["mileage"] * 1.6}):
        with pytest.raises(bm.DataError, match="other data"):
            MODEL.from_draws(trace, panel_of(panel.frame.assign(**change)))
    loaded = MODEL.build(panel, "latent", extra_term=lambda panel: 0.1 * panel.period_index)
    with pytest.raises(bm.DataError, match="extra_term"):
        MODEL.from_draws(stamped(posterior, loaded), panel)


@pytest.mark.parametrize("trend", [0, 0.1])
def test_a_log_likelihood_shows_whether_there_was_a_further_term(posterior, panel, trend):
    data, theta = MODEL.design(panel), np.exp(noise(400)[1])
    rate = np.exp(posterior["beta"] @ data["x"] + data["offset"] + trend * data["period"])
    mean, size = rate.values * theta[..., data["policy"]], 1 / posterior["alpha"].values[..., None]
    each = stats.nbinom.logpmf(data["claims"], size, size / (size + mean))
    likelihood = xr.Dataset({"n": ((*SAMPLE, "row"), each)}, posterior["alpha"].coords)
    trace = tree(
        posterior.assign(theta=(noise(400)[0], theta), tau=noise()), log_likelihood=likelihood
    )
    if trend:
        with pytest.raises(bm.DataError, match="log_likelihood is not that of nb_shared"):
            MODEL.from_draws(trace, panel)
    else:
        assert MODEL.from_draws(trace, panel).diagnostics.problems == ()


@pytest.mark.parametrize(
    ("spoil", "name"),
    [
        (lambda p: p.assign(alpha=1 / p["alpha"]), "alpha"),
        (lambda p: p.assign(beta=p["beta"] - 0.3 * (p["term"] == "Intercept")), "the frequency"),
    ],
)
def test_draws_far_from_the_data_stay_in_doubt(posterior, panel, tmp_path, spoil, name):
    with pytest.warns(bm.BayesBMWarning, match=f"put {name} about"):
        MODEL.from_draws(spoil(posterior), panel).save(tmp_path / "fit.nc")
    with pytest.warns(bm.BayesBMWarning, match="another model"):
        bm.load(tmp_path / "fit.nc").rate(panel, draws=10)


def test_the_samplers_faults_reach_the_diagnostics_and_a_fixed_parameter_is_none(posterior, panel):
    diverging = xr.Dataset({"diverging": posterior["alpha"] == posterior["alpha"].max()})
    fixed = posterior.assign(alpha=posterior["alpha"] * 0 + 0.5)
    with pytest.warns(bm.BayesBMWarning, match="diverged"):
        fit = MODEL.from_draws(tree(fixed, sample_stats=diverging), panel)
    assert len(fit.diagnostics.problems) == 1


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_both_sources_of_noise_are_kept_whichever_is_larger(posterior, panel):
    model = bm.Model("nb_shared_saturated", MODEL.formula)
    fit = model.from_draws(posterior.assign(saturated_var=posterior["alpha"] * 2), panel)
    np.testing.assert_allclose(fit.idata["posterior"]["alpha"], posterior["alpha"] * 2)
    np.testing.assert_allclose(fit.idata["posterior"]["saturated_var"], posterior["alpha"])


def test_sensitivity_takes_the_priors_from_the_draws_or_says_why_not(posterior, panel, tmp_path):
    with pytest.raises(bm.SpecError, match="compute_log_prior"):
        bm.sensitivity(MODEL.from_draws(posterior, panel), panel)
    by_policy = xr.DataArray(np.zeros(400), {"policy": panel.policies}) + posterior["alpha"] * 0
    priors = xr.Dataset({"v": -200 * posterior["shared_var"], "mine": by_policy})
    MODEL.from_draws(tree(posterior, log_prior=priors), panel).save(tmp_path / "fit.nc")
    assert b"holder-" not in (tmp_path / "fit.nc").read_bytes()
    result = bm.sensitivity(bm.load(tmp_path / "fit.nc"), panel, alternatives={"own": bm.Priors()})
    assert result.table.loc["shared_var", ["strongest_prior", "flagged"]].tolist() == ["v", True]
    assert result.to_dict()["prior_predictive"] is None
    assert "No books were simulated" in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("form", ["marginal", "latent"])
def test_the_command_samples_with_pymc(fit, panel, tmp_path, form):
    panel.frame.to_csv(tmp_path / "book.csv", index=False)
    columns = [f"--{role}={role}" for role in ("policy", "period", "claims", "exposure")]
    options = [
        "--method=pymc",
        f"--form={form}",
        "--draws=300",
        "--seed=1",
        "--formula",
        MODEL.formula,
    ]
    assert (
        main(["fit", str(tmp_path / "book.csv"), *columns, *options, f"--out={tmp_path}/f.nc"]) == 0
    )
    found = bm.load(tmp_path / "f.nc")
    assert found.diagnostics.method == "pymc"
    assert ((found.summary() - fit.summary())["mean"] / fit.summary()["sd"]).abs().max() < 0.3
    assert bm.sensitivity(found, panel, alternatives={"own": bm.Priors()}).prior_predictive


def own_priors(model, panel):
    with pm.Model(coords={"term": model.design(panel)["term"].values}) as built:
        beta = pm.Normal("beta", 0, 2 + pm.HalfNormal("width"), dims="term")
        variances = {name: pm.HalfNormal(name[0]) ** 2 for name in ("shared_var", "alpha")}
        model.observe(panel, beta=beta, **variances)
    return built


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("route", ["latent", "marginal", "observe"])
def test_on_lgpif_each_route_gives_the_premiums_of_fit(real_data, route):
    panel, model = lgpif_panel(real_data), bm.Model("nb_shared", LGPIF_FORMULA)
    with own_priors(model, panel) if route == "observe" else model.build(panel, route):
        trace = pm.sample(400, tune=400, chains=2, **QUIET)
        if route != "latent":
            pm.compute_log_likelihood(trace, progressbar=False)
    theirs, ours = model.from_draws(trace, panel), model.fit(panel, 500, seed=1)
    a, b = theirs.rate(panel), ours.rate(panel)
    spread = (b["frequency_upper"] - b["frequency_lower"]) / 3.29
    error = spread * np.sqrt(sum(1 / each.diagnostics.min_ess_bulk for each in (theirs, ours)))
    assert ((a["frequency"] - b["frequency"]).abs() / error).max() < 4
    if route != "latent":
        assert az.loo(trace).elpd == pytest.approx(
            bm.compare([ours], panel).table["elpd"].item(), abs=1.5
        )


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("mean", [1, 0.6])
def test_a_log_likelihood_given_the_effects_does_not_vouch_for_their_mean(
    fit, posterior, panel, mean
):
    data, theta = MODEL.design(panel), fit.theta(panel).values * mean
    posterior["beta"].loc[{"term": "Intercept"}] -= np.log(mean)
    rate = np.exp(data["offset"].values + posterior["beta"].values @ data["x"].values.T)
    rate, size = rate * theta[..., data["policy"].values], 1 / posterior["alpha"].values[..., None]
    logs = stats.nbinom.logpmf(data["claims"].values, size, size / (size + rate))
    logs = xr.Dataset({"claims": ((*SAMPLE, "row"), logs)}, {x: posterior[x] for x in SAMPLE})
    trace = tree(posterior.assign(theta=((*SAMPLE, "policy"), theta)), log_likelihood=logs)
    assert ("mean one" in str(MODEL.from_draws(trace, panel).diagnostics)) == (mean != 1)
