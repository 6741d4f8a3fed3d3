"""Negative binomial counts with an effect that fades, between the paper's shared and saturated.

N_it ~ NB(λ_it θ_it, α). Each year θ stays as it is with probability ρ, and is otherwise drawn
afresh from a lognormal of mean 1 and variance v. NUTS cannot sample that choice, so θ is summed out
on a grid, year by year. A year without cover has λ = 0, and only lets time pass.

Run: python models/nb_shared_fading.py [DRAWS]. Each row of the book is one policy's year.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayes_bm as bm

truth = {"frequency": 1.5, "shared_var": 0.8, "alpha": 0.2, "persistence": 0.7}
book = bm.simulate(200, 5, **truth, rating_factors=True, seed=1)
panel = bm.read_panel(book, policy="policy", period="period", claims="claims", exposure="exposure")
data = bm.Model("nb_shared", "center(log(mileage)) + center(log(driver_age))").design(panel)

cells, shape = (data["period"].values, data["policy"].values), (5, panel.n_policies)
claims = np.zeros(shape, int)
claims[cells] = data["claims"].values
z = np.linspace(-6, 6, 49)
law = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

with pm.Model(coords={"term": data["term"].values, "policy": panel.policies}) as model:
    beta = pm.Normal("beta", mu=0, sigma=2, dims="term")
    shared_var = pm.Deterministic("shared_var", pm.HalfNormal("shared_var_root", 1) ** 2)
    alpha = pm.Deterministic("alpha", pm.HalfNormal("alpha_root", 1) ** 2)
    persistence = pm.Beta("persistence", 5, 1)

    rate = pt.zeros(shape)[cells].set(pt.exp(data["offset"].values + data["x"].values @ beta))
    sigma = pt.sqrt(pt.log1p(shared_var))
    theta = pt.exp(sigma * z - sigma**2 / 2)
    belief, log_likelihood = law, 0
    for year in range(shape[0]):
        # PyMC's alpha is the reciprocal of the paper's.
        counts = pm.NegativeBinomial.dist(mu=rate[year, :, None] * theta + 1e-12, alpha=1 / alpha)
        joint = belief * pt.exp(pm.logp(counts, claims[year, :, None]))
        log_likelihood += pt.log(joint.sum(axis=1)).sum()
        belief = persistence * joint / joint.sum(axis=1, keepdims=True) + (1 - persistence) * law
    pm.Potential("claims", log_likelihood)
    pm.Deterministic("bm", belief @ theta, dims="policy")

if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    trace = pm.sample(draws, tune=draws, chains=4, random_seed=1, model=model)
    rates = pd.DataFrame({"bm": trace["posterior"]["bm"].mean(["chain", "draw"])}, panel.policies)
    print(rates.round(3))
