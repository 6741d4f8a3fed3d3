"""Hard small posteriors against a dense grid: a fit is right, or says that it is not."""

import arviz as az
import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import panel_of
from scipy import stats
from scipy.special import softmax

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers.survey import survey

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
LEVEL = bm.Prior("normal", mu=-1, sigma=1)
EDGES = np.exp(np.arange(-12, 5, 0.1))


def moments(values, weight):
    mean = (weight * values).sum()
    return mean, np.sqrt((weight * (values - mean) ** 2).sum())


def conflict(rng):
    """Two groups, and a tight Student t on their log ratio that the data contradict."""
    size, nu, sigma = (
        rng.choice([60, 200, 500]),
        rng.choice([1, 3, 7]),
        rng.choice([0.005, 0.02, 0.1]),
    )
    x = np.arange(size) % 3 == 0
    # An effect that is about as hard to believe as to deny, so that both peaks hold mass.
    effect = np.sqrt(2 * (nu + 1) * np.log(0.7 / sigma) / (0.13 * size)) * rng.uniform(0.6, 1.2)
    claims = rng.poisson(0.5 * np.exp(min(effect, 2) * x))
    book = pd.DataFrame({"policy": range(size), "period": 2020, "claims": claims, "x": x * 1})
    priors = {"intercept": LEVEL, "terms": {"x": bm.Prior("student_t", nu=nu, mu=0, sigma=sigma)}}
    level, slope = np.meshgrid(np.linspace(-2.5, 1.5, 400), np.arange(-1.5, 4, 0.001))
    density = stats.norm.logpdf(level, -1, 1) + stats.t.logpdf(slope / sigma, nu)
    intercept = level - slope * x.mean()
    for group, log_rate in ((~x, intercept), (x, intercept + slope)):
        density += claims[group].sum() * log_rate - group.sum() * np.exp(log_rate)
    weight = softmax(density)
    exact = {"Intercept": moments(intercept, weight), "x": moments(slope, weight)}
    return bm.Model("poisson", "x", priors=priors), book, exact


def variance_prior(rng):
    """Return a prior, and its probability of each interval of ``EDGES`` and of all below."""
    kind = rng.integers(4)
    if kind < 2:
        shape = rng.choice([0.001, 0.01, 0.1])
        prior, law = bm.Prior("gamma", shape=shape, rate=shape), stats.gamma(shape, scale=1 / shape)
    elif kind == 2:
        mu, sigma = rng.choice([-8, -5]), rng.choice([1.0, 2.0])
        prior, law = bm.Prior("lognormal", mu=mu, sigma=sigma), stats.lognorm(sigma, 0, np.exp(mu))
    else:
        prior, law = None, stats.chi2(1)
    return prior, -np.diff(law.sf(EDGES), prepend=1)


def variances(rng, name):
    """A level and one or two variances, on thin data or with a variance near zero."""
    size, frequency = rng.choice([15, 80, 250]), rng.choice([0.3, 0.8])
    truth = {key: rng.choice([0, 0.2, 0.6]) for key in ("shared_var", "alpha")}
    book = bm.simulate(size, 3, frequency=frequency, **truth, seed=rng)
    values, priors, grids = np.append(0, EDGES[1:] / np.exp(0.05)), {"intercept": LEVEL}, {}
    for key, has in (("shared_var", "shared" in name), ("alpha", "nb" in name)):
        grids[key] = np.zeros(1), np.ones(1)
        if has:
            priors[key], chances = variance_prior(rng)
            grids[key] = values, chances
    (v, v_chances), (alpha, alpha_chances) = grids.values()
    # Tabulate each history against log λθ, and then smooth that by the lognormal effect.
    x = np.arange(-14, 8, 0.02)
    level = x[(x > -4) & (x < 2.5)][::2]
    sigma2 = np.log1p(v)[:, None, None] + 1e-12
    kernel = softmax(-((x - level[:, None] + sigma2 / 2) ** 2) / (2 * sigma2), axis=2).reshape(
        -1, len(x)
    )
    table = {
        n: np.array([brute_force.log_pmf(n, np.exp(x), a) for a in alpha])
        for n in set(book["claims"])
    }
    with np.errstate(divide="ignore"):
        density = (
            np.log(v_chances)[:, None, None]
            + stats.norm.logpdf(level, -1)[:, None]
            + np.log(alpha_chances)
        )
        histories = book.groupby("policy")["claims"].agg(lambda each: tuple(sorted(each)))
        for history, count in histories.value_counts().items():
            density += count * np.log(kernel @ np.exp(sum(table[n] for n in history)).T).reshape(
                density.shape
            )
    weight = softmax(density)
    means = {
        "shared_var": moments(v, weight.sum((1, 2))),
        "alpha": moments(alpha, weight.sum((0, 1))),
    }
    exact = {"Intercept": moments(level, weight.sum((0, 2)))} | {
        k: means[k] for k in means if k in priors
    }
    return bm.Model(name, priors=priors), book, exact


def problem(seed):
    rng = np.random.default_rng([11, seed])
    kind = ("conflict", "poisson_shared", "nb", "conflict", "poisson_shared", "nb_shared")[seed % 6]
    return conflict(rng) if kind == "conflict" else variances(rng, kind)


def outcome(seed):
    model, book, exact = problem(seed)
    fit = model.fit(panel_of(book), seed=seed)
    if fit.diagnostics.problems:
        return "says so"
    posterior = fit.idata["posterior"]
    for name, (mean, sd) in exact.items():
        draws = posterior[name] if name in posterior else posterior["beta"].sel(term=name)
        # The grid's own sd: draws that happen to lack a rare large value understate their error.
        if abs(draws.mean() - mean) > 4 * sd / np.sqrt(az.ess(draws, method="mean")):
            return f"wrong {name}: {float(draws.mean()):.4g} for {mean:.4g}"
    return "agrees"


@pytest.mark.slow
def test_sixty_hard_posteriors_agree_with_a_dense_grid_or_say_so():
    outcomes = {seed: outcome(seed) for seed in range(180, 240)}
    assert {seed: each for seed, each in outcomes.items() if each.startswith("wrong")} == {}
    assert list(outcomes.values()).count("agrees") >= 50


def test_two_coefficients_with_two_peaks_each_are_all_sampled():
    group = np.arange(900) % 3
    claims = (np.arange(900) // 3 < np.array([90, 165, 170])[group]) * 1
    book = pd.DataFrame({"policy": range(900), "period": 2020, "claims": claims})
    tight = bm.Prior("student_t", nu=2, mu=0, sigma=0.01)
    model = bm.Model("poisson", "C(g)", priors={"intercept": LEVEL, "beta": tight})
    panel = panel_of(book.assign(g=group))
    grid = 0.01 * np.sinh(np.linspace(-4.5, 5.6, 260))
    level, a, b = np.meshgrid(np.linspace(-1.1, -0.5, 40), grid, grid, indexing="ij", sparse=True)
    density = stats.norm.logpdf(level, -1) + sum(
        stats.t.logpdf(x / 0.01, 2) + np.log(np.hypot(x, 0.01)) for x in (a, b)
    )
    for total, effect in zip((90, 165, 170), (0, a, b), strict=True):
        log_rate = level - (a + b) / 3 + effect
        density = density + total * log_rate - 300 * np.exp(log_rate)
    exact = (softmax(density) * (a > 0.2)).sum()
    assert 0.03 < exact < 0.97
    fit = model.fit(panel, seed=1)
    assert fit.diagnostics.problems == ()
    assert (fit.idata["posterior"]["beta"][..., 1] > 0.2).mean() == pytest.approx(exact, abs=0.04)
    assert "peaks" in model.fit(panel, 200, seed=1, method="nuts").diagnostics.problems[0]


@pytest.mark.parametrize("alpha", [0, 0.02, 0.5])
def test_the_flank_of_a_narrow_peak_is_not_taken_for_mass_at_zero(alpha):
    book = bm.simulate(40_000, 3, frequency=0.6, shared_var=0.6, alpha=alpha, seed=1)
    problem = Problem.pose(bm.Model("nb_shared"), panel_of(book.drop(columns="exposure")))
    posterior = Posterior(problem, JointPrior.resolve(problem))
    found = survey(posterior, posterior.mode())
    assert all(region.centre[1] > -2 for region in found.regions)  # log shared_var
