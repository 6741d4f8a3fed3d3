"""The random effects of the latent form: as PyMC variables, and as draws given the claims."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayes_bm.errors import SpecError
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws

_MOST_VALUES = 250_000_000  # 2 GB
_NEGLIGIBLE = 1e-6  # a variance so small that claims say nothing of the effect


class ScaledLog(Transform):
    """Has NUTS move u = log θ / √b for θ ~ Gamma(shape 1/b, scale b).

    The spread of log θ shrinks with b, which is a funnel. That of u stays near one.
    """

    name = "scaledlog"  # PyMC finds a variable's own name by the underscores
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value) / pt.sqrt(inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value * pt.sqrt(inputs[-1]))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value * pt.sqrt(inputs[-1]) + pt.log(inputs[-1]) / 2


def add_effect(name: str, mixing: str, variance: Any, dims: str) -> Any:
    """Add a random effect with mean one to the model in context."""
    if mixing == "gamma":
        shape = 1 / variance
        return pm.Gamma(name, alpha=shape, beta=shape, dims=dims, default_transform=ScaledLog())
    sigma2 = pt.log1p(variance)
    standard = pm.Normal(f"{name}_standard", dims=dims)
    return pm.Deterministic(name, pt.exp(standard * pt.sqrt(sigma2) - sigma2 / 2), dims=dims)


def draw_effects(problem: Problem, values: Values) -> Values:
    """Draw the variables of `add_effect` given the claims, once for each draw of the parameters.

    θ_i comes from its distribution given the policy's history, and then each θ_it from that given
    θ_i and the period's claims. The same parameters always give the same effects.
    """
    spec, whole, draws = problem.spec, problem.histories(), as_draws(problem.spec, values)
    periods = len(whole.book.cell_start)
    size = whole.book.n_policies * ("shared_var" in values) + periods * ("saturated_var" in values)
    if 2 * size * len(draws) > _MOST_VALUES:
        raise SpecError(
            f"{len(draws):,} draws of {size:,} random effects would not fit in memory. Use the "
            "marginal form, or keep fewer draws, as in fit.idata.isel(draw=slice(0, None, 10))."
        )
    rng, found = np.random.default_rng(0), []
    for part in chunks(whole.book.n_policies, len(draws) * int(whole.book.policy_periods.max())):
        history, theta = whole.take(part), np.ones((len(draws), len(part)))
        own: Values = {}
        if "shared_var" in values:
            own |= _given_claims("theta", history, draws, rng)
            theta = own["theta"]
        if "saturated_var" in values:
            # Each period is a history of its own, whose effect is θ_it and whose λ holds θ_i.
            book, variances = history.book, (values["saturated_var"], values.get("alpha", 0))
            levels = [] if book.levels is None else [book.levels[book.design]]
            by_period = replace(
                book.by_period(),
                design=np.arange(len(book.design)),
                matrix=book.matrix[book.design],
                levels=np.column_stack([*levels, book.policy + draws.effects.shape[1]]),
                classes=None,
            )
            at = Draws.of(draws.beta, *variances, 0, np.hstack([draws.effects, np.log(theta)]))
            noise = Histories(by_period, Laws(spec.saturated_mixing))
            own |= _given_claims("theta_period", noise, at, rng)
        found.append(own)
    return {name: np.hstack([each[name] for each in found]) for name in found[0]}


def _given_claims(name: str, history: Histories, draws: Draws, rng: np.random.Generator) -> Values:
    theta = np.maximum(history.draw_theta(draws, rng), 1e-300)
    variance = np.maximum(history.shared_var(draws), 1e-300)
    sigma = np.sqrt(np.log1p(variance))
    unknown = rng.standard_normal(theta.shape)
    standard = np.where(variance < _NEGLIGIBLE, unknown, np.log(theta) / sigma + sigma / 2)
    theta = np.exp(sigma * (standard - sigma / 2))
    return {name: theta} | (
        {} if history.laws.shared == "gamma" else {f"{name}_standard": standard}
    )
