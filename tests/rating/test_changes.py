"""Limits on each premium's move from today's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_bm as bm


def rates_of(coefficients, today):
    table = pd.DataFrame({"prior_frequency": 0.1, "bm": coefficients, "today": today})
    return table.assign(frequency=0.1 * table["bm"], premium=80 * table["bm"])


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 60),
    rise=st.none() | st.floats(0, 1),
    fall=st.none() | st.floats(0, 0.9),
    place=st.floats(0, 1),
    ends=st.sampled_from([{}, {"floor": 0.2}, {"floor": 0.3, "cap": 4}]),
)
@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_the_total_is_kept_and_no_bound_is_broken(seed, size, rise, fall, place, ends):
    rng = np.random.default_rng(seed)
    rates = rates_of(rng.lognormal(0, 0.5, size).clip(0.35, 3.5), rng.lognormal(5, 0.1, size))
    low, high = -0.5 if fall is None else -fall, 0.5 if rise is None else rise
    change = min(max(low + place * (high - low), low), high) * (0.5 if ends else 1)
    found = bm.apply_limits(
        rates, current="today", max_rise=rise, max_fall=fall, rate_change=change, **ends
    )
    charged = found.table["limited_premium"]
    assert charged.sum() == pytest.approx(rates["today"].sum() * (1 + change), rel=1e-9)
    moves = charged / rates["today"] - 1
    assert moves.between(
        -(1 if fall is None else fall) - 1e-12, (99 if rise is None else rise) + 1e-12
    ).all()
    assert found.table["limited_bm"].between(ends.get("floor", 0), ends.get("cap", np.inf)).all()
    free = (charged / rates["premium"])[(found.table["held"] == "") & (not ends)]
    assert free.empty or np.ptp(free) < 1e-8 * free.max()


def test_a_worked_example_and_its_way_to_the_indicated_premiums():
    rates = rates_of([0.5, 1.0, 1.0, 1.5], 100.0)
    found = bm.apply_limits(rates, current="today", max_rise=0.2)
    assert found.table["limited_premium"].tolist() == pytest.approx([56, 112, 112, 120])
    assert found.table["held"].tolist() == ["", "", "", "rise"]
    assert found.path["moved"].tolist() == pytest.approx([30, 6, 0])  # 120, 144 and then 150
    assert found.renewals_needed == 3
    assert "takes 3 renewals" in repr(found)


def test_a_series_is_matched_by_policy_and_a_newcomer_pays_at_the_same_level():
    rates = (
        rates_of([1.0, 1.0, 2.0], 0).set_axis(["a", "b", "c"]).assign(is_new=[False, False, True])
    )
    found = bm.apply_limits(rates, current=pd.Series({"b": 90, "z": 5, "a": 110}), max_fall=0.05)
    assert found.table["limited_premium"].tolist() == pytest.approx([104.5, 95.5, 200])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_rise": 0.02, "rate_change": 0.05}, "Raise max_rise to 0.05"),
        ({"max_fall": 0.02, "rate_change": -0.05}, "Raise max_fall to 0.05"),
        ({"max_rise": 0.5, "cap": 0.6}, "Raise the cap"),
        ({"max_fall": 15}, "such as 0.15"),
        ({"max_rise": 0.1, "current": None}, "need today's premiums"),
    ],
)
def test_limits_that_cannot_hold_name_the_one_to_move(options, words):
    with pytest.raises(bm.SpecError, match=words):
        bm.apply_limits(rates_of([0.5, 1.5], 100.0), **{"current": "today"} | options)


@pytest.mark.parametrize("limits", [{"max_fall": 0}, {"max_rise": 0.05, "rate_change": 0.05}])
def test_a_newcomer_pays_its_indicated_premium_however_tight_the_limits(limits):
    rates = rates_of([0.5, 1.5, 1.0], [100, 100, np.nan]).assign(is_new=[False, False, True])
    found = bm.apply_limits(rates, current="today", **limits)
    assert found.table["limited_premium"].to_numpy() == pytest.approx(
        100 + 100 * limits.get("rate_change", 0)
    )
    assert 0.5 < found.factor < 2.1


def test_a_share_that_looks_like_a_percentage_gets_a_warning():
    with pytest.warns(bm.BayesBMWarning, match="For 25%, give 0.25"):
        bm.apply_limits(rates_of([0.5, 1.5], 100.0), current="today", max_rise=25)
