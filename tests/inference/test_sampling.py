import warnings
from dataclasses import replace
from functools import partial

import arviz as az
import numpy as np
import pytest
from fixed import LGPIF_FORMULA, lgpif_panel, panel_of
from scipy import stats
from scipy.special import softmax

import bayes_bm as bm
from bayes_bm.inference.samplers.laplace import Chains
from bayes_bm.inference.samplers.proposal import Proposal

MODEL = bm.Model("nb_shared", "region + mileage")


@pytest.fixture(scope="module")
def book():
    return bm.simulate(1500, frequency=0.5, alpha=0.6, rating_factors=True, seed=1)


@pytest.fixture(scope="module")
def fit(book):
    return MODEL.fit(panel_of(book), seed=1)


def test_lgpif_agrees_with_bambi(real_data):
    fit = bm.Model("nb_shared", LGPIF_FORMULA).fit(lgpif_panel(real_data), seed=1)
    assert fit.diagnostics.problems == ()
    draws = fit.idata.posterior
    ours = [*draws["beta"].mean(["chain", "draw"]), np.sqrt(draws["sigma2"]).mean()]
    ours.append((1 / draws["alpha"]).mean())
    mean = [0.36, 0.767, -0.382, 0.004, 0.13, 0.51, -0.639, -0.788, -0.32, 0.833, 2.38]
    sd = [0.22, 0.038, 0.035, 0.072, 0.126, 0.158, 0.169, 0.118, 0.164, 0.038, 0.26]
    assert np.abs((np.array(ours) - mean) / sd).max() < 0.3


@pytest.mark.filterwarnings("ignore:shared_var cannot be told from zero")
@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_skewed_posterior_matches_a_dense_grid(method):
    book = bm.simulate(25, 3, frequency=0.5, shared_var=0.4, seed=4)
    priors = bm.Priors(intercept=bm.Prior("normal", mu=0, sigma=1))
    model = bm.Model("poisson_shared", mixing="gamma", priors=priors)
    fit = model.fit(panel_of(book), draws=4000, seed=1, method=method)
    assert fit.diagnostics.method == {"auto": "laplace", "nuts": "nuts"}[method]
    intercept, sd = np.meshgrid(np.linspace(-3, 2, 300), (np.arange(400) + 0.5) / 100)
    density = stats.norm.logpdf(intercept) + stats.halfnorm.logpdf(sd)
    for total in book.groupby("policy")["claims"].sum():
        density += stats.nbinom.logpmf(total, sd**-2, 1 / (1 + 3 * np.exp(intercept) * sd**2))
    weight, posterior = softmax(density), fit.idata.posterior
    for grid, draws in (
        (intercept, posterior["beta"][..., 0]),
        (sd, posterior["shared_var"] ** 0.5),
    ):
        for power in (1, 2):
            assert abs((draws**power).mean() - (weight * grid**power).sum()) < 4 * az.mcse(
                draws**power
            )


@pytest.mark.parametrize("method", ["auto", "nuts"])
@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_number_of_cores(book, method):
    one, two, other = (
        MODEL.fit(panel_of(book), 400, seed=seed, cores=cores, method=method).idata.posterior
        for seed, cores in ((1, 1), (1, 2), (2, 2))
    )
    assert one.equals(two)
    assert not one.equals(other)


def test_a_chosen_seed_is_kept_and_repeats_the_fit(book, monkeypatch):
    monkeypatch.setattr("secrets.randbelow", lambda limit: 12345)
    first = MODEL.fit(panel_of(book))
    assert first.seed == 12345
    assert MODEL.fit(panel_of(book), seed=first.seed).idata.equals(first.idata)


def test_row_order_changes_nothing(book, fit):
    shuffled = MODEL.fit(panel_of(book.sample(frac=1, random_state=1)), seed=1)
    assert shuffled.idata.equals(fit.idata)


def test_a_covariates_units_change_nothing(book, fit):
    other = panel_of(book.assign(mileage=book["mileage"] * 1609.0 + 1e6))
    ours, theirs = fit.rate(panel_of(book)), MODEL.fit(other, seed=1).rate(other)
    np.testing.assert_allclose(ours["frequency"], theirs["frequency"], rtol=0.01)


@pytest.mark.slow
def test_a_proposal_that_fails_its_check_gives_way_to_nuts(book, fit, monkeypatch):
    honest = Proposal.__init__

    def far_too_narrow(self, *arguments):
        honest(self, *arguments)
        self._axes = self._axes * 0.3

    monkeypatch.setattr(Proposal, "__init__", far_too_narrow)
    fallback = MODEL.fit(panel_of(book), seed=1)
    assert (fit.diagnostics.method, fallback.diagnostics.method) == ("laplace", "nuts")
    ours, theirs = fit.summary(), fallback.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.12 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


def test_too_few_draws_warn_at_fitting_and_again_at_rating(book):
    panel = panel_of(book)
    with pytest.warns(bm.BayesBMWarning) as at_fitting:
        poor = MODEL.fit(panel, draws=30, chains=1, seed=1)
    with pytest.warns(bm.BayesBMWarning) as at_rating:
        poor.rate(panel)
    for caught in (at_fitting, at_rating):
        assert any("effective draws" in str(each.message) for each in caught)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"max_r_hat": 1.05}, "chains disagree"),
        ({"max_r_hat": np.nan}, "chains disagree"),
        ({"min_ess_tail": 90.0}, "only 90 effective"),
        ({"divergences": 3}, "target_accept"),
        ({"quadrature_error": 0.01}, "integral"),
    ],
)
def test_each_bad_diagnostic_is_put_in_words(fit, fault, words):
    assert fit.diagnostics.problems == ()
    (problem,) = replace(fit.diagnostics, **fault).problems
    assert words in problem


def test_summary_agrees_with_arviz(fit):
    theirs = az.summary(fit.idata, var_names="shared_var", round_to="none").loc["shared_var"]
    for column in ("mean", "sd", "ess_bulk", "r_hat"):
        assert fit.summary().loc["shared_var", column] == pytest.approx(theirs[column], rel=1e-3)


def test_a_variance_at_zero_warns_and_gives_coefficients_near_one():
    panel = panel_of(bm.simulate(3000, frequency=0.3, shared_var=0, alpha=1, seed=1))
    with pytest.warns(bm.BayesBMWarning, match="shared_var cannot be told from zero"):
        fit = bm.Model("nb_shared").fit(panel, seed=1)
    assert fit.diagnostics.problems == ()
    assert fit.rate(panel)["bm"].between(0.9, 1.25).all()


def test_the_summary_says_that_the_noise_split_is_weak(book):
    fit = bm.Model("nb_shared_saturated").fit(panel_of(book), seed=1)
    assert (fit.idata.posterior["alpha"] >= fit.idata.posterior["saturated_var"]).all()
    assert "can be swapped" in fit.summary().attrs["notes"][-1]
    assert "hardly its split" in repr(fit)


@pytest.mark.parametrize(
    "option", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}, {"method": "gibbs"}, {"cores": 0}]
)
def test_a_bad_option_is_named(book, option):
    with pytest.raises(bm.SpecError, match=next(iter(option))):
        MODEL.fit(panel_of(book), **option)


def test_a_raw_table_is_refused_with_the_remedy(book):
    with pytest.raises(bm.DataError, match="read_panel"):
        MODEL.fit(book)


@pytest.mark.parametrize(("repeats", "lengths"), [(16, [1000, 3000]), (500, [1000, 3000, 8000])])
def test_a_fit_that_falls_short_draws_more_within_its_bound(book, monkeypatch, repeats, lengths):
    asked = []

    def sticky(posterior, peak, draws, chains, rng, **tuning):
        """Each chain stays where it is for many draws, and the first diverges once."""
        asked.append(draws)
        z = rng.standard_normal((chains, draws, len(peak.point)))[:, np.arange(draws) // repeats]
        diverging = np.arange(chains * draws).reshape(chains, draws) == (0 if repeats > 16 else -1)
        return Chains(peak.point + z @ peak.spread.T, {"diverging": diverging}, "nuts")

    monkeypatch.setattr("bayes_bm.inference.samplers.nuts.sample", sticky)
    with warnings.catch_warnings(record=True, action="always") as caught:
        longer = MODEL.fit(panel_of(book), seed=1, method="nuts")
    assert asked == lengths
    assert dict(longer.idata["posterior"]["shared_var"].sizes) == {"chain": 4, "draw": 1000}
    said = [str(each.message) for each in caught]
    assert ["effective draws" in each for each in said] == ([] if repeats == 16 else [True, False])
    assert longer.diagnostics.divergences == (repeats > 16)


def test_one_cause_gives_one_warning_however_many_steps_meet_it():
    book = bm.simulate(120, 3, frequency=0.5, shared_var=1, alpha=0.5, seed=1)
    book["zone"] = np.where(book.groupby("policy")["claims"].transform("sum") == 0, "a", "b")
    for work in (bm.verdict, partial(bm.analyse, skip=["backtest", "sensitivity"])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            work(panel_of(book), "zone", draws=30, seed=1)
        said = [str(each.message) for each in caught]
        assert sum("no claims where zone" in each for each in said) == 1
        short = [
            each.split(":")[0] for each in said if "effective draws" in each or "R-hat" in each
        ]
        assert sorted(short) == ["nb", "nb_shared", "poisson", "poisson_shared"]
