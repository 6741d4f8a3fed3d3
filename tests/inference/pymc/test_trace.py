"""A default fit's draws in PyMC's and ArviZ's own functions, with their numbers checked."""

from pathlib import Path

import arviz as az
import brute_force
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from amounts import book_with_amounts, losses_of
from fixed import classed_book, fixed_fit, panel_of
from numpy.testing import assert_allclose
from scipy import stats

import bayes_bm as bm
from bayes_bm.inference.spec import MODELS

BOOK = classed_book(50, frequency=1.2, shared_var=0.6).sample(frac=0.8, random_state=1)
PANEL = panel_of(BOOK)
SAMPLE = ["chain", "draw"]
PLAIN = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return bm.Model(request.param, "size").fit(PANEL, 250, seed=1)


def in_pymc(fit, *arguments):
    """Return a few of a fit's draws after PyMC's three functions, and their posterior there."""
    trace = fit.idata.isel(draw=slice(0, None, len(fit.idata["posterior"]["draw"]) // 10))
    with fit.model.build(*arguments):
        pm.compute_log_likelihood(trace, **PLAIN)
        pm.stats.compute_log_prior(trace, **PLAIN)
        pm.sample_posterior_predictive(trace, extend_inferencedata=True, random_seed=1, **PLAIN)
        return trace, trace["posterior"].to_dataset()


def first(posterior):
    at = posterior.isel(chain=0, draw=0)
    rates = PANEL.exposure * np.exp(at["beta"].values @ [np.ones(len(BOOK)), PANEL.frame["size"]])
    return at, rates, *(float(at.get(x, 0)) for x in ("shared_var", "alpha", "saturated_var"))


def assert_priors(trace, posterior):
    roots = [name for name in posterior if name.endswith("_root")]
    for name in roots:
        variance = posterior[name.removesuffix("_root")]
        assert_allclose(trace["log_prior"][name], stats.halfnorm.logpdf(np.sqrt(variance)))
    assert bool(roots) == (len(posterior) > 2)


def test_pymc_s_functions_on_the_marginal_form(fit):
    trace, posterior = in_pymc(fit, PANEL, "marginal")
    _, rates, *variances = first(posterior)
    own = PANEL.policy_index == 0
    exact = brute_force.log_likelihood(
        PANEL.claims[own], rates[own], *variances, saturated="gamma", step=0.1
    )
    assert trace["log_likelihood"]["claims"][0, 0, 0] == pytest.approx(exact, abs=1e-4)
    assert_priors(trace, posterior)
    ours = bm.to_arviz(fit, PANEL, draws=10, groups="log_prior")["log_prior"]
    theirs = trace["log_prior"]["beta_standard"].sum("term")
    assert_allclose(theirs.values, (ours["intercept"] + ours["beta"]).values, rtol=1e-6)
    for claims in (trace["observed_data"]["claims"], trace["posterior_predictive"]["claims"][0, 0]):
        assert claims.count() == len(BOOK) < claims.size
    assert (trace["observed_data"]["claims"] == 0).sum() == (BOOK["claims"] == 0).sum()
    totals = trace["posterior_predictive"]["claims"].sum(["policy", "policy_row"])
    assert totals.mean() == pytest.approx(PANEL.claims.sum(), rel=0.15)


def test_pymc_s_functions_on_the_latent_form(fit):
    trace, posterior = in_pymc(fit, PANEL, "latent")
    at, mean, v, alpha, b = first(posterior)
    if v:
        assert_allclose(
            at["theta"], np.exp(np.log1p(v) ** 0.5 * at["theta_standard"]) / (1 + v) ** 0.5
        )
        mean = mean * at["theta"].values[PANEL.policy_index]
        replicated = trace["posterior_predictive"]["claims"].mean(SAMPLE)
        by_policy = (np.bincount(PANEL.policy_index, x) for x in (replicated, PANEL.claims))
        assert np.corrcoef(*by_policy)[0, 1] > 0.85  # these are the book's own policyholders
    if b:
        mean = mean * at["theta_period"].values
        own = stats.gamma.logpdf(at["theta_period"], 1 / b, scale=b)
        assert_allclose(trace["log_prior"]["theta_period"][0, 0], own, atol=1e-6)
    exact = brute_force.log_pmf(PANEL.claims, mean, alpha)
    assert_allclose(trace["log_likelihood"]["claims"][0, 0], exact, atol=1e-6)
    assert_priors(trace, posterior)
    totals = trace["posterior_predictive"]["claims"].sum("observation")
    assert totals.mean() == pytest.approx(PANEL.claims.sum(), rel=0.1)
    assert "policy" not in fit.idata["posterior"].dims


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_s_loo_sensitivity_and_plots(fit):
    tree, names = bm.to_arviz(fit, PANEL), ["beta", *MODELS[fit.model.name][:1]]
    ours = bm.compare([fit], PANEL, max_refits=0).table["elpd"].item()
    assert az.loo(tree).elpd == pytest.approx(ours, abs=0.1)
    theirs = az.psense_summary(tree, var_names=names, round_to=6)
    own = bm.sensitivity(fit, PANEL, alternatives={}).power_scaling
    own = own.set_index(["component", "quantity"]).loc["likelihood", "sensitivity"]
    assert theirs.at["beta[size]", "likelihood"] == pytest.approx(own["size"], abs=0.01)
    assert (theirs["prior"] < theirs["likelihood"]).all()
    plt.switch_backend("agg")
    plot = az.plot_prior_posterior(tree, var_names=names, kind="ecdf", backend="matplotlib")
    line = plot.viz["dist"]["beta"].sel(term="size", group="posterior").item()
    median = np.interp(0.5, line.get_ydata(), line.get_xdata())
    assert_allclose(median, tree["posterior"]["beta"].sel(term="size").median(), atol=0.01)
    plot = az.plot_ppc_tstat(tree, t_stat="mean", kind="ecdf", backend="matplotlib")
    line = plot.viz["dist"]["claims"].item()
    assert 0.2 < np.interp(PANEL.claims.sum() / 50, line.get_xdata(), line.get_ydata()) < 0.8
    plt.close("all")


def test_the_prior_s_groups_follow_the_stated_priors():
    priors = {
        "intercept": bm.Prior("Normal", mu=-1, sigma=0.2),
        "shared_var": bm.Prior("Gamma", alpha=20, beta=40),
    }
    model = bm.Model("poisson_shared", priors=priors)
    tree = bm.to_arviz(fixed_fit(model, PANEL, np.zeros((1000, 1)), shared_var=0.3), PANEL)
    prior = tree["prior"].to_dataset().squeeze()
    assert stats.kstest(prior["beta"], stats.norm(-1, 0.2).cdf).pvalue > 0.01
    assert stats.kstest(prior["shared_var"], stats.gamma(20, scale=1 / 40).cdf).pvalue > 0.01
    assert_allclose(tree["log_prior"]["shared_var"], stats.gamma.logpdf(0.3, 20, scale=1 / 40))
    totals = tree["prior_predictive"]["claims"].sum("policy")[0]
    assert totals.mean() == pytest.approx(PANEL.exposure.sum() * np.exp(-0.98), rel=0.03)
    assert np.corrcoef(totals, prior["beta"])[0, 1] > 0.6


def test_groups_are_chosen_and_only_the_large_ones_have_a_limit(monkeypatch):
    fit = fixed_fit(bm.Model("poisson", "I(size / 2)"), PANEL, [[0, 0], [0.1, 0.1]])
    monkeypatch.setattr("bayes_bm.checks.loo.export.MOST_VALUES", 10)
    with pytest.raises(bm.SpecError, match="groups="):
        bm.to_arviz(fit, PANEL)
    found = bm.to_arviz(fit, PANEL, groups=["prior", "log_prior"]).children
    assert set(found) == {"posterior", "sample_stats", "observed_data", "prior", "log_prior"}
    with pytest.raises(bm.SpecError, match="Did you mean 'prior'"):
        bm.to_arviz(fit, PANEL, groups="priors")
    with pytest.raises(bm.SpecError, match="does not know its priors"):
        bm.to_arviz(fit.model.from_draws(fit.idata, PANEL), PANEL, groups="prior")


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
@pytest.mark.parametrize("b", [0.4, 1e-12])
def test_both_effects_are_drawn_from_their_joint_distribution_given_the_claims(law, b):
    panel = panel_of({"policy": [1, 1, 2], "period": [1, 2, 1], "claims": [6, 0, 0]})
    model = bm.Model("nb_shared_saturated", mixing=law, saturated_mixing=law)
    values = {"shared_var": 0.6, "overdispersion": 1.5 * (1 + b) - 1}
    share = np.log1p(b) / np.log(1.5 * (1 + b)) * (2 if law == "gamma" else 1)
    fit = fixed_fit(model, panel, np.zeros((4000, 1)), **values, noise_split=share)
    with model.build(panel, "latent"):
        drawn = fit.idata["posterior"].to_dataset().isel(chain=0, policy=0, observation=0)
    rng = np.random.default_rng(1)
    if law == "gamma":
        theta, noise = (rng.gamma(1 / x, x, (n, 400_000)) for x, n in ((0.6, 1), (b, 2)))
    else:
        sd = np.log1p([[0.6], [b], [b]]) ** 0.5
        theta, noise = np.split(rng.lognormal(-(sd**2) / 2, sd, (3, 400_000)), [1])
    weight = np.exp(brute_force.log_pmf(np.array([[6], [0]]), theta * noise, 0.5).sum(axis=0))
    exact = np.average([theta[0], noise[0], theta[0] * noise[0]], axis=1, weights=weight)
    found = drawn["theta"], drawn["theta_period"], drawn["theta"] * drawn["theta_period"]
    assert_allclose(np.mean(found, axis=1), exact, rtol=0.04)
    if b < 1e-6:
        assert float(drawn["theta_period"].std()) == pytest.approx(b**0.5, rel=0.05)


def test_a_saved_fit_with_refinements_is_a_trace_without_any_context(tmp_path):
    priors = {"pooled_sd": bm.Prior("gamma", shape=0.5, rate=2)}
    model = bm.Model("nb_shared", "(1 | zone)", variance="kind", calendar=True, priors=priors)
    made = model.fit(PANEL, 10, 1, seed=1, tune=20)
    rows = made.summary().index
    assert "pooled_standard" in made.idata["posterior"]
    assert made.summary().index.equals(rows)
    made.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as saved:
        assert "pooled_standard" not in saved["posterior"]
    fit, built = bm.load(tmp_path / "fit.nc"), model.build(PANEL)
    posterior = fit.idata["posterior"].to_dataset()
    again = pm.compute_deterministics(posterior, model=built, **PLAIN)
    for name in ("beta", "shared_var", "pooled_sd", "pooled", "calendar", "variance_slopes"):
        assert_allclose(again[name], posterior[name], atol=1e-9)


def test_an_old_fit_and_one_with_other_priors_keep_their_parameters_in_a_model():
    kept = Path(__file__).parents[2] / "released" / "format_1"
    fit, panel = bm.load(kept / "nb_shared.nc"), panel_of(BOOK)
    narrow = bm.Model("nb_shared", "size", priors={"beta": bm.Prior("normal", mu=0, sigma=0.1)})
    with narrow.build(panel):
        assert fit.idata["posterior"] is fit.idata.children["posterior"]  # another formula's
        own = fixed_fit(bm.Model("nb_shared", "size"), panel, [0.3, 0.2], shared_var=1, alpha=1)
        again = pm.compute_deterministics(own.idata["posterior"].to_dataset(), **PLAIN)
    assert_allclose(again["beta"].squeeze(), [0.3, 0.2])
    assert "beta_standard" in fit.idata["posterior"]


def test_a_fit_of_amounts_is_a_trace_of_its_own_model():
    panel, claims = book_with_amounts(60)
    losses = losses_of(claims)
    cost = bm.Severity("size", cap=np.inf).fit(panel, losses, draws=200, chains=1, seed=1)
    with cost.model.build(panel, losses):
        trace = pm.compute_log_likelihood(cost.idata, **PLAIN)
        posterior = trace["posterior"].to_dataset()
    own, means = claims[claims["policy"] == claims["policy"].min()], []
    same = np.equal.outer(*[own["period"].to_numpy()] * 2)
    for _, at in posterior.squeeze("chain").groupby("draw"):
        p, t, c = (at[f"{name}_var"].item() for name in ("policy", "period", "claim"))
        residual = np.log(own["amount"]) - np.polyval(at["beta"].values[0, ::-1], own["size"])
        means.append(p**0.5 * np.linalg.solve(p + t * same + c * np.eye(len(own)), residual).sum())
    assert posterior["policy_standard"][..., 0].mean() == pytest.approx(np.mean(means), abs=0.15)
    for name in ("policy_standard", "period_standard"):
        assert float(posterior[name].var()) == pytest.approx(1, abs=0.1)
    expected = -0.5 * np.log(2 * np.pi * np.e * posterior["claim_var"]).mean().item()
    assert trace["log_likelihood"]["log_amount"].mean() == pytest.approx(expected, abs=0.02)
