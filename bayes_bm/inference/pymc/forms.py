"""A model as a ``pm.Model``, in its latent and its marginal form."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import gammaln

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.effects import add_effect, draw_effects
from bayes_bm.inference.pymc.extra_term import ExtraTerm, Function, call_term
from bayes_bm.inference.pymc.observing import add_stamp, observe_claims
from bayes_bm.inference.pymc.stamp import EXTRA_TERM, Stamp
from bayes_bm.inference.pymc.trace import Supplier, suppliers
from bayes_bm.inference.sampled import chained
from bayes_bm.inference.spec import EFFECT_ORDER, PARAMETERS, VARIANCES, needed, reported, sampled
from bayes_bm.likelihood.parameters import class_variances


def marginal_model(problem: Problem, panel: Panel) -> pm.Model:
    """Return the model with its random effects integrated out."""
    prior = JointPrior.resolve(problem)
    with pm.Model(coords=problem.coords) as model:
        observe_claims(problem, panel, _parameters(prior))
    suppliers[model] = _supplier(problem, prior)
    return model


def latent_coords(problem: Problem, panel: Panel) -> dict[str, Any]:
    """Return the labels of the latent form's dimensions."""
    observations = np.arange(len(problem.book.cell_start))
    return problem.coords | {"policy": panel.policies, "observation": observations}


def latent_model(problem: Problem, panel: Panel, extra_term: Function | None = None) -> pm.Model:
    """Return the textbook hierarchy. An observation is one policy's claims in one period."""
    spec, book = problem.spec, problem.book
    if spec.fading:
        raise SpecError(
            "A fading effect has no latent form: whether it is drawn afresh in a year is a "
            'discrete choice, which NUTS cannot sample. Use form="marginal".'
        )
    prior = JointPrior.resolve(problem)
    with pm.Model(coords=latent_coords(problem, panel)) as model:
        values = _parameters(prior)
        add_stamp(Stamp.of(problem, panel, extra_term is not None))
        log_rate = book.matrix @ values["beta"]
        if book.levels is not None:
            effects = pt.concatenate([values[name] for name in EFFECT_ORDER if name in values])
            log_rate += effects[book.levels].sum(axis=1)
        log_rate = log_rate[book.design] + np.log(book.base)
        if extra_term is not None:
            term = call_term(extra_term, panel)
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
            theta = add_effect("theta", spec.mixing, variance, "policy")
            mean = mean * theta[book.policy[book.cell_start]]
        if "saturated_var" in values:
            variance = values["saturated_var"]
            mean = mean * add_effect("theta_period", spec.saturated_mixing, variance, "observation")
        observed = {"observed": book.cell_claims, "dims": "observation"}
        if "alpha" in values:
            pm.NegativeBinomial("claims", mu=mean, alpha=1 / values["alpha"], **observed)
        else:
            pm.Poisson("claims", mu=mean, **observed)
    suppliers[model] = _supplier(problem, prior, partial(_effects, problem, panel, extra_term))
    return model


def _supplier(problem: Problem, prior: JointPrior, more: Supplier | None = None) -> Supplier:
    """Return what gives a fit's trace the free variables of this problem's model."""

    def supply(posterior: xr.Dataset) -> Values:
        spec, values = problem.spec, chained(posterior, PARAMETERS)
        labels = {dim: tuple(posterior[dim].values) for dim in problem.coords if dim in posterior}
        own = {*needed(spec), *sampled(spec)}
        others = {*VARIANCES, "persistence"} - own
        if labels != problem.coords or not own <= set(values) or others & set(values):
            return {}
        return prior.pymc_draws(values) | dict(more(posterior) if more else {})

    return supply


def _effects(
    problem: Problem, panel: Panel, extra_term: Function | None, posterior: xr.Dataset
) -> Values:
    """Draw the latent form's random effects, given the claims and each draw of a posterior."""
    if extra_term is not None:
        term = ExtraTerm.of(extra_term, panel, latent_coords(problem, panel), posterior)
        problem = problem.with_term(term, panel)
    return draw_effects(problem, problem.refinements.with_term(chained(posterior, PARAMETERS)))


def _parameters(prior: JointPrior) -> dict[str, Any]:
    """Add every parameter, with its prior."""
    drawn = {name: each for block in prior.blocks for name, each in block.to_pymc().items()}
    values = reported(prior.spec, drawn, pt)
    return values | {n: pm.Deterministic(n, each) for n, each in values.items() if n not in drawn}
