"""A model as a ``pm.Model``, in its latent and its marginal form."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from bayes_bm.data.panel import Panel
from bayes_bm.inference.joint_prior import JointPrior, generalised_gamma
from bayes_bm.inference.op import MarginalLogLikelihood
from bayes_bm.inference.priors import Prior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import MODELS, kernel_columns, laws, reported
from bayes_bm.likelihood.marginal import Marginal


def marginal_model(problem: Problem) -> pm.Model:
    """Return the model with its random effects integrated out."""
    spec = problem.spec
    with pm.Model(coords={"term": problem.formula.terms}) as model:
        beta, values = _parameters(problem)
        variances = [pt.constant(0.0, dtype="float64")] * 3
        for name, column in zip(MODELS[spec.name], kernel_columns(spec), strict=True):
            variances[column] = values[name]
        likelihood: Any = MarginalLogLikelihood(Marginal(problem.book, laws(spec)))
        pm.Potential("claims", likelihood(beta, pt.stack(variances))[0])
    return model


def latent_model(
    problem: Problem, panel: Panel, extra_term: Callable[[Panel], Any] | None = None
) -> pm.Model:
    """Return the textbook hierarchy. An observation is one policy's claims in one period."""
    spec, book = problem.spec, problem.book
    coords = {
        "term": problem.formula.terms,
        "policy": panel.policies,
        "observation": np.arange(len(book.cell_start)),
    }
    with pm.Model(coords=coords) as model:
        beta, values = _parameters(problem)
        log_rate = (book.matrix @ beta)[book.design] + np.log(book.base)
        if extra_term is not None:
            log_rate = log_rate + extra_term(panel)
        mean = pt.exp(log_rate)
        if len(book.cell_start) < len(book.claims):
            # Rows of one period share its noise: their total is observed, and splits multinomially.
            mean = pt.zeros(len(book.cell_start))[book.cell].inc(mean)
            orders = gammaln(book.cell_claims + 1).sum() - gammaln(book.claims + 1).sum()
            shares = log_rate - pt.log(mean)[book.cell]
            pm.Potential("claims_split", (book.claims * shares).sum() + orders)
        if "shared_var" in values:
            theta = _effect("theta", spec.mixing, values["shared_var"], "policy")
            mean = mean * theta[book.policy[book.cell_start]]
        if "saturated_var" in values:
            variance = values["saturated_var"]
            mean = mean * _effect("theta_period", spec.saturated_mixing, variance, "observation")
        observed = {"observed": book.cell_claims, "dims": "observation"}
        if "alpha" in values:
            pm.NegativeBinomial("claims", mu=mean, alpha=1 / values["alpha"], **observed)
        else:
            pm.Poisson("claims", mu=mean, **observed)
    return model


def _effect(name: str, mixing: str, variance: Any, dims: str) -> Any:
    """Add a random effect with mean one."""
    if mixing == "gamma":
        return pm.Gamma(name, alpha=1 / variance, beta=1 / variance, dims=dims)
    sigma2 = pt.log1p(variance)
    standard = pm.Normal(f"{name}_standard", dims=dims)
    return pm.Deterministic(name, pt.exp(standard * pt.sqrt(sigma2) - sigma2 / 2), dims=dims)


def _parameters(problem: Problem) -> tuple[Any, dict[str, Any]]:
    """Add β and the variances, with their priors."""
    prior = JointPrior.resolve(problem)
    mu, sigma, nu = prior.location_scale
    if np.isinf(nu).all():
        standard = pm.Normal("beta_standard", mu, sigma, dims="term")
    else:
        # One vector needs one family; at this nu a Student t is normal to seven digits.
        nu = np.minimum(nu, 1e7)
        standard = pm.StudentT("beta_standard", nu=nu, mu=mu, sigma=sigma, dims="term")
    beta = pm.Deterministic("beta", np.linalg.inv(prior.standardiser) @ standard, dims="term")
    drawn = {name: _variable(name, each) for name, each in prior.others.items()}
    values = reported(problem.spec, drawn, pt)
    for name in [name for name in values if name not in drawn]:
        values[name] = pm.Deterministic(name, values[name])
    return beta, values


def _variable(name: str, prior: Prior) -> Any:
    given = prior.parameters
    match prior.dist:
        case "beta":
            return pm.Beta(name, given["a"], given["b"])
        case "lognormal":
            return pm.LogNormal(name, given["mu"], given["sigma"])
        case "half_normal":
            return pm.HalfNormal(name, given["sigma"])
        case "exponential_sd":
            return pm.Weibull(name, alpha=0.5, beta=given["rate"] ** -2)
        case _:
            shape, rate, _ = generalised_gamma(prior)
            return pm.Gamma(name, alpha=shape, beta=rate)
