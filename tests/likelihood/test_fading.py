"""The filter for a fading effect, against the sum over change points on a dense grid."""

from dataclasses import replace

import brute_force
import numpy as np
import pytest

from bayes_bm.likelihood.book import Book, Classes
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import SCALARS, Draws, Laws

MIXINGS = ["gamma", "lognormal"]


def histories(cases, mixing, fades=True):
    """Each case has claims, rates, and times that end with the priced period's."""
    claims, rates = (np.concatenate([each[k] for each in cases]) for k in (0, 1))
    time = np.concatenate([np.subtract(each[2][:-1], each[2][-1]) for each in cases]) * 1.0
    policy = np.repeat(range(len(cases)), [len(each[0]) for each in cases])
    rows = np.arange(len(policy))
    matrix = np.column_stack([np.ones(len(rows)), np.sin(rows)])
    book = Book(len(cases), policy, rows, claims, rates * 1.0, rows, matrix, time=time)
    return Histories(book, Laws(mixing, None, fades))


def point(v, alpha, rho):
    return Draws.of([0, 0], v, alpha, fading=-np.log(max(rho, 1e-300)))


def random_cases(seed, count):
    rng, cases = np.random.default_rng(seed), []
    for _ in range(count):
        size, level = rng.choice([1, 2, 3, 5, 9, 25]), rng.choice([0.02, 0.3, 3, 150])
        rates = level * rng.uniform(0.3, 1.5, size)
        claims = rng.poisson(rates * rng.lognormal(0, rng.choice([0.1, 1]), size)).clip(max=300)
        cases.append((claims, rates, np.cumsum(rng.choice([1, 1, 1, 0.25, 3], size + 1))))
    odd = [([0, 300, 0, 1], [1, 1, 1, 1], range(5)), ([0, 0, 0], [200, 300, 100], range(4))]
    return cases + [tuple(map(np.array, each)) for each in odd]


@pytest.mark.parametrize(
    ("mixing", "alpha", "known"),
    [
        ("gamma", 0, [-4.2484755, 1.3650038, 0.4253446, 1.3503025]),
        ("lognormal", 0, [-4.2413267, 1.2658996, 0.4253446, 1.3503025]),
        ("gamma", 0.5, [-4.4458050, 1.3523817, 0.3344788, 1.2889209]),
        ("lognormal", 0.5, [-4.4200835, 1.2533281, 0.3344788, 1.2889209]),
    ],
)
def test_known_answers(mixing, alpha, known):
    one, at = (
        histories([([0, 2, 1], [0.3, 0.5, 0.8], [1, 2, 3, 4])], mixing),
        point(0.8, alpha, 0.8),
    )
    found = [one.log_likelihood(at), *one.rating(at)[1:]]
    np.testing.assert_allclose(np.ravel(found), known, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize(
    ("v", "alpha", "rho"),
    [(0.8, 0, 0.8), (4, 0.5, 0.5), (0.1, 2, 0.999), (2, 0, 1 - 1e-12), (0.5, 0.01, 0)],
)
def test_long_histories_gaps_and_large_counts(mixing, v, alpha, rho):
    cases = random_cases(int(10 * v), 10)
    book, at = histories(cases, mixing), point(v, alpha, rho)
    found, rating = book.log_likelihood(at)[0], book.rating(at)
    levels = np.array([0.05, 0.5, 0.95])
    ends = book.theta_quantiles(at, levels[:, None, None])[:, 0]
    for k, (claims, rates, times) in enumerate(cases):
        value, theta, chance = brute_force.faded(claims, rates, times, v, alpha, rho, mixing)
        assert found[k] == pytest.approx(value, abs=1e-5)
        assert rating.bm[0, k] == pytest.approx(theta @ chance, rel=1e-5)
        below = np.interp(np.log(ends[:, k]), np.log(theta), np.cumsum(chance) - chance / 2)
        np.testing.assert_allclose(below, levels, atol=3e-3)
        weights = brute_force.faded_weights(rates, times, v, alpha, rho)
        assert rating.buhlmann_z[0, k] == pytest.approx(weights.sum(), abs=1e-9)
        assert rating.buhlmann_bm[0, k] == pytest.approx(1 + weights @ (claims / rates - 1))


@pytest.mark.parametrize("mixing", MIXINGS)
def test_the_ends_are_the_shared_and_the_saturated_effect(mixing):
    fading = histories(random_cases(1, 30), mixing)
    shared = replace(fading, laws=Laws(mixing))
    for rho, within in ((1, 1e-12), (1 - 1e-15, 1e-5)):
        at = point(0.7, 0.3, rho)
        np.testing.assert_allclose(fading.rating(at), shared.rating(at), rtol=within, atol=within)
    saturated, own = replace(fading, laws=Laws(None, mixing)), Draws.of([0, 0], 0, 0.3, 0.7)
    found = fading.log_likelihood(point(0.7, 0.3, 0))
    np.testing.assert_allclose(found, saturated.log_likelihood(own), atol=1e-4)


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("alpha", [0, 0.4])
def test_slopes_are_those_of_the_likelihood(mixing, alpha):
    plain = histories(random_cases(2, 40), mixing)
    classes = Classes(np.array([[-1.0], [0.5]]), np.arange(plain.book.n_policies) % 2)
    book = replace(plain, book=replace(plain.book, classes=classes))
    at = Draws.of([0.1, -0.2], 0.7, alpha, variance_slopes=[0.3], fading=0.25)
    found, step = book.gradient(at), 1e-4
    for name in (*SCALARS, "beta", "variance_slopes"):
        now = getattr(at, name)
        moved = (now * np.exp(x) if name in SCALARS else now + x for x in (step, -step))
        above, below = (book.total(replace(at, **{name: each}))[0] for each in moved)
        expected = (above - below) / (2 * step)
        assert np.sum(getattr(found, name)) == pytest.approx(expected, rel=1e-4, abs=1e-3), name


def test_a_history_does_not_depend_on_its_neighbours():
    book, at = histories(random_cases(3, 40), "gamma"), point(1.5, 0.2, 0.7)
    alone = [book.take(np.array([k])).rating(at).bm.item() for k in range(book.book.n_policies)]
    np.testing.assert_allclose(book.rating(at).bm[0], alone, rtol=1e-7)


def test_histories_in_another_order_are_not_merged():
    cases = [(claims, [1, 1, 1], [1, 2, 3, 4]) for claims in ([3, 0, 0], [0, 3, 0], [3, 0, 0])]
    book, at = histories(cases, "gamma"), point(1, 0, 0.7)
    book = replace(book, book=replace(book.book, design=0 * book.book.design))
    assert book.whole.n_histories == 2
    assert book.total(at) == pytest.approx(book.log_likelihood(at).sum())


def test_simulated_effects_have_the_covariance_of_the_model():
    book = histories([([0, 0, 0], [1, 1, 1], [0, 1, 4, 5])] * 2, "gamma")
    draws = Draws.of(np.zeros((200_000, 2)), 0.5, fading=-np.log(0.8))
    found = np.cov(book.fresh_theta(draws, np.random.default_rng(1)).T)[0]
    np.testing.assert_allclose(found, [0.5, 0.4, 0.5 * 0.8**4, 0, 0, 0], atol=0.01)
