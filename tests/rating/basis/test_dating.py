"""When the priced period lies, against trends and inflation whose right value is a power."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from amounts import book_with_amounts, losses_of
from fixed import fixed_fit, panel_of
from labels import DATED, STYLES, relabelled

import bayes_bm as bm
from bayes_bm.data.spells.simulated import as_lists

BOOK = bm.simulate(80, 5, frequency=0.8, seed=4)
PANEL, CLAIMS = book_with_amounts(150, seed=4)
NAMES = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree|extrapolated)")


def doubling(panel, since=2020):
    """Return a fit whose frequency is one in that year, and doubles each year."""
    return fixed_fit(bm.Model("poisson", f"I(period - {since})"), panel, [0, np.log(2)])


def year_priced(fit, *arguments, **options):
    rates = fit.rate(*arguments, **options)
    return (2020 + np.log2(rates["prior_frequency"] / rates["exposure"])).round(6)


@cache
def inflating(style="years", last=2024, formula="1"):
    past, paid = (relabelled(x[x["period"] <= last], style) for x in (PANEL.frame, CLAIMS))
    model = bm.Severity(formula, inflation=0.2 * (formula == "1"))
    return model.fit(panel_of(past), losses_of(paid), draws=50, seed=1)


@pytest.mark.parametrize("style", [*DATED[:-1], "numbers", "words"])
def test_a_trend_runs_to_next_year_whatever_the_labels(style):
    panel = panel_of(relabelled(BOOK, style))
    fit = doubling(panel, 2020 if style in DATED else 1)
    with warnings.catch_warnings(action="error"):
        assert set(year_priced(fit, panel)) == {2025}
    for year in (2025, 2027):
        renewals = pd.DataFrame({"policy": [1, 999], "period": STYLES[style](year), "exposure": 1})
        assert set(year_priced(fit, panel, renewals)) == {year}
    assert fit.quote([], {"exposure": 1})["frequency"] == pytest.approx(2**5)
    assert fit.rating_factors(panel)["relativity"].max() >= 2


@pytest.mark.parametrize("style", STYLES)
def test_a_fit_rates_a_history_that_is_labelled_another_way(style):
    model = bm.Model("poisson_shared", "center(period) + (1 | period)")
    values = {"shared_var": 1, "pooled": [0, 0.5, -0.5, 0.2, 0], "pooled_sd": [0.3]}
    fit = fixed_fit(model, panel := panel_of(BOOK), [0, 0.2], **values)
    with pytest.warns(bm.BayesBMWarning, match="never saw: '2025'"):
        found = fit.rate(panel_of(relabelled(BOOK, style))), fit.rate(panel)
    pd.testing.assert_frame_equal(*found)
    level = 0.2 * (2025 - BOOK["period"].mean()) + 0.3**2 / 2
    assert found[0]["prior_frequency"].tolist() == pytest.approx([np.exp(level)] * 80)


def test_the_later_of_the_fit_and_the_history_sets_the_date():
    old, new = panel_of(BOOK[BOOK["period"] <= 2022]), panel_of(BOOK)
    renewals = pd.DataFrame({"policy": [*old.policies, 999], "exposure": 1})
    assert set(year_priced(doubling(old), new, renewals)) == {2025}
    assert set(year_priced(doubling(new), old, renewals)) == {2025}
    assert set(year_priced(doubling(old), old, renewals)) == {2023}


def test_one_policy_that_runs_ahead_moves_no_other():
    ahead = panel_of(pd.concat([BOOK, BOOK[:1].assign(period=2026)]))
    found = year_priced(doubling(panel_of(BOOK)), ahead)
    assert (found[1], set(found.drop(1))) == (2027, {2025})


@pytest.mark.parametrize(
    ("day", "year"), [("2023-12-31", 2024), ("2024-01-31", 2024 + 1 / 12), ("2024-06-30", 2024.5)]
)
def test_the_priced_year_starts_after_the_valuation_date(day, year):
    panel = bm.build_panel(*as_lists(BOOK, 100, 1), **NAMES, valuation_date=day)
    fit, plain = doubling(panel), panel_of(panel.frame[["policy", "period", "claims", "exposure"]])
    assert year_priced(fit, panel).tolist() == pytest.approx([year] * panel.n_policies, abs=1e-5)
    assert year_priced(fit, plain).tolist() == pytest.approx([year] * panel.n_policies, abs=1e-5)
    assert year_priced(doubling(plain), plain).median() == pytest.approx(year, abs=0.01)


@pytest.mark.parametrize("years", ["calendar", "policy"])
def test_terms_that_end_on_their_own_dates_are_priced_from_those(years):
    starts = pd.to_datetime([f"{year}-{m:02}-01" for m in (1, 4, 7, 10) for year in (2021, 2022)])
    spells = pd.DataFrame({"policy": np.repeat(range(4), 2), "start": starts})
    spells["end"] = starts + pd.DateOffset(years=1, days=-1)
    claims = spells.assign(loss_date=starts, amount=1).drop(columns=["start", "end"])
    with warnings.catch_warnings(action="ignore"):
        panel = bm.build_panel(spells, claims, **NAMES, years=years)
    # A policy year labelled 2022 starts on average three eighths of the way into it.
    expected = 2023 + np.arange(4) / 4 - 0.375 * (years == "policy")
    assert year_priced(doubling(panel), panel).tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("label", ["{year}Q{quarter}", "{year}-{month:02}-01"])
@pytest.mark.parametrize("grouping", ["none", "year"])
def test_after_quarters_the_middle_is_that_of_the_exposure(label, grouping):
    periods = [
        label.format(year=y, quarter=q + 1, month=3 * q + 1) for y in (2022, 2023) for q in range(4)
    ]
    book = pd.DataFrame({"policy": 1, "period": periods, "exposure": 0.25, "claims": 1})
    fit = doubling(panel := panel_of(book, group_periods=grouping))
    # The trend is at a quarter's start, which is an eighth of a year before its middle.
    assert year_priced(fit, panel).item() == 2024.5 - 0.125
    assert year_priced(fit, panel, pd.DataFrame({"policy": [1], "exposure": 0.25})).item() == 2024


@pytest.mark.parametrize(("formula", "style"), [("C(period)", "years"), ("period", "spans")])
def test_a_factor_of_the_period_is_priced_at_its_last_level_and_says_so(formula, style):
    panel = panel_of(relabelled(BOOK, style))
    fit = fixed_fit(bm.Model("poisson", formula), panel, [0, 0.1, 0.2, 0.3, 0.9])
    with pytest.warns(bm.BayesBMWarning, match="no level for the period that is priced"):
        assert fit.rate(panel)["frequency"].tolist() == pytest.approx([np.exp(0.9)] * 80)


@pytest.mark.parametrize(
    ("label", "words", "year"),
    [(2022, "covers already", 2022), ("next", "not labelled like", 2025)],
)
def test_a_renewals_label_that_cannot_be_meant_is_doubted(label, words, year):
    fit = doubling(panel := panel_of(BOOK))
    renewals = pd.DataFrame({"policy": BOOK.query("period == 2024")["policy"], "period": label})
    with pytest.warns(bm.BayesBMWarning, match=words):
        assert set(year_priced(fit, panel, renewals.assign(exposure=1))) == {year}


@pytest.mark.parametrize("formula", ["1", "center(period)"], ids=["inflation", "trend"])
@pytest.mark.parametrize("style", STYLES)
def test_amounts_cost_the_same_whatever_the_labels(style, formula):
    panel = panel_of(relabelled(PANEL.frame, style))
    found = inflating(style, formula=formula).rate(panel)
    pd.testing.assert_frame_equal(found, inflating(formula=formula).rate(PANEL), rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*rated as new")
@pytest.mark.parametrize("style", STYLES)
def test_inflation_runs_to_the_renewals_label_and_past_an_older_fit(style):
    panel, cost = panel_of(relabelled(PANEL.frame, style)), inflating(style, 2022)
    past = panel.subset(panel.period_index < 3)
    newcomer, losses = pd.DataFrame({"policy": [999]}), losses_of(relabelled(CLAIMS, style))

    def severity(*arguments):
        return cost.rate(*arguments, losses=losses)["severity"].item()

    first = severity(past, newcomer)
    assert severity(panel, newcomer) / first == pytest.approx(1.2**2)
    assert severity(past, newcomer.assign(period=STYLES[style](2026))) / first == pytest.approx(
        1.2**3
    )


def test_a_newer_fit_of_counts_carries_the_amounts_forward():
    fit, cost = fixed_fit(bm.Model("poisson"), PANEL, [0]), inflating(last=2022)
    older = fixed_fit(bm.Model("poisson"), PANEL.subset(PANEL.period_index < 3), [0])
    assert fit.quote([], {}, cost)["premium"] / older.quote([], {}, cost)[
        "premium"
    ] == pytest.approx(1.2**2)


@pytest.mark.parametrize("style", ["years", "numbers"])
def test_a_history_without_periods_counts_back_from_the_renewal(style):
    panel, cost = panel_of(relabelled(PANEL.frame, style)), inflating(style)
    fit = fixed_fit(bm.Model("poisson_shared", "center(period)"), panel, [0, 0.3], shared_var=1)
    paid = pd.DataFrame({"policy": "x", "amount": [9000, 200]})

    def quoted(labels, renewal, **period):
        losses = losses_of(paid.assign(period=labels))
        return fit.quote({"policy": "x", "claims": [1, 1], **period}, renewal, cost, losses=losses)

    for year, renewal in ((2025, {}), (2026, {"period": STYLES[style](2026)})):
        labels = [STYLES[style](each) for each in (year - 2, year - 1)]
        assert quoted([1, 2], renewal) == pytest.approx(quoted(labels, renewal, period=labels))


@pytest.mark.parametrize("exposure", [True, False])
@pytest.mark.parametrize("grouping", ["none", "year"])
def test_a_bare_list_of_counts_is_years_for_a_fit_by_months(exposure, grouping):
    months = [f"{year}-{month:02}" for year in (2022, 2023) for month in range(1, 13)]
    book = pd.DataFrame({"policy": 1, "period": months, "claims": [1] + [0] * 22 + [2]})
    book, renewal = (book.assign(exposure=1 / 12), {"exposure": 1}) if exposure else (book, {})
    panel = panel_of(book, group_periods=grouping)
    fit = fixed_fit(bm.Model("nb_shared"), panel, [-2], shared_var=0.8, alpha=0.7)
    assert fit.quote([1, 2], renewal) == pytest.approx(fit.rate(panel).iloc[0].to_dict())


def test_a_fit_without_a_clock_takes_its_dates_from_the_history():
    fit, cost = doubling(panel := panel_of(BOOK)), inflating()
    old = bm.Fit(replace(fit.record, clock=None))
    assert set(year_priced(old, panel)) == {2025}
    assert old.quote([], {"period": 2026, "exposure": 1})["frequency"] == pytest.approx(2**6)
    with pytest.raises(bm.DataError, match="older fit"):
        old.quote([0, 1], {"exposure": 1})
    older = type(cost)(replace(cost.record, clock=None), losses=losses_of(CLAIMS))
    for each in (PANEL, PANEL.subset(PANEL.period_index < 2)):
        pd.testing.assert_frame_equal(older.rate(each), cost.rate(each))


@pytest.mark.parametrize(("fitted", "rated"), [("starts", "ends"), ("ends", "starts")])
def test_first_days_and_last_days_name_the_same_years(fitted, rated):
    fit, book = doubling(panel_of(relabelled(BOOK, fitted))), relabelled(BOOK, rated)
    assert set(year_priced(fit, panel_of(book))) == {2025}
    renewal = {"period": pd.Timestamp(STYLES[rated](2026)), "exposure": 1}
    assert fit.quote(book[:2], renewal)["frequency"] == pytest.approx(2**6)


def test_a_trend_is_the_same_by_years_and_by_quarters():
    years = pd.DataFrame({"policy": 1, "period": [2022, 2023], "exposure": 1.0, "claims": [4, 0]})
    labels = [f"{year}Q{quarter}" for year in (2022, 2023) for quarter in range(1, 5)]
    quarters = pd.DataFrame(
        {"policy": 1, "period": labels, "exposure": 0.25, "claims": [1] * 4 + [0] * 4}
    )
    panels = panel_of(years), panel_of(quarters, group_periods="year")
    for fitted in panels:
        fit = fixed_fit(
            bm.Model("poisson_shared", "center(period)"), fitted, [0, 0.1], shared_var=1
        )
        found = [fit.rate(each)["frequency"].item() for each in panels]
        found.append(fit.quote([4, 0], {"exposure": 1})["frequency"])
        assert found == pytest.approx([found[0]] * 3, rel=1e-3)


def test_months_written_as_digits_make_an_even_trend_and_can_still_be_taken_apart():
    months = [100 * year + month for year in (2022, 2023) for month in range(1, 13)]
    panel = panel_of({"policy": 1, "period": months, "claims": 1}, group_periods="none")
    trend, season = (
        bm.Model("poisson", x).design(panel)["x"][:, 1] for x in ("period", "I(period % 100)")
    )
    assert np.diff(trend) == pytest.approx(np.full(23, 100 / 12))
    assert season.values.tolist() == [*range(1, 13)] * 2


def test_a_label_of_a_year_that_is_nearly_over_is_doubted():
    panel = bm.build_panel(*as_lists(BOOK, 100, 1), **NAMES, valuation_date="2024-11-30")
    renewals = panel.frame.query("period == 2024")[["policy", "period", "exposure"]]
    with pytest.warns(bm.BayesBMWarning, match="covers already"):
        doubling(panel).rate(panel, renewals)
