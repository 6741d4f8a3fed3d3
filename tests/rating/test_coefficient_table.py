from itertools import product

import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from numpy.testing import assert_allclose

import bayes_bm as bm

BOOK = {
    "policy": np.arange(40).repeat(2),
    "period": np.tile([1, 2], 40),
    "claims": np.arange(80) % 3,
    "age": np.linspace(0, 4, 80),
    "region": ["north", "south"] * 40,
}


def fit_of(name, mixing="lognormal", **variances):
    return fixed_fit(bm.Model(name, mixing=mixing), panel_of(BOOK), [-1.0], **variances)


def test_poisson_gamma_equals_its_closed_form():
    v = np.linspace(0.3, 2, 21)
    fit = fit_of("poisson_shared", "gamma", shared_var=v)
    table = fit.coefficient_table(frequency=0.15, years=10, max_claims=6, interval=0.8)
    years, claims = np.array(table.index.tolist()).T
    exact = (1 / v[:, None] + claims) / (1 / v[:, None] + 0.15 * years)
    for column in ("bm", "bm_min", "bm_max"):
        assert_allclose(table[column], exact.mean(axis=0), rtol=1e-12)
    assert_allclose(table[["bm_lower", "bm_upper"]].T, np.quantile(exact, [0.1, 0.9], 0), 1e-12)
    assert_allclose(table["prior_claims"], 0.15 * years)
    assert table["bm"].unstack().shape == (10, 7)


@pytest.mark.parametrize("rates", [[0.4, 0.4, 0.4], [0.8, 0.2, 0.5], [0.8, 0.2, 0.8]])
@pytest.mark.parametrize("b", [0, 0.4])
def test_the_convention_and_the_range_agree_with_trying_every_history(rates, b):
    noise = {"saturated_var": b} if b else {}
    fit = fit_of("nb_shared_saturated" if b else "nb_shared", shared_var=0.8, alpha=0.5, **noise)
    table = fit.coefficient_table(frequency=rates, max_claims=4)
    every = {
        claims: brute_force.coefficient(claims, rates, 0.8, 0.5, b, saturated="gamma", step=0.2)
        for claims in product(range(5), repeat=3)
        if sum(claims) == 4
    }
    row = table.loc[(3, 4)]
    assert row["claims_by_year"] == "1 + 1 + 2"
    expected = [every[1, 1, 2], min(every.values()), max(every.values())]
    assert_allclose(row[["bm", "bm_min", "bm_max"]].astype(float), expected, rtol=1e-5)
    only_total = b == 0 and len(set(rates)) == 1
    assert (np.ptp(expected) < 1e-9) == only_total
    assert ("only their total matters" in table.attrs["notes"][1]) == only_total


def test_a_profile_is_priced_as_a_policy_with_that_history():
    beta = np.random.default_rng(1).normal([-1, 0.3, 0.2], 0.1, (20, 3))
    model = bm.Model("nb_shared", "region + age")
    fit = fixed_fit(model, panel_of(BOOK | {"tariff": 0.5}), beta, shared_var=0.8, alpha=0.5)
    profile = {"region": "south", "age": [1, 2, 3], "tariff": 0.7}
    history = panel_of({"policy": 1, "period": [1, 2, 3], "claims": [0, 1, 1]} | profile)
    columns = ["bm", "bm_lower", "bm_upper"]
    for given in (profile, pd.DataFrame(profile, index=[7, 8, 9])):
        table = fit.coefficient_table(profile=given)
        assert_allclose(table.loc[[(3, 2)], columns], fit.rate(history)[columns], rtol=1e-7)
    with pytest.raises(bm.DataError, match="west"):
        fit.coefficient_table(profile=profile | {"region": "west"})
    with pytest.raises(bm.DataError, match="'age'"):
        fit.coefficient_table(profile={"region": "south", "tariff": 1})
    with pytest.raises(bm.SpecError, match="each of: region, age, tariff"):
        fit.coefficient_table()


def test_a_model_without_rating_factors_uses_its_own_frequency():
    fit = fit_of("poisson_shared", shared_var=0.8)
    table = fit.coefficient_table()
    assert_allclose(table["bm"], fit.coefficient_table(frequency=np.exp(-1))["bm"])
    assert len(table) == 25


def test_without_a_shared_effect_every_coefficient_is_one():
    table = fit_of("nb", alpha=0.5).coefficient_table(frequency=[0.1, 0.2])
    assert_allclose(table.filter(like="bm"), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": -0.1}, "claims a year"),
        ({"frequency": []}, "finite number"),
        ({"frequency": 0.1, "profile": {}}, "not both"),
        ({"frequency": [0.1, 0.2], "years": 3}, "described for 2"),
        ({"years": 0}, "years must be"),
        ({"max_claims": 10**6}, "at most 100"),
        ({"profile": {"a": [1, 2], "b": [1, 2, 3]}}, "equally long"),
        ({"profile": "north"}, "each rating factor"),
        ({"frequency": np.linspace(0.1, 1, 12), "max_claims": 12}, "too many"),
    ],
)
def test_wrong_options_are_refused(options, message):
    fit = fit_of("nb_shared_saturated", shared_var=0.8, alpha=0.5, saturated_var=0.2)
    with pytest.raises(bm.SpecError, match=message):
        fit.coefficient_table(**options)
