"""A formula's pooled terms as an offset. Left out, a postcode would pass for a lasting effect."""

from dataclasses import replace

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers.shrinkage.centred import Centred
from bayes_bm.inference.samplers.shrinkage.summit import Summit
from bayes_bm.inference.spec import Spec, as_draws
from bayes_bm.likelihood.threads import single_threaded_blas


def pooled_relativities(formula: str, panel: Panel) -> np.ndarray:
    """Return what they multiply each row's rate by, in the model without a shared effect."""
    problem = Problem.pose(spec := Spec("nb", formula), panel)
    with single_threaded_blas():
        posterior = Posterior(problem, JointPrior.resolve(problem))
        centred = Centred(posterior, posterior.plain().mode())
        point = as_draws(spec, posterior.values(centred.points(Summit.find(centred).point[None])))
    return problem.book.row_means(replace(point, beta=0 * point.beta)) / problem.book.base
