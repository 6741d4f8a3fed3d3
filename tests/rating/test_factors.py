import numpy as np
import pandas as pd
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
    mileage = table.loc["mileage"]
    base = {"region": "Rural", "mileage": mileage["is_base"].idxmax(), "exposure": 1}
    new = pd.DataFrame([base, base | {"region": "Coast"}, base | {"mileage": mileage.index[0]}])
    with pytest.warns(bm.BayesBMWarning, match="rated as new"):
        prices = fit.rate(panel, new.assign(policy=[-1, -2, -3]))["frequency"].to_numpy()
    expected = [prices[1] / prices[0], *np.quantile(np.exp(beta[:, 1] - beta[:, 2]), [0.1, 0.9])]
    assert regions.loc["Coast", ["relativity", "lower", "upper"]].tolist() == pytest.approx(
        expected
    )

    assert mileage["relativity"].iloc[0] == pytest.approx(prices[2] / prices[0])
    assert mileage["is_base"].tolist() == [False, False, True, False, False]


def test_a_model_without_factors_has_an_empty_table():
    panel = panel_of(bm.simulate(50, seed=1))
    assert fixed_fit(bm.Model("poisson"), panel, [0.0]).rating_factors(panel).empty
