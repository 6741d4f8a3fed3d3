"""From a count and a total for each policy-year to premiums."""

import warnings

import numpy as np
import pandas as pd
import pytest
from amounts import book_with_amounts, losses_of
from fixed import fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.analysis.options import SKIPPABLE
from bayes_bm.cli.main import main
from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.likelihood import Likelihood
from bayes_bm.severity.problem import AmountProblem

SINGLES, CLAIMS = book_with_amounts(400, policy_var=0.3, period_var=0.1, seed=6, frequency=1.5)
SUMS = CLAIMS.groupby(["policy", "period"])["amount"].sum().rename("cost")
BOOK = SINGLES.frame.join(SUMS, on=["policy", "period"]).fillna({"cost": 0})
PANEL, MODEL = panel_of(BOOK, amount="cost"), bm.Severity("size")
FIT = fixed_fit(bm.Model("poisson_shared"), SINGLES, [[0.4]] * 500, shared_var=0.5)


@pytest.fixture(scope="module")
def cost():
    with warnings.catch_warnings(action="error"):
        return MODEL.fit(PANEL, seed=1)


def test_totals_give_the_premiums_of_single_claims_and_say_what_they_cannot(cost):
    ours, theirs = (
        FIT.rate(SINGLES, severity=x) for x in (cost, MODEL.fit(SINGLES, losses_of(CLAIMS), seed=1))
    )
    band = pd.qcut(BOOK.groupby("policy")["size"].first(), 3)
    sums = (each["premium"].groupby(band).sum().tolist() for each in (ours, theirs))
    assert next(sums) == pytest.approx(next(sums), rel=0.06)  # one book, whose tail is not light
    assert ours["severity_bm"].corr(theirs["severity_bm"]) > 0.93
    assert cost.summary().at["claim_var", "mean"] == pytest.approx(0.64, abs=0.2)
    assert "one large claim or many" in " ".join(cost.findings)
    assert repr(PANEL.losses).startswith(f"Losses from the data frame: {len(CLAIMS):,} claims")


def test_the_likelihood_of_totals_is_that_of_their_averages():
    claims = AmountProblem.pose(MODEL, PANEL.subset(PANEL.policy_index < 40), None).claims
    cells, point = claims.cells, Parameters(np.array([[7, 0.2]]), *np.array([[0.4], [0.2], [0.7]]))
    covariance = 0.4 * np.equal.outer(cells.policy, cells.policy) + np.diag(0.2 + 0.7 / cells.count)
    right = stats.multivariate_normal.logpdf(
        cells.means[:, -1], cells.means[:, :-1] @ [7, 0.2], covariance
    )
    assert Likelihood(claims).total(point)[0] == pytest.approx(right)


@pytest.mark.parametrize("shape", ["every year", "years with claims", "spread evenly"])
def test_totals_in_a_list_of_claims_are_recognised(cost, shape):
    listed = BOOK.assign(amount=BOOK["cost"])
    if shape == "years with claims":
        listed = listed[listed["claims"] > 0]
    elif shape == "spread evenly":
        listed = listed.loc[listed.index.repeat(listed["claims"])]
        listed = listed.assign(amount=(listed["cost"] / listed["claims"]).round(2))
    with pytest.warns(bm.BayesBMWarning, match="taken as .* total"):
        found = MODEL.fit(SINGLES, losses_of(listed), seed=1)
    pd.testing.assert_frame_equal(found.rate(SINGLES), cost.rate(PANEL), rtol=0.01)


def test_a_saved_fit_finds_its_column_by_every_route(cost, tmp_path):
    cost.save(tmp_path / "cost.nc")
    loaded, rates = bm.load(tmp_path / "cost.nc"), FIT.rate(PANEL, severity=cost)
    pd.testing.assert_frame_equal(FIT.rate(panel_of(BOOK), severity=loaded), rates)
    quoted = FIT.quote(BOOK.query("policy == 5").drop(columns=["policy", "period"]), None, loaded)
    assert quoted["premium"] == pytest.approx(rates.at[5, "premium"])
    BOOK.to_parquet(tmp_path / "book.parquet")
    FIT.rate_parquet(tmp_path / "book.parquet", tmp_path / "out.parquet", severity=loaded)
    assert pd.read_parquet(tmp_path / "out.parquet")["premium"].sum() == pytest.approx(
        rates["premium"].sum()
    )
    losses = FIT.predict(PANEL, severity=loaded, draws=500, seed=1).total_loss
    assert losses.mean() == pytest.approx(rates["premium"].sum(), rel=0.02)


def test_the_amount_alone_takes_the_commands_to_money(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.assign(cost=BOOK["cost"].map("${:,.2f}".format)).to_csv("book.csv", index=False)
    named = (
        "book.csv --policy policy --period period --claims claims --amount cost --draws 60 --seed 1"
    )
    assert (
        main(["analyse", *named.split(), "--out", "out", *(f"--skip={x}" for x in SKIPPABLE)]) == 0
    )
    assert (
        main(
            ["rate", "out/fit.nc", "book.csv", "--severity", "out/severity.nc", "--amount", "cost"]
        )
        == 0
    )
    assert pd.read_csv("premiums.csv").equals(pd.read_csv("out/premiums.csv"))
    capsys.readouterr()
    assert main(["backtest", *named.split(), "--model", "poisson"]) == 0
    assert f"{BOOK.query('period == 2024')['cost'].sum():,.0f}" in capsys.readouterr().out


def test_a_wide_table_has_its_totals_by_a_pattern():
    wide = pd.DataFrame({"id": [1], "n2020": 2, "n2021": 0, "paid2020": 90.0, "paid2021": 0.0})
    panel = bm.read_panel(wide, policy="id", claims="n*", amount="paid*", wide=True)
    assert panel.losses.frame[["period", "claims", "amount"]].values.tolist() == [[2020, 2, 90]]


def test_money_beside_no_claim_is_accounted_for_and_is_no_covariate():
    late = BOOK.assign(cost=BOOK["cost"].where(BOOK["claims"] > 0, 900))
    with pytest.warns(
        bm.BayesBMWarning, match=f"{(BOOK['claims'] == 0).sum()} totals .* beside no claim"
    ):
        MODEL.fit(panel_of(late, amount="cost"), seed=1)
    with pytest.raises(bm.SpecError, match="uses the amounts"):
        bm.Model("poisson", "cost").design(PANEL)


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_lgpifs_totals_balance(real_data):
    names = {"policy": "PolicyNum", "period": "Year", "claims": "Freq", "amount": "y"}
    panel = bm.read_panel(real_data / "lgpif.csv", **names)
    found = bm.Severity().fit(panel, draws=250, seed=1).rate(panel)["severity"]
    assert found @ np.bincount(panel.policy_index, panel.claims) == pytest.approx(
        panel.frame["y"].sum(), rel=0.02
    )
