"""The expansion against the integral at every draw."""

import numpy as np
import pandas as pd
import pytest
from fixed import classed_book, fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.likelihood.expansion import expand
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.threads import available_cores

DRAWS = 2000


@pytest.fixture(scope="module")
def book():
    book = classed_book(48, frequency=1.0, shared_var=0.8)
    return book.assign(age=book["period"] - 2020 + book["policy"] % 7)


def posterior(model, panel, width, seed=1, **centres):
    """Draws of the given relative width, with variances that are skewed as real ones are."""
    rng, terms = np.random.default_rng(seed), len(model.design(panel)["term"])
    beta = rng.normal(0, width / 4, (DRAWS, terms))
    variances = {n: x * rng.gamma(width**-2, width**2, DRAWS) for n, x in centres.items()}
    return fixed_fit(model, panel, beta, **variances)


def errors(fit, panel):
    """The largest relative errors of `rate` in its means and in the ends of its intervals."""
    quick, exact = (fit.rate(panel, draws=n).select_dtypes(float) for n in (None, DRAWS))
    worst = ((quick - exact).abs() / exact.clip(lower=1e-300)).max()
    is_end = worst.index.str.endswith(("lower", "upper"))
    return worst[~is_end].max(), worst[is_end].max()


@pytest.mark.parametrize("width", [0.05, 0.2, 1.4])
@pytest.mark.parametrize(
    ("name", "mixing", "centres"),
    [
        ("nb_shared", "lognormal", {"shared_var": 0.8, "alpha": 0.4}),
        ("nb_shared", "gamma", {"shared_var": 2.0, "alpha": 0.01}),
        ("poisson_shared", "lognormal", {"shared_var": 0.01}),
        ("nb", "lognormal", {"alpha": 0.5}),
    ],
)
def test_rates_keep_their_accuracy_however_wide_the_posterior(book, name, mixing, centres, width):
    model, panel = bm.Model(name, "kind + size + age", mixing=mixing), panel_of(book)
    means, ends = errors(posterior(model, panel, width, **centres), panel)
    assert means < 1e-3
    assert ends < 1e-2


def test_so_do_those_of_a_saturated_model(book):
    model, panel = bm.Model("nb_shared_saturated", "size + age"), panel_of(book)
    fit = posterior(model, panel, 0.1, shared_var=0.8, overdispersion=0.6, noise_split=0.5)
    means, ends = errors(fit, panel)
    assert 0 < means < 1e-3
    assert ends < 1e-2


def test_so_do_those_of_a_refined_model(book):
    model = bm.Model("nb_shared", "age + (1 | zone)", variance="kind", calendar=True)
    rng, panel = np.random.default_rng(2), panel_of(book)
    sizes = {"pooled": 5, "variance_slopes": 3, "calendar": 4}
    values = {name: rng.normal(0, 0.05, (DRAWS, size)) for name, size in sizes.items()}
    values |= {"shared_var": rng.gamma(80, 0.01, DRAWS), "alpha": 0.3, "pooled_sd": [0.1]}
    beta = rng.normal(0, 0.02, (DRAWS, 2))
    fit = fixed_fit(model, panel, beta, **values, variance_sd=0.1, calendar_sd=0.05)
    means, ends = errors(fit, panel)
    assert 0 < means < 1e-3
    assert ends < 1e-2


def test_a_narrow_posterior_needs_few_integrals(book, monkeypatch):
    model, panel = bm.Model("nb_shared", "kind + size + age"), panel_of(book)
    fit, asked = posterior(model, panel, 0.05, shared_var=0.8, alpha=0.4), []
    for method in ("rating", "theta_quantiles"):
        real = getattr(Histories, method)

        def counted(self, draws, *rest, real=real):
            asked.append(len(draws))
            return real(self, draws, *rest)

        monkeypatch.setattr(Histories, method, counted)
    fit.rate(panel)
    assert asked == [64, 64]


def test_a_polynomial_is_exact_and_a_jump_falls_back_on_every_draw(book):
    model, panel = bm.Model("poisson_shared", "size"), panel_of(book)
    record = posterior(model, panel, 0.2, shared_var=0.8).record
    history, draws = record.histories(panel), record.draws()

    def exact(some, which, at):
        level = np.log(some.book.expected(at))
        jump = (which % 2) * (at.shared_var[:, None] > 0.8)
        return [level * np.log1p(at.shared_var)[:, None] + jump]

    found = np.full((DRAWS, panel.n_policies), np.nan)
    for which, (values,) in expand(history, draws, exact, [False]):
        found[:, which] = values
    everyone = np.arange(panel.n_policies)
    np.testing.assert_allclose(found, exact(history, everyone, draws)[0], atol=1e-9)
    np.testing.assert_array_equal(found[:, 1::2], exact(history, everyone, draws)[0][:, 1::2])


def test_a_rate_depends_on_neither_the_other_policies_nor_the_cores(book, monkeypatch):
    model, panel = bm.Model("nb_shared", "kind + size + age"), panel_of(book)
    fit = posterior(model, panel, 0.2, shared_var=0.8, alpha=0.4)
    monkeypatch.setattr("bayes_bm.likelihood.chunks._CHUNK_VALUES", 1)
    twice = panel_of(pd.concat([book, book.assign(policy=book["policy"] + 99, size=0.1)]))
    found = []
    for cores in ("1", "3"):
        monkeypatch.setenv("BAYES_BM_CORES", cores)
        available_cores.cache_clear()
        found.append(fit.rate(twice))
    available_cores.cache_clear()
    pd.testing.assert_frame_equal(*found, check_exact=True)
    some = fit.rate(panel.subset(panel.policy_index % 5 == 0))
    pd.testing.assert_frame_equal(some, found[0].loc[some.index], rtol=1e-10)
