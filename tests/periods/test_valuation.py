"""The date to which a plain table runs: stated, worked out, or warned of."""

import numpy as np
import pandas as pd
import pytest
from awkward import TABLES, AwkwardBook, in_years
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main


def fleets(sizes, share):
    """Fleets of constant size, with that share of 2023."""
    rows = [(k, x, size) for k, size in enumerate(sizes) for x in (2021, 2022, 2023)]
    book = pd.DataFrame(rows, columns=["policy", "period", "exposure"]).assign(claims=1)
    return book.assign(exposure=book["exposure"] * np.where(book["period"] == 2023, share, 1))


def fit_of(panel):
    return fixed_fit(bm.Model("poisson_shared"), panel, [-2.0], shared_var=0.5)


@pytest.mark.parametrize("telling", TABLES)
@pytest.mark.parametrize("valued", ["2023-02-20", "2023-06-30", "2023-10-09"])
def test_the_date_is_worked_out_from_the_exposure_and_noted(telling, valued):
    book = AwkwardBook(seed=3, policies=150, valued=valued, fleets=True)
    panel = book.panel(telling, stated=False)
    found = panel._times.valuation or panel._times.end.max()
    assert found == pytest.approx(in_years([book.stop])[0], abs=0.03)
    if (telling, valued) != ("quarter", "2023-06-30"):  # a whole quarter needs no date
        assert sum("valuation_date" in each for each in panel.notes) == 1


def test_whole_years_get_no_date_and_no_note():
    panel = AwkwardBook(valued="2023-12-31", fleets=True).panel("calendar_year", stated=False)
    assert panel._times.valuation is None
    assert not [each for each in panel.notes if "valuation_date" in each]


@pytest.mark.parametrize("sizes", [[4, 9, 20], range(3, 60)])
def test_a_saved_fits_date_never_overrides_a_tables_own(sizes):
    fit = fit_of(panel_of(fleets(sizes, 0.25)))
    for share in (0.25, 0.5, 1):
        found = fit.rate(panel_of(fleets(sizes, share)), exposure="latest")["exposure"]
        np.testing.assert_allclose(found, list(sizes), rtol=1e-6)


def test_a_date_that_the_table_only_hints_at_is_asked_for():
    book = fleets([10] * 5, 1)
    book.loc[book["period"] == 2023, "exposure"] = [2, 4, 5, 6, 7]
    panel = panel_of(book)
    with pytest.warns(bm.BayesBMWarning, match="valuation_date"):
        fit_of(panel).rate(panel, exposure="latest")
    stated = panel_of(book, valuation_date="2023-07-01")
    found = fit_of(stated).rate(stated, exposure="latest")["exposure"]
    np.testing.assert_allclose(found, np.array([2, 4, 5, 6, 7]) + 10 * 183 / 365)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (0, {"valuation_date": "2022-06-30"}, "period 2023, which starts after"),
        (-2020, {"valuation_date": "2023-06-30"}, "only numbered"),
        (0, {"valuation_date": "soon"}, "valuation_date"),
        (0, {"years": "fiscal"}, "'calendar' or 'policy'"),
    ],
)
def test_an_option_that_cannot_be_right_is_refused(change, options, message):
    book = fleets([3, 4], 0.5)
    with pytest.raises(bm.BayesBMError, match=message):
        panel_of(book.assign(period=book["period"] + change), **options)


def test_the_commands_take_the_date(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fleets([8], 181 / 365).to_csv("book.csv", index=False)
    fit_of(panel_of(fleets([8, 9, 10], 1))).save("fit.nc")
    main(
        [
            "rate",
            "fit.nc",
            "book.csv",
            "--exposure",
            "latest",
            "--valuation-date",
            "2023-06-30",
            "--out",
            "r.csv",
        ]
    )
    assert pd.read_csv("r.csv")["exposure"].tolist() == pytest.approx([8])


@pytest.mark.parametrize(("day_first", "label"), [(False, "09/01/{}"), (True, "01/09/{}")])
def test_other_tables_are_read_as_the_fitted_book_was(day_first, label, tmp_path):
    book = fleets([1] * 4, 1)
    book["period"] = book["period"].map(label.format)
    panel, model = panel_of(book, day_first=day_first), bm.Model("poisson", "I(period - 2024)")
    fixed_fit(model, panel, [0.0, 0.3]).save(tmp_path / "fit.nc")
    fit, renewal = bm.load(tmp_path / "fit.nc"), {"period": label.format(2024), "exposure": 1}
    book.to_parquet(tmp_path / "book.parquet")
    fit.rate_parquet(tmp_path / "book.parquet", tmp_path / "rates.parquet")
    found = [
        pd.read_parquet(tmp_path / "rates.parquet")["frequency"].iloc[0],
        fit.rate(panel, pd.DataFrame([renewal | {"policy": 0}]))["frequency"].iloc[0],
        fit.quote(book[book["policy"] == 0], renewal)["frequency"],
    ]
    np.testing.assert_allclose(found, np.exp(0.3 * 8 / 12), rtol=2e-3)


@pytest.mark.parametrize(
    ("share", "valued", "years"),
    [(1, "2024-09-30", "policy"), (0.75, "2023-12-31", None), (0.41, "2024-02-29", None)],
)
def test_years_that_all_start_on_another_day_end_at_the_stated_date(share, valued, years):
    book = fleets([3, 5, 8, 9], share)
    panel = panel_of(book, valuation_date=valued, years=years)
    fit = fixed_fit(bm.Model("poisson", "I(period - 2023)"), panel, [0.0, 0.2])
    rates = fit.rate(panel, exposure="latest")
    assert rates["in_force"].all()
    np.testing.assert_allclose(
        rates["frequency"], np.exp(0.2 * share) * np.array([3, 5, 8, 9]), 0.005
    )
    for history in (book, book[book["policy"] == 0]):  # without the options
        found = fit.rate(panel_of(history), exposure="latest")["frequency"]
        np.testing.assert_allclose(found, rates["frequency"][: len(found)], rtol=1e-6)


def test_a_date_that_lapses_alone_could_explain_is_warned_of():
    book = fleets([1.0] * 12, 1)
    book.loc[book["period"] == 2023, "exposure"] = np.linspace(0.55, 0.8, 12)
    panel = panel_of(book)
    with pytest.warns(bm.BayesBMWarning, match="may only have lapsed: give .* valuation_date"):
        fit_of(panel).rate(panel, exposure="latest")


def test_a_new_fleets_running_term_is_in_force_and_its_size_is_warned_of():
    book = AwkwardBook(seed=3, policies=150, valued="2023-04-26", fleets=True, turnover=0.5)
    panel = book.panel("underwriting_year")
    with pytest.warns(bm.BayesBMWarning, match="new or changing fleet"):
        rates = fit_of(panel).rate(panel, exposure="latest")
    assert (rates["in_force"] != book.truth["in_force"]).sum() <= 1


@pytest.mark.parametrize("valued", ["2023-03-31", "2023-06-30"])
@pytest.mark.parametrize("grouped", ["year", None])
def test_a_window_of_one_year_has_four_quarters_however_they_are_grouped(valued, grouped):
    book = AwkwardBook(policies=40, valued=valued, turnover=0)
    fit = fit_of(book.panel("quarter"))
    found = fit.rate(book.panel("quarter", group_periods=grouped), window=1)["past_claims"]
    assert found.sum() == (book.claims["loss_date"] >= book.stop - pd.DateOffset(years=1)).sum()
