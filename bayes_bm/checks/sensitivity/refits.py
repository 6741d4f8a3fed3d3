"""The alternative priors and mixing distribution, and fits under them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_bm.errors import SpecError
from bayes_bm.formula.design import Design
from bayes_bm.inference.blocks.shrunk import DEFAULT_SD
from bayes_bm.inference.joint_prior import DEFAULT_SHARES, JointPrior
from bayes_bm.inference.priors import Prior, Priors
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import Record
from bayes_bm.inference.samplers.laplace import efficiency, pareto_k
from bayes_bm.inference.sampling import draw_posterior
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import MIXINGS, MODELS, Spec, sampled, shrinking
from bayes_bm.likelihood.book import Book

# Name: the scale of the rating factors' effects, and of every variance.
_STANDARD = {
    "wider": (Prior("normal", mu=0, sigma=5), Prior("half_normal_sd", sigma=3)),
    "narrower": (Prior("normal", mu=0, sigma=1), Prior("half_normal_sd", sigma=0.5)),
    "away_from_zero": (None, Prior("gamma", shape=2, rate=2)),
}
_SD_STRETCH = {"wider": 3.0, "narrower": 0.5}  # of the default priors of the refinements
_PERSISTENCE = {"wider": Prior("beta", a=1, b=1), "narrower": Prior("beta", a=12, b=1)}
_LEAST_EFFICIENCY, _LARGEST_K = 0.3, 0.5  # of weights that stand in for a refit
_STRUCTURE = ("name", "formula", "variance", "calendar", "fading")


def _stretched(prior: Prior, by: float) -> Prior:
    ((name, value),) = prior.parameters.items()
    return Prior(prior.dist, **{name: value / by if name == "rate" else value * by})


def standard_alternatives(spec: Spec, priors_known: bool = True) -> dict[str, Spec]:
    """Return the default priors, three other sets, and the other mixing distribution."""
    variances = [name for name in sampled(spec) if name not in DEFAULT_SHARES]
    priors = {"default": Priors()} | {
        name: Priors(effects=slope, **dict.fromkeys(variances, variance))
        for name, (slope, variance) in _STANDARD.items()
        if slope or variances
    }
    for name, by in _SD_STRETCH.items():
        sds = {each: _stretched(DEFAULT_SD[each], by) for each in shrinking(spec)}
        fading = _PERSISTENCE[name] if spec.fading else None
        priors[name] = priors[name]._with(**sds, persistence=fading)
    found = {name: replace(spec, priors=each) for name, each in priors.items()}
    if not priors_known:  # another mixing law could only be tried under other priors too
        return found
    if option := _main_mixing(spec):
        other: Any = MIXINGS[1 - MIXINGS.index(getattr(spec, option))]
        found[f"{other}_mixing"] = replace(spec, **{option: other})
    return {name: each for name, each in found.items() if each != spec}


def _main_mixing(spec: Spec) -> str | None:
    if "shared_var" in MODELS[spec.name]:
        return "mixing"
    return "saturated_mixing" if "saturated_var" in MODELS[spec.name] else None


def choose_alternatives(record: Record, given: Any) -> dict[str, Spec]:
    """Return the standard alternatives, or check the user's."""
    spec = record.spec
    if given is None:
        standard = standard_alternatives(spec, record.prior is not None)
        return {} if record.refinements.extra else standard
    if given:
        record.refuse_extra_term(
            "A refit would lack it. Leave alternatives out, and sample any other priors yourself."
        )
    if not isinstance(given, Mapping):
        raise SpecError(
            "alternatives must be a dict from a name to Priors or a Model, or {} for no refits."
        )
    found = {}
    for name, each in given.items():
        other = each if isinstance(each, Spec) else replace(spec, priors=each)
        if any(getattr(other, key) != getattr(spec, key) for key in _STRUCTURE):
            raise SpecError(
                f"The alternative {name!r} must be {spec.name} with the formula {spec.formula!r}, "
                "with the fit's variance, calendar and fading, and differ only in priors or "
                "mixing. To compare models, use bm.compare."
            )
        found[str(name)] = other
    return found


def changes_mixing(spec: Spec, other: Spec) -> bool:
    """Say whether an alternative changes the model itself, and not just its priors."""
    effects = {"shared_var": "mixing", "saturated_var": "saturated_mixing"}
    options = [option for name, option in effects.items() if name in MODELS[spec.name]]
    return any(getattr(spec, each) != getattr(other, each) for each in options)


def pose(record: Record, book: Book, design: Design, spec: Spec) -> tuple[Problem, JointPrior]:
    """Apply an alternative to the fitted book, refusing a prior that does not suit it."""
    problem = replace(record.problem(book, design), spec=spec)
    return problem, JointPrior.resolve(problem)


def refit(record: Record, problem: Problem, prior: JointPrior, cores: int | None) -> Record:
    """Sample with the fit's own settings and seed, so that the two share their random numbers."""
    idata, diagnostics = draw_posterior(problem, prior, Settings(**record.settings), cores)
    return replace(record, spec=problem.spec, prior=prior, idata=idata, diagnostics=diagnostics)


def reweighted(
    record: Record, own: np.ndarray, problem: Problem, prior: JointPrior
) -> np.ndarray | None:
    """Return weights that turn the fit's draws into the alternative's, where that is safe.

    ``own`` is each draw's log density under the fit's priors. Weights cannot show mass that the
    draws never reached. So this is only for the step from the default priors to a standard set,
    which adds neither a heavy tail nor mass at zero.
    """
    spec = record.spec
    if record.prior is None or record.diagnostics.problems or spec.priors != Priors():
        return None
    if (
        changes_mixing(spec, problem.spec)
        or problem.spec not in standard_alternatives(spec).values()
    ):
        return None
    log_weight = sum(prior.stated(record.values()).values()) - own
    if not (efficiency(log_weight) > _LEAST_EFFICIENCY and pareto_k(log_weight) < _LARGEST_K):
        return None
    return softmax(log_weight)
