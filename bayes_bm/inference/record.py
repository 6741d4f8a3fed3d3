"""Everything that a fit knows: what is saved, and what rating and the checks work from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.data.panel import Columns, Panel, require_panel
from bayes_bm.errors import DataError, warn
from bayes_bm.formula.design import Formula
from bayes_bm.inference.diagnostics import Diagnostics
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import as_draws
from bayes_bm.inference.problem import as_book
from bayes_bm.inference.spec import MODELS, Spec, laws
from bayes_bm.likelihood.book import Book, Draws, Laws


@dataclass(frozen=True, eq=False)
class Record:
    """A posterior with its context. It holds nothing about any one policy."""

    spec: Spec
    formula: Formula
    columns: Columns
    prior: JointPrior
    idata: xr.DataTree
    diagnostics: Diagnostics
    settings: dict[str, Any]  # seed, draws, chains, method, tune, target_accept
    data: dict[str, Any]  # fingerprint, n_rows, n_policies
    versions: dict[str, str]

    @property
    def laws(self) -> Laws:
        return laws(self.spec)

    def draws(self) -> Draws:
        """Return the posterior draws, chain after chain."""
        posterior = self.idata["posterior"]
        beta = posterior["beta"].transpose("chain", "draw", "term").values
        values = {
            name: posterior[name].transpose("chain", "draw").values.ravel()
            for name in MODELS[self.spec.name]
        }
        return as_draws(self.spec, beta.reshape(-1, beta.shape[-1]), values)

    def book(self, panel: Panel) -> Book:
        """Return any panel as arrays, through the formula as it was learnt at fitting."""
        require_panel(panel)
        for role in ("exposure", "tariff"):
            if (column := getattr(self.columns, role)) and not getattr(panel.columns, role):
                raise DataError(
                    f"The model was fitted with the {role} column {column!r}, but {panel.source} "
                    f"was read without one. Read it with {role}={column!r}."
                )
        if panel.columns.tariff and not self.columns.tariff:
            raise DataError(
                f"{panel.source} was read with the tariff column {panel.columns.tariff!r}, but the "
                "model was fitted without a tariff, so the frequency would count twice. Read it "
                "without tariff=, or fit again with it."
            )
        return as_book(panel, self.formula.design(panel))

    def warn_if_unreliable(self) -> None:
        """Repeat the fit's problems wherever numbers are drawn from it."""
        for problem in self.diagnostics.problems:
            warn(problem)


def posterior_dataset(
    terms: tuple[str, ...], beta: np.ndarray, values: dict[str, np.ndarray], chains: int
) -> xr.Dataset:
    """Label draws that run chain after chain."""
    variables = {"beta": (("chain", "draw", "term"), beta.reshape(chains, -1, len(terms)))}
    scalars = {name: (("chain", "draw"), each.reshape(chains, -1)) for name, each in values.items()}
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(len(beta) // chains),
        "term": np.array(terms, object),
    }
    return xr.Dataset({**variables, **scalars}, coords)
