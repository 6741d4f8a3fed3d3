"""The stand-in for a large book's likelihood, and its proof."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.proving import LARGEST_ERROR, error_of
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.standin import StandIn

MODEL = bm.Model("nb_shared", "region + log(mileage) + rare")


@pytest.fixture(scope="module")
def panel():
    """Twelve policies have a level of their own."""
    book = bm.simulate(7000, 3, frequency=0.3, alpha=0.5, rating_factors=True, seed=1)
    return panel_of(book.assign(rare=book["policy"] <= 12))


@pytest.fixture(scope="module")
def fit(panel):
    return MODEL.fit(panel, 500, seed=1)


@pytest.fixture(scope="module")
def exact(panel):
    return MODEL.fit(panel, 500, seed=1, exact=True)


def test_the_stand_in_gives_the_exact_posterior_and_its_error_is_saved(fit, exact, tmp_path):
    assert exact.diagnostics.stand_in_error is None
    assert 0 < fit.diagnostics.stand_in_error < LARGEST_ERROR
    ours, theirs = fit.summary(), exact.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.12 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.08)
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").diagnostics == fit.diagnostics


def test_it_follows_the_likelihood_at_draws_that_it_has_not_seen_and_its_slopes_are_its_own(
    panel, exact
):
    whole = Problem.pose(MODEL, panel).histories().whole
    draws = as_draws(MODEL, exact.record.values())
    made = StandIn.of(whole, draws[:1000], 0.008, np.random.default_rng(1))
    assert made.sample.n_histories < whole.n_histories / 3
    assert np.ptp(made.total(draws[1000::5]) - whole.total(draws[1000::5])) < 0.1
    far = replace(draws[:1], beta=draws.beta[:1] + 2)  # where its quadratic has become a line
    for at in (draws[:1], far):
        slopes, step = made.gradients(at), np.array([1e-4, -1e-4])
        two = at[np.zeros(2, int)]
        by_alpha = made.total(replace(two, alpha=at.alpha * np.exp(step)))
        by_beta = made.total(replace(two, beta=at.beta + step[:, None]))
        assert slopes.alpha[0] == pytest.approx(-np.diff(by_alpha)[0] / 2e-4, rel=1e-3, abs=0.01)
        assert slopes.beta.sum() == pytest.approx(-np.diff(by_beta)[0] / 2e-4, rel=1e-3, abs=0.01)


@pytest.mark.slow
def test_a_spoilt_stand_in_is_rejected_for_the_exact_likelihood(panel, exact, monkeypatch):
    own = StandIn.total
    monkeypatch.setattr(StandIn, "total", lambda self, x, *rest: own(self, x) + 3 * x.shared_var)
    found = MODEL.fit(panel, 500, seed=1)
    assert found.diagnostics.stand_in_error is None
    assert found.summary().equals(exact.summary())


@pytest.mark.parametrize("error", [0.0, 1.0])
def test_an_error_in_one_tail_alone_is_found(error, panel):
    problem, rng = Problem.pose(MODEL, panel), np.random.default_rng(1)
    posterior = Posterior(problem, JointPrior.resolve(problem))
    peak = posterior.mode()
    points = peak.point + rng.standard_normal((2000, len(peak.point))) @ peak.spread.T
    edge = np.quantile(posterior.values(points)["alpha"], 0.999)
    spoilt = SimpleNamespace(total=lambda x, _: posterior.whole.total(x) + error * (x.alpha > edge))
    assert error_of(posterior, posterior.under(spoilt), points, rng) == (None if error else 0)


def test_a_few_odd_policies_under_a_spline_need_no_slow_sampler():
    book = bm.simulate(1500, 2, frequency=0.3, seed=1)
    age = np.append(
        [0, 60, 75, 90], np.random.default_rng(1).gamma(3, 2.2, 1497).round().clip(max=24)
    )
    book = book.assign(age=age[book["policy"]], claims=book["claims"] * (book["policy"] > 3))
    model = bm.Model("poisson", "bs(age, df=4)")
    found = model.fit(panel_of(book), seed=1).diagnostics
    assert (found.method, found.problems) == ("laplace", ())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_the_refined_sampler_on_a_stand_in_agrees_with_the_exact_one():
    book = bm.simulate(14_000, 2, frequency=0.4, alpha=0.5, rating_factors=True, seed=1)
    model = bm.Model("nb_shared", "log(mileage) + (1 | region)", variance="vehicle_class")
    fits = [model.fit(panel_of(book), 400, 2, seed=1, tune=100, exact=x) for x in (False, True)]
    assert [each.diagnostics.stand_in_error is None for each in fits] == [False, True]
    ours, theirs = (each.summary() for each in fits)
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.3 * theirs["sd"]).all()
