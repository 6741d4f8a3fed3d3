import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from fixed import fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.checks.sensitivity.charges import Charges
from bayes_bm.checks.sensitivity.refits import standard_alternatives
from bayes_bm.checks.sensitivity.scaling import power_scale
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.outlook import Outlook

QUICK = {"draws": 500, "chains": 2, "seed": 1}
WRONG = bm.Priors(shared_var=bm.Prior("gamma", shape=100, rate=1000))
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.fixture(scope="module")
def small():
    return panel_of(bm.simulate(200, frequency=0.3, shared_var=1.0, rating_factors=True, seed=1))


@pytest.fixture(scope="module")
def wrong_fit(small):
    return bm.Model("poisson_shared", mixing="gamma", priors=WRONG).fit(small, **QUICK)


@pytest.fixture(scope="module")
def wrong(wrong_fit, small):
    return bm.sensitivity(wrong_fit, small)


def test_tight_wrong_prior_is_flagged(wrong):
    assert {"shared_var", "coefficient", "buhlmann_z"} <= set(wrong.flagged)
    assert wrong.table.loc["shared_var", "strongest_prior"] == "shared_var"
    assert wrong.table.loc["shared_var", "diagnosis"] == "prior competes with data"
    assert "the shared variance" in wrong.findings[0]
    assert wrong.prior_predictive.table.loc["relative_covariance", "tail_probability"] < 0.1


def test_default_priors_on_a_large_book_are_not_flagged():
    panel = panel_of(bm.simulate(5000, frequency=0.3, shared_var=0.5, seed=2))
    found = bm.sensitivity(bm.Model("poisson_shared").fit(panel, **QUICK), panel)
    assert found.flagged == ()
    assert list(found.alternatives) == ["wider", "narrower", "away_from_zero", "gamma_mixing"]
    assert set(found.charges.query("kind == 'mixing'")["alternative"]) == {"gamma_mixing"}


def test_changes_equal_those_of_a_users_own_refit(wrong, wrong_fit, small):
    other = replace(wrong_fit.model, priors=bm.Priors()).fit(small, **QUICK)
    before, after = wrong_fit.rate(small), other.rate(small)
    found = wrong.charges.query("alternative == 'default'").set_index("quantity")
    expected = {
        "coefficient": (after["bm"] / before["bm"] - 1).to_numpy(),
        "buhlmann_z": (after["buhlmann_z"] - before["buhlmann_z"]).to_numpy(),
        "total_premium": np.array([after["frequency"].sum() / before["frequency"].sum() - 1]),
    }
    for name, change in expected.items():
        assert found.loc[name, "typical"] == pytest.approx(np.median(abs(change)))
        assert found.loc[name, "largest"] == pytest.approx(change[abs(change).argmax()])
    over = np.mean(abs(expected["coefficient"]) > 0.1)
    assert found.loc["coefficient", "share_over_limit"] == pytest.approx(over, abs=0.05)
    row = wrong.parameters.set_index(["alternative", "parameter"]).loc[("default", "shared_var")]
    own, new = (each.summary().loc["shared_var"] for each in (wrong_fit, other))
    assert row["shift"] == pytest.approx((new["mean"] - own["mean"]) / own["sd"])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
def test_power_scaling_equals_arviz_on_densities_from_scipy(wrong, wrong_fit, small):
    from arviz_stats import psense

    posterior = wrong_fit.idata["posterior"].to_dataset()
    v, rate = posterior["shared_var"].values, np.exp(posterior["beta"].values[..., 0])
    totals = small.frame.groupby("policy")[["claims", "exposure"]].sum()
    size, mean = 1 / v[..., None], rate[..., None] * totals["exposure"].to_numpy()
    # How a policy's total splits over its periods does not depend on the parameters.
    likelihood = stats.nbinom.logpmf(totals["claims"].to_numpy(), size, size / (size + mean))
    dims = ("chain", "draw")
    groups = {
        "posterior": posterior[["shared_var"]],
        "log_prior": xr.Dataset({"v": (dims, stats.gamma.logpdf(v, 100, scale=1e-3))}),
        "log_likelihood": xr.Dataset({"n": (dims, likelihood.sum(axis=-1))}),
    }
    for group in ("prior", "likelihood"):
        expected = float(psense(xr.DataTree.from_dict(groups), group=group)["shared_var"])
        assert wrong.table.loc["shared_var", group] == pytest.approx(expected, rel=0.01)


def test_each_prior_has_its_density_on_the_parameters_own_scale(small):
    priors = bm.Priors(
        terms={"mileage": bm.Prior("normal", mu=0.1, sigma=0.5)},
        overdispersion=bm.Prior("lognormal", mu=0, sigma=2),
        noise_split=bm.Prior("beta", a=2, b=3),
    )
    model, x = bm.Model("nb_shared_saturated", "mileage", priors=priors), np.array([0.1, 0.4, 0.9])
    fit = fixed_fit(model, small, np.c_[x, x], shared_var=x, overdispersion=x, noise_split=x)
    found = fit.record.prior.stated(fit.record.values())
    assert found["shared_var"] == pytest.approx(stats.chi2.logpdf(x, 1))
    assert found["overdispersion"] == pytest.approx(stats.lognorm.logpdf(x, 2))
    assert found["noise_split"] == pytest.approx(stats.beta.logpdf(x, 2, 3))
    slope = np.diff(stats.norm.logpdf(x, 0.1, 0.5))
    assert np.diff(found["terms[mileage]"]) == pytest.approx(slope)


def test_unrelated_weights_are_not_flagged_however_uneven():
    rng = np.random.default_rng(1)
    density = 15 * rng.standard_normal(400)
    quantities = {str(k): rng.standard_normal(400) for k in range(10)} | {"related": density}
    found = power_scale(quantities, {"prior": density, "flat": np.zeros(400)})
    assert (found["sensitivity"] > 0.05).sum() > 5
    assert found.query("flagged")["quantity"].tolist() == ["related"]


def test_monte_carlo_noise_is_measured_and_not_flagged(small):
    def charges(seed):
        rng = np.random.default_rng(seed)
        beta, v = rng.normal(-1, 1, (200, 1)), rng.lognormal(0, 1, 200)
        record = fixed_fit(bm.Model("poisson_shared"), small, beta, shared_var=v).record
        books = Outlook.of(record, Basis.of(small, None)).distinct()
        return Charges.of(record, books, 200)[0], books[2]

    lines = [charges(seed)[0].against(*charges(seed + 100)) for seed in range(12)]
    assert not any(each["flagged"] for line in lines for each in line.values())
    change, error = ([x["total_premium"][k] for x in lines] for k in ("largest", "largest_mcse"))
    assert np.std(change) > 0.01
    assert np.std(change) == pytest.approx(np.mean(error), rel=0.5)


def test_refits_can_be_skipped_or_replaced(wrong_fit, small):
    skipped = bm.sensitivity(wrong_fit, small, alternatives={})
    assert skipped.charges.empty
    assert "shared_var" in skipped.flagged
    assert "No refits" in repr(skipped)
    same = bm.sensitivity(wrong_fit, small, alternatives={"same": WRONG})
    assert same.charges["largest"].tolist() == [0, 0, 0]


def test_model_without_a_shared_effect_reports_total_premium_only(small):
    found = bm.sensitivity(bm.Model("poisson", "region").fit(small, **QUICK), small)
    assert set(found.charges["quantity"]) == {"total_premium"}
    rate = small.frame.groupby("region")[["claims", "exposure"]].sum().eval("claims / exposure")
    total = small.frame.groupby("policy")["region"].last().map(rate).astype(float).sum()
    assert found.table.loc["total_premium", "mean"] == pytest.approx(total, rel=0.02)


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("poisson", "narrower"),
        ("nb", "away_from_zero"),
        ("poisson_saturated", "lognormal_mixing"),
        ("nb_shared_saturated", "gamma_mixing"),
    ],
)
def test_every_model_has_standard_alternatives(name, last):
    assert list(standard_alternatives(bm.Model(name)))[-1] == last


def test_result_prints_and_is_json(wrong):
    restored = json.loads(json.dumps(wrong.to_dict(), allow_nan=False))
    assert restored["flagged"] == list(wrong.flagged)
    assert restored["alternatives"]["wider"]["priors"]["shared_var"]["sigma"] == 3
    assert "away_from_zero" in repr(wrong)
    assert "<table" in wrong._repr_html_()


def test_refusals(wrong_fit, small):
    with pytest.raises(bm.DataError, match="other data"):
        bm.sensitivity(wrong_fit, small.subset(small.period_index > 0))
    by_mileage = fixed_fit(bm.Model("poisson", "mileage"), small, np.zeros((200, 2)))
    with pytest.raises(bm.DataError, match="values of mileage"):
        bm.sensitivity(by_mileage, panel_of(small.frame.assign(mileage=lambda f: 2 * f["mileage"])))
    with pytest.raises(bm.SpecError, match="must be a dict"):
        bm.sensitivity(wrong_fit, small, alternatives=[WRONG])
    with pytest.raises(bm.SpecError, match=r"use bm\.compare"):
        bm.sensitivity(wrong_fit, small, alternatives={"other": bm.Model("nb")})
    with pytest.raises(bm.SpecError, match="Monte Carlo noise"):
        bm.sensitivity(fixed_fit(bm.Model("poisson"), small, [0.0]), small)


def test_a_refit_is_rated_under_its_own_mixing_law(small):
    lognormal = fixed_fit(bm.Model("poisson_shared"), small, [0.0], shared_var=[0.8] * 20)
    gamma = fixed_fit(
        bm.Model("poisson_shared", mixing="gamma"), small, [0.0], shared_var=[0.8] * 20
    )
    books = Outlook.of(lognormal.record, Basis.of(small, None)).distinct()
    found = Charges.of(gamma.record, books, 20)[0].batches["coefficient"][0, books[2]]
    np.testing.assert_allclose(found, gamma.rate(small)["bm"])


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_reweighted_draws_agree_with_refits(monkeypatch):
    panel = panel_of(bm.simulate(150, 4, frequency=0.5, shared_var=0.8, seed=3))
    fit = bm.Model("poisson_shared", mixing="gamma").fit(panel, seed=1)
    chosen = {n: x for n, x in standard_alternatives(fit.model).items() if "mixing" not in n}
    with monkeypatch.context() as patch:
        patch.setattr("bayes_bm.checks.sensitivity.run.refit", None)
        weighted = bm.sensitivity(fit, panel, alternatives=chosen)
    monkeypatch.setattr("bayes_bm.checks.sensitivity.run.reweighted", lambda *_: None)
    refitted = bm.sensitivity(fit, panel, alternatives=chosen)
    assert weighted.parameters["shift"].abs().max() > 0.1
    for frame, name in (("parameters", "shift"), ("charges", "typical")):
        ours, theirs = getattr(weighted, frame), getattr(refitted, frame)
        error = np.hypot(ours[f"{name}_mcse"], theirs[f"{name}_mcse"])
        assert ((ours[name] - theirs[name]).abs() < 4 * error).all()
    np.testing.assert_allclose(weighted.parameters["sd"], refitted.parameters["sd"], rtol=0.1)
