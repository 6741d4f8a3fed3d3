"""Periods that are not years: how they are grouped, and what fits and checks make of them."""

from functools import reduce

import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.cli.main import main

pytestmark = pytest.mark.filterwarnings("error:The periods of", "ignore:.*told from zero")
MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")
QUARTERS = MONTHS[::3]
LABELS = {
    "2019Q1": [f"{d.year}Q{d.quarter}" for d in QUARTERS],
    "Q1 19": [f"Q{d.quarter} {d:%y}" for d in QUARTERS],
    "20191": [d.year * 10 + d.quarter for d in QUARTERS],
    "2019.25": [d.year + (d.quarter - 1) / 4 for d in QUARTERS],
    "every third month": [f"{d.year}-{d.month + 2:02}" for d in QUARTERS],
    "2019H1": ["2019H1", "2019H2", "2020H1", "2020H2"],
    "2019-1": ["2019-1", "2019-2", "2020-1", "2020-2"],
    "Jan-19": [f"{d:%b-%y}" for d in MONTHS],
    "201901": [int(f"{d:%Y%m}") for d in MONTHS],
    "012019": [f"{d:%m%Y}" for d in MONTHS],
    "pandas periods": list(MONTHS.to_period("M")),
    "first days": list(MONTHS),
    "last days": list(QUARTERS + pd.offsets.QuarterEnd()),
    "01/04/2019": [f"{d:%d/%m/%Y}" for d in QUARTERS],
    "20190401": [int(f"{d:%Y%m%d}") for d in QUARTERS],
    "serial dates": list((QUARTERS - pd.Timestamp("1899-12-30")).days),
    "numbered": list(range(1, 25)),
    "Month 1": [f"Month {k}" for k in range(1, 25)],
}


@pytest.mark.parametrize("name", LABELS)
def test_regular_periods_make_two_years_and_a_fit_knows_their_length(name):
    labels = LABELS[name]
    rows = {"policy": np.repeat(range(10), len(labels)), "period": labels * 10, "claims": 1}
    rows |= {"exposure": 2 / len(labels)}
    options = {"day_first": True} if "/" in name else {}
    panel = panel_of(rows, group_periods="year", **options)
    assert panel.period_index.tolist() == np.repeat([0, 1], len(labels) // 2).tolist() * 10
    assert panel.periods.tolist() in ([2019, 2020], [1, 2])
    apart = panel_of(rows, group_periods="none", **options)
    assert fixed_fit(bm.Model("poisson"), apart, [0.0]).record.periods_a_year == len(labels) // 2


@pytest.mark.parametrize(
    ("dates", "years"),
    [
        # Own anniversaries, a change after New Year, and an extract that starts mid-term.
        (["2019-07-01 2020-02-10 2020-07-01", "2019-02-02 2019-11-05 2020-11-04"], "9 9 0 8 9 0"),
        # The same, by the month in which each row starts.
        (["2019-07 2020-02 2020-07 2021-07", "2019-11 2020-11 2021-11"], "9 9 0 1 9 0 1"),
        # Cut at New Year, with entry in the middle of a year.
        (["2019-07-01 2020-01-01 2020-09-01", "2019-01-01 2020-01-01"], "9 0 0 9 0"),
        # Everybody renews in April.
        (["2019-04-01 2020-02-01 2020-04-01", "2020-01-15 2020-04-01"], "9 9 0 9 0"),
        # The dates are where cover ends.
        (["2019-12-31 2020-05-17 2020-12-31", "2019-12-31 2020-12-31"], "9 0 0 9 0"),
    ],
)
def test_dates_fall_in_each_policys_own_year(dates, years):
    rows = [(i, date) for i, each in enumerate(dates) for date in each.split()]
    frame = pd.DataFrame(rows, columns=["policy", "period"]).assign(claims=0, exposure=0.5)
    panel = panel_of(frame, group_periods="year")
    assert [str(year)[-1] for year in panel.periods[panel.period_index]] == years.split()
    assert "group_periods" in panel_of(frame).notes[-1]


@pytest.mark.parametrize("labels", [[2019, 2020], [1, 2], ["2019/20", "2020/21"], MONTHS[::12]])
def test_years_stay_years_without_a_word(labels):
    exposure = np.random.default_rng(1).uniform(0.05, 1, 100)
    rows = {"policy": np.repeat(range(50), 2), "period": list(labels) * 50, "exposure": exposure}
    panel = panel_of(rows | {"claims": np.arange(100) % 3})
    assert panel.notes == ()
    assert not any("periods are" in note for note in bm.score_tests(panel, seed=1).notes)
    assert fixed_fit(bm.Model("poisson"), panel, [0.0]).record.periods.yearly


def cut(years, parts):
    """The same claims, dealt over the months or half-years in which they fell."""
    claims = np.random.default_rng(3).multinomial(years["claims"], [1 / parts] * parts).ravel()
    rows = years.loc[years.index.repeat(parts)].assign(claims=claims, exposure=1 / parts)
    months = np.tile(np.arange(1, 13, 12 // parts), len(years))
    return rows.assign(period=rows["period"] * 100 + months)


@pytest.fixture(scope="module")
def years():
    return bm.simulate(500, 3, frequency=0.6, shared_var=0, alpha=2, seed=7)


def test_the_checks_work_by_years_and_say_so(years):
    yearly, monthly = panel_of(years), panel_of(cut(years, 12))
    ours, right = (bm.verdict(each, draws=200, seed=1) for each in (monthly, yearly))
    assert ours.outcome == right.outcome != "history_predicts"
    assert ours.tests.p_values == pytest.approx(right.tests.p_values, rel=1e-4)
    assert "are months" in ours.notes[0] == ours.tests.notes[0]
    columns = ["frequency", "p_no_claim", "past_periods"]
    np.testing.assert_allclose(
        ours.fit.rate(monthly)[columns], right.fit.rate(yearly)[columns], 0.01
    )
    held_out = bm.backtest(bm.Model("nb"), monthly, draws=200, seed=1)
    assert held_out.periods["claims"].to_dict() == {"2022": years["claims"][2::3].sum()}
    assert "are months" in held_out.notes[0]


def test_a_plain_fit_warns_and_the_verdict_fits_it_again(years):
    halves = panel_of(cut(years, 2))
    with pytest.warns(bm.BayesBMWarning, match='half-years.*group_periods="year"'):
        fit = bm.Model("nb_shared").fit(halves, 200, seed=1)
    result = bm.verdict(halves, fits=[fit], draws=200)
    assert "Fitted again, by years: nb_shared." in result.notes
    assert result.evidence.shared_var < fit.summary().loc["shared_var", "mean"] / 3
    with pytest.warns(bm.BayesBMWarning, match="fitted to half-years.*are years"):
        fit.rate(panel_of(years), draws=10)


@pytest.mark.filterwarnings("ignore:No policy has")
def test_one_year_is_too_short(years):
    short = cut(years[years["period"] == 2020], 4)
    result = bm.verdict(panel_of(short), draws=200, seed=1)
    assert result.outcome == "too_little_data"
    assert "too short" in result.notes[0]
    with pytest.warns(bm.BayesBMWarning, match="too short"):
        bm.score_tests(panel_of(short), seed=1)
    assert bm.score_tests(panel_of(short, group_periods="none"), seed=1).p_values["nb"] < 0.01


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_the_commands_analyse_and_rate_by_years(years, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cut(years, 4).to_csv("book.csv", index=False)
    columns = [f"--{role}={role}" for role in ("policy", "period", "claims", "exposure")]
    options = ["--draws=100", "--seed=1", "--skip=sensitivity", "--hold-out=2021", "--out=out"]
    assert main(["analyse", "book.csv", *columns, *options]) == 0
    assert "The periods are quarters" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    for flags in ([], ["--group-periods=year"]):
        assert main(["rate", "out/fit.nc", "book.csv", *flags]) == 0
        assert pd.read_csv("premiums.csv").equals(pd.read_csv("out/premiums.csv"))
    assert set(pd.read_csv("premiums.csv")["past_periods"]) == {3}


def test_a_grouped_year_is_rated_at_its_latest_row_and_alone_as_in_the_book():
    rows = {"policy": np.repeat(range(20), 8), "period": list(range(1, 9)) * 20, "exposure": 0.25}
    book = pd.DataFrame(rows | {"claims": np.arange(160) % 2, "x": [0, 0, 0, 0, 0, 0, 0, 1] * 20})
    model = bm.Model("nb_shared", "x")
    fit = fixed_fit(model, panel_of(book, group_periods="year"), [-1, 0.5], shared_var=1, alpha=1)
    alone = fit.rate(panel_of(book[book["policy"] == 3]))
    assert alone["prior_frequency"].item() == pytest.approx(np.exp(-0.5))
    pd.testing.assert_frame_equal(alone, fit.rate(panel_of(book)).loc[[3]])


@pytest.mark.parametrize("b", [0, 0.4])
def test_a_years_claims_from_a_quarterly_fit_match_brute_force(b, tmp_path):
    rows = {"policy": 1, "period": LABELS["2019Q1"][:3], "claims": [0, 2, 1], "exposure": 0.25}
    panel = panel_of(rows, group_periods="none")
    name, own = ("nb_shared_saturated", {"saturated_var": b}) if b else ("nb_shared", {})
    fixed_fit(bm.Model(name), panel, [0.2], shared_var=0.5, alpha=0.9, **own).save(
        tmp_path / "f.nc"
    )
    fit, rate, counts = bm.load(tmp_path / "f.nc"), np.exp(0.2) / 4, np.arange(5)
    theta, weight = brute_force.posterior(
        [0, 2, 1], [rate] * 3, 0.5, 0.9, b, saturated="gamma", step=0.1
    )
    noise, log_weight = brute_force.effect_grid("gamma", b, 0.1)
    means = rate * np.outer(theta, noise)
    quarter = np.exp(brute_force.log_pmf(counts[:, None, None], means, 0.9) + log_weight).sum(
        axis=2
    )
    year = np.array([reduce(np.convolve, [each] * 4)[:5] for each in quarter.T])
    exact = weight @ year
    np.testing.assert_allclose(fit.predict(panel).probabilities.iloc[0, :5], exact, rtol=1e-4)
    story = fit.explain(panel, 1, max_claims=4)
    assert story.rate["p_no_claim"] == pytest.approx(exact[0], rel=1e-4)
    np.testing.assert_allclose(story.next_period["bm"], (weight * theta) @ year / exact, rtol=1e-4)


def test_simulated_totals_tables_and_scales_are_by_years_too():
    rows = {"policy": np.repeat(range(4000), 4), "period": LABELS["2019Q1"][:4] * 4000}
    panel = panel_of(rows | {"claims": [1, 0, 0, 0] * 4000, "exposure": 0.25}, group_periods="none")
    plain = fixed_fit(bm.Model("nb"), panel, [0.0], alpha=[4.0] * 400).predict(panel)
    assert plain.table["upper"].median() == stats.nbinom.ppf(0.95, 1, 0.5)
    assert plain.total.var() == pytest.approx(4000 * 2, rel=0.2)
    fit = fixed_fit(bm.Model("nb_shared"), panel, [0.0], shared_var=0.5, alpha=4)
    assert fit.coefficient_table(frequency=1).loc[(1, 1), "bm"] == pytest.approx(
        fit.rate(panel)["bm"].iloc[0]
    )
    ours = bm.Scale(levels=4).relativities(fit, frequency=1)
    right = bm.Scale(levels=4).relativities(frequency=1, shared_var=0.5, alpha=1)
    np.testing.assert_allclose(ours[right.columns], right)


def test_an_unknown_grouping_is_refused(years):
    with pytest.raises(bm.SpecError, match="'year' or 'none'"):
        panel_of(years, group_periods="month")
