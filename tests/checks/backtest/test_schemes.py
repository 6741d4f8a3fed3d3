import numpy as np
import pytest
from fixed import panel_of
from scipy.special import kl_div

import bayes_bm as bm

BOOK = bm.simulate(1500, 5, frequency=0.4, shared_var=1.0, seed=1).assign(flat=0.7)
SCHEMES = {"crm": bm.Scale.french(), "none": "flat", "oracle": "true_theta"}


@pytest.fixture(scope="module")
def result():
    return bm.backtest(
        bm.Model("poisson_shared"), panel_of(BOOK), draws=250, seed=1, schemes=SCHEMES
    )


def test_a_schemes_share_and_groups_are_those_worked_out_by_hand(result):
    rows = {name: x.set_index("policy") for name, x in result.forecasts.groupby("forecast")}
    claims, tariff = rows["tariff"]["claims"], rows["tariff"]["expected"]
    past = panel_of(BOOK[BOOK["period"] < BOOK["period"].max()])
    charged = tariff * bm.Scale.french().follow(past)["multiple"].reindex(
        tariff.index, fill_value=1
    )
    charged *= tariff.sum() / charged.sum()
    none, ours, theirs = (
        kl_div(claims, x).sum() for x in (tariff, rows["poisson_shared"]["expected"], charged)
    )
    share = result.table["share_of_gain"]
    assert share["crm"] == pytest.approx((none - theirs) / (none - ours))
    assert share["none"] == pytest.approx(0, abs=1e-9)
    assert share["oracle"] > share["poisson_shared"] == 1
    groups = result.groups.loc["oracle"]
    assert (len(groups), groups["claims"].sum()) == (5, claims.sum())
    np.testing.assert_allclose(groups["before"] / groups["factor"], groups["after"])
    assert groups["before"].is_monotonic_increasing
    assert f"crm keeps {share['crm']:.0%}" in repr(result)


def test_a_window_keeps_the_share_that_a_backtest_with_it_gains(result):
    short = bm.backtest(bm.Model("poisson_shared"), panel_of(BOOK), draws=250, seed=1, window=1)
    deviance = short.table.at["poisson_shared", "deviance"]
    assert result.windows.at[1, "deviance"] == pytest.approx(deviance, rel=1e-3)
    assert result.windows.at[1, "share_of_gain"] < result.windows.at[5, "share_of_gain"] == 1


@pytest.mark.parametrize(
    "schemes", [{"a": bm.Scale(levels=3)}, {"tariff": "flat"}, ["flat"], {"a": "flta"}]
)
def test_a_scheme_that_cannot_be_scored_is_refused_before_any_fit(schemes):
    with pytest.raises(bm.BayesBMError, match=r"multiples|named 'tariff'|dict|Did you mean"):
        bm.backtest(bm.Model("poisson_shared"), panel_of(BOOK), schemes=schemes)


@pytest.mark.slow
def test_french_motor_keeps_the_known_shares(real_data):
    panel = bm.read_panel(
        real_data / "fremotor2.csv.gz",
        policy="IDpol",
        period="Year",
        claims="NbClaim",
        exposure="Expo",
    )
    model = bm.Model("poisson_shared", "Usage + VehType + VehPower")
    found = bm.backtest(model, panel, 2006, draws=250, seed=1, schemes={"crm": bm.Scale.french()})
    shares = [*found.windows["share_of_gain"], found.table.at["crm", "share_of_gain"]]
    assert shares == pytest.approx([0.47, 0.74, 0.88, 0.985, 0.66], abs=0.03)
