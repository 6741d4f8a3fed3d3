"""What `analyse` decides of the basis, and its check of the total."""

import warnings

import numpy as np
import pandas as pd
import pytest
from amounts import book_with_amounts, losses_of
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.analysis.options import SKIPPABLE
from bayes_bm.data.spells.simulated import as_lists

QUICK = {"skip": SKIPPABLE, "draws": 100, "seed": 1}
PANEL, CLAIMS = book_with_amounts(300, period_var=0.05, seed=5)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def page_of(result, folder):
    result.save(folder)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def stormy():
    rng, policy = np.random.default_rng(7), np.repeat(np.arange(1200), 4)
    year = rng.integers(2014, 2021, 1200)[policy] + np.tile(range(4), 1200)
    level, theta = np.where(year == 2017, 4.0, 1.0), rng.gamma(2.5, 0.4, 1200)
    book = pd.DataFrame({"policy": policy, "period": year, "level": level})
    book["claims"] = rng.poisson(0.4 * level * theta[policy])
    return book, bm.analyse(panel_of(book), **QUICK)


def test_a_past_is_judged_against_its_own_years_and_next_year_is_average(stormy):
    book, result = stormy
    sums = book.groupby("policy")[["claims", "level"]].sum()
    right = (2.5 + sums["claims"]) / (2.5 + 0.4 * sums["level"])
    ratio = (result.rates["bm"] / right).groupby(sums["level"]).mean()
    assert ratio.tolist() == pytest.approx([1, 1], abs=0.04)
    assert result.rates["prior_frequency"].mean() == pytest.approx(book["claims"].mean(), rel=0.02)
    plain = result.fit.model.fit(panel := panel_of(book), 100, seed=1).rate(panel)
    assert (plain["bm"] / right).groupby(sums["level"]).mean().diff().iloc[1] > 0.2


def test_the_levels_go_with_the_saved_fit_by_every_route(stormy, tmp_path):
    book, result = stormy
    result.save(tmp_path)
    fit = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fit.rate(panel_of(book)), result.rates)
    policy = book.query("period == 2017")["policy"].iloc[0]
    quoted = fit.quote(book[book["policy"] == policy].to_dict("list"), {})
    assert quoted["bm"] == pytest.approx(result.rates.at[policy, "bm"])
    with pytest.warns(bm.BayesBMWarning, match="no level for 2024"):
        fit.rate(panel_of(pd.concat([book, book[:1].assign(period=2024)])))


def test_the_calendar_is_still_found_where_the_periods_are_at_their_levels(stormy):
    book, result = stormy
    refined = bm.refine(result.fit, panel_of(book)).fit
    assert refined.model.calendar
    assert refined.record.refinements.levels is None


def test_a_table_of_fleets_is_priced_at_its_latest_exposure_and_the_totals_show_it(tmp_path):
    rng, book = np.random.default_rng(1), bm.simulate(200, 3, seed=1)
    book["exposure"] = (2.0 + book["policy"] % 9) * (book["period"] - 2018)
    book = book.assign(claims=rng.poisson(0.1 * book["exposure"]), today=300 * book["exposure"])
    result = bm.analyse(panel_of(book), severity=1000, current="today", **QUICK)
    last = book[book["period"] == 2022]
    assert result.rates.query("in_force")["exposure"].tolist() == last["exposure"].tolist()
    assert result.moves.loss_ratio == pytest.approx(1 / 3, rel=0.06)
    assert "each is priced at its latest year's exposure" in result.warnings[0]
    totals = result.totals
    assert totals["last_year"][:2].tolist() == [last["exposure"].sum(), last["claims"].sum()]
    assert totals.at["losses", "next_year"] == pytest.approx(100 * last["exposure"].sum(), rel=0.06)
    assert "Actual, 2022" in page_of(result, tmp_path)


def test_a_gap_that_exposure_does_not_explain_is_the_first_warning(tmp_path):
    model = bm.Severity(inflation=0.4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bm.analyse(PANEL, severity=model, losses=losses_of(CLAIMS), **QUICK)
    assert result.totals.at["losses", "last_year"] == pytest.approx(
        CLAIMS.query("period == 2024")["amount"].sum()
    )
    assert result.warnings[0].startswith("Next year's expected losses")
    assert [str(each.message) for each in caught] == list(result.warnings)
    listed = page_of(result, tmp_path).split("<h3>Warnings</h3>")[1].split("<li>")
    assert [("expected losses" in each) for each in listed[1:3]] == [True, False]


def test_more_exposure_and_a_year_under_way_are_no_gap():
    lists = as_lists(book := bm.simulate(400, frequency=0.6, seed=2), 1000, 1)
    names = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    panel = bm.build_panel(*lists, **names, valuation_date="2024-01-07")
    result = bm.analyse(
        panel, renewals=pd.DataFrame({"policy": panel.policies, "exposure": 5}), **QUICK
    )
    assert result.totals.at["claims", "last_year"] == book.query("period == 2023")["claims"].sum()
    assert not any("Next year's" in each for each in result.warnings)


@pytest.mark.parametrize("kind", ["fitted", "saved", "too few early amounts"])
def test_the_counts_are_backtested_whatever_becomes_of_the_amounts(kind, tmp_path):
    paid = CLAIMS[CLAIMS["period"] == 2024] if "few" in kind else CLAIMS
    cost = bm.Severity(policy_effect=False).fit(PANEL, losses_of(paid), draws=50, seed=1)
    cost.save(tmp_path / "cost.nc")
    cost = bm.load(tmp_path / "cost.nc") if kind == "saved" else cost
    result = bm.analyse(PANEL, severity=cost, **QUICK | {"skip": SKIPPABLE[1:], "draws": 30})
    assert result.backtest.periods["claims"].item() == (CLAIMS["period"] == 2024).sum()
    assert (result.backtest.money is not None) == (kind == "fitted")


@pytest.mark.parametrize("fitted", [False, True])
def test_renewals_that_the_amounts_cannot_price_are_refused_before_any_fit(fitted, monkeypatch):
    model, losses = bm.Severity("size"), losses_of(CLAIMS)
    cost = model.fit(PANEL, losses, draws=20, seed=1) if fitted else model
    monkeypatch.setattr("bayes_bm.analysis.fitting.fit_problem", None)
    monkeypatch.setattr("bayes_bm.severity.model.fit_record", None)
    with pytest.raises(bm.DataError, match="no column 'size'"):
        bm.analyse(PANEL, renewals=pd.DataFrame({"policy": [1]}), severity=cost, losses=losses)


def test_saving_again_leaves_nothing_of_an_earlier_run_unremarked(tmp_path):
    paid = CLAIMS.astype({"policy": str})
    paid.loc[3, "policy"] = "SECRET-41"
    earlier = bm.analyse(PANEL, losses=losses_of(paid), **QUICK)
    assert "SECRET-41" in " ".join(earlier.severity.notes)
    assert "SECRET-41" not in page_of(earlier, tmp_path)
    with pytest.warns(bm.BayesBMWarning) as caught:
        bm.analyse(PANEL, severity=100, **QUICK | {"seed": 2}).save(
            tmp_path, table_format="parquet"
        )
    assert not (tmp_path / "severity.nc").exists()
    assert bm.load(tmp_path / "severity.nc.old").model == earlier.severity.model
    assert any("premiums.csv is from an earlier run" in str(each.message) for each in caught)
