"""Terms that start all year round, with noise that follows the term or the calendar."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit

import bayes_bm as bm
from bayes_bm.data.cuts import other_cut, recut
from bayes_bm.data.spells.simulated import as_lists, straddling_lists

NAMES = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
OTHER = {"calendar": "policy", "policy": "calendar"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")


@cache
def built(noise, years, shared_var=0.0, policies=1500):
    lists = straddling_lists(policies, noise, shared_var, noise_var=2.0, seed=1)
    return bm.build_panel(*lists, **NAMES, years=years, valuation_date="2023-12-31")


def cells(panel):
    rows = pd.DataFrame({"claims": panel.claims, "exposure": panel.exposure})
    return rows.groupby([panel.policy_index, panel.periods[panel.period_index]]).sum()


@pytest.mark.parametrize("years", OTHER)
def test_cut_again_it_is_the_panel_that_is_built_with_the_other_years(years):
    panel, right = built("policy", years), built("policy", OTHER[years])
    again = recut(panel, other_cut(panel))
    gaps = (
        cells(again).sub(cells(right), fill_value=0).abs()
    )  # three days make no year of their own
    assert gaps["exposure"].max() < 4 / 365
    assert gaps["claims"].sum() <= 2
    own = again.frame.iloc[again._loss_rows].reset_index()
    assert again.losses.frame["loss_date"].between(own["covered_from"], own["covered_to"]).all()


def test_a_book_that_renews_at_new_year_has_no_other_cut():
    lists = as_lists(bm.simulate(300, frequency=0.3, seed=1), 100, 1)
    assert other_cut(bm.build_panel(*lists, **NAMES)) is None


@pytest.mark.parametrize("noise", OTHER)
@pytest.mark.parametrize("years", OTHER)
def test_the_test_holds_under_both_and_finds_the_years_that_have_the_noise(noise, years):
    tests = bm.score_tests(built(noise, years), seed=1)
    assert tests.p_values["permutation"] > 0.05
    assert (tests._cut or years) == noise
    assert "straddle New Year" in tests.notes[-1]


def test_a_written_panel_is_cut_again_if_it_can_be_and_says_so_if_not(tmp_path):
    for years in OTHER:
        bm.write_table(
            (panel := built("policy", years)).frame, tmp_path / f"{years}.csv", index=False
        )
    found = bm.score_tests(bm.read_panel(tmp_path / "calendar.csv", **vars(panel.columns)), seed=1)
    assert found.p_values == bm.score_tests(built("policy", "calendar"), seed=1).p_values
    with pytest.warns(bm.BayesBMWarning, match="without the claims' dates"):
        bm.score_tests(bm.read_panel(tmp_path / "policy.csv", **vars(panel.columns)), seed=1)


@pytest.mark.parametrize("years", OTHER)
def test_a_fit_rates_by_its_own_years_also_once_saved(years, tmp_path):
    panel, right = built("policy", years, policies=60), built("policy", OTHER[years], policies=60)
    ours, theirs = (
        fixed_fit(bm.Model("nb_shared"), each, [np.log(0.3)], shared_var=0.5, alpha=1.5)
        for each in (recut(panel, OTHER[years]), right)
    )
    ours.save(tmp_path / "fit.nc")
    for fit in (ours, bm.load(tmp_path / "fit.nc")):
        assert fit.rate(panel)["bm"].tolist() == pytest.approx(theirs.rate(right)["bm"], rel=0.002)
    assert (
        ours.explain(panel, 3).history["claims"].equals(theirs.explain(right, 3).history["claims"])
    )
    assert ours.actual_vs_expected(panel)["claims"].tolist() == [panel.claims.sum()]


@pytest.mark.slow
@pytest.mark.parametrize("years", OTHER)
def test_analyse_rates_by_the_years_that_have_the_noise(years, tmp_path):
    noise = OTHER[years]
    with warnings.catch_warnings(action="ignore"):
        ours, right = (
            bm.analyse(built(noise, each, 0.5), draws=300, seed=1) for each in (years, noise)
        )
    assert ours.verdict.outcome == "history_predicts"
    assert not [each for each in ours.warnings if "could not" in each]
    for name in ("bm", "premium"):
        assert ours.rates[name].tolist() == pytest.approx(right.rates[name].tolist(), rel=0.03)
    ours.save(tmp_path)
    assert "straddle New Year" in (tmp_path / "report.html").read_text()
