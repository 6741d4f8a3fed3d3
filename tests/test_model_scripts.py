"""The scripts in models/ run as they stand, and are the models that the library builds."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import bayes_bm as bm

FOLDER = Path(__file__).parents[1] / "models"
FORMULA = "center(log(mileage)) + center(log(driver_age))"
WIDE = bm.Prior("normal", mu=0, sigma=2)
PRIORS = bm.Priors(intercept=WIDE, terms=dict.fromkeys(FORMULA.split(" + "), WIDE))
pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning"),
    pytest.mark.parametrize(
        "name", ["poisson_shared", "nb_shared", "poisson_saturated", "nb_shared_saturated"]
    ),
]


def test_a_script_has_the_density_of_the_latent_form(name):
    script = runpy.run_path(FOLDER / f"{name}.py")
    ours = bm.Model(name, FORMULA, priors=PRIORS).build(script["panel"], "latent")
    densities = [each.compile_logp(mode="FAST_COMPILE") for each in (script["model"], ours)]
    spread = np.array([1, *script["data"]["x"].std("row")[1:]])
    rng = np.random.default_rng(1)
    for _ in range(3):
        start = script["model"].initial_point()
        point = {key: rng.normal(-0.5, 0.5, np.shape(each)) for key, each in start.items()}
        theirs = densities[0](point)
        point["beta_standard"] = point.pop("beta") * spread
        assert densities[1](point) + np.log(spread).sum() == pytest.approx(theirs, abs=1e-6)


@pytest.mark.slow
def test_a_script_ends_in_the_rates_of_its_draws(name, monkeypatch):
    monkeypatch.setattr("sys.argv", ["script", "250"])
    script = runpy.run_path(FOLDER / f"{name}.py", run_name="__main__")
    panel, found = script["panel"], script["rates"]
    fit = bm.Model(name, FORMULA).from_draws(script["trace"], panel)
    assert fit.diagnostics.max_r_hat < 1.1  # at a quarter of the script's own draws
    assert fit.diagnostics.divergences <= 3
    rates = fit.rate(panel)
    np.testing.assert_allclose(found["buhlmann_z"], rates["buhlmann_z"], atol=1e-9)
    assert np.abs(found["bm"] / rates["bm"] - 1).mean() < 0.03
