"""A fit with the groups that ArviZ's own LOO, comparison and plots need."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.arguments import choose_seed, require_whole
from bayes_bm.checks.loo.units import (
    Unit,
    Units,
    require_unit,
)
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, each_once
from bayes_bm.fit import Fit, record_of
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.likelihood.threads import in_threads
from bayes_bm.progress import progress_bar
from bayes_bm.rating.predictive import draw_claims

__all__ = ["to_arviz"]

MOST_VALUES = 50_000_000  # draws × units; the two large groups then take 0.8 GB


@each_once()
def to_arviz(
    fit: Fit,
    panel: Panel,
    unit: Unit = "policy",
    *,
    draws: int | None = None,
    seed: int | None = None,
) -> xr.DataTree:
    """Return the fit with ``log_likelihood``, ``posterior_predictive`` and ``observed_data``.

    Each of those groups has the variable ``claims``, with one entry for each unit. Its
    log-likelihood is log p(y_u | the policy's other periods, parameters), and its replicates
    come from that same distribution. For whole policies, the observed and replicated claims are
    totals over the periods. Draws × units may be at most 50 million; `compare` has no such limit.

    Parameters
    ----------
    fit, panel
        A fit, and the claims that it was fitted to.
    unit
        As for `compare`. The dimension is ``policy``, or ``observation`` for ``"period"``.
    draws
        How many evenly spaced draws to keep from each chain; by default all.
    seed
        For the replicates; the fit's unless given.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(200, frequency=0.5, shared_var=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> fit = bm.Model("poisson_shared").fit(panel, seed=1)
    >>> dict(bm.to_arviz(fit, panel, draws=250)["log_likelihood"].sizes)
    {'chain': 4, 'draw': 250, 'policy': 200}
    """
    require_unit(unit)
    record = record_of(fit)
    seed = choose_seed(fit.seed if seed is None else seed)
    units = Units.of(record.fitted(panel), unit)
    n_chains, n_draws = (fit.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
    if draws is not None:
        require_whole("draws", draws, 1)
    kept = min(draws or n_draws, n_draws)
    if n_chains * kept * len(units) > MOST_VALUES:
        raise SpecError(
            f"{n_chains * kept:,} draws of {len(units):,} units pass the limit of {MOST_VALUES:,} "
            f"values. Keep fewer with draws={max(MOST_VALUES // (n_chains * len(units)), 1)}, or "
            "use bm.compare, which works on a book of any size."
        )
    record.warn_if_unreliable()
    groups = {
        name: group.to_dataset()
        .isel(draw=np.arange(kept) * n_draws // kept)
        .assign_coords(draw=np.arange(kept))
        for name, group in fit.idata.children.items()
    }
    sample = replace(record, idata=xr.DataTree.from_dict(groups)).draws()
    # A whole policy is replicated period by period, so it takes more room than its one result.
    room = len(sample) * (int(units.book.policy_periods.max()) if unit == "policy" else 1)
    parts = chunks(len(units), room)

    def work(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, part[0], 2])
        return units.log_likelihood(part, sample), _replicate(units, part, sample, rng)

    log_likelihood = np.empty((len(sample), len(units)))
    replicates = np.empty(log_likelihood.shape, np.int64)
    with progress_bar("Replicating", len(units)) as bar:
        for part, result in zip(parts, in_threads(work, parts), strict=True):
            log_likelihood[:, part], replicates[:, part] = result
            bar.update(len(part))

    dim, coords = _coordinates(units, record.aligned(panel), unit)
    groups["observed_data"] = xr.Dataset({"claims": (dim, units.claims)}, coords)
    coords |= {name: groups["posterior"][name].values for name in ("chain", "draw")}
    for name, values in (("log_likelihood", log_likelihood), ("posterior_predictive", replicates)):
        variable = (("chain", "draw", dim), values.reshape(n_chains, kept, -1))
        groups[name] = xr.Dataset({"claims": variable}, coords)
    return xr.DataTree.from_dict(groups)


def _replicate(
    units: Units, which: np.ndarray, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Draw the units' claims, with θ given only the rest of each history."""
    own, rest = units.split(which)
    owner = own.book.policy[own.book.cell_start]
    mean = own.book.by_period().expected(draws)
    if own.laws.shared:
        mean = mean * rest.draw_theta(draws, rng)[:, owner]
    claims = draw_claims(mean, own.laws, draws, rng)
    return np.add.reduceat(claims, np.flatnonzero(np.diff(owner, prepend=-1)), axis=1)


def _coordinates(units: Units, panel: Panel, unit: Unit) -> tuple[str, dict[str, Any]]:
    if unit != "period":
        return "policy", {"policy": panel.policies.to_numpy()}
    labels = units.labels(panel)
    return "observation", {
        "observation": np.arange(len(units)),
        "policy": ("observation", labels.get_level_values(0).to_numpy()),
        "period": ("observation", labels.get_level_values(1).to_numpy()),
    }
