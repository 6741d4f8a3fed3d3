import brute_force
import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.marginal import Marginal
from bayes_bm.likelihood.parameters import Draws, Laws

MIXINGS = ["gamma", "lognormal"]
HISTORIES = [
    ([0], [0.01]),
    ([0] * 5, [0.1] * 5),
    ([0] * 5, [60.0] * 5),
    ([1], [0.002]),
    ([0, 2, 1], [0.3, 0.5, 0.8]),
    ([0, 0, 1, 0, 0, 0, 0, 3, 0, 0, 0, 1], [0.2] * 12),
    ([300], [0.05]),
    ([300, 0, 0], [2.0, 3.0, 4.0]),
    ([208, 263, 239, 228, 300], [12.0, 14.0, 15.0, 15.0, 16.0]),
    ([280, 300], [290.0, 310.0]),
]


def book_of(histories):
    policy = np.repeat(np.arange(len(histories)), [len(claims) for claims, _ in histories])
    claims, rates = (np.concatenate(each) for each in zip(*histories, strict=True))
    rows = np.arange(len(policy))
    return Book(len(histories), policy, rows, claims, rates, rows * 0, np.ones((1, 1)))


def point(v, alpha, b=0.0):
    return Draws.of([0], v, alpha, b)


def random_histories(count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        rates = np.exp(rng.uniform(-5, 5) + rng.normal(0, 0.5, rng.integers(1, 10)))
        noise = rng.gamma(0.7, 2, len(rates))
        yield np.minimum(rng.poisson(rates * noise), 300), rates


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("v", [0.001, 0.1, 0.8, 1.5, 4])
@pytest.mark.parametrize("alpha", [0, 0.001, 0.5, 2])
def test_log_likelihood_and_coefficient_match_brute_force(mixing, v, alpha):
    histories = HISTORIES + list(random_histories(20, seed=1))
    found = Histories(book_of(histories), Laws(mixing))
    exact = [brute_force.log_likelihood(*h, v, alpha, mixing=mixing) for h in histories]
    np.testing.assert_allclose(found.log_likelihood(point(v, alpha))[0], exact, rtol=0, atol=1e-5)
    exact = [brute_force.coefficient(*h, v, alpha, mixing=mixing) for h in histories]
    np.testing.assert_allclose(found.rating(point(v, alpha)).bm[0], exact, 1e-6, 1e-7)


@pytest.mark.parametrize("mixing", [None, *MIXINGS])
@pytest.mark.parametrize("saturated", MIXINGS)
@pytest.mark.parametrize(("v", "alpha", "b"), [(0.8, 0.5, 0.4), (2, 0.05, 1.5), (0.3, 2, 0.02)])
def test_double_integral_matches_brute_force(mixing, saturated, v, alpha, b):
    histories = [HISTORIES[i] for i in (0, 3, 4, 6, 7, 9)]
    options = {"mixing": mixing, "saturated": saturated, "step": 0.1 if mixing else 0.01}
    exact = [brute_force.log_likelihood(*h, v, alpha, b, **options) for h in histories]
    found = Histories(book_of(histories), Laws(mixing, saturated))
    np.testing.assert_allclose(
        found.log_likelihood(point(v, alpha, b))[0], exact, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("alpha", "b", "gamma", "lognormal", "factor", "linear"),
    [
        (0, 0, 1.4912281, 1.3663291, 0.5614035, 1.4912281),
        (0.5, 0, 1.4708457, 1.3434708, 0.4556139, 1.3982909),
        (0.5, 0.4, None, None, 0.3747060, 1.3216325),
    ],
)
def test_one_history_with_known_answers(alpha, b, gamma, lognormal, factor, linear):
    for mixing, coefficient in (("gamma", gamma), ("lognormal", lognormal)):
        found = Histories(book_of([HISTORIES[4]]), Laws(mixing, "gamma" if b else None))
        rating = found.rating(point(0.8, alpha, b))
        assert [rating.buhlmann_z.item(), rating.buhlmann_bm.item()] == pytest.approx(
            [factor, linear], abs=1e-7
        )
        if coefficient:
            assert rating.bm.item() == pytest.approx(coefficient, abs=1e-6)


def test_gamma_noise_and_negative_binomial_noise_can_be_swapped():
    found = Histories(book_of(HISTORIES), Laws("lognormal", "gamma"))
    one, other = (found.log_likelihood(point(0.7, *pair)) for pair in ((0.2, 0.9), (0.9, 0.2)))
    np.testing.assert_allclose(one, other, atol=1e-5, rtol=0)


@pytest.mark.parametrize("v", [0.05, 0.8, 4])
def test_theta_quantiles_match_the_conjugate_gamma(v):
    levels = np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    found = Histories(book_of(HISTORIES), Laws("gamma"))
    quantiles = found.theta_quantiles(point(v, 0), levels[:, None, None])[:, 0]
    claims, rates = np.array([[sum(n), sum(rate)] for n, rate in HISTORIES]).T
    reached = stats.gamma.cdf(quantiles, 1 / v + claims, scale=1 / (1 / v + rates))
    np.testing.assert_allclose(reached, np.tile(levels[:, None], len(claims)), atol=2e-4)


@pytest.mark.parametrize("laws", [Laws("gamma"), Laws("lognormal", "lognormal")], ids=str)
def test_a_policy_does_not_depend_on_its_neighbours(laws):
    together = Histories(book_of(HISTORIES), laws).rating(point(1.2, 0.3, 0.2))
    for i, history in enumerate(HISTORIES):
        alone = Histories(book_of([history]), laws).rating(point(1.2, 0.3, 0.2))
        np.testing.assert_allclose(np.array(alone)[..., 0], np.array(together)[..., i], rtol=1e-12)


def test_rows_of_one_period_share_its_noise_and_split_multinomially():
    claims, rates = np.array([2, 1, 0]), np.array([0.3, 0.5, 0.4])
    zeros = np.zeros(3, int)
    book = Book(1, zeros, np.array([0, 0, 1]), claims, rates, zeros, np.ones((1, 1)))
    exact = brute_force.log_likelihood([3, 0], [0.8, 0.4], 0.6, 0.7)
    exact += stats.binom.logpmf(2, 3, 0.3 / 0.8)
    found = Histories(book, Laws("lognormal")).log_likelihood(point(0.6, 0.7))
    assert found.item() == pytest.approx(exact, abs=1e-6)


def test_equal_histories_are_computed_once_whatever_the_order_of_periods():
    histories = [([0, 1], [0.2, 0.3]), ([1, 0], [0.3, 0.2]), ([1, 0], [0.2, 0.3])] * 50
    book, laws = book_of(histories), Laws("lognormal")
    likelihood = Marginal(book, laws)
    assert likelihood.n_histories == 2
    each = Histories(book, laws).log_likelihood(point(0.5, 0.5))
    assert likelihood.total(point(0.5, 0.5)) == pytest.approx(each.sum(), rel=1e-12)


def test_a_book_of_several_shards_gives_one_total_on_any_number_of_cores():
    book, laws = book_of(list(random_histories(9000, seed=2))), Laws("lognormal")
    at = point(0.5, 0.5)
    one, two = (Histories(book, laws, cores).gradient(at) for cores in (1, 2))
    assert (
        one[0] == two[0] == pytest.approx(Histories(book, laws).log_likelihood(at).sum(), rel=1e-12)
    )
    np.testing.assert_array_equal(np.hstack(one), np.hstack(two))


@pytest.mark.parametrize("laws", [Laws(), Laws("gamma"), Laws("lognormal", "gamma")], ids=str)
@pytest.mark.parametrize("alpha", [0, 0.3, 50])
def test_a_rate_beyond_the_ceiling_never_gains_likelihood(laws, alpha):
    log_rates = np.array([10, 14, 16, 25, 44, 46, 70, 300, 5000.0])
    draws = Draws.of(log_rates[:, None], 0.5, alpha, 0.2 if laws.saturated else 0)
    histories = Histories(book_of([([40, 3], [1.0, 1.0])]), laws)
    found = histories.total(draws)
    assert found[0] < 0
    assert (np.diff(found) <= 0).all()
    if alpha and laws == Laws():
        size, n = 1 / alpha, np.array([[40], [3]])
        logs = log_rates + np.log(alpha)
        exact = (
            n * logs - (n + size) * np.logaddexp(0, logs) - betaln(n + 1, size) - np.log(n + size)
        )
        np.testing.assert_allclose(found, exact.sum(axis=0), rtol=1e-8)
        assert histories.gradient(draws[7:8]).beta.item() == pytest.approx(-2 * size)
