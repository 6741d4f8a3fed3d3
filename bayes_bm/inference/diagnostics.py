"""Whether a fit can be trusted, in figures and in plain words."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_bm.arguments import require_probability
from bayes_bm.errors import warn
from bayes_bm.inference.mle import QUADRATURE_TOLERANCE
from bayes_bm.inference.spec import VARIANCES

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400
_FEWEST_TO_JUDGE = 8  # draws a chain


@dataclass(frozen=True)
class Diagnostics:
    """The worst of each diagnostic over all parameters.

    Attributes
    ----------
    method
        ``"laplace"`` (Laplace proposals with a Metropolis correction), ``"nuts"``, ``"pymc"``,
        ``"split_hmc"`` for a model with refinements, or ``"external"`` for draws given to
        `Model.from_draws`.
    quadrature_error
        The most that a policy's log-likelihood moves when the integration step is halved.
    pareto_k
        Of the Laplace proposals' importance weights; None for other methods.
    doubts
        What else was found that the figures do not show. They are among the `problems`.
    stand_in_error
        If the sampler ran on a stand-in for the likelihood, the standard deviation of its error in
        the log density, measured at posterior draws. It is None for the exact likelihood.
    """

    method: str
    max_r_hat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    quadrature_error: float
    pareto_k: float | None
    doubts: tuple[str, ...] = ()
    stand_in_error: float | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        return replace(cls(**saved), doubts=tuple(saved["doubts"]))

    @property
    def problems(self) -> tuple[str, ...]:
        """What is wrong and what to do about it; empty when all is well."""
        found = list(self.doubts)
        signs = []
        if not self.max_r_hat <= LARGEST_R_HAT:
            signs.append(f"the chains disagree (R-hat {self.max_r_hat:.3f}, above {LARGEST_R_HAT})")
        if (ess := smallest_ess(self)) < SMALLEST_ESS:
            signs.append(f"there are only {ess:.0f} effective draws (under {SMALLEST_ESS})")
        if signs:
            found.append(
                f"T{' and '.join(signs)[1:]}, so estimates and intervals are imprecise. Fit again "
                "with more draws, or merge rare levels."
            )
        if self.divergences:
            found.append(
                f"The sampler diverged {self.divergences} time(s), so it may have missed part of "
                "the posterior. Fit again with target_accept=0.99, or with tighter priors."
            )
        if not self.quadrature_error <= QUADRATURE_TOLERANCE:
            found.append(
                f"The integral over the random effects is off by {self.quadrature_error:.1g} for "
                "some policy. Look for an extreme count or exposure."
            )
        return tuple(found)

    def __str__(self) -> str:
        figures = (
            f"Method {self.method}: R-hat {self.max_r_hat:.3f}, smallest ESS "
            f"{min(self.min_ess_bulk, self.min_ess_tail):.0f}, {self.divergences} divergences, "
            f"quadrature error {self.quadrature_error:.0e}."
        )
        if self.stand_in_error is not None:
            figures += f" The stand-in for the likelihood is off by {self.stand_in_error:.1g}."
        return "\n".join([figures, *self.problems])


def smallest_ess(diagnostics: Diagnostics) -> float:
    """Return the lesser of the bulk and tail ESS, and zero if it is unknown."""
    return float(np.nan_to_num(min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail)))


def warn_of_problems(diagnostics: Diagnostics, name: str) -> None:
    """Warn of a fit's problems. Each is one cause, whatever the fit is called."""
    for problem in diagnostics.problems:
        warn(f"{name}: {problem}", (repr(diagnostics), problem))


def flatten(
    posterior: xr.DataTree | xr.Dataset, without: Collection[str] = ()
) -> tuple[list[str], np.ndarray]:
    """Return the name of each scalar parameter, and its draws as parameters × chains × draws."""
    names: list[str] = []
    values = []
    for name in sorted(map(str, posterior.data_vars), key=lambda name: name != "beta"):
        if name not in without:
            draws: Any = posterior[name].transpose(..., "chain", "draw")
            labels = product(*(map(str, draws[dim].values) for dim in draws.dims[:-2]))
            names += [entry_name(name, ", ".join(each)) if each else name for each in labels]
            values.append(draws.values.reshape(-1, *draws.shape[-2:]))
    return names, np.concatenate(values)


def entry_name(parameter: str, label: object) -> str:
    """Return what tables call one entry of a parameter."""
    return str(label) if parameter == "beta" else f"{parameter}[{label}]"


def convergence(values: np.ndarray) -> pd.DataFrame:
    """Return ESS and rank-normalised split R-hat of parameters × chains × draws.

    They are NaN for a parameter that never moves.
    """
    varies = np.ptp(values, axis=(1, 2)) > 0
    table = pd.DataFrame(np.nan, range(len(values)), ["ess_bulk", "ess_tail", "r_hat"])
    if values.shape[2] < _FEWEST_TO_JUDGE or not varies.any():
        return table
    values = values[varies]
    # A single chain is judged by its halves, which R-hat then splits again.
    half = values.shape[2] // 2
    runs = values if values.shape[1] > 1 else values[:, 0, : 2 * half].reshape(-1, 2, half)
    table.loc[varies, "ess_bulk"] = array_stats.ess(values, method="bulk")
    table.loc[varies, "ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    table.loc[varies, "r_hat"] = array_stats.rhat(runs)
    return table


def summarise(
    posterior: xr.Dataset, interval: float, without: Collection[str] = ()
) -> pd.DataFrame:
    """Return each parameter's mean, sd, equal-tailed interval, ESS and R-hat."""
    require_probability("interval", interval)
    names, values = flatten(posterior, without)
    table = pd.DataFrame({"mean": values.mean((1, 2)), "sd": values.std((1, 2), ddof=1)})
    for level in ((1 - interval) / 2, (1 + interval) / 2):
        table[f"{100 * level:g}%"] = np.quantile(values, level, axis=(1, 2))
    return table.join(convergence(values)).set_index(pd.Index(names, name="parameter"))


def near_zero(posterior: xr.DataTree | xr.Dataset) -> list[str]:
    """Return the variances whose posterior piles up against zero."""
    names = ("shared_var", "overdispersion") if "noise_split" in posterior else VARIANCES
    ends = {name: np.quantile(posterior[name], [0.05, 0.95]) for name in names if name in posterior}
    return [name for name, (low, high) in ends.items() if low < 0.02 * high]
