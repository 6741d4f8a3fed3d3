import warnings

import brute_force
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fixed import LGPIF_FORMULA, lgpif_panel, panel_of
from scipy import stats
from scipy.special import logsumexp

import bayes_bm as bm
from bayes_bm.inference.problem import Problem


@pytest.mark.parametrize(
    ("name", "loglik", "beta", "others"),
    [
        (  # lme4's glmer with 25 nodes, its intercept moved by σ²/2
            "poisson_shared",
            -5459.958,
            [0.0539, 0.7615, -0.3476, 0.3390, 0.1685, 0.5925, -0.6985, -0.8039, -0.3836],
            {"sigma2": 0.8751},
        ),
        (  # 41-node adaptive Gauss-Hermite quadrature
            "nb_shared",
            -5166.806,
            [0.3588, 0.7648, -0.3818, -0.0041, 0.1264, 0.5014, -0.6378, -0.7881, -0.3164],
            {"sigma2": 0.6773, "alpha": 0.4210},
        ),
    ],
)
def test_lgpif_matches_other_software(real_data, name, loglik, beta, others):
    estimate = bm.Model(name, LGPIF_FORMULA).mle(lgpif_panel(real_data))
    assert estimate.loglik == pytest.approx(loglik, abs=0.005)
    np.testing.assert_allclose(estimate.params.iloc[:9], beta, atol=1e-3)
    assert estimate.params[list(others)].to_dict() == pytest.approx(others, abs=1e-3)


def test_ships_match_stata(real_data):
    ships = pd.read_csv(real_data / "ships.csv")
    ships["slot"] = ships["year"] * 100 + ships["period"]
    with warnings.catch_warnings(action="ignore"):  # months of service look like days
        panel = bm.read_panel(
            ships, policy="type", period="slot", claims="incidents", exposure="service"
        )
    estimate = bm.Model("poisson_shared", "C(period) + C(year)", mixing="gamma").mle(panel)
    assert estimate.loglik == pytest.approx(-74.811217, abs=1e-4)
    assert estimate.params["shared_var"] == pytest.approx(0.0936298, abs=1e-4)
    ratios = np.exp(estimate.params.iloc[1:5])
    np.testing.assert_allclose(ratios, [1.466305, 2.032543, 2.356853, 1.641913], rtol=1e-4)


def test_french_motor_has_alpha_just_off_the_boundary(real_data):
    columns = {"policy": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"}
    panel = bm.read_panel(real_data / "fremotor2.csv.gz", **columns)
    formula = "Usage + VehType + VehPower"
    at_zero = bm.Model("poisson_shared", formula).mle(panel)
    assert at_zero.loglik == pytest.approx(-143964.78, abs=0.01)
    assert at_zero.params["sigma2"] == pytest.approx(0.832, abs=1e-3)

    estimate = bm.Model("nb_shared", formula).mle(panel)
    alpha, sigma2 = estimate.params[["alpha", "sigma2"]]
    book = Problem.pose(bm.Model("nb", formula), panel).book
    rate = book.base * np.exp(book.matrix @ estimate.params.iloc[:-4])[book.design]
    joint = [
        np.bincount(book.policy, brute_force.log_pmf(book.claims, rate * np.exp(u), alpha))
        + stats.norm.logpdf(u, -sigma2 / 2, np.sqrt(sigma2))
        for u in np.arange(-7, 6, 0.125)
    ]
    assert estimate.loglik == pytest.approx((logsumexp(joint, 0) + np.log(0.125)).sum(), abs=0.005)
    assert estimate.loglik > at_zero.loglik + 1.9


@pytest.mark.parametrize("name", ["poisson", "nb", "poisson_saturated"])
def test_estimates_and_errors_match_statsmodels(name):
    book = bm.simulate(800, frequency=0.4, alpha=0.8, rating_factors=True, seed=1)
    book["tariff"] = np.where(book["region"] == "Rural", 0.2, 0.3)
    ours = bm.Model(name, "driver_age + log(mileage)").mle(panel_of(book))
    design = sm.add_constant(np.column_stack([book["driver_age"], np.log(book["mileage"])]))
    kind = sm.Poisson if name == "poisson" else sm.NegativeBinomial
    model = kind(book["claims"], design, exposure=book["exposure"] * book["tariff"])
    theirs = model.fit(method="newton", disp=0)
    size = len(theirs.params)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(ours.params.iloc[:size], theirs.params, atol=1e-5)
    np.testing.assert_allclose(ours.se.iloc[:size], theirs.bse, rtol=1e-3)


@pytest.mark.parametrize("mixing", ["gamma", "lognormal"])
def test_counts_steadier_than_poisson_put_every_variance_at_zero(mixing):
    book = bm.simulate(50, 4, seed=1).assign(claims=[1, 2, 2, 1] * 50)
    with pytest.warns(bm.BayesBMWarning, match="estimated at zero"):
        estimate = bm.Model("nb_shared_saturated", mixing=mixing).mle(panel_of(book))
    assert estimate.at_boundary == ("shared_var", "alpha", "saturated_var")
    assert estimate.params["Intercept"] == pytest.approx(np.log(1.5), abs=1e-6)
    assert estimate.se["Intercept"] == pytest.approx(300**-0.5, rel=1e-3)
    assert "without a standard error" in repr(estimate)


def test_the_saturated_model_recovers_the_truth_with_alpha_the_larger():
    truth = {"shared_var": 0.4, "alpha": 0.1, "saturated_var": 0.6}
    panel = panel_of(bm.simulate(3000, frequency=2, **truth, seed=3))
    estimate = bm.Model("nb_shared_saturated").mle(panel)
    assert estimate.params["alpha"] >= estimate.params["saturated_var"]
    for name, value in {"shared_var": 0.4, "overdispersion": 1.1 * 1.6 - 1}.items():
        assert abs(estimate.params[name] - value) < 3 * estimate.se[name]


def test_a_level_without_claims_warns_and_leaves_the_rest_sound():
    book = bm.simulate(500, frequency=0.4, seed=1)
    book["group"] = np.where(book["policy"] <= 20, "quiet", "plain")
    book.loc[book["group"] == "quiet", "claims"] = 0
    with pytest.warns(bm.BayesBMWarning, match="quiet"):
        whole = bm.Model("poisson_shared", "group").mle(panel_of(book))
    rest = bm.Model("poisson_shared").mle(panel_of(book.query("group == 'plain'")))
    np.testing.assert_allclose(whole.params[rest.params.index], rest.params, atol=1e-3)


def test_one_period_a_policy_warns():
    panel = panel_of(bm.simulate(500, 1, frequency=1, seed=1))
    with pytest.warns(bm.BayesBMWarning, match="No policy has more than one period"):
        bm.Model("poisson_shared").mle(panel)
