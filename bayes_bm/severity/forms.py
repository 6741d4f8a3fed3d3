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
        pm.Normal("log_amount", mean, pm.math.sqrt(named["claim_var"]), observed=claims.rows[:, -1])
    return model
