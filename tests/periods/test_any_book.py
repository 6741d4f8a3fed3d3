"""Awkward books drawn at random get their true price, in every telling and by every route."""

from dataclasses import replace

import brute_force
import engines
import numpy as np
import pandas as pd
import pytest
from awkward import DAY, LISTS, TABLES, VAN, AwkwardBook, in_years
from fixed import fixed_fit

import bayes_bm as bm

SEEDS = 4
SHOW_TERMS = (*LISTS, "underwriting_year", "start_date")
BY_TERM = SHOW_TERMS[1:]  # whose periods are the terms
RATE, V, ALPHA, RHO = np.array([0.45, 0.55]), np.array([0.6, 0.4]), np.array([0.1, 0.3]), 0.7
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def drawn(seed, telling):
    """Return a book, whether its model fades, and options of `rate`."""
    rng = np.random.default_rng([seed, (*LISTS, *TABLES).index(telling)])
    valued = pd.Timestamp("2023-01-01") + int(rng.integers(365)) * DAY
    fleets, fading, all_year_round = rng.random(3) < [0.5, 0.5, 0.8]
    book = AwkwardBook(seed, 60, str(valued.date()), all_year_round, fleets, season=2, storm=4)
    window, lag = [(None, 0), (1, 0), (3, 0), (2, 1)][rng.integers(4) * (telling in SHOW_TERMS)]
    if seed == 0 and telling in SHOW_TERMS:  # where most rules meet
        fading, window, lag = True, 3, 1
    return book, bool(fading), {"window": window, "lag": lag, "exposure": "latest" if fleets else 1}


def fit_of(panel, fading, draws=(0, 1)):
    model, draws = bm.Model("nb_shared", "kind", mixing="gamma", fading=fading), list(draws)
    values = {"shared_var": V[draws], "alpha": ALPHA[draws]} | (
        {"persistence": RHO} if fading else {}
    )
    return fixed_fit(model, panel, np.log([[x, VAN] for x in RATE[draws]]), **values)


def by_brute_force(book, telling, fading, policy, window, lag, **_):
    """Return a policy's claims next year, summed over a grid of θ at each draw."""
    own, truth = book.in_window(window, lag).query(f"policy == {policy}"), book.truth.loc[policy]
    starts = in_years(own["term"]) if telling in BY_TERM else own["first"].dt.year
    own = own.assign(
        weight=own.eval("days * vehicles / 365.25") * np.where(own["kind"] == "van", VAN, 1)
    )
    past, now = own.groupby(starts)[["claims", "weight"]].sum(), in_years([book.stop])[0]
    times = [*(past.index + np.minimum(past.index + 1, now)) / 2, now + 0.5]
    found = []
    for rate, v, alpha in zip(RATE, V, ALPHA, strict=True):
        history, coefficient = (past["claims"], rate * past["weight"]), 1
        if len(past):
            _, theta, chance = brute_force.faded(
                *history, times, v, alpha, RHO if fading else 1, "gamma", 0.03
            )
            coefficient = theta @ chance
        found.append(rate * coefficient)
    return np.mean(found) * truth["exposure"] * (VAN if truth["kind"] == "van" else 1)


def shown(book, telling):
    """Return the policies in force of which a telling can show next year's cover."""
    own = book.holders[book.truth["in_force"]]
    if telling not in LISTS:  # a period's rows have no order, and a newcomer no first day
        recent = book.stop - 2 * 366 * DAY
        own = own[~own["change"].between(recent, book.stop)]
        own = own if telling == "start_date" else own[own["first"] < recent]
    if telling == "underwriting_year":  # a term that has just ended may yet be renewed
        own = own[np.abs(own["first"].dt.dayofyear - book.stop.dayofyear) > 1]
    return own.index


@pytest.mark.parametrize("telling", [*LISTS, *TABLES])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_rate_gives_the_true_cover_claims_and_premium(seed, telling):
    book, fading, options = drawn(seed, telling)
    panel, some = book.panel(telling), shown(book, telling)
    rates = fit_of(panel, fading).rate(panel, **options)
    if telling in SHOW_TERMS:
        assert not rates["in_force"][~book.truth["in_force"]].any()
    assert rates["in_force"][some].all()
    rates, claims = rates.loc[some], book.claims_in_window(options["window"], options["lag"])
    np.testing.assert_allclose(rates["exposure"], book.truth["exposure"][some], rtol=0.006)
    assert rates["past_claims"].tolist() == claims[some].tolist()
    right = [by_brute_force(book, telling, fading, x, **options) for x in some[:12]]
    np.testing.assert_allclose(rates["frequency"][:12], right, rtol=0.01)


@pytest.mark.parametrize("telling", [*LISTS, *TABLES])
@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_every_route_gives_the_same(seed, telling, tmp_path):
    book, fading, options = drawn(seed, telling)
    panel, some = book.panel(telling), shown(book, telling)
    fit = fit_of(panel, fading)
    rates = fit.rate(panel, **options).loc[some]
    fit.save(tmp_path / "fit")
    panel.frame.to_parquet(tmp_path / "book.parquet")
    fit = bm.load(tmp_path / "fit")
    fit.rate_parquet(tmp_path / "book.parquet", tmp_path / "rates.parquet", **options)
    renewals = book.truth.loc[some, ["kind", "exposure"]].reset_index()
    histories = (panel.frame.query(f"policy == {x}") for x in some[:5])
    routes = {
        "renewals": fit.rate(panel, renewals, **options | {"exposure": None}),
        "parquet": pd.read_parquet(tmp_path / "rates.parquet").set_index("policy").loc[some],
        "quote": pd.DataFrame([fit.quote(x, **options) for x in histories]),
        "explain": pd.DataFrame([fit.explain(panel, x, **options).rate for x in some[:2]]),
    }
    for route, found in routes.items():
        for name in ("exposure", "frequency"):
            right = rates[name][: len(found)]
            np.testing.assert_allclose(found[name], right, rtol=0.011, err_msg=f"{route}: {name}")
    means = (
        fit.predict(panel, **options).table["mean"],
        fit.rate_draws(panel, **options)["frequency"].mean(["chain", "draw"]).to_series(),
    )
    for found in means:
        np.testing.assert_allclose(found[some], rates["frequency"], rtol=0.002)


@pytest.mark.parametrize("telling", [*LISTS, *TABLES])
@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_the_raters_tables_and_query_give_it_too(seed, telling, tmp_path):
    book, fading, options = drawn(seed, telling)
    panel = book.panel(telling)
    fit = fit_of(panel, fading, draws=[0, 0])  # a rater holds one value of each parameter
    (rater := fit.rater(panel, **options)).save(query := tmp_path / "rater.sql")
    found = engines.on_duckdb(query.read_text(), **rater.inputs).rename(index=int).sort_index()
    for prices in (found["frequency"], rater.reconciliation.table["rater"]):
        np.testing.assert_allclose(prices, fit.rate(panel, **options)["frequency"], rtol=0.005)


@pytest.mark.parametrize("telling", SHOW_TERMS)
@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_the_french_scale_follows_the_terms(seed, telling):
    book = replace(drawn(seed, telling)[0], fleets=False, frequency=0.2)
    found = bm.Scale.french().follow(book.panel(telling))["multiple"]
    np.testing.assert_allclose(found, book.french())
