"""The paper's Alternative Model 2: negative binomial counts with both effects.

N_it ~ NB(λ_it θ_i θ_it, α), with θ_i lognormal of variance v and θ_it gamma of variance b. The data
determine c = (1 + α)(1 + b) − 1 and hardly its split, so the priors are on those two, with b ≤ α.

Run: python models/nb_shared_saturated.py [DRAWS]. Each row of the book is one policy's period.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayes_bm as bm

book = bm.simulate(200, 5, frequency=0.8, alpha=0.6, saturated_var=0.4, rating_factors=True, seed=1)
panel = bm.read_panel(book, policy="policy", period="period", claims="claims", exposure="exposure")
data = bm.Model("nb_shared_saturated", "center(log(mileage)) + center(log(driver_age))").design(
    panel
)


class ScaledLog(pm.distributions.transforms.Transform):
    """Has NUTS move u = log θ / √b for a gamma θ of scale b, whose log is a funnel as b nears 0."""

    name, ndim_supp = "scaledlog", 0

    def forward(self, theta: Any, *inputs: Any) -> Any:
        return pm.math.log(theta) / pm.math.sqrt(inputs[-1])

    def backward(self, u: Any, *inputs: Any) -> Any:
        return pm.math.exp(u * pm.math.sqrt(inputs[-1]))

    def log_jac_det(self, u: Any, *inputs: Any) -> Any:
        return u * pm.math.sqrt(inputs[-1]) + pm.math.log(inputs[-1]) / 2


with pm.Model(coords={"term": data["term"].values, "policy": panel.policies}) as model:
    beta = pm.Normal("beta", mu=0, sigma=2, dims="term")
    shared_var = pm.Deterministic("shared_var", pm.HalfNormal("shared_var_root", 1) ** 2)
    noise = pm.Deterministic("overdispersion", pm.HalfNormal("overdispersion_root", 1) ** 2)
    share = pm.Beta("noise_split", 1, 1) / 2
    alpha = pm.Deterministic("alpha", (1 + noise) ** (1 - share) - 1)
    saturated_var = pm.Deterministic("saturated_var", (1 + noise) ** share - 1)

    rate = pm.math.exp(data["offset"].values + data["x"].values @ beta)
    sigma = pm.math.sqrt(pm.math.log1p(shared_var))
    standard = pm.Normal("theta_standard", dims="policy")
    theta = pm.Deterministic("theta", pm.math.exp(sigma * standard - sigma**2 / 2), dims="policy")
    size = 1 / saturated_var
    theta_period = pm.Gamma(
        "theta_period", size, size, shape=panel.n_rows, default_transform=ScaledLog()
    )
    mean = rate * theta[data["policy"].values] * theta_period
    # PyMC's alpha is the reciprocal of the paper's.
    pm.NegativeBinomial("claims", mu=mean, alpha=1 / alpha, observed=data["claims"].values)

if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    trace = pm.sample(draws, chains=4, target_accept=0.9, random_seed=1, model=model)
    post = trace["posterior"].to_dataset()
    v, c = post["shared_var"], post["overdispersion"]
    prior = np.exp(data["offset"] + data["x"] @ post["beta"])
    weight = (prior / (1 + c * (1 + v) * prior)).groupby(data["policy"]).sum()
    factor = v * weight / (1 + v * weight)
    rates = pd.DataFrame(
        {"bm": post["theta"].mean(["chain", "draw"]), "buhlmann_z": factor.mean(["chain", "draw"])},
        panel.policies,
    )
    print(rates.round(3))
