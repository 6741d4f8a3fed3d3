import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from bayes_bm.checks.score.permutation import permutation_test, stratum_edges
from bayes_bm.checks.score.regression import CountRegression, Dispersion
from bayes_bm.checks.score.run import score_tests, score_tests_from_arrays
from bayes_bm.checks.score.statistics import (
    alpha_information,
    nb_statistic,
    shared_information,
    shared_score,
)
from bayes_bm.data.read import read_panel
from bayes_bm.data.simulate import MOTOR_FORMULA, draw_counts, draw_effect, simulate
from bayes_bm.errors import BayesBMWarning, DataError, SpecError

pytestmark = pytest.mark.filterwarnings("error")


def panel_of(frame, **columns):
    return read_panel(frame, policy="policy", period="period", claims="claims", **columns)


def nb_logpmf(counts, mean, alpha):
    if alpha == 0:
        return stats.poisson.logpmf(counts, mean)
    return stats.nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * mean))


@pytest.fixture
def book():
    return simulate(300, frequency=0.8, shared_var=0.05, alpha=0.5, rating_factors=True, seed=1)


def test_lgpif_matches_the_papers_formulas(real_data):
    panel = read_panel(real_data / "lgpif.csv", policy="PolicyNum", period="Year", claims="Freq")
    types = "TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    result = score_tests(panel, f"LnCoverage + lnDeduct + NoClaimCredit + {types}", seed=1)
    assert result.table.loc["pinquet", "statistic"] == pytest.approx(1410.95, abs=0.005)
    assert result.table.loc["nb", "statistic"] == pytest.approx(183.785, abs=0.0005)
    assert result.alpha == pytest.approx(1.77634, abs=5e-6)
    assert result.table.loc["permutation", "p_value"] == 0.001


@pytest.mark.parametrize("alpha", [0.0, 0.3, 2.0])
def test_shared_score_is_the_derivative_of_the_mixed_likelihood(alpha):
    counts, mean, v = np.array([0.0, 4, 1]), np.array([0.3, 1.5, 0.8]), 1e-6
    null, *sides = (
        nb_logpmf(counts, mean * theta, alpha).sum() for theta in (1, 1 - v**0.5, 1 + v**0.5)
    )
    expected = np.log(np.mean(np.exp(np.array(sides) - null))) / v
    assert shared_score(counts, mean, alpha, np.zeros(3, int)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("alpha", [0.0, 1e-4, 0.5])
def test_information_matches_exact_enumeration(alpha):
    mean, policy = np.array([0.4, 1.1]), np.zeros(2, int)
    information = np.zeros((2, 2))
    for pair in itertools.product(range(32), repeat=2):
        counts = np.array(pair)
        scores = [shared_score(counts, mean, alpha, policy), Dispersion(counts).score(alpha, mean)]
        information += np.exp(nb_logpmf(counts, mean, alpha).sum()) * np.outer(scores, scores)
    own, cross = shared_information(mean, alpha, policy)
    expected = [[own, cross], [cross, alpha_information(mean, alpha)]]
    np.testing.assert_allclose(information, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("mean", "alpha"), [(0.01, 0.1), (4.4, 2), (4.6, 2), (250, 1.8), (3000, 0.01), (20, 40)]
)
def test_alpha_information_matches_enumeration_for_large_means(mean, alpha):
    counts, h = np.arange(60_000), 1e-4 * alpha
    score = (nb_logpmf(counts, mean, alpha + h) - nb_logpmf(counts, mean, alpha - h)) / (2 * h)
    expected = np.exp(nb_logpmf(counts, mean, alpha)) @ score**2
    assert alpha_information(np.array([float(mean)]), alpha) == pytest.approx(expected, rel=1e-6)


def test_statistic_is_continuous_as_alpha_reaches_zero():
    rng = np.random.default_rng(1)
    mean, policy = rng.uniform(0.1, 2, 200), np.arange(200) // 4
    dispersion = Dispersion(rng.poisson(mean))
    values = [nb_statistic(dispersion, mean, alpha, policy) for alpha in (0, 1e-14, 1e-10, 1e-7)]
    assert values == pytest.approx([values[0]] * 4, abs=1e-5)


def test_alpha_at_zero_leaves_only_the_products_between_periods():
    claims = np.random.default_rng(2).binomial(2, 0.4, (300, 3))
    result = score_tests_from_arrays(claims.ravel(), np.arange(900) // 3, seed=1)
    residuals = claims - claims.mean()
    products = sum(residuals[:, s] @ residuals[:, t] for s, t in [(0, 1), (0, 2), (1, 2)])
    assert result.alpha == 0
    assert result.statistics["nb"] == pytest.approx(products / (claims.mean() * np.sqrt(900)))
    assert any("estimated at zero" in note for note in result.notes)


def test_regressions_match_statsmodels(book):
    x = sm.add_constant(book[["driver_age", "mileage"]].to_numpy() / [50, 10_000])
    claims, exposure, rows = book["claims"].to_numpy(), book["exposure"].to_numpy(), book.index
    regression = CountRegression(claims, rows.to_numpy(), x, rows.to_numpy(), exposure)
    poisson = regression.poisson()
    null = regression.negative_binomial(poisson)
    expected = sm.Poisson(claims, x, exposure=exposure).fit(disp=0)
    np.testing.assert_allclose(poisson.mean, expected.predict(), rtol=1e-6)
    expected = sm.NegativeBinomial(claims, x, exposure=exposure).fit(disp=0, gtol=1e-8, maxiter=200)
    np.testing.assert_allclose(null.mean, expected.predict(), rtol=1e-5)
    assert null.alpha == pytest.approx(expected.params[-1], rel=1e-5)


def test_regression_with_several_rows_a_period_matches_direct_maximisation():
    rng = np.random.default_rng(3)
    cell = np.unique(rng.integers(200, size=400), return_inverse=True)[1]
    cell.sort()
    x = sm.add_constant(rng.normal(size=400))
    claims = rng.poisson(np.exp(0.5 * x[:, 1]) * rng.gamma(1.5, 1 / 1.5, 200)[cell])

    def loss(parameters):
        rate = np.exp(x @ parameters[:2])
        mean = np.bincount(cell, rate)
        totals = nb_logpmf(np.bincount(cell, claims), mean, np.exp(parameters[2]))
        return -totals.sum() - claims @ np.log(rate / mean[cell])

    best = optimize.minimize(loss, np.zeros(3)).x
    regression = CountRegression(claims, cell, x, np.arange(400), np.ones(400))
    null = regression.negative_binomial(regression.poisson())
    assert null.alpha == pytest.approx(np.exp(best[2]), rel=1e-4)
    np.testing.assert_allclose(null.mean, np.bincount(cell, np.exp(x @ best[:2])), rtol=1e-4)


def test_one_large_well_fitted_count_does_not_hide_overdispersion():
    counts = np.append(draw_counts(np.random.default_rng(4), np.ones(300), alpha=1.0), 2000)
    mean = np.append(np.ones(300), 2000)
    assert Dispersion(counts).score(0, mean) < 0
    best = optimize.minimize_scalar(lambda a: -nb_logpmf(counts, mean, a).sum(), bounds=(0.1, 5))
    assert Dispersion(counts).estimate(mean, 0) == pytest.approx(best.x, rel=1e-4)


def test_permutation_p_value_matches_all_permutations():
    counts, policy = np.array([0.0, 1, 0, 3, 2, 0, 5]), np.array([0, 0, 0, 1, 1, 2, 1])
    residuals = np.arcsinh((counts - 1.5) / np.sqrt(1.5 + 0.5 * 1.5**2))
    residuals -= residuals.mean()
    every = np.array(
        [np.sum(np.bincount(policy, order) ** 2) for order in itertools.permutations(residuals)]
    )
    rng = np.random.default_rng(5)
    z, p = permutation_test(counts, np.full(7, 1.5), 0.5, policy, policy * 0, 100_000, rng)
    assert p == pytest.approx(np.mean(every >= every[0] - 1e-9), abs=0.003)
    assert z == pytest.approx((every[0] - every.mean()) / every.std(), rel=0.02)


def test_strata_hold_about_25_and_never_split_a_tie():
    assert np.diff(stratum_edges(np.arange(1.0, 101))).tolist() == [25] * 4
    assert stratum_edges(np.repeat([0.1, 0.2, 0.3], [10, 500, 90])).tolist() == [0, 10, 510, 600]


def rejection_rates(replications, alpha, shared_var=0.0, saturated_var=0.0):
    rng, policy, rejected = np.random.default_rng(6), np.arange(500) // 5, []
    for seed in range(replications):
        x = rng.uniform(size=500)
        mean = np.exp(x) * draw_effect(rng, shared_var, "lognormal", 100)[policy]
        claims = draw_counts(rng, mean, alpha, saturated_var, "lognormal")
        matrix = np.column_stack([np.ones(500), x])
        result = score_tests_from_arrays(claims, policy, matrix, permutations=199, seed=seed)
        rejected.append(result.p_values)
    return (pd.DataFrame(rejected) <= 0.05).mean()


@pytest.mark.slow
def test_only_the_permutation_test_keeps_its_size_under_heavy_tails():
    rates = rejection_rates(1000, alpha=0.2, saturated_var=2.0)
    assert rates["permutation"] <= 0.07
    assert rates["nb"] > 0.4
    assert rates["pinquet"] > 0.95


def test_permutation_test_keeps_most_of_the_power():
    rates = rejection_rates(200, alpha=0.5, shared_var=0.1)
    assert rates["permutation"] >= 0.8 * rates["nb"] > 0.45


def test_splitting_a_period_into_rows_changes_nothing(book):
    first = book.assign(exposure=book["exposure"] / 2, claims=book["claims"] // 2)
    halves = pd.concat([first, first.assign(claims=book["claims"] - first["claims"])])
    whole, split = (
        score_tests(panel_of(frame, exposure="exposure"), MOTOR_FORMULA, seed=1).table
        for frame in (book, halves)
    )
    pd.testing.assert_frame_equal(whole, split, rtol=1e-6)


def test_row_order_does_not_change_the_result(book):
    changed = book[::3].assign(exposure=0.1, mileage=9000.0)
    rows = pd.concat([book, changed, changed.assign(exposure=0.3, region="Town", claims=0)])
    first, second = (
        score_tests(panel_of(frame, exposure="exposure"), MOTOR_FORMULA, seed=3).to_dict()
        for frame in (rows, rows.sample(frac=1, random_state=1))
    )
    assert first == second


def test_tariff_acts_as_exposure_and_units_do_not_matter(book):
    book = book.assign(tariff=7 * book["exposure"], metres=1e9 + 1609 * book["mileage"])
    first = score_tests(panel_of(book, exposure="exposure"), "mileage", seed=1)
    second = score_tests(panel_of(book, tariff="tariff"), "metres", seed=1)
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-6)


@pytest.mark.parametrize("level", ["Capital", "Town"])
def test_level_without_claims_is_as_if_left_out(book, level):
    book.loc[book["region"] == level, "claims"] = 0
    with pytest.warns(BayesBMWarning, match="no claims"):
        result = score_tests(panel_of(book), "region + mileage", seed=1)
    without = score_tests(panel_of(book[book["region"] != level]), "region + mileage", seed=1)
    pd.testing.assert_frame_equal(result.table, without.table, rtol=1e-5)
    assert "left out" in result.notes[0]


@pytest.mark.filterwarnings("ignore::bayes_bm.errors.BayesBMWarning")
def test_one_period_gives_no_p_value():
    book = simulate(500, 1, frequency=1, seed=1).assign(exposure=0.5)
    panel = panel_of(
        pd.concat([book.assign(exposure=0.4), book.assign(exposure=0.6)]), exposure="exposure"
    )
    with pytest.warns(BayesBMWarning, match="cannot be told from overdispersion"):
        result = score_tests(panel, seed=1)
    assert result.table["p_value"].isna().all()
    assert "cannot be told" in repr(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["tests"]["nb"] == {
        "statistic": None,
        "p_value": None,
    }


@pytest.mark.parametrize("claims", [[1, 0, 0, 0, 0, 0], [1] * 6, [0, 0, 0, 0, 0, 100_000]])
def test_degenerate_books_show_no_dependence(claims):
    result = score_tests_from_arrays(claims, np.arange(6) // 2, seed=1)
    assert result.p_values["permutation"] == 1
    assert np.isfinite(result.statistics["nb"])


def test_covariate_that_separates_the_claims_still_converges():
    x = np.concatenate([np.zeros(20), -np.geomspace(1e-3, 10, 20)])
    claims = np.concatenate([np.random.default_rng(7).poisson(2, 20), np.zeros(20, int)])
    result = score_tests_from_arrays(claims, np.arange(40) // 4, sm.add_constant(x), seed=1)
    without = score_tests_from_arrays(claims[:20], np.arange(20) // 4, seed=1)
    assert result.statistics == pytest.approx(without.statistics, rel=1e-5)


def test_drawn_seed_repeats_the_result(book):
    result = score_tests(panel_of(book))
    assert score_tests(panel_of(book), seed=result.seed).to_dict() == result.to_dict()
    assert f"{result.statistics['nb']:.2f}" in result._repr_html_()


@pytest.mark.parametrize("options", [{"permutations": 5}, {"permutations": 10**9}, {"seed": -1}])
def test_bad_options_are_refused(book, options):
    with pytest.raises(SpecError, match=next(iter(options))):
        score_tests(panel_of(book), **options)


def test_bad_inputs_are_refused(book):
    with pytest.raises(SpecError, match="read_panel"):
        score_tests(book)
    with pytest.raises(DataError, match="no claims"):
        score_tests_from_arrays([0, 0], [0, 0])
    with pytest.raises(DataError, match="integers"):
        score_tests_from_arrays([1, 0], [0, -1])


def test_neither_pymc_nor_the_likelihood_is_imported():
    script = """
import sys
sys.modules["pymc"] = sys.modules["bayes_bm.likelihood"] = None
from bayes_bm.checks.score.run import score_tests_from_arrays
score_tests_from_arrays([0, 1, 2, 0], [0, 0, 1, 1])
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def staggered(rng, levels, years, policies, shared_var=0.0):
    policy = np.repeat(np.arange(policies), years)
    period = rng.integers(len(levels) - years + 1, size=policies)[policy] + np.tile(
        range(years), policies
    )
    x = rng.normal(size=policies)[policy]
    mean = (
        levels[period] * np.exp(0.5 * x) * draw_effect(rng, shared_var, "gamma", policies)[policy]
    )
    design = np.column_stack([np.ones(len(x)), x])
    return score_tests_from_arrays(
        draw_counts(rng, mean, 0.5), policy, design, period=period, permutations=99, seed=1
    )


def test_a_storm_year_is_not_read_as_history():
    levels = np.array([0.4, 0.4, 3, 0.4, 0.4, 0.4, 0.1, 0.4])
    found = [staggered(np.random.default_rng(seed), levels, 2, 600) for seed in range(60)]
    assert stats.kstest([each.p_values["permutation"] for each in found], "uniform").pvalue > 0.01
    assert all("storm year" in each.notes[0] for each in found)


@pytest.mark.parametrize(("years", "policies"), [(60, 6), (30, 200)])
def test_long_histories_keep_their_power(years, policies):
    found = staggered(np.random.default_rng(1), np.full(years, 1.0), years, policies, 1.0)
    assert found.p_values["permutation"] == 0.01
