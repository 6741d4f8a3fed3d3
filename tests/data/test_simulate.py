import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_bm.data.read import read_panel
from bayes_bm.data.simulate import MOTOR_FORMULA, draw_counts, draw_effect, simulate
from bayes_bm.errors import SpecError
from bayes_bm.formula.design import Formula


@pytest.mark.parametrize(
    ("mixing", "law"),
    [
        ("gamma", stats.gamma(1 / 0.8, scale=0.8)),
        ("lognormal", stats.lognorm(np.sqrt(np.log(1.8)), scale=1.8**-0.5)),
    ],
)
def test_effects_follow_their_law_with_mean_one(mixing, law):
    assert law.stats("mv") == pytest.approx((1, 0.8))
    draws = draw_effect(np.random.default_rng(1), [0.0, 0.8, 1e-320], mixing, (20_000, 3))
    assert np.all(draws[:, [0, 2]] == 1)
    assert stats.kstest(draws[:, 1], law.cdf).pvalue > 0.01


@pytest.mark.parametrize("mixing", ["gamma", "lognormal"])
def test_counts_have_the_stated_mean_and_variance(mixing):
    mean = np.full((400_000, 1), 2.0)
    counts = draw_counts(np.random.default_rng(2), mean, [0, 0.5, 0.5], [0, 0, 0.4], mixing)
    assert counts.dtype == np.int64
    assert counts.mean(axis=0) == pytest.approx([2, 2, 2], rel=0.01)
    assert counts.var(axis=0) == pytest.approx([2, 4, 6.4], rel=0.03)


def test_periods_covary_by_the_shared_variance_alone():
    book = simulate(100_000, 2, frequency=1.0, shared_var=0.5, alpha=0.3, saturated_var=0.2, seed=3)
    covariance = book.pivot(index="policy", columns="period", values="claims").cov().to_numpy()
    assert covariance[0, 1] == pytest.approx(0.5, abs=0.03)
    assert covariance[0, 0] == pytest.approx(1 + 1.5 * 1.3 * 1.2 - 1, rel=0.04)


def test_motor_book_has_entries_lapses_part_years_and_ageing():
    book = simulate(5000, rating_factors=True, seed=4)
    spans = book.groupby("policy")["period"].agg(["min", "max"])
    assert len(spans) == 5000
    assert 0.1 < (spans["min"] > 2020).mean() < 0.4
    assert 0.1 < (spans["max"] < 2024).mean() < 0.5
    assert book["exposure"].between(0.001, 1).all()
    assert 0.05 < (book["exposure"] < 1).mean() < 0.3
    assert (book.groupby("policy")["driver_age"].diff().dropna() == 1).all()
    assert book["true_rate"].sum() / book["exposure"].sum() == pytest.approx(0.15)


def test_motor_formula_describes_the_true_rate():
    book = simulate(2000, rating_factors=True, seed=5)
    panel = read_panel(book, policy="policy", period="period", claims="claims")
    design = Formula.learn(MOTOR_FORMULA, panel)[1]
    x, truth = design.matrix[design.row], np.log(book["true_rate"] / book["exposure"])
    assert np.std(truth - x @ np.linalg.lstsq(x, truth)[0]) < 0.02


def test_one_seed_gives_one_book():
    first, second = (simulate(50, rating_factors=True, seed=6) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert not first.equals(simulate(50, rating_factors=True, seed=7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": 0}, "policies must be a whole number"),
        ({"periods": 2.5}, "periods must be a whole number"),
        ({"policies": 10**12}, "limit"),
        ({"shared_var": -1}, "shared_var must be"),
        ({"frequency": float("nan")}, "frequency must be"),
        ({"mixing": "gama"}, "Did you mean 'gamma'"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(SpecError, match=message):
        simulate(**options)
