"""Frequency and severity together."""

import json

import numpy as np
import pandas as pd
import pytest
from amounts import book_with_amounts, losses_of
from fixed import fixed_fit

import bayes_bm as bm
from bayes_bm.analysis.options import SKIPPABLE
from bayes_bm.cli.main import main
from bayes_bm.data.spells.simulated import as_lists
from bayes_bm.rating import partitioned

PANEL, CLAIMS = book_with_amounts(200)
LOSSES = losses_of(CLAIMS)
BETA = np.random.default_rng(1).normal(-0.2, 0.05, (2000, 1))
FIT = fixed_fit(bm.Model("poisson_shared"), PANEL, BETA, shared_var=0.5)


@pytest.fixture(scope="module")
def cost():
    return bm.Severity("size").fit(PANEL, LOSSES, seed=1)


@pytest.fixture(scope="module")
def rates(cost):
    return FIT.rate(PANEL, severity=cost)


def test_the_premium_is_the_product_and_its_interval_has_both_doubts(cost, rates):
    alone, counts = cost.rate(PANEL), FIT.rate(PANEL)
    pd.testing.assert_frame_equal(rates[counts.columns], counts, rtol=1e-12)
    expected = counts["frequency"] * alone["severity"]
    assert rates["premium"].tolist() == pytest.approx(expected.tolist(), rel=0.01)
    widths = [
        np.log(table[f"{name}_upper"] / table[f"{name}_lower"])
        for table, name in ((rates, "premium"), (counts, "frequency"), (alone, "severity"))
    ]
    assert widths[0].tolist() == pytest.approx(np.hypot(*widths[1:]).tolist(), rel=0.12)


def test_a_premium_does_not_depend_on_the_others_or_on_the_route(
    cost, rates, tmp_path, monkeypatch
):
    some = PANEL.subset(PANEL.policy_index % 7 == 3)
    pd.testing.assert_frame_equal(FIT.rate(some, severity=cost), rates.loc[some.policies])
    renewals = some.frame.drop_duplicates("policy")[["policy", "size"]][::-1]
    found = FIT.rate(PANEL, pd.concat([renewals, renewals[:1].assign(policy=999)]), cost)
    assert found["premium"][:-1].tolist() == pytest.approx(
        rates["premium"][found.index[:-1]].tolist()
    )
    assert found.at[999, "severity_bm"] == 1
    story = FIT.explain(PANEL, 11, severity=cost)
    assert story.rate.to_dict() == pytest.approx(rates.loc[11, story.rate.index].to_dict())
    assert f"pure premium is {rates.at[11, 'premium']:,.2f}" in repr(story)
    monkeypatch.setattr(partitioned, "_BUCKET_ROWS", 300)
    PANEL.frame.to_parquet(tmp_path / "book.parquet")
    FIT.rate_parquet(tmp_path / "book.parquet", tmp_path / "out.parquet", severity=cost)
    parts = pd.read_parquet(tmp_path / "out.parquet").set_index("policy").sort_index()
    pd.testing.assert_frame_equal(parts, rates)


def test_simulated_losses_have_the_premium_as_their_mean(cost, rates):
    found, fixed = FIT.predict(PANEL, severity=cost), FIT.predict(PANEL, severity=100)
    assert found.loss["mean"].tolist() == pytest.approx(rates["premium"].tolist())
    total = found.total_loss.values
    assert abs(total.mean() - rates["premium"].sum()) < 4 * total.std() / len(total) ** 0.5
    assert total.std() / total.mean() > 1.5 * found.total.std() / found.total.mean()
    assert (fixed.total_loss.values == 100 * found.total.values).all()
    assert FIT.predict(PANEL).loss is None


def test_limits_hold_both_coefficients_together(rates):
    table = bm.apply_limits(rates, floor=0.5, cap=2, balance="premium").table
    charged = table["limited_premium"] / table["premium"] * table["bm"] * table["severity_bm"]
    assert (charged.min(), charged.max()) == pytest.approx((0.5, 2))
    assert table["limited_premium"].sum() == pytest.approx(rates["premium"].sum())


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_the_backtest_scores_the_held_out_money():
    options = {"severity": bm.Severity("size", cap=20_000), "losses": LOSSES, "seed": 1}
    result = bm.backtest(bm.Model("poisson"), PANEL, draws=200, **options)
    late, table = CLAIMS["period"] == PANEL.periods[-1], result.money
    assert table["actual"].tolist() == pytest.approx([CLAIMS["amount"][late].sum()] * 2)
    capped = CLAIMS["amount"].clip(upper=20_000)
    ratio = capped[late] / capped[~late].mean()
    deviance = table["gamma_deviance"]
    assert deviance["one mean"] == pytest.approx(2 * (ratio - 1 - np.log(ratio)).sum())
    assert deviance["modelled amounts"] < deviance["one mean"]
    claims = result.forecasts.query("forecast == 'poisson'")["expected"].sum()
    assert table.at["one mean", "expected"] == pytest.approx(
        claims * CLAIMS["amount"][~late].mean()
    )
    assert len(result.to_dict()["money"]) == 2


def test_the_commands_model_amounts_and_rate_from_the_saved_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PANEL.frame.to_csv("book.csv", index=False)
    CLAIMS.rename(columns={"period": "year"}).to_csv("paid.csv", index=False)
    losses = "--losses paid.csv --amount amount --losses-option period=year"
    skipped = " ".join(f"--skip {part}" for part in SKIPPABLE)
    command = (
        f"analyse book.csv --policy policy --period period --claims claims {losses} {skipped} "
        "--loss-formula size --loss-cap 15000 --floor 0.5 --draws 200 --seed 1 --out out"
    )
    assert main(command.split()) == 0
    assert "Past amounts predict" in capsys.readouterr().out
    assert "capped at 15,000" in (tmp_path / "out" / "report.html").read_text("utf-8")
    again = f"rate out/fit.nc book.csv --severity out/severity.nc {losses} --floor 0.5 --in-force"
    assert main(again.split()) == 0
    assert pd.read_csv("premiums.csv").equals(pd.read_csv("out/premiums.csv"))
    assert main(f"explain out/fit.nc book.csv 11 --severity out/severity.nc {losses}".split()) == 0
    assert "pure premium" in capsys.readouterr().out
    held = f"backtest book.csv --policy policy --period period --claims claims {losses} --json"
    assert main([*held.split(), "--model", "poisson", "--draws", "100", "--seed", "1"]) == 0
    late = CLAIMS["amount"][CLAIMS["period"] == PANEL.periods[-1]].sum()
    assert json.loads(capsys.readouterr().out)["money"][0]["actual"] == pytest.approx(late)
    assert main(["rate", "out/severity.nc", "book.csv"]) == 1
    assert "Give it as --severity" in " ".join(capsys.readouterr().err.split())


def test_a_few_amounts_that_came_with_the_panel_do_not_stop_the_analysis():
    spells, claims = as_lists(bm.simulate(200, frequency=0.3, seed=1), 1000, 1)
    names = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    panel = bm.build_panel(spells, claims.assign(amount=claims["amount"][:5]), **names)
    with pytest.warns(bm.BayesBMWarning):
        result = bm.analyse(panel, skip=SKIPPABLE, draws=100, seed=1)
    assert any("model of amounts could not run" in each for each in result.warnings)
    assert result.severity is None
    assert "premium" not in result.rates


def test_one_seed_for_both_fits_does_not_tie_their_draws(cost):
    tied = cost.idata["posterior"].to_dataset()
    level = np.log(tied["level"] * (1 + tied["loading"])) + tied["beta"].sel(term="Intercept")
    fit = fixed_fit(bm.Model("poisson"), PANEL, level.values.reshape(-1, 1) - level.mean().item())
    assert fit.seed == cost.seed
    found = fit.quote([], {"size": 0}, cost)
    widths = [np.log(found[f"{x}_upper"] / found[f"{x}_lower"]) for x in ("premium", "frequency")]
    assert widths[0] / widths[1] == pytest.approx(2**0.5, rel=0.08)


def test_a_saved_fit_needs_no_amounts_for_policies_without_claims(cost, rates, tmp_path):
    cost.save(tmp_path / "cost.nc")
    loaded, clean = bm.load(tmp_path / "cost.nc"), rates.query("past_claims == 0").index[0]
    renewals = pd.DataFrame({"policy": [clean, 999], "size": 0.0})
    pd.testing.assert_frame_equal(
        FIT.rate(PANEL, renewals, loaded), FIT.rate(PANEL, renewals, cost)
    )
    story = FIT.explain(PANEL, clean, severity=loaded)
    assert story.rate["premium"] == pytest.approx(rates.at[clean, "premium"])


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_panels_own_amounts_come_before_the_fitted_unless_those_replaced_them():
    spells, claims = as_lists(bm.simulate(300, frequency=1.5, seed=1), 1000, 1)
    names = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    panel = bm.build_panel(spells, claims, **names)
    later = bm.build_panel(spells, claims.assign(amount=claims["amount"] / 3), **names)
    cost = bm.Severity().fit(panel, draws=50, seed=1)
    assert cost.rate(later).equals(cost.rate(later, losses=later.losses))
    assert cost.rate(later)["severity_bm"].mean() < 0.8
    developed = bm.Severity().fit(later, panel.losses, draws=50, seed=1)
    assert developed.rate(later)["severity_bm"].mean() == pytest.approx(1, abs=0.05)
