"""The split sampler against a posterior that quadrature gives."""

import numpy as np
import pytest
from fixed import classed_book, panel_of
from scipy import stats
from scipy.special import logsumexp, softmax

import bayes_bm as bm
from bayes_bm.inference.samplers.shrinkage import centred, hmc

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
PRIORS = bm.Priors(intercept=bm.Prior("normal", mu=0, sigma=1))
MODEL = bm.Model("poisson", "(1 | zone)", priors=PRIORS)


def book_of(sd, exposure):
    rng, zone = np.random.default_rng(1), np.arange(120) % 12
    claims = rng.poisson(exposure * np.exp(rng.normal(0, sd, 12))[zone])
    rows = {"policy": np.arange(120), "period": 1, "claims": claims, "exposure": exposure}
    return panel_of(rows | {"zone": zone})


def exact(panel):
    """Return the moments of the intercept and of the sd, given which the levels are apart."""
    totals = panel.frame.groupby("zone")[["claims", "exposure"]].sum().to_numpy()
    level, sd = np.linspace(-2, 2, 101), np.linspace(0.008, 1.992, 125)
    density = stats.norm.logpdf(level)[:, None] + stats.halfnorm.logpdf(sd, scale=0.5)
    z = np.linspace(-6, 6, 301)
    log_rate = level[:, None, None] + sd[:, None] * z
    rate = np.exp(log_rate)
    for claims, exposure in totals:
        density = density + logsumexp(claims * log_rate - exposure * rate - z * z / 2, axis=2)
    chance, found = softmax(density), {}
    for name, x, p in (("Intercept", level, chance.sum(1)), ("pooled_sd[zone]", sd, chance.sum(0))):
        found[name] = p @ x, np.sqrt(p @ (x - p @ x) ** 2)
    return found


@pytest.mark.parametrize(
    ("sd", "exposure", "route"),
    [
        (0.0, 0.3, "dense"),  # the neck of the funnel
        (0.6, 5.0, "dense"),  # its mouth, where each level is well known
        (0.8, 0.2, "diagonal"),
        (0.5, 0.5, "nudged"),
    ],
)
@pytest.mark.slow
def test_the_draws_follow_the_exact_posterior(sd, exposure, route, monkeypatch):
    if route == "diagonal":
        monkeypatch.setattr(centred, "_LARGEST_DENSE_GROUP", 5)
    if route == "nudged":
        monkeypatch.setattr(hmc, "_SOUND_SWEEPS", 2.0)
    panel = book_of(sd, exposure)
    fit = MODEL.fit(panel, 500, seed=1, tune=100)
    table = fit.summary()
    assert (fit.diagnostics.method, fit.diagnostics.divergences) == ("split_hmc", 0)
    assert fit.diagnostics.min_ess_bulk > 500
    for name, (mean, spread) in exact(panel).items():
        row = table.loc[name]
        assert abs(row["mean"] - mean) < 4 * spread / np.sqrt(row["ess_bulk"])
        assert row["sd"] == pytest.approx(spread, rel=0.1)


@pytest.mark.slow
def test_nuts_agrees_and_neither_cores_nor_the_order_of_rows_matter():
    book = classed_book(200)
    model = bm.Model("nb_shared", "(1 | zone)", variance="kind", calendar=True)
    ours = model.fit(panel_of(book), 150, seed=1, tune=100, cores=1)
    again = model.fit(panel_of(book[::-1]), 150, seed=1, tune=100, cores=2)
    assert ours.idata["posterior"].equals(again.idata["posterior"])
    nuts = model.fit(panel_of(book), 150, 2, seed=1, tune=100, method="nuts")
    assert nuts.diagnostics.method == "nuts"
    gaps = (nuts.summary()["mean"] - ours.summary()["mean"]) / ours.summary()["sd"]
    assert gaps.abs().max() < 0.45


def test_too_many_dense_parameters_are_refused(monkeypatch):
    monkeypatch.setattr(centred, "_MOST_DENSE", 10)
    with pytest.raises(bm.FitError, match="Beside its largest pooled term"):
        MODEL.fit(book_of(0.1, 1.0), seed=1)
