"""A model as a ``pm.Model``, in its latent and its marginal form."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.observing import add_stamp, observe_claims
from bayes_bm.inference.pymc.stamp import EXTRA_TERM, Stamp
from bayes_bm.inference.spec import EFFECT_ORDER, reported
from bayes_bm.likelihood.parameters import class_variances


def marginal_model(problem: Problem, panel: Panel) -> pm.Model:
    """Return the model with its random effects integrated out."""
    with pm.Model(coords=problem.coords) as model:
        observe_claims(problem, panel, _parameters(problem))
    return model


def latent_model(
    problem: Problem, panel: Panel, extra_term: Callable[[Panel], Any] | None = None
) -> pm.Model:
    """Return the textbook hierarchy. An observation is one policy's claims in one period."""
    spec, book = problem.spec, problem.book
    if spec.fading:
        raise SpecError(
            "A fading effect has no latent form: whether it is drawn afresh in a year is a "
            'discrete choice, which NUTS cannot sample. Use form="marginal".'
        )
    coords = problem.coords | {
        "policy": panel.policies,
        "observation": np.arange(len(book.cell_start)),
    }
    with pm.Model(coords=coords) as model:
        values = _parameters(problem)
        add_stamp(Stamp.of(problem, panel, extra_term is not None))
        log_rate = book.matrix @ values["beta"]
        if book.levels is not None:
            effects = pt.concatenate([values[name] for name in EFFECT_ORDER if name in values])
            log_rate += effects[book.levels].sum(axis=1)
        log_rate = log_rate[book.design] + np.log(book.base)
        if extra_term is not None:
            term = pt.as_tensor(extra_term(panel))
            pm.Deterministic(EXTRA_TERM, pt.abs(term).mean())
            log_rate = log_rate + term
        mean = pt.exp(log_rate)
        if len(book.cell_start) < len(book.claims):
            # Rows of one period share its noise: their total is observed, and splits multinomially.
            mean = pt.zeros(len(book.cell_start))[book.cell].inc(mean)
            orders = gammaln(book.cell_claims + 1).sum() - gammaln(book.claims + 1).sum()
            shares = log_rate - pt.log(mean)[book.cell]
            pm.Potential("claims_split", (book.claims * shares).sum() + orders)
        if "shared_var" in values:
            variance = values["shared_var"]
            if book.classes:
                shift = book.classes.matrix @ values["variance_slopes"]
                variance = class_variances(spec.mixing, variance, shift, pt)[book.classes.row]
            theta = _effect("theta", spec.mixing, variance, "policy")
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


def _parameters(problem: Problem) -> dict[str, Any]:
    """Add every parameter, with its prior."""
    blocks = JointPrior.resolve(problem).blocks
    drawn = {name: each for block in blocks for name, each in block.to_pymc().items()}
    values = reported(problem.spec, drawn, pt)
    return values | {n: pm.Deterministic(n, each) for n, each in values.items() if n not in drawn}
