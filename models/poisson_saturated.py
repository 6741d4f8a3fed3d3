"""The paper's Alternative Model 1: Poisson counts with a fresh effect in every period.

N_it ~ Poisson(λ_it θ_it), with θ_it gamma of mean 1 and variance b.

Run: python models/poisson_saturated.py [DRAWS]. Each row of the book is one policy's period.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayes_bm as bm

book = bm.simulate(
    200, 5, frequency=0.8, shared_var=0, saturated_var=0.5, rating_factors=True, seed=1
)
panel = bm.read_panel(book, policy="policy", period="period", claims="claims", exposure="exposure")
data = bm.Model("poisson_saturated", "center(log(mileage)) + center(log(driver_age))").design(panel)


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
    saturated_var = pm.Deterministic("saturated_var", pm.HalfNormal("saturated_var_root", 1) ** 2)

    rate = pm.math.exp(data["offset"].values + data["x"].values @ beta)
    size = 1 / saturated_var
    theta_period = pm.Gamma(
        "theta_period", size, size, shape=panel.n_rows, default_transform=ScaledLog()
    )
    mean = rate * theta_period
    pm.Poisson("claims", mu=mean, observed=data["claims"].values)

if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    trace = pm.sample(draws, chains=4, target_accept=0.9, random_seed=1, model=model)
    post = trace["posterior"].to_dataset()
    # Nothing lasts from one period to the next, so history earns no weight however it looks.
    v, c = 0, post["saturated_var"]
    prior = np.exp(data["offset"] + data["x"] @ post["beta"])
    weight = (prior / (1 + c * (1 + v) * prior)).groupby(data["policy"]).sum()
    factor = v * weight / (1 + v * weight)
    own = (data["claims"] / (1 + c * (1 + v) * prior)).groupby(data["policy"]).sum() / weight
    coefficient = (1 - factor + factor * own).mean(["chain", "draw"])
    rates = pd.DataFrame(
        {"bm": coefficient, "buhlmann_z": factor.mean(["chain", "draw"])}, panel.policies
    )
    print(rates.round(3))
