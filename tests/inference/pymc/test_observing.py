import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fixed import panel_of
from scipy import stats

import bayes_bm as bm

PANEL = panel_of(bm.simulate(60, 3, frequency=0.8, rating_factors=True, seed=1))
MODEL = bm.Model("nb_shared", "log(mileage)")
TERMS = ["Intercept", "log(mileage)"]


def likelihood(model, **point):
    return model.compile_logp(model["claims"], mode="FAST_COMPILE")(point)


def test_the_design_gives_the_likelihood_that_observe_adds():
    model, beta = bm.Model("poisson", "log(mileage)"), np.array([-2, 0.2])
    data = model.design(PANEL)
    assert data["policy_id"].values[data["policy"]].tolist() == PANEL.frame["policy"].tolist()
    assert data["period_label"].values[data["period"]].tolist() == PANEL.frame["period"].tolist()
    exact = stats.poisson.logpmf(data["claims"], np.exp(data["offset"] + data["x"].values @ beta))
    with pm.Model() as built:
        model.observe(PANEL, beta=pm.Normal("b", shape=2))
    assert likelihood(built, b=beta) == pytest.approx(exact.sum())
    assert built.coords[built.named_vars_to_dims["beta"][0]] == tuple(TERMS)


def test_terms_are_matched_by_name_and_a_users_dimensions_are_left_alone():
    found = []
    for order in (slice(None), slice(None, None, -1)):
        with pm.Model(coords={"k": TERMS[order], "policy": ["mine"]}) as built:
            MODEL.observe(PANEL, beta=pm.Normal("beta", dims="k"), shared_var=0.5, alpha=0.2)
        found.append(likelihood(built, beta=np.array([-2, 0.2])[order]))
        assert built.coords["policy"] == ("mine",)
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"alpha": None}, "needs alpha"),
        (lambda: {"saturated_var": 1}, "has no saturated_var"),
        (lambda: {"beta": pm.Normal("b", shape=3)}, r"one value for each of the terms"),
        (lambda: {"beta": pm.Normal("b", dims="wrong")}, "is labelled"),
        (lambda: {"shared_var": pm.Exponential("v", 1, shape=2)}, "shared_var must be one number"),
        (lambda: {"shared_var": -1}, "cannot be -1"),
        (lambda: {"alpha": 1 / pm.Exponential("alpha", 1)}, "Rename that variable"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    given = {"beta": [-2, 0.2], "shared_var": 0.5, "alpha": 0.2}
    with pm.Model(coords={"wrong": ["a", "b"]}), pytest.raises(bm.SpecError, match=message):
        MODEL.observe(PANEL, **given | change())


def test_observe_needs_a_model():
    with pytest.raises(bm.SpecError, match="inside a model"):
        MODEL.observe(PANEL, beta=[0, 0], shared_var=1, alpha=1)


def test_a_variable_without_dims_is_in_the_designs_order_whatever_the_coordinate():
    found = []
    for order in (slice(None), slice(None, None, -1)):
        with (
            pm.Model(coords={"term": TERMS[order]}) as built,
            warnings.catch_warnings(record=True, action="always") as said,
        ):
            MODEL.observe(PANEL, beta=pm.Normal("beta", shape=2), shared_var=0.5, alpha=0.2)
        found.append(likelihood(built, beta=np.array([-2, 0.2])))
    assert found[0] == pytest.approx(found[1])
    assert "has no dims" in str(said[0].message)


@pytest.mark.parametrize("levels", [[30, 10, 20], [2, 0, 1], ["c", "a", "b"]])
def test_a_pooled_level_may_go_by_its_value_in_observe_and_in_the_draws(levels):
    panel = panel_of(PANEL.frame.assign(zone=np.array(levels)[PANEL.policy_index % 3]))
    model, effects = bm.Model("poisson", "(1 | zone)"), np.array([0.5, 0, -0.5])
    with pm.Model(coords={"zone": levels, "other": [7, 8, 9]}) as built:
        with pytest.raises(bm.SpecError, match="is labelled"):
            model.observe(panel, beta=[0.0], pooled=pm.Normal("no", dims="other"), pooled_sd=1)
        model.observe(panel, beta=[0.0], pooled=pm.Normal("pooled", dims="zone"), pooled_sd=1)
    rate = np.exp(effects)[panel.policy_index % 3]
    exact = stats.poisson.logpmf(panel.claims, panel.exposure * rate).sum()
    assert likelihood(built, pooled=effects, no=effects) == pytest.approx(exact)
    sample = ("chain", "draw")
    draws = {"beta": ((*sample, "term"), [[[0.0]]]), "pooled_sd": (sample, [[1.0]])}
    draws = xr.Dataset(draws | {"pooled": ((*sample, "zone"), [[effects]])}, {"zone": levels})
    with warnings.catch_warnings(action="ignore"):
        found = model.from_draws(draws, panel).rate(panel)["frequency"]
    assert found[:3].tolist() == pytest.approx(np.exp(effects))
