"""The marginal likelihood, added to a PyMC model whose priors may be the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.distribution import ClaimHistories, Padded
from bayes_bm.inference.pymc.stamp import STAMP, Stamp
from bayes_bm.inference.spec import MODELS, VARIANCES, kernel_names


def add_stamp(stamp: Stamp) -> None:
    """Make the draws of the model in context carry the stamp."""
    pm.Data(STAMP, stamp.values())


def observe_claims(problem: Problem, panel: Panel, values: Mapping[str, Any]) -> Any:
    """Observe ``claims`` in the model in context. ``values["beta"]`` is in the terms' order."""
    model, rows = pm.modelcontext(None), Padded(problem.histories(cores=1))
    known = {new: values[old] for old, new in kernel_names(problem.spec).items()}
    variances = pt.stack([known.get(name, np.float64(0)) for name in VARIANCES])
    rng = pt.random.shared_rng(seed=None)  # PyMC seeds it for each run
    claims: Any = ClaimHistories(rows)(values["beta"], variances, rng=rng, return_next_rng=True)
    dims = (
        _dimension(model, "policy", panel.policies),
        _dimension(model, "policy_row", pd.RangeIndex(rows.shape[1])),
    )
    add_stamp(Stamp.of(problem, panel))
    return model.register_rv(claims[1], "claims", observed=rows.observed, dims=dims)


def observe_with(problem: Problem, panel: Panel, given: Mapping[str, Any]) -> Any:
    """Check a user's variables, have the draws keep them under our names, and observe."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise SpecError("Call observe inside a model: with pm.Model(): model.observe(panel, ...).")
    if model.prefix:
        raise SpecError(f"Call observe in a model without a name, not in {model.name!r}.")
    if "claims" in model.named_vars:
        raise SpecError("The PyMC model has a variable 'claims' already, and observe adds one.")
    name, terms = problem.spec.name, problem.formula.terms
    needed = ("beta", *MODELS[name])
    for key, value in given.items():
        if (value is None) == (key in needed):
            fault = "needs" if value is None else "has no"
            raise SpecError(f"The model {name} {fault} {key}. It takes: {', '.join(needed)}.")
    values = {key: _checked(model, key, given[key], terms) for key in needed}
    order = _order_of_terms(model, values["beta"], terms)
    for key, value in values.items():
        if key not in model.named_vars:
            dims = _dimension(model, "term", pd.Index(order)) if key == "beta" else None
            pm.Deterministic(key, value, dims=dims)
    values["beta"] = values["beta"][np.array([order.index(term) for term in terms])]
    return observe_claims(problem, panel, values)


def _checked(model: pm.Model, name: str, given: Any, terms: tuple[str, ...]) -> Any:
    if name in model.named_vars and model[name] is not given:
        raise SpecError(
            f"The PyMC model has a variable {name!r} that is not the {name} given to observe, so "
            "its draws would be taken for it. Rename that variable."
        )
    value: Any = pt.as_tensor(given, allow_xtensor_conversion=True)
    shape = tuple(pm.draw(value.shape, mode="FAST_COMPILE", random_seed=0).tolist())
    if shape != ((len(terms),) if name == "beta" else ()):
        right = f"one value for each of the terms {list(terms)}" if name == "beta" else "one number"
        raise SpecError(f"{name} must be {right}, but it has the shape {shape}.")
    if name != "beta" and isinstance(value, pt.TensorConstant) and not 0 <= value.data < np.inf:
        raise SpecError(f"{name} is a variance, and cannot be {value.data}.")
    return value


def _order_of_terms(model: pm.Model, beta: Any, terms: tuple[str, ...]) -> list[str]:
    """Return the term of each entry of β: by its own labels, the model's, or the design's."""
    (own,) = model.named_vars_to_dims.get(beta.name) or (None,)
    labels = [str(each) for each in model.coords.get(own or "term") or ()]
    if sorted(labels) == sorted(terms):
        return labels
    if own and not all(label.isdecimal() for label in labels):
        raise SpecError(f"beta is labelled {labels}, but the formula's terms are {list(terms)}.")
    return list(terms)


def _dimension(model: pm.Model, name: str, labels: pd.Index) -> str:
    """Return a dimension with these labels, and leave alone one of the user's that has others."""
    while name in model.named_vars or model.coords.get(name, tuple(labels)) != tuple(labels):
        name += "_"
    if name not in model.coords:
        model.add_coord(name, labels)
    return name
