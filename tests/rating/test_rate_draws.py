"""Each draw of a policy's figures, against closed forms, dense grids and `rate`."""

import arviz as az
import brute_force
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from amounts import losses_of
from fixed import classed_book, fixed_fit, panel_of
from numpy.testing import assert_allclose

import bayes_bm as bm
from bayes_bm.data.spells.simulated import straddling_lists
from bayes_bm.inference.spec import MODELS

BOOK = classed_book(30)
PANEL = panel_of(BOOK)
SAMPLE = ["chain", "draw"]
FIGURES = ["prior_frequency", "bm", "buhlmann_z", "buhlmann_bm", "frequency"]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def drawn_fit(model, panel=PANEL, size=3, spread=0.3):
    """A posterior of any model, with every parameter spread about a plain value."""
    rng, design = np.random.default_rng(1), model.design(panel)
    values = {name: 0.5 * rng.lognormal(0, spread, size) for name in MODELS[model.name]}
    if model.fading:
        values["persistence"] = rng.beta(14, 6, size)
    for name, dim in (
        ("pooled", "pooled_level"),
        ("calendar", "calendar_period"),
        ("variance_slopes", "variance_term"),
    ):
        if dim in design.dims:
            values[name] = rng.normal(0, 0.2, design.sizes[dim]) * rng.normal(1, spread, (size, 1))
    values |= {"pooled_sd": [0.2]} if "pooled" in values else {}
    values |= {"calendar_sd": 0.05} if model.calendar else {}
    beta = rng.normal(0, spread / 2, (size, design.sizes["term"]))
    return fixed_fit(model, panel, beta - 0.4 * (design["term"].values == "Intercept"), **values)


def histories(fit, book):
    """Yield each draw and policy with its parameters, claims and a priori means."""
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0)
    for draw in posterior["draw"].values:
        at = posterior.sel(draw=draw)
        for policy, rows in book.groupby("policy"):
            rates = rows["exposure"] * np.exp(at["beta"].values @ [rows["size"] ** 0, rows["size"]])
            where = {"chain": 0, "draw": draw, "policy": policy}
            variances = (float(at.get(x, 0)) for x in ("shared_var", "alpha", "saturated_var"))
            yield where, at, rows, rates.to_numpy(), *variances


def test_each_draw_is_the_poisson_gamma_closed_form():
    fit = drawn_fit(bm.Model("poisson_shared", "size", mixing="gamma"))
    found = fit.rate_draws(PANEL)
    for where, _, rows, rates, v, _, _ in histories(fit, BOOK):
        own, exact = found.sel(where), (1 / v + rows["claims"].sum()) / (1 / v + rates.sum())
        assert_allclose([own["bm"], own["buhlmann_bm"]], exact, rtol=1e-6)
        assert_allclose(own["buhlmann_z"], rates.sum() / (1 / v + rates.sum()), rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_each_draw_is_that_of_a_dense_grid_and_of_least_squares(name):
    model = bm.Model(name, "size")
    fit, few = drawn_fit(model, size=2), BOOK[BOOK["policy"] <= 3]
    found = fit.rate_draws(PANEL)
    for where, _, rows, rates, v, alpha, b in histories(fit, few):
        options = {"saturated": "gamma", "step": 0.1}
        exact = brute_force.coefficient(rows["claims"], rates, v, alpha, b, **options)
        noise = (1 + alpha) * (1 + b) - 1
        weights = brute_force.faded_weights(rates, np.arange(5), v, noise, 1.0)
        assert found["bm"].sel(where) == pytest.approx(exact, abs=1e-5)
        assert found["buhlmann_z"].sel(where) == pytest.approx(weights.sum(), abs=1e-9)


def test_each_draw_with_fading_is_that_of_a_dense_grid():
    fit = drawn_fit(bm.Model("nb_shared", "size", fading=True))
    found = fit.rate_draws(PANEL)
    for where, at, rows, rates, v, alpha, _ in histories(fit, BOOK[BOOK["policy"] <= 4]):
        given = np.arange(5), v, alpha, float(at["persistence"])
        _, theta, chance = brute_force.faded(rows["claims"].to_numpy(), rates, *given)
        assert found["bm"].sel(where) == pytest.approx(theta @ chance, abs=1e-5)
        z = brute_force.faded_weights(rates, *given).sum()
        assert found["buhlmann_z"].sel(where) == pytest.approx(z, abs=1e-9)


@pytest.fixture(scope="module")
def awkward():
    """Terms that start all year round, fleets, lapses and newcomers, valued in mid-year."""
    spells, claims = straddling_lists(120, "policy", 0.8, 0.3, seed=1)
    spells = spells.assign(kind=np.array(["car", "van"])[spells["policy"] % 2])
    term = spells.groupby("policy").cumcount()
    spells = spells[~((spells["policy"] < 8) & (term > 2) | (spells["policy"] > 110) & (term < 3))]
    spells = pd.concat([spells.assign(car=1), spells[spells["policy"] % 9 == 0].assign(car=2)])
    names = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    return bm.build_panel(spells, claims, **names, max_unplaced=0.5, valuation_date="2023-08-15")


@pytest.mark.parametrize(
    ("options", "window"),
    [
        ({}, {}),
        ({}, {"window": 2, "lag": 1}),
        ({"fading": True}, {"window": 3}),
        ({"formula": "(1 | kind)", "calendar": True, "variance": "kind"}, {}),
    ],
)
def test_the_means_are_those_of_rate_on_an_awkward_book(awkward, options, window):
    fit = drawn_fit(bm.Model("nb_shared", **{"formula": "kind"} | options), awkward, 1200, 0.2)
    cost = bm.Severity().fit(awkward, draws=100, seed=1)
    renewals = pd.DataFrame({"policy": [9, 9, 30, 999], "kind": "van", "exposure": [1, 0.5, 1, 1]})
    for priced in (None, renewals):
        rates = fit.rate(awkward, priced, cost, **window)
        found = fit.rate_draws(awkward, priced, cost, **window)
        assert list(found) == [*FIGURES, "claims", "premium", "losses"]
        means = found.mean(SAMPLE).to_pandas()
        assert means.index.tolist() == rates.index.tolist()
        assert_allclose(means[[*FIGURES, "premium"]], rates[[*FIGURES, "premium"]], rtol=1e-3)
        assert_allclose(found["bm"].quantile(0.95, SAMPLE), rates["bm_upper"], rtol=0.01)


def test_claims_are_negative_binomial_and_losses_cost_the_premium():
    model = bm.Model("poisson_shared", mixing="gamma")
    fit = fixed_fit(model, PANEL, np.zeros((20_000, 1)), shared_var=0.8)
    paid = BOOK.loc[BOOK.index.repeat(BOOK["claims"]), ["policy", "period"]]
    losses = losses_of(paid.assign(amount=np.random.default_rng(1).lognormal(7, 0.5, len(paid))))
    cost = bm.Severity().fit(PANEL, losses, draws=100, seed=1)
    found = fit.rate_draws(PANEL, severity=cost, policies=[1, 2, 3])
    past = BOOK.groupby("policy")[["claims", "exposure"]].sum().loc[[1, 2, 3]] + 1 / 0.8
    mean = past["claims"] / past["exposure"]
    assert_allclose(found["claims"].mean(SAMPLE), mean, rtol=0.05)
    assert_allclose(found["claims"].var(SAMPLE), mean + mean**2 / past["claims"], rtol=0.08)
    assert_allclose(found["losses"].mean(SAMPLE), found["premium"].mean(SAMPLE), rtol=0.06)
    assert ((found["losses"] > 0) == (found["claims"] > 0)).all()


def test_a_fleet_s_premium_adds_up_its_rows_at_each_draw():
    fit = drawn_fit(bm.Model("poisson", "kind"), size=500, spread=0.2)
    fleet = pd.DataFrame({"policy": 1, "kind": ["bus", "van"], "exposure": 1, "cost": [100, 9000]})
    beta = fit.idata["posterior"]["beta"].values[0]
    exact = np.exp(beta[:, 0]) * (100 + 9000 * np.exp(beta[:, 2]))
    assert_allclose(fit.rate_draws(PANEL, fleet, "cost")["premium"][0, :, 0], exact, rtol=0.005)


def test_policies_draws_and_seed_choose_what_is_drawn():
    fit = bm.Model("nb_shared").fit(PANEL, 50, 2, seed=1)
    every = fit.rate_draws(PANEL, severity=100)
    some = fit.rate_draws(PANEL, severity=100, policies=["8", "3"], draws=9)
    assert (some["policy"].values.tolist(), some["draw"].size) == ([8, 3], 5)
    assert_allclose(some["premium"], every["premium"].sel(some.coords))
    assert_allclose(some["bm"].mean(SAMPLE), fit.rate(PANEL, draws=10).loc[[8, 3], "bm"])
    assert_allclose(
        every["prior_frequency"][..., 0], np.exp(fit.idata["posterior"]["beta"][..., 0])
    )
    assert every.equals(fit.rate_draws(PANEL, severity=100))
    assert not every["claims"].equals(fit.rate_draws(PANEL, seed=2)["claims"])
    plt.switch_backend("agg")
    az.plot_forest(some, var_names=["bm"], backend="matplotlib")
    assert_allclose(az.summary(some, "bm", round_to="none")["mean"], some["bm"].mean(SAMPLE))
    plt.close("all")


def test_too_much_is_refused_before_any_work_and_an_unknown_id_by_name(monkeypatch):
    fit = drawn_fit(bm.Model("nb_shared"), size=100)
    with pytest.raises(bm.DataError, match=r"no policy 99"):
        fit.rate_draws(PANEL, policies=[1, 99])
    with pytest.raises(bm.SpecError, match="names no policy"):
        fit.rate_draws(PANEL, policies=[])
    monkeypatch.setattr("bayes_bm.rating.predictive.MOST_VALUES", 6000)
    assert fit.rate_draws(PANEL, policies=range(1, 11)).sizes["policy"] == 10
    monkeypatch.setattr("bayes_bm.rating.rate_draws.Outlook", None)
    with pytest.raises(bm.SpecError, match="at most 10 at a time with policies="):
        fit.rate_draws(PANEL)


def test_an_absurd_policy_has_empty_draws_and_a_warning():
    fit = fixed_fit(bm.Model("poisson", "size"), PANEL, [[0, 1], [0, 1.1]])
    renewals = pd.DataFrame({"policy": [1, 2], "size": [0, 500], "exposure": 1})
    with pytest.warns(bm.BayesBMWarning, match="No premium for policy 2"):
        found = fit.rate_draws(PANEL, renewals)
    assert found.sel(policy=2).to_dataarray().isnull().all()
    assert (found["frequency"].sel(policy=1) == 1).all()
