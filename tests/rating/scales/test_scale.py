import numpy as np
import pandas as pd
import pytest
from brute_force import effect_grid, log_pmf
from fixed import fixed_fit, panel_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayes_bm as bm

# Loss Data Analytics, 2nd edition, Tables 15.5 and 15.6.
LDA = {"frequency": [0.1, 0.3, 0.5], "weights": [0.6, 0.3, 0.1], "shared_var": 1 / 1.5}
# Denuit, Maréchal, Pitrebois and Walhin (2007), Tables 4.3 and 4.5.
DENUIT = {"frequency": 0.1474, "shared_var": 1 / 0.889}
PUBLISHED = [
    (LDA, "top", "share", [51.87, 5.44, 6.69, 8.49, 11.29, 16.22]),
    (LDA, "top", "weighted", [51.34, 83.60, 92.63, 104.77, 122.14, 149.59]),
    (LDA, 1, "share", [75.74, 10.38, 4.02, 2.38, 2.00, 2.21, 3.28]),
    (LDA, 1, "weighted", [61.74, 91.12, 114.63, 137.03, 160.59, 189.27, 228.65]),
    (LDA, 1, "weighted_balanced", [85.89, 106.25, 125.53, 145.96, 168.36, 196.24, 234.94]),
    (DENUIT, "top", "share", [58.5, 5.2, 6.2, 7.7, 9.7, 12.8]),
    (DENUIT, "top", "mean", [54.7, 122.0, 134.8, 150.7, 170.9, 197.3]),
    (DENUIT, 2, "share", [70.6, 7.1, 8.7, 4.4, 4.7, 4.4]),
    (DENUIT, 2, "mean", [62.4, 130.2, 142.9, 207.7, 241.4, 309.1]),
]
SCALE = bm.Scale(levels=6, down=1, up=2, entry=3)


@pytest.mark.parametrize(("risks", "up", "row", "percent"), PUBLISHED)
def test_published_tables_are_reproduced(risks, up, row, percent):
    table = bm.Scale(levels=len(percent), down=1, up=up).relativities(
        **risks, mixing="gamma", method="mean" if row == "share" else row
    )
    assert table.columns.tolist() == ["share", "relativity"]
    ours = 100 * table["share" if row == "share" else "relativity"]
    assert_allclose(ours, percent, rtol=0, atol=0.25 if risks is LDA else 0.1)


@pytest.mark.parametrize("variance", [1e-6, 0.01, 1.0, 8.0])
@pytest.mark.parametrize("frequency", [0.001, 0.15, 5.0])
def test_the_to_the_top_ladder_equals_its_closed_form(frequency, variance):
    # A policy is at level 5 − k or better if its last k years were clean.
    base = np.log1p(variance * frequency * np.arange(5, -1, -1))
    share = np.diff(np.exp(-base / variance), prepend=0)
    theta = np.diff(np.exp(-base / variance - base), prepend=0)
    table = bm.Scale(levels=6, up="top").relativities(
        frequency=frequency, shared_var=variance, mixing="gamma"
    )
    assert_allclose(table["share"], share, rtol=2e-5)
    assert_allclose(table["relativity"], theta / share, rtol=2e-5)


def walk(years, alpha, saturated_var=0.0, size=400_000):
    """Simulate policyholders on SCALE; return their levels, θ and λ."""
    rng = np.random.default_rng(5)
    rate = rng.choice([0.1, 0.4], size, p=[0.7, 0.3])
    theta = rng.lognormal(-np.log(1.8) / 2, np.sqrt(np.log(1.8)), size)
    level = np.full(size, 3)
    for _ in range(years):
        mean = rate * theta
        if saturated_var:
            mean = mean * rng.gamma(1 / saturated_var, saturated_var, size)
        claims = rng.negative_binomial(1 / alpha, 1 / (1 + alpha * mean))
        level = np.clip(level + np.where(claims == 0, -1, 2 * claims), 0, 5)
    return level, theta, rate


@pytest.mark.parametrize(("years", "saturated_var"), [(None, 0.0), (5, 0.0), (5, 0.7)])
def test_a_negative_binomial_scale_agrees_with_simulated_policyholders(years, saturated_var):
    level, theta, _ = walk(years or 60, 1.5, saturated_var)
    risks = {"frequency": [0.1, 0.4], "weights": [7, 3], "shared_var": 0.8, "years": years}
    table = SCALE.relativities(**risks, alpha=1.5, saturated_var=saturated_var)
    seen = pd.Series(theta).groupby(level).agg(["size", "mean", "sem"])
    share = seen["size"] / len(level)
    error = np.sqrt(share * (1 - share) / len(level))
    assert (np.abs(table["share"] - share) < 3.5 * error).all()
    assert (np.abs(table["relativity"] - seen["mean"]) < 3.5 * seen["sem"]).all()
    poisson = SCALE.relativities(**risks)
    assert (np.abs(poisson["share"] - share) > 10 * error).any()


def dense(scale, frequency, v, alpha, mixing):
    """Return θ and its joint probability with each level, by one linear solve for each θ."""
    theta, log_weight = effect_grid(mixing, v, 0.02)
    theta, log_weight = theta[log_weight > -35], log_weight[log_weight > -35]
    moves = scale.table.to_numpy()
    chances = np.exp(log_pmf(np.arange(moves.shape[1]), frequency * theta[:, None], alpha))
    chances[:, -1] = 1 - chances[:, :-1].sum(axis=1)
    matrices = np.einsum("gk,fkt->gtf", chances, np.eye(len(moves))[moves])
    shares = np.linalg.solve(np.eye(len(moves)) - matrices + 1, np.ones(len(moves)))
    return theta, shares * np.exp(log_weight)[:, None]


@pytest.mark.parametrize("mixing", ["gamma", "lognormal"])
@pytest.mark.parametrize(
    ("levels", "up", "alpha"), [(23, 5, 0), (30, 1, 0), (9, 2, 0.8), (2, 1, 3)]
)
def test_long_ladders_agree_with_a_dense_grid(levels, up, alpha, mixing):
    scale = bm.Scale(levels=levels, up=up)
    theta, joint = dense(scale, 0.2, 1.2, alpha, mixing)
    table = scale.relativities(frequency=0.2, shared_var=1.2, alpha=alpha, mixing=mixing)
    assert_allclose(table["share"], joint.sum(axis=0), rtol=1e-4)
    assert_allclose(table["relativity"], theta @ joint / joint.sum(axis=0), rtol=1e-4)


def test_the_linear_scale_is_the_least_squares_line():
    theta, joint = dense(SCALE, 0.2, 1.2, 0.5, "gamma")
    line = np.polyfit(
        np.tile(range(6), len(theta)), theta.repeat(6), 1, w=np.abs(joint.ravel()) ** 0.5
    )
    table = SCALE.relativities(
        frequency=0.2, shared_var=1.2, alpha=0.5, mixing="gamma", method="linear"
    )
    assert_allclose(table["relativity"], np.polyval(line, range(6)), rtol=1e-5)


def test_the_balanced_scale_minimises_its_loss_under_the_constraint():
    parts = {rate: dense(SCALE, rate, 1.0, 0.5, "gamma") for rate in (0.1, 0.5)}
    share = sum(joint.sum(axis=0) for _, joint in parts.values()) / 2

    def loss(r):
        return sum((f**2 * (t[:, None] - r) ** 2 * joint).sum() for f, (t, joint) in parts.items())

    balance = {"type": "eq", "fun": lambda r: share @ r - 1}
    best = minimize(loss, np.ones(6), constraints=balance, tol=1e-15).x
    table = SCALE.relativities(
        frequency=[0.1, 0.5], shared_var=1, alpha=0.5, mixing="gamma", method="weighted_balanced"
    )
    assert_allclose(table["relativity"], best, rtol=1e-4)


def test_noise_flattens_the_scale():
    spreads = []
    for alpha in (0, 1, 4):
        table = SCALE.relativities(frequency=0.3, shared_var=1, alpha=alpha)
        spreads.append(table["share"] @ (table["relativity"] - 1) ** 2)
    assert spreads[0] > spreads[1] > spreads[2]


def test_a_gamma_saturated_effect_is_the_negative_binomial():
    risks = {"frequency": 0.3, "shared_var": 1}
    assert_allclose(
        SCALE.relativities(**risks, saturated_var=2), SCALE.relativities(**risks, alpha=2), 1e-6
    )


@given(
    st.integers(2, 12),
    st.integers(1, 3),
    st.floats(0.001, 30),
    st.floats(0, 10),
    st.sampled_from([0, 1e-13, 1e-9, 0.5, 20]),
    st.sampled_from(["gamma", "lognormal"]),
    st.sampled_from([None, 0, 1, 7]),
    st.sampled_from(["mean", "weighted_balanced", "linear"]),
)
@pytest.mark.filterwarnings("error", "ignore::bayes_bm.BayesBMWarning")
def test_scales_balance(levels, up, frequency, v, alpha, mixing, years, method):
    table = bm.Scale(levels=levels, up=up, entry=1).relativities(
        frequency=[frequency, 0.1],
        shared_var=v,
        alpha=alpha,
        mixing=mixing,
        years=years,
        method=method,
    )
    assert table["share"].sum() == pytest.approx(1, abs=1e-12)
    assert (table["share"] * table["relativity"]).sum() == pytest.approx(1, abs=1e-9)


def test_the_years_lead_to_the_long_run():
    assert_allclose(SCALE.relativities(**DENUIT, years=300), SCALE.relativities(**DENUIT), 1e-9)


def test_a_level_that_nobody_has_reached_has_no_relativity():
    table = SCALE.relativities(**DENUIT, years=1)
    assert table["relativity"].notna().tolist() == [False, False, True, False, False, True]
    assert (table["share"] > 0).equals(table["relativity"].notna())


def test_a_transition_table_gives_the_same_scale_as_its_steps():
    for table in (SCALE.table, SCALE.table.to_numpy(float), SCALE.table.to_numpy().tolist()):
        scale = bm.Scale(transitions=table, entry=3)
        assert scale.relativities(**DENUIT).equals(SCALE.relativities(**DENUIT))
    assert repr(SCALE) == "Scale(levels=6, down=1, up=2, entry=3)"


def test_a_level_for_newcomers_only_is_empty_in_the_long_run():
    with pytest.warns(bm.BayesBMWarning, match=r"nobody stands on levels \[1\]"):
        table = bm.Scale(transitions=[[0, 2]] * 3).relativities(**DENUIT)
    assert table.loc[1, "share"] == 0
    assert_allclose(table.loc[[0, 2]], bm.Scale(levels=2).relativities(**DENUIT), 1e-6)


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([[0, 0], [0, 2], [2, 2]], r"no unique long-run .* \[0\] or \[2\]"),
        ([[1, 1], [0, 2], [1, 1]], "cycle of 2 years"),
    ],
)
def test_a_ladder_without_a_long_run_still_has_its_early_years(transitions, message):
    scale = bm.Scale(transitions=transitions, entry=1)
    with pytest.raises(bm.SpecError, match=message):
        scale.relativities(**DENUIT)
    table = scale.relativities(frequency=0.2, shared_var=0, years=3)
    assert_allclose(table["share"], [np.exp(-0.2), 0, 1 - np.exp(-0.2)], 1e-6)


def test_a_level_too_rare_to_price_warns():
    with pytest.warns(bm.BayesBMWarning, match=r"Levels \[0, 1, 2, 3, 4\] .* not reliable"):
        SCALE.relativities(frequency=200, shared_var=0.001)


def test_a_relativity_below_zero_warns():
    scale = bm.Scale(transitions=[[0, 9]] + [[level - 1, 9] for level in range(1, 10)], entry=9)
    with pytest.warns(bm.BayesBMWarning, match="not positive"):
        table = scale.relativities(frequency=0.1, shared_var=3, years=1, method="linear")
    assert table.loc[0, "relativity"] < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "number of levels"),
        ({"levels": 1}, "levels must be"),
        ({"levels": 500}, "at most 100"),
        ({"levels": 6, "down": -1}, "down must be"),
        ({"levels": 6, "up": "tpo"}, "'top'"),
        ({"levels": 6, "entry": 6}, "from 0 to 5"),
        ({"transitions": [[0, 1], [0, 1]], "up": 2}, "not both"),
        ({"transitions": [[0, 1], [0, 1]], "levels": 3}, "has 2 rows"),
        ({"transitions": [0, 1]}, "not a list of rows"),
        ({"transitions": "01"}, "not a list of rows"),
        ({"transitions": [[0], [1]]}, "at least 2 columns"),
        ({"transitions": [[0, 1, 1], [0, 1]]}, "3 entries for level 0 but 2 for level 1"),
        ({"transitions": [[1, 2], [1, 2]]}, "level 0 to 2 after 1 claim"),
        ({"transitions": [[0.9, 0.1], [0.9, 0.1]]}, "not probabilities"),
        ({"transitions": [[0, 1], [0, np.nan]]}, "level 1 to nan"),
        ({"transitions": pd.DataFrame([[0, 1], [0, 1]], index=[1, 0])}, "in that order"),
        ({"transitions": pd.DataFrame({"1+": [1, 1], "0": [0, 0]})}, "claims in that order"),
    ],
)
def test_a_malformed_ladder_is_refused(options, message):
    with pytest.raises(bm.SpecError, match=message):
        bm.Scale(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared_var": None}, "frequency and shared_var"),
        ({"shared_var": -1}, "shared_var must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"frequency": 0}, "claims a year"),
        ({"frequency": "high"}, "finite number"),
        ({"weights": [1, 2]}, "one number for each"),
        ({"mixing": "gama"}, "Did you mean 'gamma'"),
        ({"method": "linaer"}, "Did you mean 'linear'"),
        ({"years": 3}, "entry level"),
        ({"fit": 0.15}, "Expected a Fit"),
    ],
)
def test_wrong_parameters_are_refused(options, message):
    with pytest.raises(bm.SpecError, match=message):
        bm.Scale(levels=6).relativities(**DENUIT | options)


@pytest.fixture(scope="module")
def panel():
    x = np.random.default_rng(1).normal(size=300)
    return panel_of(
        {
            "policy": np.arange(300).repeat(2),
            "period": np.tile([2021, 2022], 300),
            "claims": np.arange(600) % 3,
            "exposure": 0.5,
            "x": np.c_[x + 1, x].ravel(),
        }
    )


def test_a_book_is_the_mixture_of_its_policies_at_their_latest_covariates(panel):
    fit = fixed_fit(bm.Model("nb_shared", "x"), panel, [-2, 0.8], shared_var=0.3, alpha=0.5)
    rates = np.exp(-2 + 0.8 * panel.frame["x"][1::2])
    each = [SCALE.relativities(frequency=f, shared_var=0.3, alpha=0.5) for f in rates]
    share = np.mean([one["share"] for one in each], axis=0)
    theta = np.mean([one["share"] * one["relativity"] for one in each], axis=0)
    table = SCALE.relativities(fit, panel)
    assert_allclose(table["share"], share, rtol=2e-5)
    assert_allclose(table["relativity"], theta / share, rtol=2e-5)


def test_intervals_are_quantiles_over_the_draws(panel):
    variances = np.linspace(0.5, 1.5, 11)
    fit = fixed_fit(bm.Model("poisson_shared"), panel, [np.log(0.2)], shared_var=variances)
    table = SCALE.relativities(fit, panel, interval=0.8)
    low, high = (SCALE.relativities(frequency=0.2, shared_var=v) for v in (0.6, 1.4))
    assert table.loc[5, "relativity_lower"] == pytest.approx(low.loc[5, "relativity"])
    assert table.loc[0, "relativity_lower"] == pytest.approx(high.loc[0, "relativity"])
    assert table.loc[0, "share_upper"] == pytest.approx(high.loc[0, "share"])
    assert table["share"] @ table["relativity"] == pytest.approx(1, abs=1e-12)
    assert_allclose(SCALE.relativities(fit, frequency=0.2, interval=0.8), table)


@pytest.mark.parametrize("method", ["mean", "weighted", "weighted_balanced", "linear"])
def test_without_a_shared_effect_every_level_pays_the_same(panel, method):
    fit = fixed_fit(bm.Model("nb", "x"), panel, [-2, 0.8], alpha=1.0)
    assert_allclose(SCALE.relativities(fit, panel, method=method).filter(like="relativity"), 1)


def test_a_fit_and_parameters_do_not_mix(panel):
    fit = fixed_fit(bm.Model("poisson_shared"), panel, [-2], shared_var=1.0)
    with pytest.raises(bm.SpecError, match="The fit supplies alpha"):
        SCALE.relativities(fit, panel, alpha=1)
    with pytest.raises(bm.SpecError, match="either its book or frequency"):
        SCALE.relativities(fit)
    with pytest.raises(bm.SpecError, match="Give the fit too"):
        SCALE.relativities(panel=panel, shared_var=1)
