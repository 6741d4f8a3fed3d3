"""Each class's expected cost against its own mean amount, whatever the amounts' shape."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from amounts import losses_of
from fixed import fixed_fit, panel_of

import bayes_bm as bm

BOOK = bm.simulate(1500, 4, frequency=0.5, seed=8).drop(columns="exposure")
BOOK["kind"] = np.array(["a", "b", "c"])[BOOK["policy"] % 3]
BOOK["age"] = np.random.default_rng(8).gamma(3, 2, 1501).round(1)[BOOK["policy"]]
PANEL, CLAIMS = panel_of(BOOK), BOOK.loc[BOOK.index.repeat(BOOK["claims"])].reset_index(drop=True)
RNG = np.random.default_rng(9)
USUAL, CHANCE, ODD = (
    RNG.lognormal(6, 1.1, len(CLAIMS)),
    RNG.random(len(CLAIMS)),
    CLAIMS["kind"] == "c",
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree|rated as new)")


def fitted(amount, formula="kind", panel=PANEL, claims=CLAIMS, **options):
    losses = losses_of(claims.assign(amount=amount))
    return bm.Severity(formula, **options).fit(panel, losses, draws=150, seed=1)


def of_new(cost, panel=PANEL, **columns):
    rows = pd.DataFrame(columns or {"kind": ["a", "b", "c"]})
    return cost.rate(panel, rows.assign(policy=10_000 + rows.index)).reset_index(drop=True)


@pytest.mark.parametrize(
    "odd",
    [
        USUAL * (CHANCE < 0.3),
        np.where(CHANCE < 0.5, 0.01, USUAL),
        np.minimum(USUAL, 500),
        np.maximum(USUAL - 600, 0),
        400 * (USUAL / 400) ** 1.6,
        USUAL * 80,
        np.where(CHANCE < 0.2, -0.8 * USUAL, USUAL),
    ],
    ids=["nil", "nominal", "limit", "deductible", "spread", "dear", "recoveries"],
)
@pytest.mark.parametrize("cap", [None, 6000])
def test_each_class_costs_its_own_mean_and_the_book_balances(odd, cap):
    amount = np.where(ODD, odd, USUAL)
    cap = cap and max(cap, np.quantile(amount, 0.97))
    found = of_new(fitted(amount, cap=cap, policy_effect=False))["severity"]
    means = pd.Series(amount).groupby(CLAIMS["kind"]).agg(["mean", "size"])
    capped = pd.Series(np.minimum(amount, cap or np.inf))
    even = capped.groupby(CLAIMS["kind"]).mean() * amount.sum() / capped.sum()
    # A low cap hides whose claims run far beyond it, but an even loading must do clearly worse.
    allowed = np.maximum(0.08 * means["mean"], 0.75 * abs(even - means["mean"]))
    assert (abs(found.to_numpy() - means["mean"]) < allowed).all()
    assert found.to_numpy() @ means["size"] == pytest.approx(amount.sum(), rel=0.005)


def test_a_class_with_few_claims_is_not_dear_for_being_unsure():
    book = BOOK.assign(kind=np.where(BOOK["policy"] <= 8, "thin", "thick"))
    amount = 400 * (USUAL / 400) ** 1.3
    thin = (CLAIMS["policy"] <= 8).to_numpy()
    amount[thin] *= amount[~thin].mean() / amount[thin].mean()
    cost = fitted(amount, panel=(panel := panel_of(book)), cap=math.inf, policy_effect=False)
    rates = of_new(cost, panel, kind=["thin", "thick"])
    assert rates["severity_upper"][0] > 2.5 * rates["severity_lower"][0]
    assert rates["severity"].tolist() == pytest.approx([amount.mean()] * 2, rel=0.04)


def test_under_a_high_cap_a_claim_is_still_large_for_its_class():
    amount = np.where(ODD, USUAL / 100, USUAL)
    amount[np.flatnonzero(ODD)[0]] = 20_000
    found = of_new(fitted(amount, cap=50_000, policy_effect=False))["severity"]
    assert found[2] < 0.6 * amount[ODD].mean()


def test_without_a_cap_the_slopes_and_their_errors_are_those_of_a_gamma_regression():
    amount = USUAL * np.exp(0.05 * CLAIMS["age"]) * np.where(ODD, 2 * CHANCE, 1)
    table = fitted(amount, "age", cap=math.inf, policy_effect=False).summary()
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(amount, sm.add_constant(CLAIMS["age"]), family).fit(cov_type="HC0")
    assert table.at["mean_beta[age]", "mean"] == pytest.approx(
        theirs.params["age"], abs=0.2 * theirs.bse["age"]
    )
    assert table.at["mean_beta[age]", "sd"] == pytest.approx(theirs.bse["age"], rel=0.15)


def test_a_class_has_the_interval_of_its_own_spread():
    amount = np.where(ODD, RNG.gamma(30, 20, len(CLAIMS)), USUAL)
    found = of_new(fitted(amount, cap=math.inf, policy_effect=False))
    right = 2 * 1.645 * pd.Series(amount).groupby(CLAIMS["kind"]).sem().to_numpy()
    widths = (found["severity_upper"] - found["severity_lower"]).to_numpy()
    assert widths[:2] == pytest.approx(right[:2], rel=0.2)
    assert right[2] < widths[2] < widths[0] / 3


def test_a_huge_claim_is_not_charged_to_a_class_with_a_low_limit():
    amount = np.where(ODD, np.minimum(USUAL, 500), USUAL)
    before = of_new(fitted(amount))["severity"]
    amount[np.flatnonzero(~ODD)[0]] = amount.sum() / 2
    after = of_new(fitted(amount))["severity"]
    assert after[2] < min(500, 1.1 * before[2])  # the book's cost rose by half
    assert (after[:2] / before[:2]).min() > 1.3


def test_a_prior_on_a_slope_holds_the_cost_too():
    priors = {"terms": {"age": bm.Prior("normal", mu=0.1, sigma=1e-4)}}
    found = of_new(fitted(USUAL, "age", priors=priors), age=[3.0, 8.0])["severity"]
    assert found[1] / found[0] == pytest.approx(np.exp(0.5), rel=0.01)


@pytest.mark.parametrize(
    "formula", ["cr(age, df=5)", "age + I(age ** 2)", "kind * age", "bs(age, knots=[5, 70])"]
)
@pytest.mark.parametrize("stray", [False, True], ids=["no claim out there", "one claim"])
def test_beyond_the_claims_the_cost_stays_near_that_of_the_nearest(formula, stray):
    quiet = BOOK.groupby("policy")["claims"].sum()
    far = dict(zip(quiet.index[quiet == 0], [50, 80, 120], strict=False))
    far |= {quiet.index[quiet == 1][0]: 150} if stray else {}
    book = BOOK.assign(age=BOOK["policy"].map(far).fillna(BOOK["age"]))
    with warnings.catch_warnings(action="ignore"):
        cost = fitted(USUAL, formula, panel_of(book))
        found = cost.rate(panel_of(book))["severity"] / USUAL.mean()
    assert 0.2 < found.min() < found.max() < 4
    assert stray or "reaches beyond the claims" in " ".join(cost.findings)


def test_an_absurd_cost_is_refused_by_every_route():
    cost, fit = fitted(USUAL, "1", inflation=0.5), fixed_fit(bm.Model("poisson"), PANEL, [0])
    renewals = pd.DataFrame({"policy": [1, 2], "period": [2024, 2060]})
    for rate in (lambda: fit.rate(PANEL, renewals, cost), lambda: cost.rate(PANEL, renewals)):
        with pytest.warns(bm.BayesBMWarning, match="No premium for policy 2 .*cost of a claim"):
            assert rate()["severity"].isna().tolist() == [False, True]
    for refused in (
        lambda: fit.predict(PANEL, renewals, cost),
        lambda: fit.explain(PANEL, 2, renewals, cost),
        lambda: fit.quote([], {"period": 2060}, cost),
    ):
        with pytest.raises(bm.DataError, match="No premium"):
            refused()


def test_a_residue_of_rounding_is_a_nil_claim():
    residue = np.where(CHANCE < 0.1, np.where(CHANCE < 0.05, 2.3e-13, -1.1e-13), USUAL)
    pd.testing.assert_frame_equal(
        fitted(residue).summary(), fitted(USUAL * (CHANCE >= 0.1)).summary()
    )


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (np.where(CHANCE < 0.1, USUAL, -USUAL), "books payments as negative"),
        (np.where(CHANCE < 0.3, -5 * USUAL, USUAL), "recoveries outweigh"),
        (np.where(ODD, 900, 250), "Within each class, every"),
    ],
)
def test_amounts_that_are_no_costs_are_refused(amount, words):
    with pytest.raises(bm.DataError, match=words), warnings.catch_warnings(action="ignore"):
        fitted(amount)


@pytest.mark.slow
@pytest.mark.parametrize("fleets", [1, 3])
def test_the_interval_of_a_few_fleets_covers_their_mean_and_says_what_it_is_for(fleets):
    book = pd.DataFrame({"policy": np.repeat(range(fleets), 5), "period": [*range(5)] * fleets})
    claims, covered = book.loc[book.index.repeat(15)], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        amount = (
            rng.gamma(1.5, 1000 / 1.5, len(claims)) * rng.gamma(20, 0.05, len(book))[claims.index]
        )
        with pytest.warns(bm.BayesBMWarning, match=f"those of {fleets} polic"):
            cost = bm.Severity().fit(
                panel := panel_of(book.assign(claims=15)),
                losses_of(claims.assign(amount=amount)),
                draws=100,
                chains=2,
                tune=50,
                seed=seed,
            )
        low, high = cost.rate(panel).iloc[0][["severity_lower", "severity_upper"]]
        covered.append((low < 1000 < high, high / low))
    assert np.mean(covered, axis=0)[0] >= 0.8
    assert np.mean(covered, axis=0)[1] < 2.5


def test_a_class_that_recovers_more_than_it_pays_costs_little_and_the_others_as_much():
    amount = np.where(ODD & (CHANCE < 0.7), -USUAL, USUAL)
    with pytest.warns(bm.BayesBMWarning, match="nothing on balance, or less, where kind is 'c'"):
        found = of_new(fitted(amount))["severity"]
    means = pd.Series(amount).groupby(CLAIMS["kind"]).mean()
    assert found[:2].tolist() == pytest.approx(means[:2].tolist(), rel=0.06)
    assert 0 < found[2] < 0.02 * found[0]


def test_a_limited_class_does_not_pay_what_a_stated_cap_takes_off_a_dear_one():
    amount = np.where(ODD, 200 * USUAL, np.minimum(USUAL, 1500))
    with pytest.warns(bm.BayesBMWarning, match="exceed the cap where kind is 'c'"):
        found = of_new(fitted(amount, cap=9000))["severity"]
    means = pd.Series(amount).groupby(CLAIMS["kind"]).mean()
    assert found.tolist() == pytest.approx(means.tolist(), rel=0.05)


def test_a_level_without_claims_costs_what_the_book_does_whichever_is_the_reference():
    book = BOOK.assign(claims=BOOK["claims"] * (BOOK["kind"] != "c"))
    claims, panel = CLAIMS[~ODD], panel_of(book)
    amount = USUAL[~ODD] * np.where(claims["kind"] == "a", 1, 4)
    with pytest.warns(bm.BayesBMWarning, match="No claim has an amount where kind is 'c'"):
        a, b, c = of_new(fitted(amount, panel=panel, claims=claims), panel)["severity"]
    assert c == pytest.approx(np.sqrt(a * b), rel=0.15)


def test_the_seed_does_not_move_the_cost_of_an_unsure_class():
    losses = losses_of(CLAIMS.assign(amount=400 * (USUAL / 400) ** 2.5)[:200])
    model, ages = bm.Severity("kind * age", policy_effect=False), np.arange(1.0, 15)
    with warnings.catch_warnings(action="ignore"):
        one, other = (
            of_new(model.fit(PANEL, losses, draws=50, seed=seed), kind="b", age=ages)
            for seed in (1, 2)
        )
    assert (one["severity_upper"] / one["severity_lower"]).max() > 10
    assert one["severity"].tolist() == pytest.approx(other["severity"].tolist(), rel=0.01)
