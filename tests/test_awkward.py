"""The awkward book tells one story in every way, and that story is the one that it claims."""

import numpy as np
import pytest
from awkward import LISTS, TABLES, AwkwardBook

BOOK = AwkwardBook(policies=400, fleets=True, season=2, storm=6)


@pytest.mark.parametrize("telling", [*LISTS, *TABLES])
def test_each_telling_has_the_same_claims_money_and_cover(telling):
    panel, days = BOOK.panel(telling, stated=False), BOOK.pieces.eval("days * vehicles")
    assert (
        np.bincount(panel.policy_index, panel.claims).tolist() == BOOK.claims_in_window().tolist()
    )
    assert panel.losses.frame["amount"].sum() == pytest.approx(BOOK.claims["amount"].sum())
    years = days.groupby(BOOK.pieces["policy"]).sum() / 365.25
    np.testing.assert_allclose(np.bincount(panel.policy_index, panel.exposure), years, rtol=0.003)


def test_it_has_its_storm_seasons_inflation_and_turnover():
    day = BOOK.pieces["first"].dt
    part = np.where((day.year == 2021) & (day.month == 2), 2, day.quarter == 1)
    sums = BOOK.pieces.eval("cover = days * vehicles").groupby(part)[["claims", "cover"]].sum()
    rates = sums["claims"] / sums["cover"]
    np.testing.assert_allclose(rates / rates[0], [1, 2, 12], rtol=0.12)
    cost = BOOK.claims.groupby(BOOK.claims["loss_date"].dt.year)["amount"].mean()
    assert cost[2022] / cost[2020] == pytest.approx(1.05**2, abs=0.06)
    assert 0.7 < BOOK.truth["in_force"].mean() < 0.9
    assert BOOK.spells["term"].dt.month.nunique() == 12
