"""What PyMC's own tools do with the marginal form."""

import arviz as az
import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.inference.pymc.distribution import MarginalLogLikelihood

PLAIN = {"mode": "FAST_COMPILE"}
QUIET = {"progressbar": False, "random_seed": 1}
ROWS = {"policy": [1, 1, 1, 2, 3, 3], "period": [1, 1, 2, 1, 1, 2], "claims": [2, 1, 0, 4, 0, 1]}
SMALL = panel_of(ROWS | {"exposure": [0.3, 0.5, 0.4, 1, 1, 1]})
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def observed(name, **variances):
    with pm.Model() as model:
        bm.Model(name).observe(SMALL, beta=pm.Normal("beta", shape=1), **variances)
    return model


@pytest.fixture(scope="module")
def panel():
    return panel_of(bm.simulate(150, 4, frequency=0.8, alpha=0.5, rating_factors=True, seed=1))


@pytest.mark.parametrize("v", [0.6, None])
def test_each_policy_has_its_own_log_likelihood_at_any_claims(v):
    model = observed("nb_shared" if v else "nb", shared_var=v, alpha=0.7)
    logp = pm.logp(model["claims"], [[0, 3, 1], [2, 0, 0], [5, 1, 0]])
    found = logp.eval({model["beta"]: [0.0]}, **PLAIN)
    histories = [([3, 1], [0.8, 0.4]), ([2], [1.0]), ([5, 1], [1.0, 1.0])]
    exact = np.array([brute_force.log_likelihood(*each, v or 0, 0.7) for each in histories])
    exact[0] += 3 * np.log(0.5 / 0.8)
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_the_gradient_holds_for_any_weights_of_the_policies():
    model = observed("nb_shared", shared_var=0.6, alpha=0.7)
    weighted = model.logp(model["claims"], sum=False)[0] @ np.array([0.2, 3.0, -1.0])
    both = model.compile_fn([weighted, pm.pytensorf.gradient(weighted, model.value_vars)], **PLAIN)
    low, high = (both({"beta": [at]})[0] for at in (0.2999, 0.3001))
    assert both({"beta": [0.3]})[1][0] == pytest.approx((high - low) / 2e-4, rel=1e-5)


def test_the_density_and_its_gradient_take_one_pass(panel):
    function = bm.Model("nb_shared").build(panel).logp_dlogp_function(ravel_inputs=True)
    nodes = function._pytensor_function.maker.fgraph.apply_nodes
    assert sum(isinstance(node.op, MarginalLogLikelihood) for node in nodes) == 1


def test_simulated_histories_have_the_models_moments():
    model = observed("nb_shared_saturated", shared_var=0.3, alpha=0.4, saturated_var=0.2)
    claims = pm.draw(pm.do(model, {"beta": [0.5]})["claims"], 20_000, random_seed=1, **PLAIN)
    rate = np.exp(0.5) * np.array([0.3, 0.5, 0.4])
    together = 1.3 * np.array([[1.68, 1.68, 1], [1.68, 1.68, 1], [1, 1, 1.68]]) - 1
    np.testing.assert_allclose(claims[:, 0].mean(axis=0), rate, rtol=0.04)
    expected = np.outer(rate, rate) * together + np.diag(rate)
    np.testing.assert_allclose(np.cov(claims[:, 0].T), expected, rtol=0.15)
    assert np.isnan(claims[:, 1, 1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"nuts_sampler": "nutpie"}, {"nuts_sampler": "pymc", "mp_ctx": "spawn", "cores": 2}],
    ids=["nutpie", "spawned"],
)
def test_pymcs_workflow_runs_and_its_loo_is_ours(panel, options):
    model = bm.Model("nb_shared", "log(mileage)")
    with model.build(panel):
        trace = pm.sample(400, tune=400, chains=2, **QUIET, **options)
        pm.compute_log_likelihood(trace, progressbar=False)
        pm.sample_posterior_predictive(trace, extend_inferencedata=True, **QUIET)
        prior = pm.sample_prior_predictive(50, random_seed=1)
    assert trace["log_likelihood"]["claims"].dims == ("chain", "draw", "policy")
    assert prior["prior_predictive"]["claims"].shape == (1, 50, 150, 4)
    totals = trace["posterior_predictive"]["claims"].sum(["policy", "policy_row"])
    assert totals.mean() == pytest.approx(panel.claims.sum(), rel=0.1)
    ours = bm.compare([model.fit(panel, seed=1)], panel).table["elpd"].item()
    assert az.loo(trace).elpd == pytest.approx(ours, abs=1)


@pytest.mark.slow
def test_variational_inference_finds_the_posterior(panel):
    model = bm.Model("nb_shared", "log(mileage)")
    with model.build(panel):
        trace = pm.fit(4000, obj_optimizer=pm.adam(learning_rate=0.01), **QUIET).sample(
            1000, random_seed=1
        )
    theirs, ours = model.from_draws(trace, panel).summary(), model.fit(panel, seed=1).summary()
    gaps = pd.Series((theirs["mean"] - ours["mean"]) / ours["sd"])
    assert gaps.abs().max() < 0.7
