"""The book that renews: who is in force, the totals about them, and who moves."""

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.moves import current_premiums, moves

BOOK = pd.DataFrame(
    {
        "policy": [1, 1, 2, 2, 3, 4],
        "period": [2020, 2021, 2020, 2021, 2020, 2021],
        "claims": [0, 0, 2, 1, 5, 0],
        "kind": ["a", "a", "b", "b", "a", "a"],
        "today": [999, 100, 999, 100, 100, 200],
    }
)


def rates_of(book):
    fit = fixed_fit(
        bm.Model("poisson_shared", "kind", mixing="gamma"), panel_of(BOOK), [0, 0], shared_var=1
    )
    return fit, fit.rate(panel_of(book), severity=100)


@pytest.mark.parametrize(
    "periods",
    [
        BOOK["period"],
        ["2020-03-01", "2021-03-01", "2020-11-01", "2021-11-01", "2020-10-15", "2021-01-01"],
    ],
)
def test_a_policy_that_is_not_in_the_last_year_has_lapsed(periods):
    fit, rates = rates_of(BOOK.assign(period=periods))
    assert rates["in_force"].tolist() == [True, True, False, True]
    assert fit.rate(panel_of(BOOK), BOOK[BOOK["policy"] == 3])["in_force"].all()
    assert "counts 1 policies that have lapsed" in repr(fit.predict(panel_of(BOOK)))


def test_limits_can_balance_the_policies_in_force_alone():
    rates = rates_of(BOOK)[1]
    limited = bm.apply_limits(rates, floor=0.45, cap=1.2, in_force=True)
    book = limited.table.query("in_force")
    assert book["limited_premium"].sum() == pytest.approx(book["premium"].sum())
    assert limited.table.at[3, "limited_bm"] == 1.2
    assert "of 3 policies in force" in repr(limited)


def test_moves_are_at_todays_total_and_leave_the_lapsed_out():
    (fit, rates), panel = rates_of(BOOK), panel_of(BOOK)
    found, change = moves(
        fit.record,
        rates,
        Basis.of(panel, None).upcoming,
        current_premiums("Today", Basis.of(panel, None)),
    )
    new = np.array([1 / 3, 4 / 3, np.nan, 1 / 2])  # (1 + claims) / (1 + years)
    expected = new * 400 / np.nansum(new) / [100, 100, 100, 200] - 1
    assert change == pytest.approx(expected, nan_ok=True)
    assert found.loss_ratio == pytest.approx(100 * np.nansum(new) / 400)
    assert found.by_band["policies"].tolist() == [2, 0, 0, 0, 0, 0, 1]
    row = found.by_factor.loc["kind", "a"]
    assert row.tolist() == pytest.approx([2, 300, (expected[0] + 2 * expected[3]) / 3, 0, 1])


def test_todays_premium_must_be_a_number_and_may_be_missing():
    with pytest.raises(bm.DataError, match="holds text"):
        current_premiums("kind", Basis.of(panel_of(BOOK), None))
    with pytest.warns(bm.BayesBMWarning, match="for policy 4"):
        found = current_premiums(
            "today", Basis.of(panel_of(BOOK.replace({"today": {200: np.nan}})), None)
        )
    assert found == pytest.approx([100, 100, 100, np.nan], nan_ok=True)
