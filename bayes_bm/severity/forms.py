"""The model of amounts as a PyMC model, with its effects as variables."""

import numpy as np
import pymc as pm

from bayes_bm.severity.problem import AmountProblem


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
    return model
