"""What a fit of counts and a fit of amounts both hold, and both show."""

import os
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import wraps
from typing import Any, ClassVar, Concatenate

import numpy as np
import xarray as xr

from bayes_bm.data.panel import Panel
from bayes_bm.errors import each_once, warn
from bayes_bm.formula.design import Formula
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.diagnostics import Diagnostics, warn_of_problems
from bayes_bm.inference.pymc.trace import SAMPLE, for_pymc_only, labelled
from bayes_bm.inference.storage import write_fit
from bayes_bm.periods import older
from bayes_bm.periods.clock import Clock
from bayes_bm.periods.times import Times

_MANY_LEVELS, _FEW_POLICIES = 10, 20  # to a level
_PERSONAL = re.compile(r"(?i)customer|client|holder|insured|account|household|name")


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled:
    """A posterior with its context. Of the book it holds summaries, and the names of levels."""

    parameters: ClassVar[tuple[str, ...]]  # all that such a posterior can have

    spec: Any
    formula: Formula
    idata: xr.DataTree
    diagnostics: Diagnostics
    settings: dict[str, Any]  # those of Settings
    data: dict[str, Any]  # the size and fingerprint of what was fitted, and a few summaries of it
    versions: dict[str, str]
    clock: Clock | None  # unknown for a fit of format 1 or 2

    @property
    def name(self) -> str:
        """What its warnings begin with."""
        return self.spec.name

    @property
    def posterior(self) -> xr.Dataset:
        """The posterior without the variables that only PyMC needs."""
        found = self.idata.children["posterior"].to_dataset()
        return found.drop_vars(for_pymc_only(self.parameters), errors="ignore")

    @property
    def n_draws(self) -> int:
        sizes = self.idata.children["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    def thinned(self, most: int | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Keep at most so many evenly spaced draws of each chain.

        Return their positions, chain after chain, and the labels of ``chain`` and ``draw``.
        """
        chains, draws = (self.posterior[dim].values for dim in SAMPLE)
        size = min(most or len(draws), len(draws))
        kept = np.arange(size) * len(draws) // size
        positions = np.add.outer(np.arange(len(chains)) * len(draws), kept).ravel()
        return positions, {"chain": chains, "draw": draws[kept]}

    def pymc_draws(self) -> Values:
        """Return the draws of each variable that `build` samples in a parameter's place."""
        raise NotImplementedError

    def clock_for(self, panel: Panel | None) -> Clock:
        """Return the fit's clock. An older fit takes what it lacks from a panel."""
        history = panel._times if panel else None
        return older.of_format_3(self.clock, history) if self.clock else self._older_clock(history)

    def _older_clock(self, history: Times | None) -> Clock:
        return older.of_format_2(history)

    def values(self) -> Values:
        """Return the posterior draws by name, chain after chain."""
        return chained(self.idata, self.parameters)

    def warn_if_unreliable(self) -> None:
        """Repeat the fit's problems wherever numbers are drawn from it."""
        warn_of_problems(self.diagnostics, self.name)

    @property
    def named_levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of every factor, whose names are part of the fit."""
        return self.formula.levels

    def warn_of_names(self, where: str) -> None:
        """Warn of a factor whose levels may be the policyholders themselves."""
        for factor, levels in self.named_levels.items():
            each = self.data["n_policies"] / len(levels)
            if len(levels) >= _MANY_LEVELS and (each < _FEW_POLICIES or _PERSONAL.search(factor)):
                warn(
                    f"{where} the names of {factor}'s {len(levels):,} levels, as rating needs "
                    "them. If they identify policyholders, take care with whom you share that, or "
                    "put codes in their place before you fit and save.",
                    ("names", factor),
                )

    def saved(self) -> dict[str, Any]:
        """Return all but the draws as JSON values."""
        return {
            "spec": self.spec._table(),
            "formula": self.formula.to_dict(),
            "diagnostics": asdict(self.diagnostics),
            "clock": self.clock and asdict(self.clock),
            **{name: getattr(self, name) for name in ("settings", "data", "versions")},
        }

    @staticmethod
    def restored(saved: dict[str, Any]) -> dict[str, Any]:
        """Return the fields that `saved` holds here, apart from the spec."""
        return {
            "formula": Formula.from_dict(saved["formula"]),
            "diagnostics": Diagnostics.from_dict(saved["diagnostics"]),
            "clock": Clock.from_dict(saved["clock"]) if saved.get("clock") else None,
            **{name: saved[name] for name in ("settings", "data", "versions")},
        }


def chained(idata: xr.DataTree | xr.Dataset, names: tuple[str, ...]) -> Values:
    """Return the draws of those of these parameters that there are, chain after chain."""
    posterior = (idata if isinstance(idata, xr.Dataset) else idata.children["posterior"]).variables
    found = {n: posterior[n].transpose("chain", "draw", ...) for n in names if n in posterior}
    return {name: each.values.reshape(-1, *each.shape[2:]) for name, each in found.items()}


class Fitted[R: Sampled]:
    """The members that `Fit` and a fit of `Severity` share."""

    def __init__(self, record: R) -> None:
        self.record = record

    @property
    def idata(self) -> xr.DataTree:
        """The groups ``posterior`` and ``sample_stats``, for ArviZ and PyMC.

        Like a trace from ``pm.sample``, it has the variables that `build` samples in the
        parameters' place, such as ``beta_standard``. Inside ``with model.build(panel, "latent")``
        it also has the random effects, drawn given that panel's claims.
        """
        posterior = self.record.idata.children["posterior"]
        if "beta_standard" not in posterior.variables:
            posterior.update(labelled(self.record.pymc_draws(), posterior))
        return self.record.idata

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS, divergences, quadrature error, the method that ran, and any problems."""
        return self.record.diagnostics

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self.record.settings["seed"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failed write changes nothing."""
        write_fit(self.record.posterior, self.record.idata, self.record.saved(), path)
        self.record.warn_of_names("The saved fit holds")


def cautious[F: Fitted[Any], **P, R](
    method: Callable[Concatenate[F, P], R],
) -> Callable[Concatenate[F, P], R]:
    """Make a method repeat the fit's problems first, and give each warning once."""

    @wraps(method)
    def run(fit: F, /, *arguments: P.args, **options: P.kwargs) -> R:
        with each_once():
            fit.record.warn_if_unreliable()
            return method(fit, *arguments, **options)

    return run
