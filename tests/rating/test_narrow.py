"""A large book's rates from a few points, against the integral at every draw."""

import numpy as np
import pytest
from amounts import losses_of
from fixed import classed_book, fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.rating import premiums
from bayes_bm.rating.narrow import Condensed

BOOK = classed_book(48, frequency=1.5)
PANEL = panel_of(BOOK)


def large_fit(name="nb_shared", sd=0.02, skewed=False):
    """The buses are a thin level, and α is near zero."""
    rng = np.random.default_rng(1)
    noise = rng.exponential(size=(4000, 4)) if skewed else rng.normal(size=(4000, 4))
    beta = [0, 0.2, -0.1, 0.1] + noise @ np.array(
        [[20, -20, -20, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0.3]]
    ) * sd
    variances = {
        "shared_var": rng.lognormal(-0.7, 0.02, 4000),
        "alpha": rng.normal(0, 0.04, 4000) ** 2,
    }
    fit = fixed_fit(
        bm.Model(name, "kind + size"), PANEL, beta, **(variances if "shared" in name else {})
    )
    fit.record.data["n_policies"] = 100_000
    return fit


def test_the_points_have_the_mean_and_covariance_of_the_draws():
    draws = large_fit().record.draws()
    few = Condensed.of(draws, 0.9)
    np.testing.assert_allclose(
        np.cov(few.points.beta.T, bias=True), np.cov(draws.beta.T, bias=True), atol=1e-12
    )
    assert few.points.alpha.mean() == pytest.approx(draws.alpha.mean())
    np.testing.assert_allclose(few.to_draws @ few.points.beta, draws.beta, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "interval", "quick"),
    [
        ("nb_shared", {}, 0.9, 32),
        ("poisson", {"sd": 0.01}, 0.99, 32),
        ("nb_shared", {"skewed": True, "sd": 0.03}, 0.9, 0),
    ],
)
def test_means_and_intervals_keep_their_accuracy(name, options, interval, quick, monkeypatch):
    fit, left, slow = large_fit(name, **options), [], premiums.rate_chunk
    monkeypatch.setattr(premiums, "rate_chunk", lambda *x: left.append(len(x[-1])) or slow(*x))
    found = fit.rate(PANEL, interval=interval)
    assert 16 <= sum(left) <= 48 - quick / 2
    expected = fit.rate(PANEL, interval=interval, draws=4000)
    assert list(found) == list(expected)
    for column in found.select_dtypes(float):
        end = column.endswith(("_lower", "_upper"))
        np.testing.assert_allclose(
            found[column], expected[column], rtol=0.01 if end else 0.001, err_msg=column
        )


@pytest.mark.parametrize("interval", [0.5, 0.9])
@pytest.mark.parametrize(("variance", "unsure"), [(2, 0.03), (4, 0.02), (0.5, 0.005)])
def test_theta_s_interval_keeps_its_accuracy_where_its_lower_end_hangs_on_the_variance(
    variance, unsure, interval
):
    rng = np.random.default_rng(2)
    beta, v = rng.normal(-1, 0.005, (4000, 1)), variance * rng.lognormal(0, unsure, 4000)
    fit = fixed_fit(bm.Model("poisson_shared", mixing="gamma"), PANEL, beta, shared_var=v)
    fit.record.data["n_policies"] = 100_000
    found, expected = (fit.rate(PANEL, interval=interval, draws=x) for x in (None, 4000))
    np.testing.assert_allclose(found.filter(like="theta"), expected.filter(like="theta"), rtol=0.01)


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_fit_of_amounts_meets_every_draw_and_a_quote_is_the_same():
    paid = BOOK.loc[BOOK.index.repeat(BOOK["claims"]), ["policy", "period"]]
    losses = losses_of(paid.assign(amount=np.random.default_rng(1).lognormal(7, 1, len(paid))))
    fit, cost = large_fit(), bm.Severity("kind").fit(PANEL, losses, draws=100, seed=2)
    found, expected = (fit.rate(PANEL, severity=cost, draws=x) for x in (None, 4000))
    np.testing.assert_allclose(
        found.filter(like="premium"), expected.filter(like="premium"), rtol=0.002
    )
    assert fit.quote(BOOK[BOOK["policy"] == 1], severity=cost) == pytest.approx(
        found.loc[1].to_dict()
    )
