"""A fit of amounts: its verdict, its balance, its inputs, and what it saves."""

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from amounts import book_with_amounts, losses_of
from fixed import lgpif_panel, panel_of

import bayes_bm as bm

QUIET = pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
PANEL, CLAIMS = book_with_amounts()
MODEL = bm.Severity("size")


def fitted(claims=CLAIMS, model=MODEL, panel=PANEL):
    return model.fit(panel, losses_of(claims), seed=1)


def money(cost, panel=PANEL):
    return cost.rate(panel)["severity"] @ np.bincount(panel.policy_index, panel.claims)


@pytest.fixture(scope="module")
def cost():
    return fitted()


def test_it_finds_the_truth_and_the_book_balances(cost):
    table = cost.summary(interval=0.999)
    truth = pd.Series({"size": 0.3, "policy_var": 0.5, "period_var": 0.3, "claim_var": 0.64})
    assert truth.between(table.iloc[:, 2][truth.index], table.iloc[:, 3][truth.index]).all()
    assert cost.verdict.outcome == "amounts_predict"
    assert money(cost) == pytest.approx(CLAIMS["amount"].sum(), rel=0.01)
    # Each class has its own cap, and `cap` is that of the typical claim.
    assert (CLAIMS["amount"] > cost.cap).mean() == pytest.approx(0.01, abs=0.003)
    effect = CLAIMS.groupby("policy")["effect"].first()
    assert np.log(cost.rate(PANEL)["severity_bm"][effect.index]).corr(effect) > 0.7
    assert cost.notes == ()


@QUIET
def test_noise_that_a_years_claims_share_earns_no_credibility():
    panel, claims = book_with_amounts(policy_var=0, period_var=1, seed=2)
    cost = fitted(claims, panel=panel)
    assert cost.verdict.outcome == "no_evidence"
    assert (cost.rate(panel)["severity_bm"] == 1).all()
    assert money(cost, panel) == pytest.approx(claims["amount"].sum(), rel=0.01)


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_one_year_is_too_little_to_judge_by():
    cost = MODEL.fit(PANEL.subset(PANEL.period_index == 4), losses_of(CLAIMS), draws=100, seed=1)
    assert cost.verdict.outcome == "too_little_data"
    assert "whose periods the panel does not have" in cost.notes[0]


@QUIET
def test_the_currencys_unit_scales_the_costs_and_nothing_else(cost):
    other = fitted(CLAIMS.assign(amount=CLAIMS["amount"] * 1e4).sample(frac=1, random_state=1))
    ratio = other.rate(PANEL) / cost.rate(PANEL)
    assert ratio.to_numpy() == pytest.approx(np.tile([1e4] * 3 + [1] * 3, (400, 1)), rel=1e-3)


@QUIET
def test_a_huge_claim_loads_the_book_and_not_its_policy(cost):
    top = CLAIMS["amount"].idxmax()
    claims = CLAIMS.assign(amount=CLAIMS["amount"].mask(CLAIMS.index == top, 2e6))
    other = fitted(claims)
    before, after = cost.rate(PANEL), other.rate(PANEL)
    assert after["severity_bm"].equals(before["severity_bm"])
    assert money(other) == pytest.approx(claims["amount"].sum(), rel=0.01)
    assert other.summary().at["loading", "sd"] > 5 * cost.summary().at["loading", "sd"]
    assert "One claim is" in other.findings[0]


@QUIET
def test_inflation_is_carried_to_the_year_that_is_rated(cost):
    years = CLAIMS["period"] - CLAIMS["period"].max()
    claims = CLAIMS.assign(amount=CLAIMS["amount"] * 1.2**years)
    given = fitted(claims, replace(MODEL, inflation=0.2))
    expected = cost.rate(PANEL)["severity"].to_numpy() * 1.2
    assert given.rate(PANEL)["severity"].to_numpy() == pytest.approx(expected, rel=1e-4)
    trend = fitted(claims, bm.Severity("size + period"))
    assert trend.rate(PANEL)["severity"].sum() == pytest.approx(expected.sum(), rel=0.15)
    renewals = pd.DataFrame({"policy": [1], "size": 0.0})
    later = renewals.assign(period=PANEL.periods[-1] + 2)
    for each, rate in (
        (given, 1.2),
        (trend, np.exp(trend.summary().at["mean_beta[period]", "mean"])),
    ):
        with pytest.warns(bm.BayesBMWarning) if each is trend else nullcontext():
            ratio = each.rate(PANEL, later) / each.rate(PANEL, renewals)
        assert ratio["severity"].item() == pytest.approx(rate, rel=0.01)


def test_what_differs_from_the_panel_is_noted_and_nil_claims_cost_nothing():
    claims = CLAIMS.copy()
    claims.loc[:29, "amount"], claims.loc[30, "amount"], claims.loc[31, "amount"] = 0, -50, np.nan
    claims.loc[32, "policy"] = 9999
    dated = claims.assign(period=claims["period"].astype(str) + "-06-30")
    cost = fitted(dated)
    recovered, nil = "1 of the claims (-50 in all) are net", "30 of the claims are nil"
    for words in (recovered, nil, "1 of the claims have no", "9999", "has 1 that"):
        assert words in " ".join(cost.notes)
    used = claims.drop([31, 32])
    priced = cost.rate(PANEL)["severity"][used["policy"]].sum()
    assert priced == pytest.approx(used["amount"].sum(), rel=0.01)
    with pytest.warns(bm.BayesBMWarning, match="counts another number of claims"):
        fitted(CLAIMS[::2])


def test_smaller_claims_among_frequent_claimants_are_reported():
    panel, claims = book_with_amounts(1500, policy_var=0, seed=3)
    many = claims.groupby("policy")["amount"].transform("size") > 7
    claims["amount"] *= np.where(many, 0.6, 1)
    with pytest.warns(bm.BayesBMWarning, match=r"smaller claims.*theirs is off by about \+\d\d%"):
        fitted(claims, replace(MODEL, policy_effect=False), panel)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bm.Severity(cap=-1), "positive number"),
        (lambda: bm.Severity(inflation=3), "0.03 for 3%"),
        (lambda: bm.Severity(priors={"alpha": bm.Prior("exponential", rate=1)}), "no prior on"),
        (lambda: MODEL.fit(PANEL), "needs the claims' amounts"),
        (lambda: MODEL.fit(PANEL, CLAIMS), "has DataFrame"),
        (lambda: fitted(model=bm.Severity(cap=100)), "Most claims are over the cap"),
        (lambda: fitted(model=bm.Severity("C(period)")), "only as a number of years"),
        (lambda: fitted(model=bm.Severity("period", inflation=0.1)), "count it twice"),
        (lambda: fitted(CLAIMS.assign(amount=500)), "nothing to model"),
        (lambda: fitted(CLAIMS.assign(amount=0)), "0 positive amounts"),
        (lambda: fitted(CLAIMS.assign(policy="x")), "No claim of"),
    ],
)
def test_a_refusal_names_the_cause(make, words):
    with pytest.raises(bm.BayesBMError, match=words):
        make()


def test_a_saved_fit_holds_no_policy_and_rates_any_history(cost, tmp_path):
    cost.save(path := tmp_path / "cost.nc")
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert {x for node in tree.subtree for x in node.dims} == {"chain", "draw", "term"}
    loaded = bm.load(path)
    assert (loaded.model, loaded.verdict) == (MODEL, cost.verdict)
    assert loaded.rate(PANEL, losses=losses_of(CLAIMS)).equals(cost.rate(PANEL))
    with pytest.raises(bm.DataError, match="needs the claims' amounts"):
        loaded.rate(PANEL)
    history = pd.DataFrame({"policy": ["a", "b"], "period": 2024, "claims": 1, "size": 0.0})
    found = loaded.rate(panel_of(history), losses=losses_of(history.assign(amount=[100, 9000])))
    assert found.at["a", "severity_bm"] < 1 < found.at["b", "severity_bm"]
    with pytest.warns(bm.BayesBMWarning, match="2 claims .* have no amount"):
        cost.rate(panel_of(history))


def test_a_spec_is_read_back_and_is_no_count_model(tmp_path):
    priors = {"policy_var": bm.Prior("exponential", rate=2)}
    model = bm.Severity("size", cap=math.inf, inflation=0.02, priors=priors)
    (path := tmp_path / "cost.toml").write_text(model.to_toml())
    assert bm.Severity.from_toml(path) == model
    with pytest.raises(bm.SpecError, match="spec of claim amounts"):
        bm.Model.from_toml(path)


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_lgpifs_largest_claim_does_not_set_its_policys_premium(real_data):
    panel, columns = lgpif_panel(real_data), {"policy": "PolicyNum", "period": "Year"}
    losses = bm.read_losses(real_data / "lgpif_claims.csv", **columns, amount="Claim")
    cost = bm.Severity("LnCoverage + lnDeduct", cap=100_000).fit(panel, losses, draws=250, seed=1)
    largest = losses.frame.loc[losses.frame["amount"].idxmax()]
    assert cost.rate(panel).at[largest["policy"], "severity"] < largest["amount"] / 50
    assert "13% of the money" in cost.findings[0]
