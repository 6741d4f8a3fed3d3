import numpy as np
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm


def test_relativities_are_ratios_to_the_base():
    book = bm.simulate(500, rating_factors=True, seed=1)
    panel = panel_of(book)
    beta = np.random.default_rng(1).normal(0, 0.2, (101, 5))
    fit = fixed_fit(bm.Model("poisson", "region + log(mileage)"), panel, beta)
    table = fit.rating_factors(panel, interval=0.8)

    regions = table.loc["region"]
    assert (
        regions["is_base"].idxmax() == book.groupby("region")["exposure"].sum().idxmax() == "Rural"
    )
    assert regions["claims"].to_dict() == book.groupby("region")["claims"].sum().to_dict()
    expected = np.quantile(np.exp(beta[:, 1] - beta[:, 2]), [0.5, 0.1, 0.9])
    assert regions.loc["Coast", ["relativity", "lower", "upper"]].tolist() == pytest.approx(
        expected
    )

    mileage = table.loc["mileage"]
    ratios = mileage.index.to_numpy(float) / mileage["is_base"].idxmax()
    np.testing.assert_allclose(mileage["relativity"], ratios ** np.median(beta[:, 4]))
    assert mileage["is_base"].tolist() == [False, False, True, False, False]


def test_a_model_without_factors_has_an_empty_table():
    panel = panel_of(bm.simulate(50, seed=1))
    assert fixed_fit(bm.Model("poisson"), panel, [0.0]).rating_factors(panel).empty
