"""The closed forms against one large normal distribution, and the sampler against PyMC's."""

import math

import numpy as np
import pytest
from amounts import book_with_amounts, losses_of
from scipy import integrate, stats

import bayes_bm as bm
from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.likelihood import AmountPosterior, Likelihood, condensed, log_forecast
from bayes_bm.severity.problem import AmountProblem

PANEL, CLAIMS = book_with_amounts(300, frequency=0.3)
MODEL = bm.Severity("size", cap=math.inf)
POINT = Parameters(np.array([[6.9, 0.2]]), *np.array([[0.4], [0.25], [0.7]]))


def posed(panel=PANEL, claims=CLAIMS):
    return AmountProblem.pose(MODEL, panel, losses_of(claims))


def by_hand(claims, policy_var=0.4, effect=0.0):
    policy, period = (np.equal.outer(*[claims[x].to_numpy()] * 2) for x in ("policy", "period"))
    covariance = policy_var * policy + 0.25 * policy * period + 0.7 * np.eye(len(claims))
    mean = 6.9 + 0.2 * claims["size"] + effect
    return stats.multivariate_normal.logpdf(np.log(claims["amount"]), mean, covariance)


def test_the_likelihood_is_that_of_one_normal_distribution():
    claims = posed().claims
    assert len(condensed(claims.cells)[0].count) < 0.7 * len(claims.cells.count)
    assert Likelihood(claims).total(POINT)[0] == pytest.approx(by_hand(CLAIMS), abs=1e-8)


def test_the_gradient_equals_finite_differences():
    problem = posed()
    posterior = AmountPosterior(problem.blocks(), problem.counts, Likelihood(problem.claims), 1)
    point, steps = np.array([-1, -0.5, 0.2, 7, 0.1]), 1e-6 * np.eye(5)
    expected = (posterior.density(point + steps) - posterior.density(point - steps)) / 2e-6
    assert posterior.gradient(point)[1] == pytest.approx(expected, rel=1e-5)


def test_a_coefficient_equals_the_integral_over_the_effect():
    found = posed().claims.cells.effects(POINT).coefficient(POINT)[:, 0]
    for policy in CLAIMS["policy"].value_counts().index[[0, 20, -1]]:
        own, u = CLAIMS[CLAIMS["policy"] == policy], np.linspace(-6, 6, 241)
        weight = np.exp([by_hand(own, 0, each) for each in u]) * stats.norm.pdf(u, 0, 0.4**0.5)
        expected = integrate.trapezoid(weight * np.exp(u - 0.2)) / integrate.trapezoid(weight)
        assert found[PANEL.policies.get_loc(policy)] == pytest.approx(expected, rel=1e-7)
    assert (found[np.bincount(PANEL.policy_index, PANEL.claims) == 0] == 1).all()


def test_a_forecast_is_the_joint_density_over_that_of_the_past():
    last, late = PANEL.period_index == 4, CLAIMS["period"] == PANEL.periods[4]
    past, ahead = PANEL.subset(~last), PANEL.subset(last)
    known = past.policies.get_indexer(ahead.policies)
    cells, claims = posed(past, CLAIMS[~late]).claims.cells, posed(ahead, CLAIMS[late]).claims
    expected = by_hand(CLAIMS) - by_hand(CLAIMS[~late]) - np.log(CLAIMS["amount"][late]).sum()
    assert log_forecast(cells, claims, known, POINT, True).sum() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_every_sampler_agrees_with_the_pymc_form():
    panel, claims = book_with_amounts(120)
    theirs, *ours = (
        MODEL.fit(panel, losses_of(claims), draws=600, chains=2, seed=1, method=each)
        .summary()
        .drop(["level", "loading"])
        for each in ("pymc", "auto", "nuts")
    )
    for each in ours:
        error = np.sqrt(sum(x["sd"] ** 2 / x["ess_bulk"] for x in (each, theirs)))
        assert ((each["mean"] - theirs["mean"]).abs() < 4 * error).all()
        assert each["sd"].tolist() == pytest.approx(theirs["sd"].tolist(), rel=0.2)
