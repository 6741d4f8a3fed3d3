import numpy as np
import pytest
from fixed import classed_book, panel_of

import bayes_bm as bm
from bayes_bm.inference.compiled import compiled_density
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers.whitening import Whitening

HEAVY = {"beta": bm.Prior("student_t", nu=3, mu=0.1, sigma=0.5)}


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("poisson", {}),
        ("poisson_saturated", {"saturated_var": bm.Prior("exponential_sd", rate=2)}),
        ("poisson_shared", HEAVY | {"shared_var": bm.Prior("lognormal", mu=-1, sigma=0.7)}),
        ("nb_shared", {"alpha": bm.Prior("gamma", shape=2, rate=3)}),
        ("nb_shared_saturated", {"noise_split": bm.Prior("beta", a=2, b=3)}),
    ],
)
def test_the_compiled_density_is_the_posteriors_up_to_a_constant(name, priors):
    problem = Problem.pose(bm.Model(name, "kind + size", priors=priors), panel_of(classed_book()))
    posterior = Posterior(problem, JointPrior.resolve(problem))
    whitening = Whitening(posterior.mode(), posterior.log_variances)
    z = np.random.default_rng(1).normal(0, 1.5, (6, len(whitening.centre)))
    values, slopes = whitening.gradients(z, posterior.gradients)
    compiled = compiled_density(posterior.spec, posterior.prior, posterior.histories, whitening)
    found, found_slopes = zip(*map(compiled, z), strict=True)
    assert np.ptp(found - values) < 1e-8
    np.testing.assert_allclose(found_slopes, slopes, atol=1e-8)
    beyond = np.linalg.solve(whitening.axes, 100.0 * (np.arange(z.shape[1]) == posterior.n_skewed))
    assert compiled(beyond)[0] == -np.inf
