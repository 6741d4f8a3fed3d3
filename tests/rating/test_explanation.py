import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from numpy.testing import assert_allclose
from scipy import stats

import bayes_bm as bm

# The first policy changes mid-term in 2002 and has no 2003.
BOOK = pd.DataFrame(
    {
        "policy": ["<b>a</b>"] * 4 + ["b"] * 2,
        "period": [2001, 2002, 2002, 2004, 2003, 2004],
        "claims": [0, 1, 1, 1, 0, 3],
        "exposure": [1, 0.25, 0.5, 1, 1, 1],
        "x": [0.0, 1, 2, 3, 1, 0],
    }
)
FIRST = BOOK["policy"][0]
RENEWALS = pd.DataFrame(
    {"policy": ["new", FIRST, FIRST], "exposure": [1, 0.3, 0.2], "x": [1, 2, 3]}
)
COEFFICIENT = ["bm", "bm_lower", "bm_upper"]


@pytest.fixture(scope="module")
def fit():
    beta = np.random.default_rng(1).normal([-1, 0.2], 0.1, (30, 2))
    model = bm.Model("nb_shared", "x")
    return fixed_fit(model, panel_of(BOOK), beta, shared_var=np.linspace(0.5, 1, 30), alpha=0.5)


def test_poisson_gamma_equals_its_closed_form():
    panel = panel_of(BOOK)
    fit = fixed_fit(
        bm.Model("poisson_shared", mixing="gamma"), panel, [np.log(0.4)], shared_var=0.5
    )
    story = fit.explain(panel, FIRST)
    assert story.history.index.tolist() == [2001, 2002, 2004]
    assert_allclose(story.history["exposure"], [1, 0.75, 1])
    assert_allclose(story.history["prior_frequency"], [0.4, 0.3, 0.4])
    assert_allclose(story.history["bm"], [2 / 2.4, 4 / 2.7, 5 / 3.1])
    assert (1 + story.history["change"]).prod() == pytest.approx(5 / 3.1)
    assert_allclose(story.next_period["bm"], np.array([5, 6, 7]) / 3.5)
    assert_allclose(
        story.next_period["probability"], stats.nbinom.pmf([0, 1, 2], 5, 3.1 / 3.5), 1e-6
    )


@pytest.mark.parametrize("renewals", [None, RENEWALS])
def test_it_agrees_with_rating_the_book(fit, renewals):
    panel = panel_of(BOOK)
    story, rates = fit.explain(panel, FIRST, renewals), fit.rate(panel, renewals)
    assert_allclose(story.rate, rates.loc[FIRST, story.rate.index].astype(float), rtol=1e-7)
    assert story.next_period.loc[0, "probability"] == pytest.approx(story.rate["p_no_claim"])
    for period in story.history.index:
        then = fit.rate(panel_of(BOOK[BOOK["period"] <= period]))
        assert_allclose(story.history.loc[[period], COEFFICIENT], then.loc[[FIRST], COEFFICIENT])


def test_next_period_is_what_rating_would_say_a_period_later(fit):
    story = fit.explain(panel_of(BOOK), FIRST, RENEWALS, max_claims=3)
    assert story.profile["x"].tolist() == [2, 3]
    later = panel_of(pd.concat([BOOK, RENEWALS.assign(period=2005, claims=[0, 1, 2])]))
    expected = fit.rate(later).loc[[FIRST], COEFFICIENT]
    assert_allclose(story.next_period.loc[[3], COEFFICIENT], expected)


def test_a_new_policy_has_no_history(fit):
    story = fit.explain(panel_of(BOOK), "new", RENEWALS)
    assert story.history.empty
    assert story.rate["bm"] == 1
    assert "is new" in repr(story)
    assert (story.next_period["bm"] > 1).tolist() == [False, True, True]


def test_without_exposure_no_claim_can_follow(fit):
    story = fit.explain(panel_of(BOOK), FIRST, RENEWALS.assign(exposure=[1, 0, 0]))
    assert story.next_period["probability"].tolist() == [pytest.approx(1)]


def test_it_prints_and_keeps_text_as_text(fit):
    story = fit.explain(panel_of(BOOK), FIRST)
    assert f"Policy {FIRST}" in repr(story)
    assert f"{story.history['change'].iloc[1]:+.1%}" in repr(story)
    assert "<b>" not in story._repr_html_()


def test_a_wrong_policy_is_refused(fit):
    with pytest.raises(bm.DataError, match="no policy 'c'"):
        fit.explain(panel_of(BOOK), "c")
    with pytest.raises(bm.SpecError, match="one policy"):
        fit.explain(panel_of(BOOK), ["b"])
