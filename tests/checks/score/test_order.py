"""The order test, and what the verdict and refine make of it."""

import itertools

import numpy as np
import pytest
from fixed import panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.checks.score.order import Order, order_test
from bayes_bm.checks.verdict import fading
from bayes_bm.data.spells.simulated import straddling_lists

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def order_of(panel, seed=1):
    return bm.score_tests(panel, permutations=19, seed=seed)._order


def test_the_p_value_is_that_of_every_order_of_every_policy():
    counts = np.array([[0, 1, 4], [3, 0, 1], [5, 2, 0], [1, 0, 6], [2, 7, 0]], float)
    residuals = np.exp(-1 / 3) - (5 / 6) ** counts
    sums = [
        [(a * b + b * c - 2 * a * c) for a, b, c in itertools.permutations(row)]
        for row in residuals
    ]
    totals = np.sum(list(itertools.product(*sums)), axis=1)
    policy, time = np.indices(counts.shape).reshape(2, -1)
    found = [
        order_test(counts.ravel(), np.full(15, 2.0), 0, policy, time, np.random.default_rng(k))
        for k in range(20)
    ]
    exact = np.mean(totals >= totals[0] - 1e-12)
    assert np.mean([each.p_value for each in found]) == pytest.approx(exact, abs=0.06)


def test_part_years_a_storm_and_heavy_noise_do_not_pass_for_fading():
    rng, shape = np.random.default_rng(1), (4000, 5)
    policy, time = np.indices(shape).reshape(2, -1)
    mean, found = np.tile([0.7, 2, 6, 2, 0.7], shape[0]), []
    for _ in range(20):
        effects = rng.gamma(1, 1, shape[0])[policy] * 1.2 * rng.pareto(2.2, len(mean))
        found.append(order_test(rng.poisson(mean * effects), mean, 2, policy, time, rng).statistic)
    assert stats.ttest_1samp(found, 0).pvalue > 0.01
    assert np.std(found) < 1.4


def test_it_finds_how_fast_claims_fade_under_heavy_noise_and_across_gaps():
    options = {"saturated_var": 2, "saturated_mixing": "lognormal", "persistence": 0.7}
    book = bm.simulate(20_000, 8, frequency=2, shared_var=1, **options, seed=1)
    found = order_of(panel_of(book[book["period"].isin([2020, 2021, 2024, 2025, 2027])]))
    assert found.rejects
    assert found.lower - 0.02 < 0.7 < found.upper + 0.02 < found.lower + 0.15


def test_two_periods_cannot_tell():
    assert order_of(panel_of(bm.simulate(500, 2, frequency=2, seed=1))) is None


def test_a_term_s_noise_in_two_calendar_years_is_not_fading():
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    lists = straddling_lists(8000, "policy", 0.3, 3, seed=1)
    panel = bm.build_panel(*lists, **names, valuation_date="2023-12-31")
    assert order_of(panel_of(panel.frame[["policy", "period", "claims", "exposure"]])).rejects
    assert not order_of(panel).rejects


@pytest.mark.parametrize(
    ("order", "fades", "words"),
    [
        (Order(5, 0.001, 0.8, 0.7, 0.9), True, "halves in about 3.1 years"),
        (Order(0, 0.5, 1, 0.9, 1), False, "at least 90%"),
        (Order(0, 0.5, 1, 0.3, 1), None, "cannot tell"),
        (None, None, "three years"),
    ],
)
def test_the_rule_and_its_words(order, fades, words):
    assert fading.decide(order, True) is fades
    assert fading.decide(order, False) is None
    assert words in fading.reason(order, False)


@pytest.mark.slow
def test_the_test_and_not_the_likelihood_chooses_the_fit():
    options = {"saturated_var": 2, "saturated_mixing": "lognormal"}
    panel = panel_of(bm.simulate(1500, 6, frequency=2, shared_var=0.8, **options, seed=1))
    models = {"fading": bm.Model("nb_shared", fading=True), "plain": bm.Model("nb_shared")}
    found = bm.verdict(panel, fits={n: x.fit(panel, 250, seed=1) for n, x in models.items()})
    assert found.comparison.table.index[0] == "fading"
    assert (found.fades, found.model, found.to_dict()["fades"]) == (False, "plain", False)
    assert np.isnan(bm.refine(found.fit, panel).table.at["fading", "gain"])


@pytest.mark.parametrize(
    ("levels", "kept"), [([1, 1, 2, 1, 1], False), ([1, 1.2, 1.5, 1.8, 2.2], True)]
)
@pytest.mark.slow
def test_the_calendar_is_kept_for_a_trend_and_not_for_a_storm(levels, kept):
    book = bm.simulate(600, frequency=1, seed=1)
    mean = book["true_theta"] * np.take(levels, book["period"] - 2020)
    panel = panel_of(book.assign(claims=np.random.default_rng(1).poisson(mean)))
    found = bm.refine(bm.Model("poisson_shared").fit(panel, 20, 1, seed=1, tune=20), panel)
    assert found.table.at["calendar", "screen"] > 20
    assert found.fit.model.calendar is kept
