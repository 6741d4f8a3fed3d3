import numpy as np
import pytest
from scipy.stats import norm

from bayes_bm.studies import uniformity


def test_the_band_holds_uniform_ranks_at_its_stated_rate():
    low, high = uniformity.band(200, 0.05)
    ranks = np.random.default_rng(1).integers(200, size=(4000, 200))
    counts = (ranks[:, :, None] < uniformity.GRID * 200 - 0.5).sum(axis=1)
    inside = ((low <= counts) & (counts <= high)).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.012)
    assert [uniformity.p_value(each) > 0.05 for each in ranks[:60]] == list(inside[:60])


@pytest.mark.parametrize(("shift", "scale"), [(0.4, 1), (0, 0.6), (0, 1.6)])
def test_a_shifted_narrow_or_wide_posterior_is_caught(shift, scale):
    rng = np.random.default_rng(2)
    ranks = rng.binomial(199, norm.cdf(rng.standard_normal(200), shift, scale))
    assert uniformity.p_value(ranks) < 0.01
