import numpy as np
import pytest
from fixed import classed_book, fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.checks.backtest.counts import count_interval


@pytest.mark.parametrize("frequency", [0.1, 3, 900])
@pytest.mark.parametrize("name", ["poisson_shared", "poisson_saturated"])
def test_intervals_are_those_of_the_negative_binomial_that_a_gamma_effect_gives(name, frequency):
    panel = panel_of(classed_book(20, frequency=frequency, shared_var=0.5, alpha=0))
    model = bm.Model(name, mixing="gamma")
    variance = {name.removeprefix("poisson_") + "_var": [0.5] * 32}
    record = fixed_fit(model, panel, [np.log(frequency)], **variance).record
    history, shared = record.histories(panel), name == "poisson_shared"
    upcoming = history.book.rows(history.book.policy_start[:-1])
    levels, rng = np.array([0.05, 0.95]), np.random.default_rng(1)
    found = count_interval(history, upcoming, record.draws(), levels, rng)
    shape = 2 + shared * history.book.policy_claims
    rate = 2 + shared * history.book.expected(record.draws()[:1])[0]
    law = stats.nbinom(shape, rate / (rate + frequency * upcoming.base))
    slack = 0.003 if frequency < 1 else 4 * np.sqrt(0.9 * 0.1 / 2048)  # as simulated
    for level, end in zip(levels, (found["lower"], found["upper"]), strict=True):
        assert (law.cdf(end) > level - slack).all()
        assert (law.cdf(end - 1) < level + slack).all()
    inside = law.cdf(found["upper"]) - law.cdf(found["lower"] - 1)
    np.testing.assert_allclose(found["p_inside"], inside, atol=slack)
