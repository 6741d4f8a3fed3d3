"""A model's data as labelled arrays, for a PyMC model of the user's own."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.data.panel import Panel
from bayes_bm.inference.problem import Problem


def design_dataset(problem: Problem, panel: Panel) -> xr.Dataset:
    """Return what `Model.design` describes."""
    book = problem.book
    by_row = {
        "claims": book.claims,
        "offset": np.log(book.base),
        "policy": book.policy,
        "period": book.period,
    }
    variables: dict[str, Any] = {name: ("row", values.copy()) for name, values in by_row.items()}
    refinements = problem.refinements
    if book.levels is not None:
        levels = book.levels[book.design]
        if refinements.pooled:
            variables["pooled_index"] = ("row", "pooled_term"), levels[:, : len(refinements.pooled)]
        if refinements.calendar:
            variables["calendar_index"] = "row", levels[:, -1] - refinements.starts[-1]
    if book.time is not None:
        variables["time"] = "row", book.time.copy()
    if book.classes:
        variables["z"] = ("policy_id", "variance_term"), book.classes.matrix[book.classes.row]
    coords = {
        "row": np.arange(panel.n_rows),
        **{name: np.array(labels, object) for name, labels in problem.coords.items()},
        "policy_id": panel.policies.to_numpy(),
        "period_label": panel.periods.to_numpy(),
    }
    return xr.Dataset({"x": (("row", "term"), book.matrix[book.design]), **variables}, coords)
