"""Actual against expected, against sums by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from amounts import losses_of
from fixed import fixed_fit, panel_of
from matplotlib.figure import Figure

import bayes_bm as bm

RNG = np.random.default_rng(3)
BOOK = pd.DataFrame({"policy": np.repeat(range(3000), 3), "period": [2021, 2022, 2023] * 3000})
BOOK = BOOK.assign(
    kind=np.array(["car", "van"])[BOOK["policy"] % 2], exposure=RNG.uniform(0.5, 1, 9000)
)
BOOK = BOOK.assign(age=RNG.uniform(18, 80, 3000)[BOOK["policy"]], garage=BOOK["policy"] % 3 > 0)
BOOK["mean"] = 0.4 * BOOK["exposure"] * np.where(BOOK["kind"] == "van", 2, 1)


def book_of(frequency=1.0, cost=1.0):
    rng = np.random.default_rng(4)
    theta = rng.gamma(2, 0.5, 3000)[BOOK["policy"]]
    book = BOOK.assign(
        claims=rng.poisson(BOOK["mean"] * theta * np.where(BOOK["garage"], 1, frequency))
    )
    book["paid"] = rng.gamma(book["claims"] + 1e-300, 500) * np.where(BOOK["garage"], 1, cost)
    return book, panel_of(book, amount="paid")


def fit_of(panel):
    return fixed_fit(bm.Model("poisson_shared", "kind"), panel, np.log([0.4, 2]), shared_var=0.5)


def test_the_sums_and_the_error_by_policy_are_those_by_hand_and_a_sound_book_gets_no_warning():
    book, panel = book_of()
    with warnings.catch_warnings(action="error"):
        table = fit_of(panel).actual_vs_expected(panel, 500, by=["Age", "garage", "period"])
    for factor in ("kind", "period"):
        sums, found = book.groupby(factor)[["claims", "mean", "paid"]].sum(), table.loc[factor]
        assert found["claims_ratio"].tolist() == pytest.approx(
            (sums["claims"] / sums["mean"]).tolist()
        )
        assert found["losses_ratio"].tolist() == pytest.approx(
            (sums["paid"] / sums["mean"] / 500).tolist()
        )
    gaps = (book["claims"] - book["mean"]).groupby(book["policy"]).sum()
    assert table["claims_ratio_se"].iloc[0] == pytest.approx(
        np.linalg.norm(gaps) / book["mean"].sum()
    )
    assert table.loc["age", "policies"].tolist() == [600] * 5
    assert table.loc["age", "claims"].sum() == book["claims"].sum()


@pytest.mark.parametrize(
    ("kind", "change"), [("claims", {"frequency": 1.5}), ("losses", {"cost": 1.5})]
)
def test_a_factor_that_was_left_out_is_named(kind, change):
    panel = book_of(**change)[1]
    with pytest.warns(
        bm.BayesBMWarning, match=rf"{kind} are 1\.[45]\d times those expected where garage is 0"
    ):
        table = fit_of(panel).actual_vs_expected(panel, 500, by="garage")
    assert table.loc["garage", f"{kind}_flagged"].tolist() == [True, False]
    ax = bm.plots.actual_vs_expected(table, ax=Figure().subplots())
    assert np.isclose(ax.lines[-2].get_xdata().astype(float), table["losses_ratio"]).all()


def test_one_policys_run_of_claims_is_no_clear_miss():
    book = book_of()[0].assign(branch=lambda x: np.where(x["policy"] < 3, "tiny", "rest"))
    book.loc[:2, "claims"] = 40
    table = fit_of(panel := panel_of(book)).actual_vs_expected(panel, by="branch")
    assert table.at[("branch", "tiny"), "claims_ratio"] > 20
    assert not table["claims_flagged"].any()


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_fit_of_amounts_expects_each_years_own_money_and_only_where_amounts_are_known():
    book = book_of()[0]
    claims = book.loc[book.index.repeat(book["claims"])].query("period > 2021")
    amount = RNG.gamma(2, 250, len(claims)) * 1.3 ** (claims["period"] - 2022)
    cost = bm.Severity(inflation=0.3).fit(
        panel := panel_of(book), losses_of(claims.assign(amount=amount)), draws=50, seed=1
    )
    table = fit_of(panel).actual_vs_expected(panel, cost, by="period")
    each = (table["expected_losses"] / table["expected_claims"])["period"]
    assert each.tolist() == pytest.approx([0, 500, 650], rel=0.04)
    assert not table["losses_flagged"].any()


def test_a_held_out_year_is_judged_against_its_own_level():
    book = book_of()[0]
    last, van = book["period"] == 2023, book["kind"] == "van"
    for more, named in ((last, False), (last & van, True)):
        panel = panel_of(book.assign(claims=book["claims"] * np.where(more, 2, 1)))
        with warnings.catch_warnings(action="ignore"):
            result = bm.backtest(bm.Model("poisson_shared", "kind"), panel, draws=50, seed=1)
        table = result.actual_vs_expected
        assert table["claims_ratio"].iloc[0] == pytest.approx(
            result.table.at["poisson_shared", "actual_over_expected"]
        )
        assert any("where kind is" in each for each in result.notes) == named


def test_a_common_value_and_empty_cells_are_levels_of_their_own():
    book = bm.simulate(1000, 2, frequency=0.3, seed=1)
    points = np.where(book["policy"] % 8, 0, book["policy"] % 29 + 1.0)
    book["points"] = np.where(book["policy"] % 50 == 1, np.nan, points)
    panel = panel_of(book)
    fit = fixed_fit(bm.Model("poisson"), panel, [np.log(0.3)])
    found = fit.actual_vs_expected(panel, by="points").loc["points", "claims"].to_dict()
    kinds = {"0": book["points"] == 0, "1 to 29": book["points"] > 0}
    kinds["(missing)"] = book["points"].isna()
    assert found == {name: book["claims"][rows].sum() for name, rows in kinds.items()}


def test_a_level_whose_amounts_are_partly_unknown_is_expected_to_show_less():
    book = bm.simulate(2000, 2, frequency=0.3, shared_var=0, seed=1)
    book["kind"] = np.where(book["policy"] % 2, "open", "closed")
    unknown = (book["kind"] == "open") & (book["policy"] % 4 == 1)
    book["cost"] = np.where(unknown, np.nan, 100.0 * book["claims"])
    panel = bm.read_panel(book, **vars(panel_of(book).columns), amount="cost")
    fit = fixed_fit(bm.Model("poisson"), panel, [np.log(0.3)])
    table = fit.actual_vs_expected(panel, severity=100, by="kind")
    assert table["losses_ratio"].tolist() == pytest.approx(table["claims_ratio"].tolist(), 1e-3)
