"""Everything that a fit knows: what is saved, and what rating and the checks work from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.data.panel import Columns, Panel, require_panel
from bayes_bm.data.years import PeriodLength
from bayes_bm.errors import DataError, warn
from bayes_bm.formula.design import Formula
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.diagnostics import Diagnostics
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.spec import PARAMETERS, Spec, as_draws, laws
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws


@dataclass(frozen=True, eq=False)
class Record:
    """A posterior with its context. It holds nothing about any one policy."""

    spec: Spec
    formula: Formula
    columns: Columns
    prior: JointPrior | None  # unknown for draws that were made elsewhere
    idata: xr.DataTree
    diagnostics: Diagnostics
    settings: dict[str, Any]  # those of Settings
    data: dict[str, Any]  # its size and fingerprint, the terms' moments, the range of x'β
    versions: dict[str, str]
    periods: PeriodLength | None  # unknown for a fit of format 1

    @property
    def laws(self) -> Laws:
        return laws(self.spec)

    @property
    def centre_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the terms at fitting."""
        return np.array(self.data["centre"], float), np.array(self.data["scale"], float)

    def values(self) -> Values:
        """Return the posterior draws by name, chain after chain."""
        return values_of(self.idata)

    def draws(self) -> Draws:
        """Return the posterior draws for the kernel."""
        return as_draws(self.spec, self.values())

    @property
    def periods_a_year(self) -> int:
        """How many of the fitted periods a year of exposure holds."""
        return int(self.periods.parts(np.ones(1))[0]) if self.periods else 1

    def aligned(self, panel: Panel) -> Panel:
        """Return any panel with periods as long as the fitted ones."""
        require_panel(panel)
        return self.periods.align(panel) if self.periods else panel

    def book(self, panel: Panel) -> Book:
        """Return any panel as arrays, through the formula as it was learnt at fitting."""
        panel = self.aligned(panel)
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

    def histories(self, panel: Panel) -> Histories:
        """Return any panel's claim histories under this model."""
        return Histories(self.book(panel), self.laws)

    def fitted(self, panel: Panel, name: str = "The fit") -> Histories:
        """Return the histories that were fitted, and refuse any other panel."""
        panel = self.aligned(panel)

        def refusal(difference: str) -> DataError:
            return DataError(
                f"{name} was fitted to other data than {panel.source} ({difference}). This needs "
                "the very data that were fitted: pass that panel, or fit again to this one."
            )

        if self.data["n_rows"] != panel.n_rows:
            raise refusal(f"{self.data['n_rows']:,} rows there, {panel.n_rows:,} here")
        if self.data["fingerprint"] != panel.fingerprint:
            raise refusal("as many rows, but other ids, periods, claims, exposure or tariff")
        histories = self.histories(panel)
        # The fingerprint leaves covariates out, but each term's mean and spread are remembered.
        now = Problem(self.spec, self.formula, histories.book).centre_and_scale
        centre, scale = self.centre_and_scale
        if (moved := (np.abs(np.subtract(now, [centre, scale])) > 1e-5 * scale).any(axis=0)).any():
            raise refusal(f"the values of {self.formula.terms[moved.argmax()]} differ")
        return histories

    def warn_if_unreliable(self) -> None:
        """Repeat the fit's problems wherever numbers are drawn from it."""
        for problem in self.diagnostics.problems:
            warn(problem)


def values_of(idata: xr.DataTree) -> Values:
    """Return the draws of a fit's parameters by name, chain after chain."""
    posterior = idata["posterior"]
    found = {n: posterior[n].transpose("chain", "draw", ...) for n in PARAMETERS if n in posterior}
    return {name: each.values.reshape(-1, *each.shape[2:]) for name, each in found.items()}


def posterior_dataset(terms: tuple[str, ...], values: Values, chains: int) -> xr.Dataset:
    """Label draws that run chain after chain."""
    variables = {
        name: (("chain", "draw", "term")[: x.ndim + 1], x.reshape(chains, -1, *x.shape[1:]))
        for name, x in values.items()
    }
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(len(values["beta"]) // chains),
        "term": np.array(terms, object),
    }
    return xr.Dataset(variables, coords)


def by_draw(variables: Mapping[str, np.ndarray], posterior: xr.Dataset) -> xr.Dataset:
    """Label arrays that are chains × draws."""
    coords = {name: posterior[name].values for name in ("chain", "draw")}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in variables.items()}, coords)
