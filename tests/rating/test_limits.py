import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import xlogy

import bayes_bm as bm


def rates_of(coefficients, prior=0.1):
    rates = pd.DataFrame({"prior_frequency": prior, "bm": coefficients})
    return rates.assign(frequency=rates["prior_frequency"] * rates["bm"])


@pytest.fixture(scope="module")
def rates():
    book = bm.simulate(2000, frequency=0.3, shared_var=1.0, seed=1)
    panel = panel_of(book.assign(cost=1000 + 500 * book["true_theta"]))
    beta = np.log([[0.25], [0.3], [0.35]])
    fit = fixed_fit(bm.Model("nb_shared"), panel, beta, shared_var=[0.8, 1, 1.2], alpha=0.2)
    return fit.rate(panel, severity="cost")


@pytest.mark.parametrize("balance", ["frequency", "premium"])
@pytest.mark.parametrize(("floor", "cap"), [(0.6, 2), (None, 1.5), (0.9, None)])
def test_rebalancing_keeps_the_total_and_the_limits(rates, floor, cap, balance):
    before = rates.copy()
    result = bm.apply_limits(rates, floor=floor, cap=cap, balance=balance)
    table = result.table
    assert abs(table[f"limited_{balance}"].sum() / rates[balance].sum() - 1) < 1e-12
    assert table["limited_bm"].between(floor or 0, cap or np.inf).all()
    assert result.at_floor + result.at_cap == table["limited_bm"].isin([floor, cap]).sum() > 0
    assert rates.equals(before)
    assert table[rates.columns].equals(rates)
    assert f"total {balance} is unchanged" in repr(result)


def test_one_severity_keeps_claims_and_premium_together(rates):
    priced = rates.assign(premium=rates["frequency"] * 2000)
    table = bm.apply_limits(priced, floor=0.6, cap=2).table
    assert abs(table["limited_premium"].sum() / priced["premium"].sum() - 1) < 1e-12


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=30), st.floats(0, 1), st.floats(1, 5))
def test_any_limits_around_the_average_can_be_balanced(coefficients, below, above):
    rates, average = rates_of(coefficients), np.mean(coefficients)
    table = bm.apply_limits(rates, floor=below * average, cap=above * average).table
    assert table["limited_bm"].mean() == pytest.approx(average, rel=1e-11)
    assert table["limited_bm"].between(below * average, above * average).all()
    assert table.sort_values("bm")["limited_bm"].is_monotonic_increasing


def test_a_case_worked_by_hand():
    result = bm.apply_limits(rates_of([0.4, 0.6, 1.0, 2.0]), floor=0.6, cap=1.4)
    assert result.factor == pytest.approx(2 / 1.6)
    assert (result.at_floor, result.at_cap) == (1, 1)
    assert result.claims_moved == pytest.approx(0.6 / 4)


def test_limits_that_nobody_reaches_change_nothing(rates):
    result = bm.apply_limits(rates, floor=0.01, cap=100)
    assert result.table["limited_premium"].equals(rates["premium"])
    assert (result.factor, result.extra_deviance, result.gain_lost) == (1, 0, 0)


def test_the_cost_is_the_rise_in_deviance_on_simulated_claims(rates):
    result = bm.apply_limits(rates, floor=0.7, cap=1.5)
    claims = np.random.default_rng(1).poisson(rates["frequency"], (2000, len(rates)))

    def deviance(column):
        mean = result.table[column].to_numpy()
        return 2 * (xlogy(claims, claims / mean) - claims + mean).sum(axis=1).mean()

    best, limited, prior = map(deviance, ["frequency", "limited_frequency", "prior_frequency"])
    assert result.extra_deviance == pytest.approx(limited - best, rel=0.02)
    assert result.gain_lost == pytest.approx((limited - best) / (prior - best), rel=0.02)


@pytest.mark.parametrize(("limits", "remedy"), [({"floor": 1.1}, "Lower"), ({"cap": 0.9}, "Raise")])
def test_impossible_balance_is_refused(limits, remedy):
    with pytest.raises(bm.SpecError, match=f"balance impossible.* 1.0000.*10.00%. {remedy}"):
        bm.apply_limits(rates_of([0.5, 1.5]), **limits)


def test_without_rebalancing_the_shortfall_is_reported():
    result = bm.apply_limits(rates_of([0.5, 1.5]), cap=0.9, balance=None)
    assert_allclose(result.table["limited_bm"], [0.5, 0.9])
    assert "changes by -30.00%" in repr(result)


def test_a_book_without_experience_rating_has_no_gain_to_lose():
    result = bm.apply_limits(rates_of([1.0, 1.0], [0.0, 0.2]), floor=0.5, cap=2)
    assert np.isnan(result.gain_lost)
    assert "nan" not in repr(result).split()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a floor"),
        ({"floor": 2, "cap": 1}, "above the cap"),
        ({"floor": -1}, "positive coefficient"),
        ({"cap": np.nan}, "positive coefficient"),
        ({"cap": "2"}, "positive coefficient"),
        ({"cap": 2, "balance": True}, "balance must be"),
        ({"cap": 2, "balance": "premium"}, "with a severity"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(bm.BayesBMError, match=message):
        bm.apply_limits(rates_of([0.5, 1.5]), **options)


@pytest.mark.parametrize(
    "table", [None, pd.DataFrame({"bm": [1.0]}), rates_of([1, np.nan]), rates_of([1.0])[:0]]
)
def test_a_wrong_table_is_refused(table):
    with pytest.raises(bm.DataError, match="rate"):
        bm.apply_limits(table, cap=2)


@pytest.mark.parametrize("balance", ["frequency", "premium", None])
def test_the_frequency_takes_only_the_part_of_a_limit_that_counts_caused(balance):
    def limited(counts, amounts):
        rates = rates_of(counts).assign(severity_bm=amounts)
        rates["premium"] = rates["frequency"] * rates["severity_bm"]
        return bm.apply_limits(rates, floor=0.7, cap=1.5, balance=balance).table

    spread = [0.4, 0.9, 1.0, 1.1, 2.5]
    plain = bm.apply_limits(rates_of(spread), floor=0.7, cap=1.5, balance=balance and "frequency")
    assert_allclose(limited(spread, 1.0)["limited_frequency"], plain.table["limited_frequency"])
    assert_allclose(limited([1.0] * 5, spread)["limited_frequency"], 0.1)
    if balance is None:  # pushed alike, by amounts alone, and by counts alone
        found = limited([2, 0.8, 6], [2, 5, 0.5])["limited_frequency"]
        assert_allclose(found, [0.1 * 1.5**0.5, 0.08, 0.3])
