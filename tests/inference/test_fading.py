"""Estimating the persistence: by our sampler, by maximum likelihood, and in PyMC."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from fixed import panel_of
from scipy import integrate, stats

import bayes_bm as bm
from bayes_bm.inference.blocks.variances import Persistence
from bayes_bm.inference.problem import Problem
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.likelihood.standin import StandIn

MODEL = bm.Model("nb_shared", fading=True)
SCRIPT = Path(__file__).parents[2] / "models" / "nb_shared_fading.py"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def book_with(persistence, policies=400, seed=1):
    options = {"frequency": 2, "shared_var": 0.8, "alpha": 0.2, "persistence": persistence}
    return bm.simulate(policies, **options, seed=seed)


@pytest.mark.parametrize(("a", "b"), [(5, 1), (2, 0.5), (3, 4)])
def test_the_sampler_s_prior_is_the_stated_beta(a, b):
    block = Persistence({"persistence": bm.Prior("beta", a=a, b=b)}, "fading")
    free = np.linspace(-40, 0, 40_001)[:, None]
    density, slope = block.log_prior(free)
    mass = integrate.trapezoid(np.exp(density), free[:, 0])
    assert mass == pytest.approx(stats.beta(a, b).sf(np.exp(-1)), abs=1e-6)
    np.testing.assert_allclose(slope[1:-1, 0], np.gradient(density, 1e-3)[1:-1], atol=1e-5)


def test_the_fit_and_the_estimate_find_the_truth_and_agree(tmp_path):
    panel = panel_of(book_with(0.7))
    found, estimate = MODEL.fit(panel, 250, seed=1).summary(), MODEL.mle(panel)
    for name, truth in {"persistence": 0.7, "shared_var": 0.8, "alpha": 0.2}.items():
        mean, sd = found.loc[name, ["mean", "sd"]]
        assert abs(mean - truth) < 3 * sd
        assert abs(estimate.params[name] - mean) < 0.5 * sd
        assert estimate.se[name] == pytest.approx(sd, rel=0.25)
    (tmp_path / "spec.toml").write_text(MODEL.to_toml(), encoding="utf-8")
    assert bm.Model.from_toml(tmp_path / "spec.toml") == MODEL


def test_an_estimate_at_one_is_the_plain_model_s():
    claims = np.tile([3, 0, 0, 3, 0, 0, 0, 0, 5, 2, 3, 6], 20)
    panel = panel_of(
        {"policy": np.arange(240) // 4, "period": np.arange(240) % 4, "claims": claims}
    )
    with pytest.warns(bm.BayesBMWarning, match="persistence: estimated at one"):
        found = MODEL.mle(panel)
    assert (found.params["persistence"], found.at_boundary) == (1, ("persistence",))
    assert np.isnan(found.se["persistence"])
    assert found.loglik == pytest.approx(bm.Model("nb_shared").mle(panel).loglik, abs=1e-4)


@pytest.mark.slow
def test_the_plain_script_has_the_library_s_likelihood():
    script = runpy.run_path(SCRIPT)
    model, panel = script["model"], script["panel"]
    point = model.initial_point() | {"beta": np.array([0.2, 0.3, -0.1])}
    theirs = model.compile_fn(model.potentiallogp, inputs=model.value_vars, mode="FAST_COMPILE")
    ours = bm.Model("nb_shared", "center(log(mileage)) + center(log(driver_age))", fading=True)
    histories = Problem.pose(ours, panel).histories()
    expected = histories.total(Draws.of(point["beta"], 1, 1, fading=-np.log(5 / 6)))
    assert theirs(point) == pytest.approx(expected[0], abs=1e-3)


@pytest.mark.slow
def test_pymc_s_sampler_and_observe_give_our_posterior():
    import pymc as pm

    panel = panel_of(book_with(0.7, 150))
    ours = MODEL.fit(panel, seed=1).summary().loc["persistence"]
    with pm.Model():
        variances = {name: pm.HalfNormal(f"{name}_root") ** 2 for name in ("shared_var", "alpha")}
        beta, rho = pm.Normal("beta", 0, 2.5, shape=1), pm.Beta("rho", 5, 1)
        MODEL.observe(panel, beta=beta, persistence=rho, **variances)
        trace = pm.sample(300, tune=300, chains=2, cores=1, random_seed=1)
    built = MODEL.fit(panel, 300, 2, seed=1, method="pymc", tune=300)
    for fit in (MODEL.from_draws(trace, panel), built):
        assert abs(fit.summary().at["persistence", "mean"] - ours["mean"]) < 0.3 * ours["sd"]
    with pytest.raises(bm.DataError, match="another model"):
        bm.Model("nb_shared").from_draws(trace, panel)


@pytest.mark.slow
def test_a_fit_in_parts_is_that_of_the_whole(tmp_path):
    book = book_with(0.7).query("(policy + period) % 4 > 0")
    book.to_parquet(tmp_path / "book", partition_cols=["period"])
    names = {name: name for name in ("policy", "period", "claims", "exposure")}
    fits = MODEL.fit_parquet(tmp_path / "book", **names, seed=1), MODEL.fit(panel_of(book), seed=1)
    np.testing.assert_allclose(*(each.summary()["mean"] for each in fits), atol=0.01)


@pytest.mark.slow
def test_the_whole_analysis_takes_fading_beside_the_other_refinements(tmp_path):
    book = book_with(0.7).assign(kind=lambda x: (x["policy"] % 2).map({0: "car", 1: "van"}))
    options = {"fading": True, "variance": "kind", "calendar": True, "draws": 200, "seed": 1}
    result = bm.analyse(panel_of(book), "kind", **options)
    assert (result.verdict.fades, result.fit.model.fading) == (True, True)
    assert not [each for each in result.warnings if "could not run" in each]
    assert "persistence" in result.sensitivity.table.index
    assert not result.predictive_checks.table["flagged"].any()
    result.save(tmp_path)
    assert "five years on" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_stand_in_follows_slow_fading_and_raises_no_peak_at_fast_fading():
    book = bm.simulate(9000, 4, frequency=1, shared_var=1, persistence=0.98, seed=1)
    panel = panel_of(book.assign(exposure=1 - book["policy"] * 1e-6))
    whole = Problem.pose(MODEL, panel).histories().whole
    rng = np.random.default_rng(1)
    noise = 1 + rng.normal(size=(3, 400)) * [[0.03], [0.2], [0.2]]
    cloud = Draws.of(
        rng.normal(0, 0.01, (400, 1)), noise[0], 0.01 * noise[1], fading=0.02 * noise[2]
    )
    cheap = StandIn.of(whole, cloud, 0.008, rng)
    assert np.std(cheap.total(cloud[:30]) - whole.total(cloud[:30])) < 0.04
    fast, faster = (cheap.total(Draws.of([0], 1, 0.01, fading=x))[0] for x in (30, 600))
    assert faster == pytest.approx(fast, abs=1e-3)
