"""A claim finds its vehicle and its year again when the two files are written out and read."""

import warnings

import numpy as np
import pandas as pd
import pytest
from amounts import losses_of
from fixed import fixed_fit, panel_of

import bayes_bm as bm

NAMES = {name: name for name in ("policy", "item", "start", "end", "loss_date", "amount")}
RNG = np.random.default_rng(1)
VEHICLES = pd.DataFrame({"policy": np.repeat(range(120), 2), "item": ["car", "van"] * 120})
VEHICLES = VEHICLES.assign(start="2020-04-01", end="2024-03-31", kind=VEHICLES["item"])
CLAIMS = VEHICLES.loc[VEHICLES.index.repeat(RNG.poisson(4, 240)), ["policy", "item"]]
CLAIMS["loss_date"] = pd.Timestamp("2020-04-01") + pd.to_timedelta(
    RNG.integers(0, 1460, len(CLAIMS)), "D"
)
CLAIMS["amount"] = RNG.lognormal(
    6 + (CLAIMS["item"] == "van") + RNG.normal(0, 0.6, 120)[CLAIMS["policy"]], 0.5
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")


@pytest.fixture(scope="module", params=["calendar", "policy"])
def built(request):
    panel = bm.build_panel(
        VEHICLES, CLAIMS, **NAMES, years=request.param, valuation_date="2023-06-30"
    )
    return panel, bm.Severity("kind", inflation=0.05).fit(panel, draws=50, seed=1)


def test_the_written_files_fit_and_rate_as_the_panel_does_without_a_warning(built, tmp_path):
    panel, cost = built
    panel.frame.to_csv(tmp_path / "panel.csv", index=False)
    panel.losses.frame.to_csv(tmp_path / "losses.csv", index=False)
    with warnings.catch_warnings(action="error"):
        again = bm.read_panel(tmp_path / "panel.csv", **vars(panel.columns))
    losses = losses_of(tmp_path / "losses.csv")
    for each in (cost, cost.model.fit(again, losses, draws=50, seed=1)):
        np.testing.assert_allclose(each.rate(again, losses=losses), cost.rate(panel), rtol=1e-6)


def test_the_whole_list_of_claims_is_matched_by_its_dates(built):
    panel, cost = built
    losses = bm.read_losses(CLAIMS, policy="policy", period="loss_date", amount="amount")
    found, expected = cost.rate(panel, losses=losses), cost.rate(panel)
    assert (found["severity"] / expected["severity"]).quantile(
        [0.1, 0.9]
    ).tolist() == pytest.approx([1, 1], abs=1e-3)
    with pytest.warns(bm.BayesBMWarning, match="could belong to several rows"):
        cost.model.fit(panel, losses, draws=20, seed=1)


def test_more_amounts_than_claims_are_doubted(built):
    panel, cost = built
    plain = panel_of(
        panel.frame[["policy", "period", "claims", "kind"]].assign(
            exposure=np.arange(panel.n_rows) % 2 / 9 + 0.2
        )
    )
    with pytest.warns(bm.BayesBMWarning, match="more claims than"):
        cost.rate(plain, losses=losses_of(pd.concat([panel.losses.frame] * 2)))


def test_a_quote_without_an_id_takes_one_policys_amounts(built):
    panel, cost = built
    fit, rows = fixed_fit(bm.Model("poisson"), panel, [0]), panel.frame.query("policy == 3")
    losses = losses_of(panel.losses.frame.query("policy == 3"))
    found = fit.quote(rows.drop(columns="policy"), None, cost, losses=losses)
    assert found["premium"] == pytest.approx(fit.rate(panel, severity=cost).at[3, "premium"])
