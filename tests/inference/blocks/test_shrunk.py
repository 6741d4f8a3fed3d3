"""The refinements' likelihood and priors, against brute force, SciPy and both PyMC forms."""

import brute_force
import numpy as np
import pymc as pm
import pytest
from fixed import classed_book, panel_of
from scipy import stats
from scipy.optimize import approx_fprime

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import as_draws

BOOK = classed_book(33)
PANEL = panel_of(BOOK)
FORMULA = "size + (1 | zone) + (1 | kind:zone)"
CASES = [
    ("nb_shared", "lognormal"),
    ("nb_shared", "gamma"),
    ("poisson_shared", "gamma"),
    ("nb_shared_saturated", "lognormal"),
]


def posterior_of(name, mixing):
    model = bm.Model(name, FORMULA, mixing=mixing, variance="kind + size", calendar=True)
    problem = Problem.pose(model, PANEL)
    posterior = Posterior(problem, JointPrior.resolve(problem))
    point = np.random.default_rng(1).normal(-0.3, 0.5, len(posterior.log_variances))
    return model, posterior, point


def by_hand(posterior, values):
    """Return each row's λ and each policy's log σ² shift, from the table's own columns."""
    coords = posterior.problem.coords
    pooled = dict(zip(coords["pooled_level"], values["pooled"][0], strict=True))
    years = dict(zip(coords["calendar_period"], values["calendar"][0], strict=True))
    log_rate = [
        values["beta"][0] @ [1, row.size]
        + pooled[f"zone[{row.zone}]"]
        + pooled[f"kind:zone[{row.kind}:{row.zone}]"]
        + years[str(row.period)]
        for row in BOOK.itertuples()
    ]
    first = BOOK.groupby("policy").first()
    z = np.column_stack([*(first["kind"] == kind for kind in ("bus", "car", "van")), first["size"]])
    return np.exp(log_rate), (z - z.mean(axis=0)) @ values["variance_slopes"][0]


def variances(values, shift, mixing):
    v = values["shared_var"][0]
    return v * np.exp(shift) if mixing == "gamma" else np.expm1(np.log1p(v) * np.exp(shift))


@pytest.mark.parametrize(("name", "mixing"), CASES[:3])
def test_each_policys_likelihood_and_coefficient_equal_brute_force(name, mixing):
    model, posterior, point = posterior_of(name, mixing)
    values = posterior.values(point[None])
    values["variance_slopes"] *= 3  # so that the classes differ widely
    rates, shift = by_hand(posterior, values)
    alpha, draws = values.get("alpha", [0])[0], as_draws(model, values)
    histories = zip(
        BOOK["claims"].to_numpy().reshape(-1, 4),
        rates.reshape(-1, 4),
        variances(values, shift, mixing),
        strict=True,
    )
    likelihood, coefficient = np.transpose(
        [
            [
                f(*each, alpha, mixing=mixing)
                for f in (brute_force.log_likelihood, brute_force.coefficient)
            ]
            for each in histories
        ]
    )
    assert np.ptp(shift) > 1
    assert posterior.histories.log_likelihood(draws)[0] == pytest.approx(likelihood, abs=1e-5)
    assert posterior.histories.total(draws)[0] == pytest.approx(likelihood.sum(), abs=1e-4)
    assert posterior.histories.rating(draws).bm[0] == pytest.approx(coefficient, rel=1e-5)


@pytest.mark.parametrize(("name", "mixing"), CASES)
def test_the_gradient_is_the_densitys(name, mixing):
    _, posterior, point = posterior_of(name, mixing)
    numeric = approx_fprime(point, lambda x: posterior.density(x[None])[0], 1e-6)
    value, slope = posterior.gradient(point)
    assert value == pytest.approx(posterior.density(point[None])[0])
    assert slope == pytest.approx(numeric, abs=2e-3)


def test_the_calendar_is_a_centred_walk_whose_steps_grow_with_a_gap():
    panel = panel_of(BOOK.assign(period=BOOK["period"].replace(2023, 2026)))
    priors = bm.Priors(calendar_sd=bm.Prior("lognormal", mu=np.log(0.1), sigma=1e-6))
    problem = Problem.pose(bm.Model("nb", calendar=True, priors=priors), panel)
    levels = JointPrior.resolve(problem).draw(np.random.default_rng(1), 20_000)["calendar"]
    assert levels.sum(axis=1) == pytest.approx(0, abs=1e-12)
    assert np.cov(np.diff(levels).T) == pytest.approx(np.diag([0.01, 0.01, 0.04]), abs=1e-3)


def pymc_point(built, values):
    """Return the free variables of one of our PyMC models that give these parameters."""
    point = built.initial_point()
    for name in ("variance_sd", "calendar_sd", "pooled_sd"):
        point[f"{name}_log__"] = np.log(values[name][0])
    for name in ("shared_var", "alpha"):
        point[f"{name}_root_log__"] = np.log(values[name][0]) / 2
    return point


@pytest.mark.slow
@pytest.mark.parametrize("mixing", ["lognormal", "gamma"])
def test_both_pymc_forms_have_this_density(mixing):
    model, posterior, point = posterior_of("nb_shared", mixing)
    values, groups = posterior.values(point[None]), posterior.groups
    standard = {
        "pooled_standard": point[groups[0].members.start : groups[1].members.stop],
        "calendar_standard": point[groups[2].members],
        "variance_slopes_standard": point[groups[3].members],
        "beta_standard": posterior.prior.coefficients.standardiser @ values["beta"][0],
    }
    marginal = model.build(PANEL)
    there = pymc_point(marginal, values) | standard
    # PyMC moves the log of each of the six standard deviations, and we move twice that.
    expected = posterior.density(point[None])[0] + 6 * np.log(2)
    assert marginal.compile_logp(mode="FAST_COMPILE")(there) == pytest.approx(expected, abs=1e-5)

    latent = model.build(PANEL, "latent")
    there = pymc_point(latent, values) | standard
    rates, shift = by_hand(posterior, values)
    v, size = variances(values, shift, mixing), 1 / values["alpha"][0]
    theta = (1 + v) ** -0.5
    if mixing == "gamma":  # the sampler moves log θ over its standard deviation
        theta = np.exp(np.sin(np.arange(PANEL.n_policies)))
        there[latent.rvs_to_values[latent["theta"]].name] = np.log(theta) / np.sqrt(v)
    mean = rates * np.repeat(theta, 4)
    expected = stats.nbinom.logpmf(BOOK["claims"], size, size / (size + mean)).sum()
    found = latent.compile_logp([latent["claims"]], mode="FAST_COMPILE")(there)
    assert found == pytest.approx(expected)
    if mixing == "gamma":
        found = latent.compile_logp([latent["theta"]], jacobian=False, mode="FAST_COMPILE")(there)
        assert found == pytest.approx(stats.gamma.logpdf(theta, 1 / v, scale=v).sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_users_own_priors_give_the_same_premiums():
    panel = panel_of(classed_book(150))
    priors = bm.Priors(intercept=bm.Prior("normal", mu=0, sigma=2))
    model = bm.Model("poisson_shared", "(1 | zone)", variance="kind", calendar=True, priors=priors)
    data = model.design(panel)
    assert (
        data["pooled_level"][data["pooled_index"][:, 0]]
        == "zone[" + panel.frame["zone"].astype(str) + "]"
    ).all()
    assert (
        data["calendar_period"][data["calendar_index"]] == panel.frame["period"].astype(str)
    ).all()
    # The levels are listed backwards, and must be matched by name.
    coords = {"level": data["pooled_level"].values[::-1], "kind": data["variance_term"].values}
    with pm.Model(coords=coords):
        spread, step = pm.HalfNormal("pooled_sd", 0.5), pm.Exponential("step", 20)
        walk = pm.math.concatenate([[0], (step * pm.Normal("steps", shape=3)).cumsum()])
        model.observe(
            panel,
            beta=pm.Normal("beta", 0, 2, shape=1),
            shared_var=pm.HalfNormal("root", 1) ** 2,
            pooled=pm.Deterministic("zones", spread * pm.Normal("raw", dims="level"), dims="level"),
            pooled_sd=spread,
            calendar=walk - walk.mean(),
            calendar_sd=step,
            variance_slopes=pm.HalfNormal("width", 0.5) * pm.Normal("slopes", dims="kind"),
        )
        trace = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, quiet=True)
    theirs, ours = model.from_draws(trace, panel), model.fit(panel, 500, seed=1)
    gaps = theirs.rate(panel)["frequency"] / ours.rate(panel)["frequency"] - 1
    assert gaps.abs().max() < 0.04
    again = model.from_draws(ours.idata, panel)
    assert again.diagnostics.doubts == ()
    assert again.rate(panel).equals(ours.rate(panel))
    with pytest.raises(bm.DataError, match="no 'calendar_sd'"):
        model.from_draws(ours.idata["posterior"].to_dataset().drop_vars("calendar_sd"), panel)
    with pytest.raises(bm.DataError, match="other refinements"):
        bm.Model("poisson_shared", "(1 | zone)").from_draws(trace, panel)
    with pytest.raises(bm.DataError, match="further term"):
        bm.Model("poisson_shared", "(1 | zone)").from_draws(ours.idata, panel)
