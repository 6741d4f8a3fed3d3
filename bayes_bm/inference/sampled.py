"""What a fit of counts and a fit of amounts both hold, and both show."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import wraps
from typing import Any, ClassVar, Concatenate

import xarray as xr

from bayes_bm.errors import each_once
from bayes_bm.formula.design import Formula
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.diagnostics import Diagnostics, warn_of_problems
from bayes_bm.inference.storage import write_fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled:
    """A posterior with its context. It holds nothing about any one policy."""

    parameters: ClassVar[tuple[str, ...]]  # all that such a posterior can have

    spec: Any
    formula: Formula
    idata: xr.DataTree
    diagnostics: Diagnostics
    settings: dict[str, Any]  # those of Settings
    data: dict[str, Any]  # the size and fingerprint of what was fitted, and a few summaries of it
    versions: dict[str, str]

    @property
    def name(self) -> str:
        """What its warnings begin with."""
        return self.spec.name

    @property
    def n_draws(self) -> int:
        sizes = self.idata["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    def values(self) -> Values:
        """Return the posterior draws by name, chain after chain."""
        return chained(self.idata, self.parameters)

    def warn_if_unreliable(self) -> None:
        """Repeat the fit's problems wherever numbers are drawn from it."""
        warn_of_problems(self.diagnostics, self.name)

    def saved(self) -> dict[str, Any]:
        """Return all but the draws as JSON values."""
        return {
            "spec": self.spec._table(),
            "formula": self.formula.to_dict(),
            "diagnostics": asdict(self.diagnostics),
            **{name: getattr(self, name) for name in ("settings", "data", "versions")},
        }

    @staticmethod
    def restored(saved: dict[str, Any]) -> dict[str, Any]:
        """Return the fields that `saved` holds here, apart from the spec."""
        return {
            "formula": Formula.from_dict(saved["formula"]),
            "diagnostics": Diagnostics.from_dict(saved["diagnostics"]),
            **{name: saved[name] for name in ("settings", "data", "versions")},
        }


def chained(idata: xr.DataTree, names: tuple[str, ...]) -> Values:
    """Return the draws of those of these parameters that there are, chain after chain."""
    posterior = idata.children["posterior"].variables
    found = {n: posterior[n].transpose("chain", "draw", ...) for n in names if n in posterior}
    return {name: each.values.reshape(-1, *each.shape[2:]) for name, each in found.items()}


class Fitted[R: Sampled]:
    """The members that `Fit` and a fit of `Severity` share."""

    def __init__(self, record: R) -> None:
        self.record = record

    @property
    def idata(self) -> xr.DataTree:
        """The groups ``posterior`` and ``sample_stats``, for ArviZ."""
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
        write_fit(self.record.idata, self.record.saved(), path)


def cautious[F: Fitted[Any], **P, R](
    method: Callable[Concatenate[F, P], R],
) -> Callable[Concatenate[F, P], R]:
    """Make a method that draws figures from a fit repeat its problems, and warn of each cause once."""

    @wraps(method)
    def run(fit: F, /, *arguments: P.args, **options: P.kwargs) -> R:
        with each_once():
            fit.record.warn_if_unreliable()
            return method(fit, *arguments, **options)

    return run
