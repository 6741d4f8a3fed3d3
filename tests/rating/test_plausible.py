"""Rating what was meant."""

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main

pytestmark = pytest.mark.filterwarnings("error", "ignore:driver_age was fitted")
BOOK = bm.simulate(100, 3, frequency=0.5, rating_factors=True, seed=3)
PANEL = panel_of(BOOK)


def fit_of(formula, *beta):
    return fixed_fit(bm.Model("poisson_shared", formula), PANEL, beta, shared_var=0.5)


def renewals(**columns):
    return pd.DataFrame({"policy": [1, 2, 3], "exposure": 1.0} | columns)


def test_next_year_is_near_and_a_far_value_is_named():
    fit = fit_of("period + log(mileage)", -1, 0, 0.02)
    assert fit.rate(PANEL, renewals(period=2023, mileage=9000))["frequency"].notna().all()
    with pytest.warns(bm.BayesBMWarning, match="log.mileage. was fitted.*policy 2. .*'mileage'"):
        fit.rate(PANEL, renewals(period=2023, mileage=[9000, 9, 9000]))
    capped = fit_of("minimum(driver_age, 60)", -1, 0.01)
    assert len(capped.rate(PANEL, renewals(driver_age=999))) == 3


@pytest.mark.parametrize("age", [1985, -1985, 1e9])
def test_an_absurd_premium_is_refused_and_the_others_stand(age, tmp_path, monkeypatch):
    fit, wrong = fit_of("driver_age", -1, 0.01), renewals(driver_age=[30, age, 50])
    with pytest.warns(bm.BayesBMWarning, match="No premium for policy 2"):
        rates = fit.rate(PANEL, wrong, severity=100)
    assert rates.loc[2, ["frequency", "bm", "premium"]].isna().all()
    pd.testing.assert_frame_equal(rates.drop(2), fit.rate(PANEL, wrong.drop(1), severity=100))
    for call in (
        lambda: fit.rate(PANEL, wrong[1:2]),
        lambda: fit.predict(PANEL, wrong),
        lambda: fit.explain(PANEL, 2, wrong),
    ):
        with pytest.raises(bm.DataError, match="No premium for policy 2"):
            call()
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    BOOK.to_csv("book.csv", index=False)
    wrong.to_csv("next.csv", index=False)
    assert main(["rate", "fit.nc", "book.csv", "--renewals=next.csv"]) == 1
    assert pd.read_csv("premiums.csv")["frequency"].isna().tolist() == [False, True, False]


def test_renewals_hold_one_period_a_policy():
    fit, two = fit_of("1", -1), renewals(policy=[1, 1, 2], period=[2023, 2024, 2023])
    with pytest.raises(bm.DataError, match=r"several periods .* policy 1,"):
        fit.rate(PANEL, two)
    with pytest.warns(bm.BayesBMWarning, match="policy 1 add up to over a year"):
        fit.rate(PANEL, two.drop(columns="period"))
    whole = fit.rate(PANEL, two[1:])["frequency"]
    np.testing.assert_allclose(
        fit.rate(PANEL, two.assign(exposure=[0.4, 0.6, 1]))["frequency"], whole
    )
    fleet = fit.rate(PANEL, two.assign(period=2023))["frequency"]
    np.testing.assert_allclose(fleet, whole * [2, 1])


def test_a_formula_sees_the_exposure_that_is_rated():
    fit = fit_of("I(Exposure < 0.9)", -1, 0.7)
    np.testing.assert_allclose(fit.rate(PANEL)["prior_frequency"], np.exp(-1))
    short = fit.rate(PANEL, renewals(exposure=0.5))
    np.testing.assert_allclose(short["prior_frequency"], 0.5 * np.exp(-0.3))
