"""The paper's Model 3: negative binomial counts with a lasting effect for each policy.

N_it ~ NB(λ_it θ_i, α), of variance μ + αμ², with θ_i lognormal of mean 1 and variance v.

Run: python models/nb_shared.py [DRAWS]. Each row of the book is one policy's period.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import bayes_bm as bm

book = bm.simulate(200, 5, frequency=0.8, shared_var=0.5, alpha=0.5, rating_factors=True, seed=1)
panel = bm.read_panel(book, policy="policy", period="period", claims="claims", exposure="exposure")
data = bm.Model("nb_shared", "center(log(mileage)) + center(log(driver_age))").design(panel)

with pm.Model(coords={"term": data["term"].values, "policy": panel.policies}) as model:
    beta = pm.Normal("beta", mu=0, sigma=2, dims="term")
    shared_var = pm.Deterministic("shared_var", pm.HalfNormal("shared_var_root", 1) ** 2)
    alpha = pm.Deterministic("alpha", pm.HalfNormal("alpha_root", 1) ** 2)

    rate = pm.math.exp(data["offset"].values + data["x"].values @ beta)
    sigma = pm.math.sqrt(pm.math.log1p(shared_var))
    standard = pm.Normal("theta_standard", dims="policy")
    theta = pm.Deterministic("theta", pm.math.exp(sigma * standard - sigma**2 / 2), dims="policy")
    mean = rate * theta[data["policy"].values]
    # PyMC's alpha is the reciprocal of the paper's.
    pm.NegativeBinomial("claims", mu=mean, alpha=1 / alpha, observed=data["claims"].values)

if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    trace = pm.sample(draws, chains=4, target_accept=0.9, random_seed=1, model=model)
    post = trace["posterior"].to_dataset()
    v, c = post["shared_var"], post["alpha"]
    prior = np.exp(data["offset"] + data["x"] @ post["beta"])
    weight = (prior / (1 + c * (1 + v) * prior)).groupby(data["policy"]).sum()
    factor = v * weight / (1 + v * weight)
    rates = pd.DataFrame(
        {"bm": post["theta"].mean(["chain", "draw"]), "buhlmann_z": factor.mean(["chain", "draw"])},
        panel.policies,
    )
    print(rates.round(3))
