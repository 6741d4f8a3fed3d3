import numpy as np
import pandas as pd
import pytest

import bayes_bm as bm
from bayes_bm.data.simulate import draw_counts
from bayes_bm.studies.books import draw_book
from bayes_bm.studies.credibility import BAYES, Experiment

X1, X2 = np.tile([1, 1, 2, 2, 3, 3], 20), np.tile([1, 2], 60)
RATE = np.exp(-0.5 + 0.5 * X1 + 0.5 * X2)


@pytest.mark.parametrize(("study", "noise"), [(1, 2 / 3), (2, 1.5 * 5 / 3 - 1)])
@pytest.mark.parametrize("sigma2", [0, 0.5])
def test_the_true_factor_is_the_corrected_proposition(study, noise, sigma2):
    between, within = RATE**2 * np.expm1(sigma2), RATE + noise * RATE**2 * np.exp(sigma2)
    experiment = Experiment(np.random.default_rng(1), study, sigma2, 2 / 3)
    assert experiment.true_z == pytest.approx(np.mean(5 * between / (within + 5 * between)))
    if sigma2 == 0:
        np.testing.assert_allclose(experiment.best, RATE)


def test_the_least_error_is_that_of_simulated_next_periods():
    experiment = Experiment(np.random.default_rng(1), 2, 1 / 6, 1 / 3)
    rng = np.random.default_rng(1)
    _, theta = draw_book(rng, 120, shared_var=np.expm1(1 / 6), alpha=0.5, saturated_var=1 / 3)
    later = draw_counts(rng, np.tile(RATE * theta, (10_000, 1)), 0.5, 1 / 3)
    assert experiment.least_mse == pytest.approx(np.mean((later - experiment.best) ** 2), rel=0.02)


def test_a_fit_is_scored_by_the_papers_formulas():
    experiment = Experiment(np.random.default_rng(3), 1, 1 / 3, 1 / 3)
    book = experiment.book
    frame = pd.DataFrame({"id": book.policy, "year": book.period, "n": book.claims})
    frame = frame.assign(x1=X1[book.policy], x2=X2[book.policy])
    panel = bm.read_panel(frame, policy="id", period="year", claims="n")
    found = bm.Model("nb_shared", "x1 + x2").mle(panel).params
    mean = np.exp(found["Intercept"] + found["x1"] * X1 + found["x2"] * X2)
    within = mean + found["alpha"] * mean**2 * np.exp(found["sigma2"])
    z = 5 / (within / (mean**2 * np.expm1(found["sigma2"])) + 5)
    premium = z * book.policy_claims / 5 + (1 - z) * mean
    row = experiment.by_likelihood("nb_shared")
    assert row["buhlmann_z"] == pytest.approx(z.mean())
    assert row["buhlmann_excess"] == pytest.approx(np.mean((premium - experiment.best) ** 2))


def test_the_bayesian_fit_is_near_the_likelihoods_peak():
    setting = BAYES.settings[1]
    rows = pd.DataFrame(
        setting | row for row in BAYES.replicate(np.random.default_rng(1), **setting)
    )
    table = BAYES.summarise(rows)
    sigma2 = table.query("quantity == 'sigma2'").set_index(["estimator", "model"])["mean"]
    np.testing.assert_allclose(sigma2["bayes"], sigma2["mle"], atol=0.03)
    assert len(BAYES.draw(table, rows).axes) == 3
