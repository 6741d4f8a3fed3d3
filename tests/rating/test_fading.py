"""Every route to a premium under an effect that fades, against brute force."""

import brute_force
import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.data.cuts import recut
from bayes_bm.data.spells.simulated import straddling_lists

V, ALPHA, RHO, RATE = 0.8, 0.5, 0.8, 0.6
KINDS = ("policy", "calendar")
MODEL = bm.Model("nb_shared", fading=True)
YEARS = {1: [2019, 2020, 2021, 2022], 2: [2019, 2022], 3: [2019, 2020], 4: [2022]}
CLAIMS = {1: [3, 0, 1, 0], 2: [0, 2], 3: [1, 4], 4: [0]}
BOOK = pd.DataFrame(
    [(p, *row) for p in YEARS for row in zip(YEARS[p], CLAIMS[p], strict=True)],
    columns=["policy", "period", "claims"],
)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def fit_of(panel, persistence=RHO, model=MODEL):
    own = {"persistence": persistence} if model.fading else {}
    return fixed_fit(model, panel, [np.log(RATE)], shared_var=V, alpha=ALPHA, **own)


def coefficient(claims, times, rate=RATE):
    _, theta, chance = brute_force.faded(claims, [rate] * len(claims), times, V, ALPHA, RHO)
    return theta @ chance


@pytest.fixture(scope="module")
def panel():
    return panel_of(BOOK)


def test_every_route_allows_for_gaps_and_for_the_time_since_a_lapse(panel, tmp_path):
    fit_of(panel).save(tmp_path / "fit.nc")
    fit, expected = (
        bm.load(tmp_path / "fit.nc"),
        [coefficient(CLAIMS[p], [*YEARS[p], 2023]) for p in YEARS],
    )
    BOOK.to_parquet(tmp_path / "book.parquet")
    fit.rate_parquet(tmp_path / "book.parquet", tmp_path / "rates.parquet")
    routes = [
        fit.rate(panel)["bm"],
        fit.rate(panel, pd.DataFrame({"policy": list(YEARS)}))["bm"],
        fit.predict(panel).table["mean"] / RATE,
        [fit.explain(panel, p).rate["bm"] for p in YEARS],
        [fit.quote({"period": YEARS[p], "claims": CLAIMS[p]}, {})["bm"] for p in YEARS],
        pd.read_parquet(tmp_path / "rates.parquet").sort_values("policy")["bm"],
    ]
    for found in routes:
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert fit.quote(CLAIMS[1], {})["bm"] == pytest.approx(expected[0])


def test_a_later_renewal_and_a_window_count_from_the_priced_year(panel):
    fit, renewals = fit_of(panel), pd.DataFrame({"policy": [1, 9], "period": 2025})
    later = [coefficient(CLAIMS[1], [*YEARS[1], 2025]), 1]
    np.testing.assert_allclose(fit.rate(panel, renewals)["bm"], later, rtol=1e-6)
    found = fit.rate(panel, window=2, lag=1).at[1, "bm"]
    assert found == pytest.approx(coefficient([0, 1], [2020, 2021, 2023]))


def test_quarters_fade_by_their_own_time():
    labels = [f"{year}Q{k}" for year in (2021, 2022) for k in (1, 2, 3, 4)]
    claims = [2, 0, 0, 1, 0, 0, 1, 0]
    book = {"policy": 1, "period": labels, "claims": claims, "exposure": 0.25}
    panel = panel_of(book, group_periods="none")
    expected = coefficient(claims, [*np.arange(8) / 4, 2.375], RATE / 4)
    fit = fit_of(panel)
    assert fit.rate(panel).at[1, "bm"] == pytest.approx(expected)
    labelled = {"policy": 1, "period": [f"2023Q{k}" for k in (1, 2, 3, 4)], "exposure": 0.25}
    assert fit.rate(panel, pd.DataFrame(labelled)).at[1, "bm"] == pytest.approx(expected)
    middle = coefficient([0, 0, 1, 0], [0, 0.25, 0.5, 0.75, 1.375], RATE / 4)
    assert fit.quote([1], {"exposure": 1})["bm"] == pytest.approx(middle)
    with pytest.warns(bm.BayesBMWarning, match="fading effect that is approximate"):
        fit.coefficient_table(frequency=RATE)


@pytest.mark.parametrize("years", KINDS)
@pytest.mark.parametrize("valued", ["2023-03-31", "2023-07-15", "2023-12-31"])
def test_a_bare_list_is_the_years_just_before_the_renewal(valued, years):
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    lists = straddling_lists(60, "policy", 0.5, 1, seed=1)
    fit = fit_of(bm.build_panel(*lists, **names, valuation_date=valued, years=years))
    found = fit.quote([0, 0, 3], {"exposure": 1})["bm"]
    assert found == pytest.approx(coefficient([0, 0, 3], range(4)))


@pytest.mark.parametrize("years", ["policy", "calendar"])
def test_each_policy_renews_a_year_after_its_own_last_term(years):
    starts = ["2019-02-01", "2019-11-01"] if years == "policy" else ["2019-01-01"] * 2
    spells = pd.DataFrame({"policy": [1, 2], "start": pd.to_datetime(starts)})
    spells["end"] = spells["start"] + pd.DateOffset(years=3, days=-1)
    claims = spells.assign(loss_date=spells["start"] + pd.DateOffset(days=400))
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    lists = spells, claims[["policy", "loss_date"]]
    panel = bm.build_panel(*lists, **names, years=years, valuation_date=spells["end"].max())
    found = fit_of(panel).rate(panel)["bm"]
    # The first has lapsed nine months before the book's end, and is priced from then.
    ahead = [3.75 if years == "policy" else 3, 3]
    expected = [coefficient([0, 1, 0], [0, 1, 2, each]) for each in ahead]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_at_a_persistence_of_one_every_number_is_the_plain_model_s(panel):
    fading, plain = fit_of(panel, 1), fit_of(panel, model=bm.Model("nb_shared"))
    pd.testing.assert_frame_equal(fading.rate(panel), plain.rate(panel), rtol=1e-12)
    chances = (each.predict(panel).probabilities for each in (fading, plain))
    pd.testing.assert_frame_equal(*chances, rtol=1e-12)


def test_explain_gives_each_year_s_weight_and_what_a_claim_still_costs(panel):
    found, times = fit_of(panel).explain(panel, 2), [2019, 2022, 2023]
    weights = brute_force.faded_weights([RATE] * 2, times, V, ALPHA, RHO)
    np.testing.assert_allclose(found.history["buhlmann_weight"], weights)
    assert found.rate["buhlmann_z"] == pytest.approx(weights.sum())
    after = [coefficient([0], [0, 1]), found.rate["bm"]]
    np.testing.assert_allclose(found.history["bm"], after, rtol=1e-6)
    assert found.next_period.at[2, "bm"] == pytest.approx(coefficient([0, 2, 2], [*times, 2024]))
    for years in (1, 2, 5):
        later = [*times, *range(2024, 2024 + years)]
        clean, charged = (coefficient([0, 2, n, *[0] * (years - 1)], later) for n in (0, 1))
        assert found.claim_cost.at[years, "surcharge"] == pytest.approx(charged / clean - 1, 1e-5)
    assert "still costs" in repr(found)


def test_the_table_has_the_range_over_time_and_the_surcharges(panel):
    cell = fit_of(panel).coefficient_table(frequency=RATE, years=3).loc[3, 1]
    assert cell["bm"] == cell["bm_max"] == pytest.approx(coefficient([0, 0, 1], range(4)))
    assert cell["bm_min"] == pytest.approx(coefficient([1, 0, 0], range(4)))
    clean, charged = (coefficient([0, 0, n, 0], range(5)) for n in (1, 2))
    assert cell["surcharge_2"] == pytest.approx(charged / clean - 1, 1e-5)


def test_the_chance_of_a_count_is_a_ratio_of_likelihoods(panel):
    found = fit_of(panel).predict(panel).probabilities.at[3, 2]
    longer = brute_force.faded([1, 4, 2], [RATE] * 3, [0, 1, 4, 5], V, ALPHA, RHO)[0]
    past = brute_force.faded([1, 4], [RATE] * 2, [0, 1, 4], V, ALPHA, RHO)[0]
    assert found == pytest.approx(np.exp(longer - past), 1e-5)


def test_many_draws_are_rated_as_if_each_were_integrated():
    book = bm.simulate(60, frequency=1, persistence=0.7, rating_factors=True, seed=1)
    panel, rng = panel_of(book), np.random.default_rng(1)
    drawn = {"shared_var": rng.gamma(80, 0.01, 2000), "persistence": rng.beta(30, 5, 2000)}
    fit = fixed_fit(MODEL, panel, rng.normal(0, 0.05, (2000, 1)), alpha=0.3, **drawn)
    gap = (fit.rate(panel).select_dtypes(float) / fit.rate(panel, draws=2000) - 1).abs().max()
    assert gap[["bm", "frequency", "buhlmann_z", "p_no_claim"]].max() < 1e-3
    assert gap.max() < 0.01


def test_what_cannot_take_fading_says_why(panel):
    with pytest.raises(bm.SpecError, match="long run"):
        bm.Scale(levels=4, up=1).relativities(fit_of(panel), panel)
    with pytest.raises(bm.SpecError, match="no latent form"):
        MODEL.build(panel, "latent")
    for name, why in (("nb", "no shared effect"), ("nb_shared_saturated", "two kinds of noise")):
        with pytest.raises(bm.SpecError, match=why):
            bm.Model(name, fading=True)
    with pytest.raises(bm.SpecError, match="takes no prior on 'persistence'"):
        bm.Model("nb_shared", priors={"persistence": bm.Prior("beta", a=1, b=1)})


def test_the_plot_of_credibility_levels_off(panel):
    line = bm.plots.credibility(fit_of(panel), RATE, years=4).lines[0].get_ydata()
    assert line[4] == pytest.approx(
        brute_force.faded_weights([RATE] * 4, range(5), V, ALPHA, RHO).sum()
    )


@pytest.mark.parametrize("style", ["{}Q{}", "count"])
def test_quarters_taken_by_years_are_whole_years_apart(style):
    quarters = [(2020, 3), (2020, 4), *((y, k) for y in (2021, 2022) for k in (1, 2, 3, 4))]
    rows = [(1, *each) for each in quarters] + [(2, 2022, 4), (3, 2020, 1), (3, 2020, 2)]
    rows += [(p, y, k) for p in range(4, 9) for y in (2020, 2021, 2022) for k in (1, 2, 3, 4)]
    book = pd.DataFrame(rows, columns=["policy", "year", "quarter"]).assign(exposure=0.25)
    book["period"] = [style.format(*each[1:]) for each in rows]
    if style == "count":
        book["period"] = [f"Q{4 * (year - 2020) + k}" for _, year, k in rows]
    panel = panel_of(book.assign(claims=1 * (book["quarter"] == 4)), group_periods="year")
    found = fit_of(panel).rate(panel)["bm"]
    cases = [([1, 1, 1], [0.5, 1, 1], [0, 1, 2, 3]), ([1], [0.25], [2, 3]), ([0], [0.5], [0, 3])]
    for own, (claims, exposure, times) in zip(found, cases, strict=False):
        _, theta, chance = brute_force.faded(
            claims, RATE * np.array(exposure), times, V, ALPHA, RHO
        )
        assert own == pytest.approx(theta @ chance, 1e-5)


def test_policy_years_are_a_year_apart_however_they_are_labelled_or_cut():
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    lists = straddling_lists(60, "policy", 0.5, 1, seed=1)
    cut = {x: bm.build_panel(*lists, **names, valuation_date="2023-12-31", years=x) for x in KINDS}
    for kind, other in (KINDS, KINDS[::-1]):
        rates = [fit_of(x).rate(x)["bm"] for x in (cut[kind], recut(cut[other], kind))]
        np.testing.assert_allclose(*rates, rtol=2e-3)
