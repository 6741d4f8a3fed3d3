"""The marginal likelihood, added to a PyMC model whose priors may be the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, warn
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.distribution import ClaimHistories, Padded
from bayes_bm.inference.pymc.draws import described, entries
from bayes_bm.inference.pymc.stamp import STAMP, Stamp
from bayes_bm.inference.spec import DIMENSIONS, EFFECT_ORDER, for_kernel, needed
from bayes_bm.likelihood.parameters import SCALARS


def add_stamp(stamp: Stamp) -> None:
    """Make the draws of the model in context carry the stamp."""
    pm.Data(STAMP, stamp.values())


def observe_claims(problem: Problem, panel: Panel, values: Mapping[str, Any]) -> Any:
    """Observe ``claims`` in the model in context. Each vector is in its labels' order."""
    model, rows = pm.modelcontext(None), Padded(problem.histories(cores=1))
    known = for_kernel(problem.spec, values, pt)
    variances = pt.stack([known.get(name, np.float64(0)) for name in SCALARS])
    rng = pt.random.shared_rng(seed=None)  # PyMC seeds it for each run
    linear = [values[n] for n in ("beta", *EFFECT_ORDER, "variance_slopes") if n in values]
    claims: Any = ClaimHistories(rows)(
        pt.concatenate(linear), variances, rng=rng, return_next_rng=True
    )
    dims = (
        _dimension(model, "policy", panel.policies),
        _dimension(model, "policy_row", pd.RangeIndex(rows.shape[1])),
    )
    add_stamp(Stamp.of(problem, panel))
    observed = pt.as_tensor(rows.observed)  # in an array, PyMC would impute the padding
    return model.register_rv(claims[1], "claims", observed=observed, dims=dims)


def observe_with(problem: Problem, panel: Panel, given: Mapping[str, Any]) -> Any:
    """Check a user's variables, have the draws keep them under our names, and observe."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise SpecError("Call observe inside a model: with pm.Model(): model.observe(panel, ...).")
    if model.prefix:
        raise SpecError(f"Call observe in a model without a name, not in {model.name!r}.")
    if "claims" in model.named_vars:
        raise SpecError("The PyMC model has a variable 'claims' already, and observe adds one.")
    name, wanted = problem.spec.name, needed(problem.spec)
    for key, value in given.items():
        if (value is None) == (key in wanted):
            fault = "needs" if value is None else "has no"
            raise SpecError(f"The model {name} {fault} {key}. It takes: {', '.join(wanted)}.")
    labels = {key: problem.coords[DIMENSIONS[key]] for key in wanted if key in DIMENSIONS}
    values = {key: _checked(model, key, given[key], labels.get(key)) for key in wanted}
    orders = {key: _order(model, key, values[key], labels[key]) for key in labels}
    for key, value in values.items():
        if key not in model.named_vars:
            own = (
                _dimension(model, DIMENSIONS[key], pd.Index(orders[key])) if key in labels else None
            )
            pm.Deterministic(key, value, dims=own)
    for key, order in orders.items():
        values[key] = pt.atleast_1d(values[key])[pd.Index(order).get_indexer(labels[key])]
    return observe_claims(problem, panel, values)


def _checked(model: pm.Model, name: str, given: Any, labels: tuple[str, ...] | None) -> Any:
    if name in model.named_vars and model[name] is not given:
        raise SpecError(
            f"The PyMC model has a variable {name!r} that is not the {name} given to observe, so "
            "its draws would be taken for it. Rename that variable."
        )
    value: Any = pt.as_tensor(given, allow_xtensor_conversion=True)
    shape = tuple(pm.draw(value.shape, mode="FAST_COMPILE", random_seed=0).tolist())
    if name == "pooled_sd" and not shape and labels and len(labels) == 1:
        value, shape = value if name in model.named_vars else value[None], (1,)
    if shape != ((len(labels),) if labels else ()):
        right = f"one value for each of {described(name, labels)}" if labels else "one number"
        raise SpecError(f"{name} must be {right}, but it has the shape {shape}.")
    fixed = isinstance(value, pt.TensorConstant)
    if fixed and name.endswith(("alpha", "_var", "_sd")) and not 0 <= value.data.min() < np.inf:
        kind = "standard deviation" if name.endswith("_sd") else "variance"
        raise SpecError(f"{name} is a {kind}, and cannot be {value.data}.")
    if fixed and name == "persistence" and not 0 <= value.data <= 1:
        raise SpecError(f"persistence is a probability, and cannot be {value.data}.")
    return value


def _order(model: pm.Model, name: str, value: Any, wanted: tuple[str, ...]) -> list[str]:
    """Return the label of each of a vector's entries: its own, the model's, or the design's."""
    (own,) = model.named_vars_to_dims.get(value.name) or (None,)
    labels = model.coords.get(own or DIMENSIONS[name])
    order = entries(name, labels, wanted) if labels else list(wanted)
    if own and order is None:
        shown = [str(each) for each in (labels or ())[:30]]
        raise SpecError(f"{name} is labelled {shown}, but it needs {described(name, wanted)}.")
    if not own and name in model.named_vars and order not in (None, list(wanted)):
        # Its draws will carry no labels, and so are read in the design's order.
        warn(
            f"{name} has no dims, so its entries are taken as {described(name, wanted)}, and not "
            f'in the order of the coordinate. For that order, give it dims="{DIMENSIONS[name]}".'
        )
        return list(wanted)
    return order or list(wanted)


def _dimension(model: pm.Model, name: str, labels: pd.Index) -> str:
    """Return a dimension with these labels, and leave alone one of the user's that has others."""
    while name in model.named_vars or model.coords.get(name, tuple(labels)) != tuple(labels):
        name += "_"
    if name not in model.coords:
        model.add_coord(name, labels)
    return name
