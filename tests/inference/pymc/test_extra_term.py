"""A model with a term of the user's own ends in premiums."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fixed import classed_book, fixed_fit, panel_of
from numpy.testing import assert_allclose

import bayes_bm as bm
from bayes_bm.checks.sensitivity.refits import choose_alternatives

BOOK = classed_book(40).sample(frac=0.9, random_state=1)
PANEL = panel_of(BOOK)
RENEWALS = pd.DataFrame(
    {"policy": [3, 3, 7, 99], "size": [0.15, 2.6, -0.4, 1], "zone": [10, 11, 12, 77], "exposure": 1}
).assign(kind=["van", "car", "van", "van"])
RNG = np.random.default_rng(1)
LEVEL, SLOPE, V = RNG.normal([[-0.5], [0.2], [0.6]], 0.05, (3, 60))
OURS = {"shared_var": V, "alpha": 0.3}
SAMPLE = ("chain", "draw")
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def linear(panel):
    return pm.Normal("slope") * panel.frame["size"].to_numpy()


def standardised(panel):
    size = panel.frame["size"]
    return pm.Normal("slope") * ((size - size.mean()) / size.std()).to_numpy()


def as_data(panel):
    size = pm.Data("sizes", panel.covariates(["size"])["size"], dims="observation")
    return pm.Normal("slope") * ((size - size.mean()) / size.std(ddof=1))


def centred(panel):
    effect = pm.Normal("slope") * panel.frame["size"].to_numpy() / BOOK["size"].std()
    return effect - effect.mean()


def extended(term, formula="1", panel=PANEL, own=None, drawn=None, **options):
    """Return a fit of fixed draws with a term, from a trace such as `build` would stamp."""
    model = bm.Model("nb_shared", formula, **options)
    plain = fixed_fit(model, panel, LEVEL[:, None], **OURS, **own or {})
    drawn = drawn or {"slope": (SAMPLE, SLOPE[None])}
    stamp = model.build(panel, "latent", extra_term=term)["bayes_bm_stamp"].get_value()
    groups = {
        "posterior": plain.record.posterior.assign(drawn),
        "constant_data": xr.Dataset({"bayes_bm_stamp": ("stamp", stamp)}),
    }
    return model.from_draws(xr.DataTree.from_dict(groups), panel, extra_term=term)


def in_formula(formula, own=None, **options):
    model = bm.Model("nb_shared", formula, **options)
    return fixed_fit(model, PANEL, np.c_[LEVEL, SLOPE], **OURS, **own or {})


def test_a_linear_term_gives_on_every_route_what_it_gives_in_the_formula():
    later = panel_of(BOOK.assign(size=BOOK["size"] + 0.03))
    history = BOOK[BOOK["policy"] == 7]
    routes = [
        lambda fit: fit.rate(PANEL, severity=100),
        lambda fit: fit.rate(later, RENEWALS, window=2),
        lambda fit: fit.rate_draws(later, RENEWALS).to_dataarray(),
        lambda fit: fit.predict(later, RENEWALS, seed=1).probabilities,
        lambda fit: fit.explain(later, 3, RENEWALS).history,
        lambda fit: pd.Series(fit.quote(history, {"size": 0.33, "exposure": 1})),
        lambda fit: fit.coefficient_table(profile={"size": 0.33})["bm"],
        lambda fit: fit.actual_vs_expected(later)["expected_claims"],
        lambda fit: fit.theta(later, seed=1),
        lambda fit: bm.compare([fit], PANEL, "last", max_refits=0).pointwise,
        lambda fit: bm.to_arviz(fit, PANEL, draws=7)["log_likelihood"]["claims"],
        lambda fit: bm.Scale(levels=3).relativities(fit, later, draws=5)["relativity"],
    ]
    ours, theirs = extended(linear), in_formula("size")
    ours.record.settings["seed"] = theirs.seed
    for route in routes:
        assert_allclose(*(np.asarray(route(x), float) for x in (ours, theirs)), rtol=1e-6)
    assert ours.summary().at["slope", "mean"] == pytest.approx(SLOPE.mean())


@pytest.mark.parametrize("term", [standardised, as_data, centred])
def test_a_term_keeps_the_centre_and_scale_of_the_fitted_rows(term):
    mean, sd = float(BOOK["size"].mean()), float(BOOK["size"].std())
    expected = in_formula(f"I((size - {mean!r}) / {sd!r})").rate(PANEL, RENEWALS)
    pd.testing.assert_frame_equal(extended(term).rate(PANEL, RENEWALS), expected, rtol=1e-6)


def test_a_term_goes_with_pooled_levels_and_a_calendar():
    own = {"pooled": [0.3, -0.2, 0.1, 0, 0.2], "pooled_sd": [0.3]}
    own |= {"calendar": [0.1, 0, -0.3, 0.2], "calendar_sd": 0.1}
    found = extended(linear, "(1 | zone)", own=own, calendar=True).rate(PANEL, RENEWALS)
    expected = in_formula("size + (1 | zone)", own, calendar=True).rate(PANEL, RENEWALS)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize("by_label", [True, False])
def test_a_trend_goes_on_to_the_period_that_is_priced(by_label):
    start = int(BOOK["period"].min())

    def trend(panel):
        years = panel.frame["period"].to_numpy() - start if by_label else panel.period_index
        return pm.Normal("slope") * years

    expected = in_formula(f"I(period - {start})").rate(PANEL)
    pd.testing.assert_frame_equal(extended(trend).rate(PANEL), expected, rtol=1e-6)


def test_levels_keep_their_entries_and_a_new_one_is_refused():
    def by_kind(panel):
        codes, kinds = pd.factorize(panel.frame["kind"])
        return pm.Normal("effect", shape=len(kinds))[codes]

    effects = np.broadcast_to([0.1, 0.2, 0.3], (1, 60, 3))
    fit = extended(by_kind, drawn={"effect": ((*SAMPLE, "kinds"), effects)})
    van = 0.1 + 0.1 * PANEL.frame["kind"].unique().tolist().index("van")
    found = fit.rate(PANEL, RENEWALS).at[99, "prior_frequency"]
    assert found == pytest.approx(np.exp(LEVEL + van).mean())
    with pytest.raises(bm.DataError, match="effect has entries that were not sampled"):
        fit.rate(PANEL, RENEWALS.assign(kind="tram"))


def test_a_term_that_learns_from_its_rows_in_another_way_is_refused():
    fit = extended(lambda panel: pm.Normal("slope") * panel.frame["size"].rank().to_numpy() / 100)
    with pytest.raises(bm.DataError, match="learns from its data"):
        fit.rate(PANEL, RENEWALS)


@pytest.mark.parametrize(
    "column",
    [
        lambda rows: rows["claims"].shift(fill_value=0),
        lambda rows: rows.cumcount(),
        lambda rows: rows["claims"].transform("mean"),
    ],
    ids=["lag", "tenure", "mean"],
)
def test_a_term_that_reads_a_policy_s_other_rows_is_refused_beyond_the_fitted_ones(column):
    fit = extended(lambda x: pm.Normal("slope") * column(x.frame.groupby("policy")).to_numpy())
    assert np.isfinite(bm.compare([fit], PANEL, max_refits=0).table["elpd"]).all()
    with pytest.raises(bm.DataError, match="depends on the policy's other rows"):
        fit.rate(PANEL)


def test_pandas_s_code_for_an_unknown_level_does_not_pick_the_last():
    def by_kind(panel):
        codes = pd.Index(["bus", "car", "van"]).get_indexer(panel.frame["kind"])
        return pm.Normal("effect", shape=3)[codes]

    fit = extended(by_kind, drawn={"effect": ((*SAMPLE, "kinds"), np.ones((1, 60, 3)))})
    assert fit.rate(PANEL, RENEWALS)["frequency"].notna().all()
    with pytest.raises(bm.DataError, match="pick the entry −1"):
        fit.rate(PANEL, RENEWALS.assign(kind="tram"))


def test_renewals_that_the_term_cannot_read_are_refused_and_far_ones_warned_of():
    fit = extended(linear)
    for renewals, words in (
        (RENEWALS.drop(columns="size"), "reads 'size'.*no such column"),
        (RENEWALS.assign(size=[1, None, 1, 1]), "reads 'size'.*empty cells"),
    ):
        with pytest.raises(bm.DataError, match=words):
            fit.rate(PANEL, renewals)
    with pytest.warns(bm.BayesBMWarning, match="well beyond that for policy 99"):
        fit.rate(PANEL, RENEWALS.assign(size=[0, 0, 0, 6]))
    with pytest.raises(bm.DataError, match="very data"):
        bm.compare([fit], panel_of(BOOK.assign(size=BOOK["size"] + 0.01)))


def test_what_cannot_hold_code_says_so(tmp_path):
    fit, wide = extended(linear), {"wide": bm.Priors(alpha=bm.Prior("exponential", rate=1))}
    for work, words in (
        (lambda: fit.save(tmp_path / "fit.nc"), "cannot be saved"),
        (lambda: fit.rater(PANEL), "holds only tables"),
        (lambda: fit.rate_parquet(tmp_path / "a", tmp_path / "b"), "fit.rate"),
        (lambda: bm.verdict(PANEL, fits=[fit]), "bm.compare"),
        (lambda: choose_alternatives(fit.record, wide), "A refit"),
    ):
        with pytest.raises(bm.SpecError, match=f"extra_term, which is your own code.*{words}"):
            work()
    assert not list(tmp_path.iterdir())
    with pytest.warns(bm.BayesBMWarning, match="leave out the extra_term, which reads size"):
        fit.rating_factors(PANEL)


def test_the_function_must_be_the_one_that_was_sampled():
    model, size = bm.Model("nb_shared"), np.abs(np.outer(SLOPE, PANEL.frame["size"])).mean(axis=1)
    posterior = extended(linear).record.posterior.assign(extra_term_size=(SAMPLE, size[None]))
    assert model.from_draws(posterior, PANEL, extra_term=linear).record.variables == ("size",)
    for term, words in (
        (None, "Give from_draws the same function"),
        (standardised, "does not give the values that it gave"),
        (lambda panel: pm.Normal("other"), "has the variable 'other'"),
        (lambda panel: pm.Normal("slope", shape=2)[0], r"has the shape \(2,\)"),
        (lambda panel: np.zeros(3), "one value for each of the 144 rows"),
    ):
        with pytest.raises(bm.BayesBMError, match=words):
            model.from_draws(posterior, PANEL, extra_term=term)


def sampled(model, panel, term):
    with model.build(panel, "latent", extra_term=term):
        trace = pm.sample(750, tune=500, chains=2, random_seed=1, target_accept=0.9, quiet=True)
        pm.stats.compute_log_prior(trace, progressbar=False)
    return model.from_draws(trace, panel, extra_term=term)


@pytest.mark.slow
def test_a_sampled_linear_term_gives_the_premiums_of_the_formula():
    book = classed_book(200, seed=2)
    panel, prior = panel_of(book), {"intercept": bm.Prior("normal", mu=0, sigma=3)}
    fit = sampled(bm.Model("nb_shared", priors=prior), panel, linear)
    prior["terms"] = {"size": bm.Prior("normal", mu=0, sigma=1)}
    theirs = bm.Model("nb_shared", "size", priors=prior).fit(panel, seed=1).rate(panel)
    error = (theirs["frequency_upper"] - theirs["frequency_lower"]) / 3.29
    error /= np.sqrt(fit.diagnostics.min_ess_bulk)
    assert ((fit.rate(panel)["frequency"] - theirs["frequency"]).abs() / error).max() < 4


@pytest.mark.slow
def test_a_gaussian_process_recovers_a_curve_and_prices_ages_that_the_book_lacks():
    def curve(age):
        return 1.5 * np.exp(0.9 * np.exp(-(age - 18) / 9) + 0.5 * ((age - 50) / 30) ** 2 - 0.3)

    def by_age(panel):
        covariance = pm.HalfNormal("height", 1) ** 2 * pm.gp.cov.Matern52(1, ls=20)
        process = pm.gp.HSGP(m=[20], c=1.8, cov_func=covariance)
        return process.prior("age_effect", X=panel.frame[["age"]].to_numpy(float))

    rng = np.random.default_rng(1)
    age = rng.choice([*range(18, 40), *range(47, 78)], 800)
    mean = np.repeat(curve(age) * rng.gamma(10, 0.1, 800), 3)
    book = {"policy": np.repeat(range(800), 3), "period": [1, 2, 3] * 800, "age": np.repeat(age, 3)}
    panel = panel_of(book | {"claims": rng.poisson(mean)})
    fit, ages = sampled(bm.Model("poisson_shared"), panel, by_age), np.arange(18, 81)
    found = fit.rate(panel, pd.DataFrame({"policy": ages + 1000, "age": ages}))
    assert np.abs(np.log(found["frequency"] / curve(ages))).mean() < 0.06
    for unseen in (43, 80):
        own = found.loc[unseen + 1000]
        assert own["frequency_lower"] < curve(unseen) < own["frequency_upper"]
    alone = fit.rate(panel, pd.DataFrame({"policy": [5000], "age": [43]}))["frequency"].item()
    assert alone == pytest.approx(found.at[1043, "frequency"], rel=1e-3)
    assert "height" in bm.sensitivity(fit, panel).table.index
    flat = bm.Model("poisson_shared").fit(panel, seed=1)
    lead, se = bm.compare({"curve": fit, "flat": flat}, panel).difference("curve", "flat")
    assert lead > 4 * se
