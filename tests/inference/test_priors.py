"""Priors in PyMC's spellings, and as a fit shows them."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from amounts import losses_of
from fixed import classed_book, fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.inference.blocks.scalar_priors import stated_density

BOOK = classed_book()
PANEL = panel_of(BOOK)
WIDE = bm.Prior("half_normal_sd", sigma=1)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("HalfNormal", {"sigma": 2}),
        ("HalfNormal", {"tau": 4}),
        ("LogNormal", {"sigma": 2}),
        ("Beta", {"mu": 0.3, "nu": 8}),
        ("Gamma", {"alpha": 2, "beta": 4}),
        ("Gamma", {"mu": 0.5, "sigma": 0.2}),
        ("Exponential", {"lam": 3}),
        ("Exponential", {"scale": 3}),
        ("Beta", {"alpha": 2, "beta": 5}),
        ("Beta", {"mu": 0.7, "sigma": 0.1}),
        ("LogNormal", {"mu": -1, "sigma": 0.5}),
        ("Lognormal", {"mu": -1, "tau": 2}),
    ],
)
def test_a_prior_in_pymc_s_spelling_has_pymc_s_density(name, parameters):
    at = np.array([0.1, 0.4, 0.9])
    theirs = pm.logp(getattr(pm, name).dist(**parameters), at).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(stated_density(bm.Prior(name, **parameters), at), theirs, rtol=1e-6)


def test_a_spec_takes_pymc_s_spellings_and_writes_ours(tmp_path):
    (tmp_path / "spec.toml").write_text(
        'model = "nb"\n[priors]\nbeta = {dist = "StudentT", nu = 3, mu = 0, lam = 4}\n'
        'intercept = {dist = "Normal", mu = -2, tau = 0.25}'
    )
    model = bm.Model.from_toml(tmp_path / "spec.toml")
    assert model.priors.beta == bm.Prior("student_t", nu=3, mu=0, sigma=0.5)
    assert model.priors.intercept == bm.Prior("normal", mu=-2, sigma=2)
    assert "student_t" in model.to_toml()


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("Gamma", {"alpha": 2, "shape": 3, "rate": 1}, "in PyMC, alpha and beta"),
        ("Normal", {"mu": 0, "sigma": 1, "tau": 1}, "takes mu, sigma"),
        ("Gamma", {"mu": -1, "sigma": 1}, "mu of a gamma prior must be positive"),
        ("Beta", {"mu": 0.5, "sigma": 0.6}, "sigma² below"),
        ("HalfCauchy", {"beta": 1}, "Unknown prior distribution 'HalfCauchy'"),
    ],
)
def test_a_prior_that_is_stated_twice_or_cannot_be_is_refused(name, parameters, words):
    with pytest.raises(bm.SpecError, match=words):
        bm.Prior(name, **parameters)


def test_a_fit_shows_the_defaults_beside_what_was_stated(tmp_path):
    tight, slope = bm.Prior("gamma", shape=2, rate=4), bm.Prior("normal", mu=0.1, sigma=0.2)
    stated = {"alpha": tight, "terms": {"size": slope}}
    model = bm.Model("nb_shared", "kind + size + (1 | zone)", priors=stated)
    values = {"shared_var": 1, "alpha": 1, "pooled": np.zeros(5), "pooled_sd": [1]}
    fixed_fit(model, PANEL, np.zeros(4), **values).save(tmp_path / "fit.nc")
    found = bm.load(tmp_path / "fit.nc").priors
    level = np.log(BOOK["claims"].sum() / BOOK["exposure"].sum())
    assert found.intercept.parameters == pytest.approx({"mu": level, "sigma": 2.5})
    assert found == bm.Priors(
        **stated,
        intercept=found.intercept,
        effects=bm.Prior("normal", mu=0, sigma=2),
        shared_var=WIDE,
        pooled_sd=bm.Prior("half_normal", sigma=0.5),
    )


def test_the_priors_that_a_fit_shows_have_the_density_that_it_used():
    fit = fixed_fit(bm.Model("nb"), PANEL, [[0.3]], alpha=0.49)
    used = fit.record.prior.stated(fit.record.values())
    assert used["intercept"] == pytest.approx(
        stats.norm.logpdf(0.3, *fit.priors.intercept.parameters.values())
    )
    assert fit.priors.alpha == WIDE
    assert used["alpha"] == pytest.approx(stats.halfnorm.logpdf(0.7) - np.log(2 * 0.7))


def test_a_fit_of_format_1_shows_the_default_that_it_had():
    found = bm.load(Path(__file__).parents[1] / "released" / "format_1" / "nb_shared.nc").priors
    assert (found.beta, found.effects) == (bm.Prior("normal", mu=0, sigma=2), None)


def test_a_fit_of_amounts_shows_its_priors_and_draws_from_elsewhere_have_none(tmp_path):
    paid = BOOK.loc[BOOK.index.repeat(BOOK["claims"]), ["policy", "period"]]
    losses = losses_of(paid.assign(amount=np.random.default_rng(1).lognormal(7, 1, len(paid))))
    bm.Severity().fit(PANEL, losses, draws=50, seed=1).save(tmp_path / "cost.nc")
    found = bm.load(tmp_path / "cost.nc").priors
    assert found.intercept.parameters["mu"] == pytest.approx(7, abs=0.3)
    assert (found.claim_var, found.policy_var, found.period_var) == (WIDE,) * 3
    trace = fixed_fit(bm.Model("poisson"), PANEL, [[-0.5], [-0.4]]).idata
    own = bm.Model("poisson").from_draws(trace, PANEL)
    assert own.priors is None
    with pytest.raises(bm.SpecError, match=r"fit\.model.*neither your priors"):
        bm.backtest(own, PANEL)
