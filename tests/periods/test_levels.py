"""A season or a storm weighs on those who were covered then, and on nobody else."""

import numpy as np
import pandas as pd
import pytest
from awkward import AwkwardBook

import bayes_bm as bm
from bayes_bm.analysis.options import SKIPPABLE

QUICK = {"draws": 100, "seed": 1, "skip": SKIPPABLE}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.mark.parametrize("telling", ["lists", "lists_by_policy_year", "quarter"])
def test_coefficients_and_next_years_claims_are_the_true_ones(telling):
    book = AwkwardBook(2, 700, "2023-03-31", turnover=0.6, season=2, storm=8, changes=0)
    rates = bm.analyse(book.panel(telling), **QUICK).rates
    sums = book.pieces.groupby("policy")[["claims", "expected"]].sum()
    ratio = rates["bm"] / ((2 + sums["claims"]) / (2 + sums["expected"]))
    stormy = book.pieces[book.level(pd.DatetimeIndex(book.pieces["first"])) > 2]["policy"]
    assert ratio.groupby(ratio.index.isin(stormy)).mean().tolist() == pytest.approx(
        [1, 1], abs=0.04
    )
    # A usual year has its share of the storm, which came in one February of five.
    usual = book.frequency * (9 + 2 * 2 + 2 * (4 + 8) / 5) / 12
    assert rates["prior_frequency"].mean() == pytest.approx(usual, rel=0.08)


def test_the_calendar_takes_no_season_for_a_whole_year():
    book = AwkwardBook(4, 500, "2023-03-31", season=3, changes=0)
    panel = book.panel("quarter")
    rates = bm.Model("poisson_shared", calendar=True).fit(panel, 100, seed=1).rate(panel)
    assert rates["frequency"].sum() == pytest.approx(book.truth["expected"].sum(), rel=0.1)


def test_the_backtest_scores_what_analyse_would_have_charged():
    book = AwkwardBook(5, 500, "2023-12-31", False, turnover=0.6, storm=30, changes=0)
    table, names = book.table("calendar_year"), {x: x for x in ("policy", "period", "claims")}
    skip = [each for each in SKIPPABLE if each != "backtest"]
    whole = bm.analyse(bm.read_panel(table, **names), **QUICK | {"skip": skip})
    before = bm.analyse(bm.read_panel(table.query("period < 2023"), **names), **QUICK)
    forecasts = whole.backtest.forecasts.set_index("policy")
    scored = forecasts.loc[forecasts["forecast"] == before.verdict.model, "expected"]
    np.testing.assert_allclose((scored / before.rates["frequency"]).dropna(), 1, atol=0.05)
