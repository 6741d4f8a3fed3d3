"""The array density, the marginal PyMC model and the latent PyMC model are one posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import sampled

VARIANTS = [
    ("poisson", "lognormal", "gamma"),
    ("nb", "lognormal", "gamma"),
    ("poisson_shared", "lognormal", "gamma"),
    ("poisson_shared", "gamma", "gamma"),
    ("nb_shared", "lognormal", "gamma"),
    ("nb_shared", "gamma", "gamma"),
    ("poisson_saturated", "lognormal", "gamma"),
    ("poisson_saturated", "lognormal", "lognormal"),
    ("nb_shared_saturated", "lognormal", "gamma"),
    ("nb_shared_saturated", "gamma", "gamma"),
    ("nb_shared_saturated", "lognormal", "lognormal"),
    ("nb_shared_saturated", "gamma", "lognormal"),
]
every_variant = pytest.mark.parametrize("variant", VARIANTS, ids="-".join)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def model_of(variant, **options):
    return bm.Model(variant[0], "x", mixing=variant[1], saturated_mixing=variant[2], **options)


@pytest.fixture(scope="module")
def panel():
    """Gaps, exposure, a tariff, a covariate that changes, and periods of two rows."""
    rng = np.random.default_rng(1)
    book = bm.simulate(50, 5, frequency=2.5, shared_var=0.5, alpha=0.7, seed=2)
    book = book.sample(frac=0.85, random_state=1)
    book = pd.concat([book, book.iloc[:25].assign(claims=rng.poisson(0.7, 25))])
    size = len(book)
    book = book.assign(x=rng.normal(5, 2, size), exposure=rng.uniform(0.3, 0.5, size))
    return panel_of(book.assign(tariff=rng.uniform(2, 3, size)))


def posterior_of(model, panel):
    problem = Problem.pose(model, panel)
    return Posterior(problem, JointPrior.resolve(problem))


@every_variant
def test_gradient_matches_finite_differences(variant, panel):
    posterior = posterior_of(model_of(variant), panel)
    point = np.array([*[0.3, -0.6, -1.1][: posterior.n_skewed], 0.5, 0.05])
    steps = np.eye(len(point)) * 1e-4
    expected = (posterior.density(point + steps) - posterior.density(point - steps)) / 2e-4
    value, gradient = posterior.gradient(point)
    assert value == pytest.approx(posterior.density(point[None])[0], abs=1e-9)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=2e-4)


def power_of(prior, name):
    if prior is None:
        return 1 if name == "noise_split" else 0.5
    return 0.5 if prior.dist.endswith("_sd") else min(prior.parameters.get("shape", 1), 1)


UNUSUAL_PRIORS = [
    {"shared_var": bm.Prior("gamma", shape=0.2, rate=0.5)},
    {"shared_var": bm.Prior("exponential_sd", rate=2), "alpha": bm.Prior("half_normal", sigma=3)},
    {"shared_var": bm.Prior("lognormal", mu=-1, sigma=2), "alpha": bm.Prior("exponential", rate=3)},
    {
        "shared_var": bm.Prior("gamma", shape=3, rate=2),
        "intercept": bm.Prior("normal", mu=1, sigma=3),
        "terms": {"x": bm.Prior("student_t", nu=4, mu=0.1, sigma=0.2)},
    },
]


@pytest.mark.parametrize(
    "model",
    [model_of(each) for each in VARIANTS]
    + [model_of(VARIANTS[4], priors=each) for each in UNUSUAL_PRIORS]
    + [model_of(VARIANTS[8], priors={"noise_split": bm.Prior("beta", a=2, b=3)})],
    ids=lambda model: model.name,
)
def test_marginal_pymc_model_has_the_sampled_density(model, panel):
    posterior, built = posterior_of(model, panel), model.build(panel)
    free = np.array([0.3, -0.6, -1.1][: posterior.n_skewed])
    beta, to_standard = np.array([0.5, 0.05]), posterior.prior.coefficients.standardiser
    keys = sampled(model)[::-1]
    variables = [built.named_vars.get(f"{key}_root", built[key]) for key in keys]
    # PyMC may move the log of a root, which is a multiple of the log of the variance.
    powers = np.array([power_of(getattr(model.priors, key), key) for key in keys])
    variables.append(built["beta_standard"])
    names = [built.rvs_to_values[each].name for each in variables]
    point = dict(zip(names, [*free * powers, to_standard @ beta], strict=True))
    both = built.compile_fn([built.logp(), built.dlogp(variables)], mode="FAST_COMPILE")
    value, gradient = both(point)
    ours, our_gradient = posterior.gradient(np.concatenate([free, beta]))
    assert value + np.log(powers).sum() == pytest.approx(ours, abs=1e-6)
    gradient[:-2] *= powers
    gradient[-2:] = gradient[-2:] @ to_standard
    np.testing.assert_allclose(gradient, our_gradient, rtol=1e-6)


def assert_same_posterior(one, other):
    """Means and standard deviations differ by no more than Monte Carlo error allows."""
    for method, statistic in (("mean", "mean"), ("sd", "std")):
        gap = getattr(one, statistic)(["chain", "draw"]) - getattr(other, statistic)(
            ["chain", "draw"]
        )
        error = np.hypot(az.mcse(one, method=method), az.mcse(other, method=method))
        assert float(abs(gap / error).max()) < 4.5, (one.name, method)


def sample(model):
    options = {"progressbar": False, "compute_convergence_checks": False, "target_accept": 0.9}
    return pm.sample(1000, tune=500, chains=2, random_seed=1, model=model, **options).posterior


@pytest.mark.slow
@every_variant
def test_latent_and_marginal_forms_agree(variant, panel):
    model = model_of(variant)
    fit, latent = model.fit(panel, seed=1), sample(model.build(panel, form="latent"))
    for name, draws in fit.idata.posterior.data_vars.items():
        assert_same_posterior(draws, latent[name])
        assert az.rhat(latent[name]).max() <= 1.05
    if "shared" in model.name:
        theta = fit.theta(panel)
        assert theta.sizes["policy"] == 50
        assert_same_posterior(np.log(theta), np.log(latent["theta"]))


@pytest.mark.slow
def test_marginal_pymc_model_runs_under_pm_sample(panel):
    model = model_of(VARIANTS[4])
    theirs, ours = sample(model.build(panel)), model.fit(panel, seed=1).idata.posterior
    for name, draws in ours.data_vars.items():
        assert_same_posterior(draws, theirs[name])


def test_an_extra_term_enters_the_latent_rate(panel):
    def constant(panel):
        return pm.Normal("shift") * np.ones(panel.n_rows)

    built = bm.Model("poisson").build(panel, form="latent", extra_term=constant)
    logp = built.compile_logp([built["claims"]], mode="FAST_COMPILE")
    assert logp({"beta_standard": [0.2], "shift": 0.3}) == pytest.approx(
        logp({"beta_standard": [0.5], "shift": 0.0})
    )
    with pytest.raises(bm.SpecError, match="latent"):
        bm.Model("poisson").build(panel, extra_term=constant)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("prior", [None, bm.Prior("gamma", shape=0.3, rate=0.3)], ids=str)
@pytest.mark.parametrize("shared_var", [0, 0.8])
def test_find_map_ends_near_maximum_likelihood(prior, shared_var):
    book = bm.simulate(80, 3, frequency=0.8, shared_var=shared_var, alpha=0.5, seed=5)
    panel = panel_of(book.assign(x=np.random.default_rng(5).normal(size=len(book))))
    model = bm.Model("nb_shared", "x", priors={"shared_var": prior})
    found = pm.find_MAP(
        model=model.build(panel), progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    best = model.mle(panel)
    ours = pd.Series([*found["beta"], found["shared_var"]], ["Intercept", "x", "shared_var"])
    assert ((ours - best.params).abs() / best.se.fillna(0.05)).max() < 0.5
