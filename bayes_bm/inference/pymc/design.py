"""A model's data as labelled arrays, for a PyMC model of the user's own."""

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
    variables = {name: ("row", values.copy()) for name, values in by_row.items()}
    coords = {
        "row": np.arange(panel.n_rows),
        "term": np.array(problem.formula.terms, object),
        "policy_id": panel.policies.to_numpy(),
        "period_label": panel.periods.to_numpy(),
    }
    return xr.Dataset({"x": (("row", "term"), book.matrix[book.design]), **variables}, coords)
