"""Every route to a premium gives the same one, however the periods are labelled."""

import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from amounts import losses_of
from fixed import classed_book, fixed_fit, panel_of
from hypothesis import given, settings
from hypothesis import strategies as st
from labels import STYLES, relabelled

import bayes_bm as bm
from bayes_bm.cli.main import main
from bayes_bm.inference.spec import MODELS
from bayes_bm.rating import partitioned

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
REFINEMENTS = {
    "trend": {},
    "pooled": {"pooled": np.linspace(-0.2, 0.2, 5), "pooled_sd": [0.2]},
    "calendar": {"calendar": [0, 0.1, 0.3, 0.2], "calendar_sd": 0.1},
    "variance": {"variance_slopes": [0.3, 0, -0.3], "variance_sd": 0.3},
}


@cache
def book_and_claims(fleets):
    """Fleets are a table of vehicle-years, or a row for each vehicle with its dates."""
    rng, book = np.random.default_rng(2), classed_book(45, frequency=1.5)
    book = book.assign(cost=500.0 + 10 * book["policy"], units=1 + book["policy"] % 3)
    if fleets == "table":
        book["exposure"] *= book["units"]
    elif fleets == "dated":
        book = (
            book.loc[book.index.repeat(book["units"])].reset_index(drop=True).assign(exposure=1.0)
        )
        book = book.assign(covered_from=book["period"].map("{}-01-01".format))
        book = book.assign(covered_to=book["period"].map("{}-12-31".format))
    paid = book.loc[book.index.repeat(book["claims"]), ["policy", "period"]]
    return book, paid.assign(amount=rng.lognormal(7 + rng.normal(0, 1, 46)[paid["policy"]], 0.4))


@cache
def amounts(fleets, style, inflation):
    book, paid = (relabelled(each, style) for each in book_and_claims(fleets))
    model = bm.Severity("kind", inflation=inflation)
    return model.fit(panel_of(book), losses_of(paid), draws=15, chains=2, seed=2)


def counts(name, refinements, panel):
    has = set(refinements) - (set() if "shared_var" in MODELS[name] else {"variance"})
    formula = "kind" + " + scale(period)" * ("trend" in has) + " + (1 | zone)" * ("pooled" in has)
    model = bm.Model(
        name, formula, variance="kind" if "variance" in has else None, calendar="calendar" in has
    )
    values = dict.fromkeys(MODELS[name], 0.5)
    for each in sorted(has):
        values |= REFINEMENTS[each]
    beta = np.random.default_rng(1).normal(0.2, 0.1, (8, 3 + ("trend" in has)))
    return fixed_fit(model, panel, beta, **values)


def by_every_route(fit, cost, book, losses, exposure, folder, **window):
    """Yield tables by policy. The first is `rate`'s."""
    panel, options = panel_of(book), {"losses": losses, "exposure": exposure, **window}
    yield (rates := fit.rate(panel, None, cost, **options))
    renewals = book[book["period"] == book.groupby("policy")["period"].transform("last")]
    renewals = renewals[["policy", "kind", "zone", "cost", "exposure"]]
    renewals = renewals if exposure else renewals.assign(exposure=1.0)
    yield fit.rate(panel, renewals, cost, losses=losses, **window).drop(columns="in_force")
    for policy in rates.index[[0, 1, rates["in_force"].argmin()]]:
        rows, renewal = (each[each["policy"] == policy] for each in (book, renewals))
        for found in (
            fit.quote(rows, None, cost, **options),
            fit.quote(rows, renewal, cost, losses=losses, **window),
            fit.explain(panel, policy, None, cost, max_claims=0, **options).rate.to_dict(),
        ):
            yield pd.DataFrame(found, [policy]).drop(columns="in_force", errors="ignore")
    prediction = fit.predict(panel, None, cost, max_claims=0, **options)
    yield pd.DataFrame(
        {"frequency": prediction.table["mean"], "p_no_claim": prediction.probabilities[0]}
    )
    if cost is not None:
        yield prediction.loss["mean"].to_frame("premium")
    book.to_parquet(folder / "book.parquet")
    with patch.object(partitioned, "_BUCKET_ROWS", len(book) // 2):
        fit.rate_parquet(folder / "book.parquet", folder / "out.parquet", severity=cost, **options)
    yield pd.read_parquet(folder / "out.parquet").set_index("policy")


def by_command(cost, book, paid, exposure, folder, **window):
    book.to_csv(folder / "book.csv", index=False)
    words = ["rate", folder / "fit.nc", folder / "book.csv", "--out", folder / "out.csv"]
    words += ["--exposure", exposure] if exposure else []
    words += [f"--{name}={value}" for name, value in window.items()]
    if paid is not None:
        paid.to_csv(folder / "paid.csv", index=False)
        words += [
            "--severity",
            folder / "cost.nc",
            "--losses",
            folder / "paid.csv",
            "--amount",
            "amount",
        ]
    elif cost is not None:
        words += ["--severity", cost]
    assert main([str(each) for each in words]) == 0
    return pd.read_csv(folder / "out.csv", index_col=0)


def assert_same(found, expected, rtol=1e-6):
    wanted = expected.loc[found.index, found.columns]
    np.testing.assert_allclose(found.astype(float), wanted.astype(float), rtol=rtol, atol=1e-9)


CASES = st.fixed_dictionaries(
    {
        "name": st.sampled_from(list(MODELS)[::-1]),
        "refinements": st.sets(st.sampled_from(list(REFINEMENTS))),
        "cost": st.sampled_from(["fitted", "fitted", "cost", 900, None]),
        "inflation": st.sampled_from([0.08, 0.0]),
        "fleets": st.sampled_from([None, "table", "dated"]),
        "style": st.sampled_from(list(STYLES)[1:]),
    }
)


@settings(max_examples=5)
@given(CASES)
def test_all_routes_agree_and_labels_change_nothing(case):
    assert_routes_agree(**case)


@pytest.mark.slow
@settings(max_examples=30)
@given(CASES)
def test_all_routes_agree_on_many_more_books(case):
    assert_routes_agree(**case)


@pytest.mark.parametrize(
    ("style", "refinements", "window", "years"),
    [
        ("years", {"variance"}, {"window": 2, "lag": 1}, [2021, 2022]),
        *(
            pytest.param(style, {"trend", "calendar"}, window, years, marks=pytest.mark.slow)
            for style in STYLES
            for window, years in [({"window": 1}, [2023]), ({"lag": 2}, [2020, 2021])]
        ),
    ],
)
def test_a_window_is_a_history_cut_by_hand_by_every_route(
    style, refinements, window, years, tmp_path
):
    book, paid = (x[(x["policy"] > 2) | (x["period"] != years[0])] for x in book_and_claims(None))
    fit, cost = counts("nb_shared", refinements, panel_of(book)), amounts(None, "years", 0.08)
    cut, its_claims = (each[each["period"].isin(years)] for each in (book, paid))
    renewals = book.drop_duplicates("policy", keep="last").assign(period=2024, exposure=1.0)
    expected = fit.rate(panel_of(cut), renewals, cost, losses=losses_of(its_claims))
    assert expected["past_periods"].unique().tolist() == [len(years) - 1, len(years)]

    book, paid = (relabelled(each, style) for each in (book, paid))
    fit, cost = counts("nb_shared", refinements, panel_of(book)), amounts(None, style, 0.08)
    fit.save(tmp_path / "fit.nc")
    cost.save(tmp_path / "cost.nc")
    routes = by_every_route(fit, cost, book, losses_of(paid), None, tmp_path, **window)
    for found in (*routes, by_command(cost, book, paid, None, tmp_path, **window)):
        assert_same(found.drop(columns="in_force", errors="ignore"), expected, rtol=1e-4)


def assert_routes_agree(name, refinements, cost, inflation, fleets, style):
    exposure, modelled = "latest" if fleets == "table" else None, cost == "fitted"

    def fitted(style):
        book, paid = (relabelled(each, style) for each in book_and_claims(fleets))
        own = (amounts(fleets, style, inflation), paid) if modelled else (cost, None)
        return counts(name, refinements, panel_of(book)), book, *own

    fit, book, severity, paid = fitted(style)
    losses = losses_of(paid) if modelled else None
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        fit.save(folder / "fit.nc")
        loaded = bm.load(folder / "fit.nc"), severity
        if modelled:
            severity.save(folder / "cost.nc")
            loaded = loaded[0], bm.load(folder / "cost.nc")
        expected, *others = by_every_route(fit, severity, book, losses, exposure, folder)
        others += by_every_route(*loaded, book, losses, exposure, folder)
        others.append(by_command(severity, book, paid, exposure, folder))
    for found in others:
        assert_same(found, expected)
    fit, book, severity, _ = fitted("years")
    assert_same(fit.rate(panel_of(book), None, severity, exposure=exposure), expected, rtol=1e-4)
    if fleets == "dated":
        assert expected["exposure"].tolist() == (1 + expected.index % 3).tolist()
