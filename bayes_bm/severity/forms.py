"""The model of amounts as a PyMC model, with its effects as variables."""

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.pymc.trace import suppliers
from bayes_bm.inference.sampled import chained
from bayes_bm.severity.cells import summing
from bayes_bm.severity.problem import AmountProblem
from bayes_bm.severity.spec import VARIANCES


def latent_model(problem: AmountProblem) -> pm.Model:
    """Only policies and periods with a positive claim have an effect."""
    claims = problem.claims
    holder = np.unique(claims.policy[claims.positive], return_inverse=True)[1]
    with pm.Model(coords={"term": problem.formula.terms}) as model:
        named = {name: x for block in problem.blocks() for name, x in block.to_pymc().items()}
        mean = claims.rows[:, :-1] @ named["beta"]
        for effect, index in (("policy", holder), ("period", claims.place)):
            if f"{effect}_var" in named:
                standard = pm.Normal(f"{effect}_standard", shape=int(index.max()) + 1)
                mean += pm.math.sqrt(named[f"{effect}_var"]) * standard[index]
        spread, logs = pm.math.sqrt(named["claim_var"]), claims.rows[:, -1]
        if claims.total is not None:  # only a period's average is known
            count, logs = claims.cells.count, claims.cells.means[:, -1]
            sums = pm.math.concatenate([[0.0], mean.cumsum()])[np.cumsum([0, *count])]
            mean, spread = (sums[1:] - sums[:-1]) / count, spread / np.sqrt(count)
        pm.Normal("log_amount", mean, spread, observed=logs)
    suppliers[model] = partial(_free_variables, problem)
    return model


def _free_variables(problem: AmountProblem, posterior: xr.Dataset) -> Values:
    """Return the model's free variables for a fit's trace, with the effects given the amounts.

    Given the parameters all is normal. A policy's effect is drawn given its periods' mean
    residuals, and then each period's effect given that.
    """
    names, cells = ("beta", *problem.spec.variances), problem.claims.cells
    values = chained(posterior, ("beta", *VARIANCES))
    if set(values) != set(names) or tuple(posterior["term"].values) != problem.formula.terms:
        return {}
    found = {name: x for block in problem.blocks() for name, x in block.pymc_draws(values).items()}
    rng = np.random.default_rng(0)
    residual = cells.means[:, -1] - values["beta"] @ cells.means[:, :-1].T
    own = values["claim_var"][:, None] / cells.count
    for effect, index, noise in (
        ("policy", np.unique(cells.policy, return_inverse=True)[1], "period_var"),
        ("period", np.arange(len(cells.count)), ""),
    ):
        if f"{effect}_var" in values:
            sd, add = (
                np.sqrt(values[f"{effect}_var"])[:, None],
                summing(index, int(index[-1]) + 1).T,
            )
            weight = sd / (own + (values[noise][:, None] if noise in values else 0))
            precision = 1 + (sd * weight) @ add
            standard = (weight * residual) @ add / precision
            standard += rng.standard_normal(standard.shape) / np.sqrt(precision)
            found[f"{effect}_standard"], residual = standard, residual - sd * standard[:, index]
    return found
